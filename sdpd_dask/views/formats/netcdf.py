"""Exporting a whole output as one NetCDF file.

Most of the work is adding the attributes and encodings that the CF conventions ask for, so that
other programs recognise the coordinates and the flags.
"""

from pathlib import Path
from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel import cf
from sdpd_dask.panel.space.systems import is_rotated
from sdpd_dask.views.shown import Shown

_POSITIONS = {"lat": ("latitude", "degrees_north"), "lon": ("longitude", "degrees_east")}


def write_netcdf(shown: Shown, path: Path, part: str | None) -> None:
    if part is not None:
        raise InputError("a NetCDF file holds the whole output: leave part out")
    dataset = shown.dataset.drop_encoding().copy()
    dataset.attrs = {
        "Conventions": "CF-1.10",
        "title": f"{shown.kind} of {shown.subject}",
    } | dataset.attrs
    has_map = not (shown.is_matrix or shown.is_regional)
    for axis in cf.AXES if has_map and not is_rotated(shown.space) else ():
        found = cf.find_coordinate(axis, dataset.coords.values())
        units = "" if found is None else str(found.attrs.get("units", "degree"))
        if found is not None and units.lower().startswith("deg"):
            name, units = _POSITIONS[axis]
            dataset.variables[found.name].attrs |= {"standard_name": name, "units": units}
    bounds = {v.attrs.get("bounds") for v in dataset.variables.values()}
    for key, variable in dataset.variables.items():
        attrs, encoding = variable.attrs, dict[str, Any]()
        if key in dataset.dims or key in bounds:
            encoding["_FillValue"] = None
        if key in bounds:
            attrs.clear()
        elif not {"long_name", "standard_name"} & set(attrs):
            attrs["long_name"] = str(key)
        if key == shown.time_dim and (variable.dtype.kind == "M" or cf.holds_dates(dataset[key])):
            attrs |= {"standard_name": "time", "axis": "T"}
        for name in {"flag_masks", "flag_values"} & set(attrs):
            attrs[name] = np.asarray(attrs[name], variable.dtype)
        for name in ("bounds", "grid_mapping"):
            if attrs.get(name) not in dataset.variables:
                attrs.pop(name, None)
            else:  # In the encoding, so that xarray does not list that variable as a coordinate.
                encoding[name] = attrs.pop(name)
        if variable.dtype.kind in "OUT" and isinstance(variable.values.flat[0], str):
            encoding["dtype"] = "S1"  # In CF only numbers may be coordinates, and text is a label.
            if key not in dataset.dims:
                variable.values = variable.values.astype(object)
        elif variable.chunks:
            encoding["chunksizes"] = [sizes[0] for sizes in variable.chunks]
        if hasattr(getattr(variable.data, "_meta", None), "todense"):
            variable.data = variable.data.map_blocks(lambda chunk: chunk.todense())
        if key in dataset.data_vars:
            beside = [str(n) for n in dataset[key].coords if n not in dataset.dims]
            beside = [n for n in beside if n != encoding.get("grid_mapping") and " " not in n]
            encoding["coordinates"] = " ".join(beside) or None
        variable.encoding = encoding
    labels = [dim for dim in dataset.indexes if dataset[dim].encoding.get("dtype") == "S1"]
    dataset = dataset.assign_coords(
        {dim: dataset[dim].copy(data=dataset[dim].values.astype(object)) for dim in labels}
    )
    dataset.to_netcdf(path, engine="netcdf4", compute=False).compute(scheduler="synchronous")
