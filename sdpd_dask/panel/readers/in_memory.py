"""Opening an xarray object or a plain array as a panel.

`opening` calls `open_object` for data that the user passes from Python. The values may be in
memory, on dask, or in a file that xarray has opened but not loaded, and each case gets the source
that avoids copying them. Codes for missing values that xarray left in place are masked too.
"""

import math
import os
from typing import Any

import numpy as np
import xarray as xr
from dask.base import is_dask_collection

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers import arranging
from sdpd_dask.panel.readers.arrays.zarr_fills import warn_of_unwritten_chunks
from sdpd_dask.panel.readers.decoding import Decoder
from sdpd_dask.panel.readers.formats import is_zarr
from sdpd_dask.panel.readers.labelled import UNNAMED, Cut, Locator
from sdpd_dask.panel.readers.stations import Stations
from sdpd_dask.panel.sources import ArraySource, DaskSource, Source, edges_of, stored_chunks


def open_object(data: Any, options: Options, coordinates: Locator | None) -> Panel:
    dataset, var = _as_dataset(data, options.var)
    array = arranging.find_array(dataset, var, options.time_dim)
    places = _files_behind(array, dataset)
    kind = "a dask array" if array.chunks is not None else "an array in memory"
    name = f"{kind} from {places[0]}" if places else kind
    with reading("the data"):
        described = arranging.described(dataset, array.variable)
        is_netcdf = bool({"zlib", "contiguous", "original_shape"} & set(array.encoding))
        is_netcdf |= any(place.name.endswith(".nc") for place in places)
        fill = array.encoding.get("fill_value")  # Zarr's own, which xarray may leave in place.
        if fill and fill != array.encoding.get("_FillValue"):
            described.attrs["fill_value"] = fill
        elif fill == 0 != array.encoding.get("_FillValue"):
            for place in filter(is_zarr, places):
                warn_of_unwritten_chunks(place, str(array.name))
        decoding = Decoder(options.missing_values).of(described, "the data", is_netcdf)
    decode = None if decoding.changes_nothing else decoding

    if stations := Stations.of(dataset, array):

        def read(window: dict[str, slice]) -> xr.Variable:
            part = array.variable.isel(window)
            return xr.Variable(part.dims, decoding(part.to_numpy()))

        return stations.panel(read, Identity(name, None, places), options, coordinates)

    rearranges = arranging.needs_rearranging(array, options)
    if rearranges and array.chunks is None:  # So that no copy of the whole is made.
        array = array.chunk(stored_chunks(array.variable))
    if array.chunks is not None and decode is not None:
        meta = np.empty((0,) * array.ndim, decoding.dtype)
        array = array.copy(data=array.data.map_blocks(decode, meta=meta))
    if rearranges:
        array = arranging.rearranged(array, options)
    cut = Cut.of(dataset, array, options, coordinates)
    variable, content = cut.variable(), None
    source: Source
    if variable.chunks is not None:
        source = DaskSource(variable.data)
    elif getattr(array.variable, "_in_memory", False):
        source = ArraySource(variable.to_numpy(), decode=decode)
        content = cut.digest(source.array, repr(decode))
    else:  # Opened from a file without dask, and not loaded yet.
        chunks = stored_chunks(array.variable)
        edges = tuple(edges_of(cut.positions[dim], chunks[dim]) for dim in cut.dims)
        source = ArraySource(variable, edges, decode)
    return cut.panel(source, Identity(name, content, places), options)


def _files_behind(array: xr.DataArray, dataset: xr.Dataset) -> tuple[Place, ...]:
    """The files that xarray says it opened. A folder that is no store, such as "/", is ignored."""
    origins = {array.encoding.get("source"), dataset.encoding.get("source")}
    places = [Place.of(p) for p in origins if isinstance(p, str) and os.path.exists(p)]
    return tuple(place for place in places if place.is_file() or is_zarr(place))


def _as_dataset(data: Any, var: str | None) -> tuple[xr.Dataset, str | None]:
    if isinstance(data, xr.DataTree):
        group, _, name = (var or "").rpartition("/")
        with reading("the DataTree", "name a group and a variable, as in var='group/name'"):
            return (data[group] if group else data).to_dataset(), name or None
    if isinstance(data, xr.Dataset):
        return data, var
    if not isinstance(data, xr.DataArray):
        data = _label_array(data)
    name = var or (UNNAMED if data.name is None or data.name in data.coords else data.name)
    if var is not None and data.name not in (None, var):
        raise InputError(f"the DataArray is {data.name!r}, not {var!r}: leave var out")
    return data.to_dataset(name=str(name)), str(name)


def _label_array(data: Any) -> xr.DataArray:
    """Name the dimensions of a plain array: (time, location) or (time, y, x)."""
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
