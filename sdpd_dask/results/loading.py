"""Deciding which variables of a stored result are read at once, and which only when used.

`store` opens results through this module. Small variables are read at once, and large ones stay on
disk. Reading one of those after the store was overwritten raises an error, so that the values of
two results are never mixed.
"""

import zlib
from typing import Any

import xarray as xr
from zarr.abc.store import Store
from zarr.storage import WrapperStore

from sdpd_dask.base.errors import OutputError
from sdpd_dask.weights.carried import with_weights_aside

#: A variable that has several maps, and more bytes than this, is opened as a dask array.
EAGER_BYTES = 1 << 28
#: In a fit of more locations, each variable is read only when it is first used.
EAGER_LOCATIONS = 1 << 19


def open_dataset(store: Store, name: str) -> xr.Dataset:
    """Open a store, and load its small variables. `name` is what error messages call it."""
    guarded = _WhileUnchanged(store)
    dataset = xr.open_zarr(guarded, chunks=None, consolidated=True, zarr_format=3)
    is_large = "y_mean" in dataset and dataset["y_mean"].size > EAGER_LOCATIONS
    for variable_name, variable in dict(dataset.variables).items():
        if _has_many_maps(variable, dataset):
            dataset[variable_name] = variable.chunk(variable.encoding["preferred_chunks"])
        elif not is_large or variable.size <= EAGER_LOCATIONS:
            variable.load()
    guarded.name = name
    return with_weights_aside(dataset)


def load_small(dataset: xr.Dataset) -> xr.Dataset:
    """Read in place all but the variables that are large and have several maps."""
    for variable in dataset.variables.values():
        if variable.chunks is not None and not _has_many_maps(variable, dataset):
            variable.load(scheduler="threads")
    return dataset


def _has_many_maps(variable: xr.Variable, dataset: xr.Dataset) -> bool:
    space = set(dataset["y_mean"].dims) if "y_mean" in dataset else set()
    return variable.nbytes > EAGER_BYTES and variable.ndim > 1 and not set(variable.dims) <= space


class _WhileUnchanged(WrapperStore[Store]):
    """A store that refuses to be read once its root metadata differs from when it was opened.

    The check starts when `name` is set, which `open_dataset` does last.
    """

    name: str | None = None
    _root: int | None = None

    async def get(self, key: str, prototype: Any, byte_range: Any = None) -> Any:
        value = await self._store.get(key, prototype, byte_range)
        if self.name is None and key == "zarr.json":
            self._root = _checksum(value)
        elif self.name and _checksum(await self._store.get("zarr.json", prototype)) != self._root:
            raise OutputError(
                f"{self.name} was replaced or removed after it was opened: open it again, and "
                "call .load() on a result that must outlast its store"
            )
        return value


def _checksum(value: Any) -> int | None:
    return None if value is None else zlib.crc32(value.to_bytes())
