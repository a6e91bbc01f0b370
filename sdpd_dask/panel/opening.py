"""Deciding what kind of input the user gave."""

import math
import os
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr
from dask.base import is_dask_collection
from zarr.abc.store import Store

from sdpd_dask.base.errors import InputError, redact
from sdpd_dask.base.identity import Identity, digest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading, writing
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.files import expand, is_netcdf, is_zarr, open_files
from sdpd_dask.panel.readers.labelled import UNNAMED, Cut
from sdpd_dask.panel.readers.tables.coordinates import Coordinates
from sdpd_dask.panel.readers.tables.opening import open_table
from sdpd_dask.panel.readers.tables.sheet import of_files, of_frame
from sdpd_dask.panel.sources import ArraySource, DaskSource, Source, edges_of, stored_chunks


def open_panel(data: Any, options: Options) -> Panel:
    """Read the labels of any supported input. Only a table has its values read too."""
    storage_options, scratch = options.storage_options, options.scratch
    coordinates = Coordinates.read(options, storage_options)
    folder = None if scratch is None or "://" in scratch else scratch
    if names_files(data):
        panel = _open_paths(data, expand(data, storage_options), options, coordinates, folder)
    elif isinstance(data, pd.DataFrame | pd.Series):
        with writing("a temporary file"):
            panel = open_table(of_frame(pd.DataFrame(data)), None, options, coordinates, folder)
    else:
        panel = _open_dataset(*_as_dataset(data, options), coordinates)
    return replace(panel, beside=() if coordinates is None else (coordinates.identity,))


def _as_dataset(data: Any, options: Options) -> tuple[xr.Dataset, Options]:
    if isinstance(data, xr.Dataset):
        return data, options
    if not isinstance(data, xr.DataArray):
        data = _label_array(data)
    name = options.var or (UNNAMED if data.name is None or data.name in data.coords else data.name)
    if options.var is not None and data.name not in (None, options.var):
        raise InputError(f"the DataArray is {data.name!r}, not {options.var!r}: leave var out")
    return data.to_dataset(name=str(name)), options.replace(var=str(name))


def names_files(data: Any) -> bool:
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike | Store | Place)


def _open_paths(
    target: Any,
    places: list[Place],
    options: Options,
    coordinates: Coordinates | None,
    folder: str | None,
) -> Panel:
    is_pattern = len(places) > 1 and isinstance(target, str | os.PathLike)
    with reading(places[0]):
        arrays = [is_zarr(place) or is_netcdf(place) for place in places]
        for place, is_array in zip(places, arrays, strict=True):
            if not is_array and (any(arrays) or not place.is_file()):
                raise InputError(
                    f"{place} is neither a Zarr store nor a NetCDF file; "
                    f"for the files in a folder, give a pattern such as '{place}/*.nc'"
                )
        identity = Identity.of_files(redact(str(target if is_pattern else places[0])), places)
        if any(arrays):
            return open_files(identity, options, coordinates)
        return open_table(of_files(places, options), identity, options, coordinates, folder)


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


def _open_dataset(dataset: xr.Dataset, options: Options, coordinates: Coordinates | None) -> Panel:
    cut = Cut.of(dataset, options, coordinates=coordinates)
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
