"""Opening GRIB files, the format of weather centres, through cfgrib.

A GRIB file is a list of messages of one map each, which may mix variables and types of level.
`opened`, which `readers.files` calls, picks the messages of one variable on one type of level, and
presents them as an array over time and space.
"""

import contextlib
import os
import tempfile
import warnings
from collections.abc import Iterator
from typing import Any

import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, require, some, suggest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.readers.arrays.opened import Opened
from sdpd_dask.panel.sources import LazyVariable

#: Messages of one variable that differ in these keys cannot form one array.
_KINDS = ("typeOfLevel", "stepType")
#: The keys that tell one variable's maps apart.
_WHICH_MAP = (
    "dataDate",
    "dataTime",
    "endStep",
    "level:float",
    "number",
    "directionNumber",
    "frequencyNumber",
)


@contextlib.contextmanager
def opened(place: Place, options: Options) -> Iterator[Opened]:
    cfgrib = require("cfgrib", "grib", "reading GRIB")
    if not place.is_local:
        raise InputError(f"{place} is GRIB, which is read only from a disk: copy it to one")
    # cfgrib would unpickle an index file that lies beside the input, which is unsafe. So it gets a
    # new folder for its index.
    with tempfile.TemporaryDirectory() as folder, warnings.catch_warnings():
        warnings.simplefilter("ignore", FutureWarning)  # cfgrib's, about xarray's defaults.
        settings = {"indexpath": os.path.join(folder, "{short_hash}.idx"), "errors": "raise"}
        keys = _one_kind_of_message(cfgrib, place, options)

        def dataset(**more: Any) -> xr.Dataset:
            backend = settings | {"filter_by_keys": keys} | more
            return xr.open_dataset(
                place.path, engine="cfgrib", decode_cf=False, cache=False, backend_kwargs=backend
            )

        raw = dataset()
        valid = raw.variables.get("valid_time")
        is_chosen = {"time", "step"} & set(options.select)
        has_steps = valid is not None and valid.ndim == 2 and not is_chosen
        if has_steps and pd.Index(raw["valid_time"].values.ravel()).is_unique:
            # The first and last forecasts may lack some steps. This avoids padding them.
            raw = dataset(time_dims=("valid_time",))
    for variable in raw.data_vars.values():  # A message holds one whole map.
        maps = [
            dim for dim in variable.dims if dim in ("latitude", "longitude", "y", "x", "values")
        ]
        chunks = {dim: n if dim in maps else 1 for dim, n in variable.sizes.items()}
        variable.encoding["preferred_chunks"] = chunks
        if variable.attrs.get("standard_name") == "unknown":
            del variable.attrs["standard_name"]
    chosen = {key: keys[key] for key in _KINDS if key in options.select}
    raw = raw.assign_coords(chosen)  # So that select finds what it asked for.
    var = next(str(name) for name, v in raw.data_vars.items() if "GRIB_paramId" in v.attrs)
    yield Opened(raw, lambda name: (LazyVariable(place, raw.variables[name]), {}), var)


def _one_kind_of_message(cfgrib: Any, place: Place, options: Options) -> dict[str, Any]:
    """The keys that pick one variable on one type of level, since a file may hold any mixture."""
    stream = cfgrib.FileStream(place.path, errors="raise")
    names = ["cfVarName", "shortName", *_KINDS, *_WHICH_MAP]
    index = cfgrib.messages.FileIndex.from_indexpath_or_filestream(stream, names, indexpath="")
    variables, keys = index["cfVarName"], {}
    if options.var is not None and "unknown" not in variables:
        key = "cfVarName" if options.var in variables else "shortName"
        if options.var not in index[key]:
            raise InputError(
                f"{place} has no variable {options.var!r}: {suggest(options.var, variables)}"
            )
        keys[key] = options.var
    elif len(variables) > 1:
        raise InputError(f"{place} has several variables: choose var from {some(variables, 12)}")
    for key in _KINDS:
        kinds = index.subindex(keys)[key]
        named = [
            kind for kind in kinds if kind in options.select or kind == options.select.get(key)
        ]
        if len(named or kinds) > 1:
            raise InputError(
                f"{place} holds the variable with several {key} ({some(kinds)}): pick one with "
                f"select, as in --select {key}={kinds[0]}"
            )
        keys[key] = (named or kinds)[0]
    for header, messages in index.subindex(keys).field_ids_index:
        if len(messages) > 1 and options.duplicates != "first":  # cfgrib would take the first.
            day, clock, step = header[names.index("dataDate") :][:3]
            raise InputError(
                f"{place} holds the map of {day} {clock:04}, step {step}, more than once: set "
                "duplicates to first, or split the file with grib_copy"
            )
    return keys
