"""What a pass may return: values summed over tiles, kept for each location, or sent next door.

A pass returns one of these, or a tuple or NamedTuple of them, and says so in its return
annotation. `Run.map` then returns that same type for the panel as a whole. There, a sum holds its
total. What is kept or sent holds only an address, to be handed to a later pass.

The value in an output is an array, or a NamedTuple of arrays in which some may be None.
"""

import itertools
import math
import typing
from collections.abc import Callable, Iterator, Mapping
from dataclasses import dataclass
from typing import Any, Generic, NamedTuple, TypeVar

import numpy as np

from sdpd_dask.base.storage import Place

T = TypeVar("T")


@dataclass(frozen=True)
class Output(Generic[T]):
    value: T


class Summed(Output[T]):
    """Added up over the tiles, in a fixed order."""


class Listed(Output[T]):
    """A few rows from each tile, which are joined into one array."""


class Address(NamedTuple):
    """Each tile has one file in `folder` for all that it keeps, with array after array."""

    folder: Place
    #: The bytes that a location has in that file ahead of these arrays.
    before: int
    #: By name, an array of no locations that has the type and the further dimensions.
    like: Mapping[str, np.ndarray]
    #: The declared type of the value.
    kind: Any

    @property
    def width(self) -> int:
        return sum(map(row_bytes, self.like.values()))

    def of(self, name: str) -> "Address":
        """That of one of its arrays."""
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


class Kept(Output[T]):
    """A row for each of the tile's own locations. See `Tile.own` and `Run.collect`."""

    @property
    def address(self) -> Address:
        return typing.cast("Address", self.value)

    def field(self, name: str) -> "Kept[np.ndarray]":
        """One array of a NamedTuple that was kept."""
        return Kept[Any](self.address.of(name))

    def by_name(self) -> "Kept[dict[str, np.ndarray]]":
        """The same as a dict, for a pass that takes a NamedTuple of any type."""
        return Kept[Any](self.address._replace(kind=dict))


class KeptMaps(Output[T]):
    """As `Kept`, for a (locations, maps) array that is read a map at a time, by `Run.one_map`."""

    @property
    def address(self) -> Address:
        return typing.cast("Address", self.value)


class Sent(Output[T]):
    """An array of which other tiles get their halo's rows, by `Tile.fill_halo`.

    Only the rows `Tile.border` are looked at.
    """

    @property
    def folder(self) -> Place:
        return typing.cast("Place", self.value)


class SentFar(Sent[T]):
    """As `Sent`, for all tiles within `Needs.reach` links. See `Tile.with_surroundings`."""


class Nearby(Kept[T]):
    """As `Kept`, with the rows of the tile's halo after its own. Made by `Run.keep_nearby`."""


class Spreads(NamedTuple):
    """Each series' standard deviation, or zero if it is not usable, from the first pass."""

    own: Kept[np.ndarray]
    sent: Sent[np.ndarray]
    sent_far: SentFar[np.ndarray]


def row_bytes(array: np.ndarray) -> int:
    return array.itemsize * math.prod(array.shape[1:])


def outputs_in(returned: Any, path: str = "0") -> Iterator[tuple[str, Output[Any]]]:
    """Each output of a pass, with its place among the tuples, such as "0.2.1"."""
    if isinstance(returned, Output):
        yield path, returned
    elif returned is not None:
        for k, part in enumerate(returned):
            yield from outputs_in(part, f"{path}.{k}")


def rebuilt(hint: Any, output: Callable[[Any, Any, str], Any], path: str = "0") -> Any:
    """A value of a pass's return type, with `output(its class, its value's type, path)` inside."""
    kind, arguments = typing.get_origin(hint) or hint, typing.get_args(hint)
    if hint in (None, type(None)):
        return None
    if type(None) in arguments and kind is not tuple:  # Of X | None, `output` knows which it is.
        return rebuilt(next(a for a in arguments if a is not type(None)), output, path)
    if issubclass(kind, Output):
        return output(kind, arguments[0], path)
    parts = arguments if kind is tuple else typing.get_type_hints(kind).values()
    values = [rebuilt(part, output, f"{path}.{k}") for k, part in enumerate(parts)]
    return tuple(values) if kind is tuple else kind(*values)


def as_arrays(value: Any) -> dict[str, np.ndarray]:
    """A NamedTuple's arrays by name. A lone array has the name ""."""
    named = value._asdict() if hasattr(value, "_asdict") else value
    named = named if isinstance(named, dict) else {"": named}
    return {name: np.asarray(array) for name, array in named.items() if array is not None}


def from_arrays(kind: Any, arrays: Mapping[str, np.ndarray]) -> Any:
    if (typing.get_origin(kind) or kind) is dict:
        return dict(arrays)
    return arrays[""] if "" in arrays else kind(*map(arrays.get, kind._fields))


def joined(batches: typing.Iterable[T]) -> T:
    """The NamedTuples of consecutive batches of locations, as one."""
    parts: list[Any] = list(batches)
    fields = zip(*parts, strict=True)
    return type(parts[0])(*(None if f[0] is None else np.concatenate(f) for f in fields))
