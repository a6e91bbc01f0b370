"""Deciding whether a Zarr array's fill value is a number or marks missing values.

A chunk that was never written reads as the fill value, which is 0 unless the writer chose another.
Taken as data, such zeros ruin a fit, but true zeros, as of rain or sea ice, must not be dropped.
`zarr_stores` and `in_memory` use these functions to choose, and to warn where it is unclear.
"""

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
#: A server without listings is asked about each chunk only if there are at most this many.
_MOST_ASKED = 2000


def drop_default_fills(raw: xr.Dataset) -> None:
    """Remove each `_FillValue` of 0 that is only zarr-python's default, in a store of version 2.

    In version 2, xarray masks the fill value. A fill of 0 is taken as deliberate, and stays, if the
    values are packed or if the writer gave the coordinates another fill.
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
    """The array to read, and the attribute that masks its fill value if that means missing.

    Any fill but 0 means missing. With a fill of 0, an absent chunk was either never written or held
    only zeros, since Zarr stores neither. Up to three stored chunks are sampled, and 0 is taken as
    missing if chunks are absent and zeros are rare in the sample.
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
    # A small store with no absent chunk can at worst get a warning, so one sample is enough.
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
    """Warn if an array that the user opened with xarray lacks chunks, which then read as 0.

    The zeros cannot be masked here, because the user may have changed the values since.
    """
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
    """The keys of the chunks that are stored. `folder` is the array's own, if it has one."""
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
    """The keys of the stored chunks on a web server without listings, found by asking for each."""
    numbers = itertools.product(*map(range, chunk_counts(array)))
    keys = list(map(array.metadata.encode_chunk_key, numbers))
    with ThreadPoolExecutor(16) as pool:
        return list(itertools.compress(keys, pool.map(lambda key: (folder / key).is_file(), keys)))
