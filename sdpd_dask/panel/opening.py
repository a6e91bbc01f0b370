"""Deciding what kind of input the user gave."""

import math
import os
from collections.abc import Mapping
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection
from zarr.abc.store import Store

from sdpd_dask.errors import InputError
from sdpd_dask.options import ReadOptions
from sdpd_dask.panel.files import expand, is_netcdf, is_zarr, open_files
from sdpd_dask.panel.labelled import UNNAMED, Cut
from sdpd_dask.panel.panel import Identity, Panel, digest
from sdpd_dask.panel.sources import ArraySource, DaskSource, Source, edges_of, stored_chunks
from sdpd_dask.storage import Place, reading


def open_panel(
    data: Any, options: ReadOptions, storage_options: Mapping[str, Any] | None = None
) -> Panel:
    """Read the labels of any supported input, and none of its values."""
    if _names_files(data):
        return _open_paths(data, options, storage_options or {})
    if isinstance(data, xr.Dataset):
        return _open_dataset(data, options)
    if not isinstance(data, xr.DataArray):
        data = _label_array(data)
    name = options.var or (UNNAMED if data.name is None or data.name in data.coords else data.name)
    if options.var is not None and data.name not in (None, options.var):
        raise InputError(f"the DataArray is {data.name!r}, not {options.var!r}: leave var out")
    return _open_dataset(
        data.to_dataset(name=str(name)), options.model_copy(update={"var": str(name)})
    )


def _names_files(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike | Store | Place)


def _open_paths(target: Any, options: ReadOptions, storage_options: Mapping[str, Any]) -> Panel:
    places = expand(target, storage_options)
    for place in places:
        with reading(place):
            if not (is_zarr(place) or is_netcdf(place)):
                raise InputError(
                    f"{place} is neither a Zarr store nor a NetCDF file; "
                    f"for the files in a folder, give a pattern such as '{place}/*.nc'"
                )
    return open_files(target, places, options)


def _label_array(data: Any) -> xr.DataArray:
    if not (hasattr(data, "shape") or isinstance(data, list)):
        raise InputError(
            f"cannot fit a {type(data).__name__}: give an xarray object, a DataFrame, "
            "a (time, location) array, or a path"
        )
    if not isinstance(data, np.ndarray) and not is_dask_collection(data):
        with reading("the data", "give a rectangular array of numbers"):
            data = np.asarray(data)
    if data.ndim not in (2, 3):
        raise InputError(
            f"the array has shape {data.shape}: give (time, location), or (time, y, x) for a grid"
        )
    if math.isnan(data.size):
        raise InputError("the dask array's size is unknown: call its compute_chunk_sizes() first")
    return xr.DataArray(data, dims=("time", "location") if data.ndim == 2 else ("time", "y", "x"))


def _open_dataset(dataset: xr.Dataset, options: ReadOptions) -> Panel:
    cut = Cut.of(dataset, options)
    if {"scale_factor", "add_offset"} & set(cut.array.attrs):
        raise InputError("the variable is still packed: open it with mask_and_scale=True")
    variable, content = cut.variable(), None
    source: Source
    if variable.chunks is not None:
        source = DaskSource(variable.data)
    elif getattr(cut.array.variable, "_in_memory", False):
        source = ArraySource(variable.to_numpy())
        labels = [v.to_numpy() for v in cut.space.located]
        content = digest(source.array, cut.time.labels.to_numpy(), *labels)
    else:  # Opened from a file without dask, and not loaded yet.
        chunks = stored_chunks(cut.array.variable)
        edges = tuple(edges_of(cut.positions[dim], chunks[dim]) for dim in cut.dims)
        source = ArraySource(variable, edges)
    origins = {cut.array.encoding.get("source"), dataset.encoding.get("source")}
    places = tuple(Place.of(p) for p in origins if isinstance(p, str) and os.path.exists(p))
    kind = "a dask array" if variable.chunks is not None else "an array in memory"
    name = f"{kind} from {places[0]}" if places else kind
    return cut.panel(source, Identity(name, content, places), options)
