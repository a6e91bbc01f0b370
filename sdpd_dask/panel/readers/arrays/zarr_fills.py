"""What Zarr's fill value means, and so what a chunk that was never written holds."""

import contextlib
import itertools
import math
import re
from collections.abc import Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import numpy as np
import xarray as xr
import zarr
from fsspec.asyn import get_loop, sync
from zarr.storage import FsspecStore

from sdpd_dask.base.errors import warn
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.readers.decoding import sample_of

_CHUNK_KEY = re.compile(r"(?:c[./])?(\d+(?:[./]\d+)*)")
#: A server without listings is asked about each chunk, if there are at most so many.
_MOST_ASKED = 2000


def drop_default_fills(raw: xr.Dataset) -> None:
    """In version 2 the fill value marks missing values, but zarr-python's default for it is 0.

    So 0 is a number, unless the values are packed or the writer gave the labels another fill.
    """
    numeric = [v for v in raw.variables.values() if v.dtype.kind in "iuf"]
    zeros = [v for v in numeric if v.attrs.get("_FillValue") == 0]
    is_default = len(zeros) == len(numeric) or any(v.ndim == 1 for v in zeros)
    for variable in zeros:
        if is_default and "scale_factor" not in variable.attrs:
            del variable.attrs["_FillValue"]


def settle_fill(
    array: zarr.Array, variable: xr.Variable, place: Place, folder: Place | None
) -> tuple[zarr.Array, dict[str, Any]]:
    """A chunk that was never written reads as the fill value, but so does one that holds only it.

    Any fill but 0 means missing. For 0, the chunks that are there tell which is likelier.
    """
    fill = array.fill_value or 0
    if fill != 0 or variable.attrs.get("_FillValue") == 0:
        return array, {"fill_value": fill}
    unit = array.shards or array.chunks
    total = math.prod(chunk_counts(array))
    if place.is_on_web and total > _MOST_ASKED:
        warn(
            f"the server of {place} does not list its chunks, and one that was never written "
            "reads as 0: if 0 is missing, set missing_values"
        )
        return array, {}
    keys = sorted(_chunk_keys(array, folder))
    is_doubtful = array.metadata.zarr_format == 2 and array.fill_value is not None
    if not keys or (len(keys) >= total and not is_doubtful and not array.shards):
        return array, {}
    has_zeros, probes = [], [keys[len(keys) // 2], keys[0], keys[-1]]
    # Where only a warning is at stake, the look at a store of few chunks costs just one of them.
    for key in probes[: 1 if total <= len(keys) < 20 and not array.shards else 3]:
        corner = np.array(re.split("[./]", key), int) * unit
        window = tuple(slice(a, a + n) for a, n in zip(corner, array.chunks, strict=True))
        has_zeros.append((sample_of(variable[window]) == 0).any())
    if (absent := total - len(keys)) > 0:
        fault = f"{absent:,} of the {total:,} chunks of {place} were never written"
        if sum(has_zeros) < 2:
            warn(f"{fault}: their fill value, 0, is taken as missing")
            return array, {"fill_value": 0}
        warn(f"{fault}, and are read as 0 like other values: if 0 is missing, set missing_values")
    elif is_doubtful and any(has_zeros):
        warn(f"0 is the fill value of {place}, and a number here: if not, set missing_values to 0")
    elif array.shards and array.dtype.kind == "f" and sum(has_zeros) < 3:
        # No listing shows the chunks that a shard lacks. With this fill, they read as gaps.
        metadata = array.metadata.to_dict() | {"fill_value": "NaN"}
        return zarr.Array.from_dict(array.store_path, metadata), {}
    return array, {}


def warn_of_unwritten_chunks(place: Place, name: str) -> None:
    """For an array with a fill of 0 that xarray opened, and whose values may have changed since."""
    with contextlib.suppress(FileNotFoundError, ValueError):
        array = zarr.open_array(place.zarr_store(read_only=True), path=name, mode="r")
        written = sum(1 for _ in _chunk_keys(array, place / name))
        if (absent := math.prod(chunk_counts(array)) - written) > 0:
            warn(
                f"{absent:,} chunk(s) of {place} were never written, and xarray reads them as a "
                "stored 0: if their values are missing, give the store's path as the data"
            )


def chunk_counts(array: zarr.Array) -> list[int]:
    """The number of chunks along each dimension, or of shards if the array has them."""
    unit = array.shards or array.chunks
    return [-(-size // length) for size, length in zip(array.shape, unit, strict=True)]


def _chunk_keys(array: zarr.Array, folder: Place | None) -> Iterator[str]:
    """`folder` is the array's own, if it has one."""
    prefix, store = f"{array.path}/" if array.path else "", array.store

    async def listed() -> list[str]:
        return [key.removeprefix(prefix) async for key in store.list_prefix(prefix)]

    if folder is not None:
        keys = _asked_for(array, folder) if folder.is_on_web else list(folder.files())
    elif isinstance(store, FsspecStore) and hasattr(store.fs, "references"):
        keys = [key.removeprefix(prefix) for key in store.fs.references if key.startswith(prefix)]
    else:
        keys = sync(get_loop(), listed)
    return (match[1] for key in keys if (match := _CHUNK_KEY.fullmatch(key)))


def _asked_for(array: zarr.Array, folder: Place) -> list[str]:
    numbers = itertools.product(*map(range, chunk_counts(array)))
    keys = list(map(array.metadata.encode_chunk_key, numbers))
    with ThreadPoolExecutor(16) as pool:
        return list(itertools.compress(keys, pool.map(lambda key: (folder / key).is_file(), keys)))
