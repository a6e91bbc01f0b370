"""Listing the members of an input: the labels along a dimension that is neither time nor space.

The option `by` asks for one fit for each ensemble member, level or scenario. This module finds the
labels, in a dimension of an array or a column of a table. The caller then opens each member as its
own panel with the option `select`.
"""

from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import reading
from sdpd_dask.panel import cf
from sdpd_dask.panel.opening import names_files
from sdpd_dask.panel.readers.arranging import with_labels_decoded
from sdpd_dask.panel.readers.files import expand, open_arrays
from sdpd_dask.panel.readers.formats import recognise
from sdpd_dask.panel.readers.tables.cells import label
from sdpd_dask.panel.readers.tables.sheet import Sheet, of_files, of_frame
from sdpd_dask.panel.time.labels import decoded


def members_of(data: Any, name: str, options: Options) -> dict[str, Any]:
    """The labels along `name` in the input's order, each keyed by the text that selects it."""
    if isinstance(data, xr.Dataset | xr.DataArray):
        return dict(_in_arrays(data, name))
    if isinstance(data, pd.DataFrame | pd.Series):
        return dict(_in_table(of_frame(pd.DataFrame(data)), name, options))
    if not names_files(data):
        raise InputError(f"by={name!r} needs names for the dimensions: give an xarray.DataArray")
    places, found = expand(data, options.storage_options), dict[str, Any]()
    for place in places:  # An ensemble often has a file for each member.
        with reading(place):
            if not (kind := recognise(place)).holds_arrays:
                return dict(_in_table(of_files(places, options), name, options))
            with open_arrays(place, kind, options, len(places) == 1) as opened:
                found.update(_in_arrays(with_labels_decoded(opened.raw), name))
    return found


def _in_arrays(data: xr.Dataset | xr.DataArray, name: str) -> Iterator[tuple[str, Any]]:
    known = [*data.dims, *getattr(data, "variables", data.coords)]
    if name not in known or data[name].ndim > 1:
        raise InputError(
            f"the data have no dimension {name!r} to fit by: {suggest(name, data.dims)}"
        )
    along = data[name]
    if along.ndim and cf.holds_dates(along):
        yield from ((time.isoformat(), time) for time in decoded(along))
        return
    for value in np.ravel(along):
        plain = value.decode() if isinstance(value, bytes) else value
        yield str(pd.Timedelta(plain) if along.dtype.kind == "m" else plain), plain


def _in_table(sheet: Sheet, name: str, options: Options) -> Iterator[tuple[str, Any]]:
    sheet = sheet.selecting(options.select)
    column, cells = sheet.column(name), dict[str, None]()
    for piece in sheet.pieces():
        cells |= dict.fromkeys(map(label, piece[column].dropna().unique()))
    cells.pop("", None)
    numbered = all(text.isascii() and text.isdigit() and str(int(text)) == text for text in cells)
    return ((text, int(text) if numbered else text) for text in cells)
