"""What a pass may return: values summed over tiles, kept for each location, or sent next door.

A pass returns one of these outputs, None, or a tuple or NamedTuple of them. `Run.map` returns the
same structure for the panel as a whole. There, a sum holds its total. What is kept or sent holds
only an address in scratch, to be handed to a later pass.

The value in an output is an array, a dict of arrays, or a NamedTuple of arrays and Nones.
"""

import itertools
import math
import sys
import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from sdpd_dask.base.storage import Place

T = TypeVar("T")


@dataclass(frozen=True)
class PassOutput(Generic[T]):
    value: T


class Summed(PassOutput[T]):
    """Added up over the tiles, in a fixed order."""


class Listed(PassOutput[T]):
    """A few rows from each tile, which are joined into one array."""


class Address(NamedTuple):
    """Where some kept arrays lie.

    Each tile has one file in `folder` for all that it keeps in a pass, with array after array.
    """

    folder: Place
    #: The bytes that a location has in that file ahead of these arrays.
    before: int
    #: By name, an array of no locations that has the type and the further dimensions.
    like: Mapping[str, np.ndarray]
    #: The type of the value: dict, or a NamedTuple. It does not matter for a lone array.
    kind: type
    #: Whether the rows of a tile's halo follow its own.
    has_halo: bool = False

    @property
    def width(self) -> int:
        return sum(map(row_bytes, self.like.values()))

    def of(self, name: str) -> "Address":
        """The address of one of these arrays."""
        earlier = itertools.takewhile(name.__ne__, self.like)
        before = self.before + sum(row_bytes(self.like[other]) for other in earlier)
        return Address(self.folder, before, {"": self.like[name]}, np.ndarray)

    def read(self, tile: int, size: int) -> dict[str, np.ndarray]:
        """The arrays of a tile that has `size` locations."""
        raw, arrays = np.empty(size * self.width, np.uint8), {}
        (self.folder / str(tile)).read_into(raw, size * self.before)
        for name, like in self.like.items():
            part, raw = np.split(raw, [size * row_bytes(like)])
            typed = np.require(part.view(like.dtype), requirements="A")
            arrays[name] = typed.reshape(size, *like.shape[1:])
        return arrays

    def read_rows(self, tile: int, size: int, start: int, stop: int) -> np.ndarray:
        """Some rows of a tile's one array."""
        (like,) = self.like.values()
        rows = np.empty((stop - start, *like.shape[1:]), like.dtype)
        return (self.folder / str(tile)).read_into(rows, size * self.before + start * self.width)


class Kept(PassOutput[T]):
    """A row for each of the tile's own locations. See `Tile.own` and `Run.collect`."""

    @property
    def address(self) -> Address:
        return typing.cast("Address", self.value)

    def field(self, name: str) -> "Kept[np.ndarray]":
        """One of several named arrays that were kept."""
        return Kept[Any](self.address.of(name))


class KeptMaps(PassOutput[T]):
    """As `Kept`, for a (locations, maps) array that is read a map at a time, by `Run.one_map`."""

    @property
    def address(self) -> Address:
        return typing.cast("Address", self.value)


class Sent(PassOutput[T]):
    """An array of which other tiles get their halo's rows, by `Tile.fill_halo`.

    Only the rows `Tile.border` are looked at.
    """

    @property
    def folder(self) -> Place:
        return typing.cast("Place", self.value)


class SentFar(Sent[T]):
    """As `Sent`, for all tiles within `Needs.reach` links. See `Tile.with_surroundings`."""


class Spreads(NamedTuple):
    """Each series' standard deviation, or zero if it is not usable, from the first pass."""

    own: Kept[np.ndarray]
    sent: Sent[np.ndarray]
    sent_far: SentFar[np.ndarray]


def row_bytes(array: np.ndarray) -> int:
    return array.itemsize * math.prod(array.shape[1:])


def outputs_in(returned: Any, path: str = "0") -> Iterator[tuple[str, PassOutput[Any]]]:
    """Each output of a pass, with its place among the tuples, such as "0.2.1"."""
    if isinstance(returned, PassOutput):
        yield path, returned
    elif returned is not None:
        for k, part in enumerate(returned):
            yield from outputs_in(part, f"{path}.{k}")


def outline_of(returned: Any) -> Any:
    """The structure of what a pass returned, as JSON. A task stores it beside the arrays."""
    if returned is None:
        return None
    if isinstance(returned, PassOutput):
        return {"output": type(returned).__name__, "type": _type_name(returned.value)}
    return {"parts": [*map(outline_of, returned)], "type": _type_name(returned)}


def rebuilt(outline: Any, output: Callable[[Any, type, str], Any], path: str = "0") -> Any:
    """That structure again, with `output(class, type of value, path)` for each output."""
    if outline is None:
        return None
    kind = _type_named(outline["type"])
    if "output" in outline:
        return output(_OUTPUTS[outline["output"]], kind, path)
    parts = [rebuilt(part, output, f"{path}.{k}") for k, part in enumerate(outline["parts"])]
    return tuple(parts) if kind is tuple else kind(*parts)


_OUTPUTS = {kind.__name__: kind for kind in (Summed, Listed, Kept, KeptMaps, Sent, SentFar)}


def _type_name(value: Any) -> str:
    kind = type(value) if isinstance(value, tuple | dict) else np.ndarray
    return f"{kind.__module__}:{kind.__name__}"


def _type_named(name: str) -> Any:
    """Only a container from a module that is loaded already, so a scratch file can run no code."""
    module, _, attribute = name.partition(":")
    kind = vars(sys.modules[module])[attribute]
    if kind not in (tuple, dict, np.ndarray) and not hasattr(kind, "_fields"):
        raise TypeError(f"a pass may hold its arrays in a dict or a NamedTuple, and not in {name}")
    return kind


def as_arrays(value: Any) -> dict[str, np.ndarray]:
    """The arrays of a dict or a NamedTuple, by name. A lone array has the name ""."""
    named = value._asdict() if hasattr(value, "_asdict") else value
    named = named if isinstance(named, dict) else {"": named}
    return {name: np.asarray(array) for name, array in named.items() if array is not None}


def from_arrays(kind: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    """The reverse of `as_arrays`, for a value of the type `kind`."""
    if kind is dict:
        return dict(arrays)
    return arrays[""] if "" in arrays else kind(*map(arrays.get, kind._fields))
