"""Parsing the option `exog`, and opening the covariates that it names beside the panel.

Each entry of `exog` is a term of the regression: a variable's name, with ``W*`` before it for its
spatial lag and ``(t-1)`` after it for an earlier time. Each variable is opened from the same input
as the panel. One over time alone, such as a climate index, is shared by all locations. Fits,
forecasts and backtests call `with_covariates`.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, without_warnings
from sdpd_dask.base.keywords import OPENING
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading
from sdpd_dask.panel.opening import names_files, open_panel, open_span
from sdpd_dask.panel.panel import Panel, Term
from sdpd_dask.panel.readers.arrays.netcdf import open_netcdf
from sdpd_dask.panel.readers.arrays.zarr_stores import open_zarr
from sdpd_dask.panel.readers.formats import Format, recognise
from sdpd_dask.panel.sources import Edges, Source, lengths, windows


def parse_term(label: str, known: Sequence[str] = ()) -> tuple[str, bool, int]:
    """The variable, whether it is lagged in space, and by how many steps in time.

    A `known` variable whose own name ends like a lag is taken as it is.
    """
    name, spatial = label.removeprefix("W*"), label.startswith("W*")
    lagged = None if name in known else re.fullmatch(r"(.+)\(t-([0-9]{1,4})\)", name)
    return (lagged[1], spatial, int(lagged[2])) if lagged else (name, spatial, 0)


def with_covariates(panel: Panel, data: Any, exog: Sequence[str], options: Options) -> Panel:
    """The panel with its covariates and terms. It must come from `data`, and be untransformed."""
    if len(set(exog)) < len(exog):
        raise InputError("exog names a term twice: give each once")
    if exog and isinstance(data, xr.DataArray | np.ndarray):
        raise InputError("exog names variables: give a Dataset, a long table or a file as the data")
    opened: dict[str, Panel] = {}
    terms = []
    for label in exog:
        if (whole := label.removeprefix("W*")) != parse_term(label)[0]:
            with contextlib.suppress(InputError):
                opened[whole] = _open(panel, data, whole, options)
        name, spatial, lag = parse_term(label, list(opened))
        if lag > panel.time.steps // 2:
            raise InputError(f"{label} reaches back over half of the times: use a shorter lag")
        opened[name] = opened.get(name) or _open(panel, data, name, options)
        terms.append(Term(list(opened).index(name), spatial, lag))
    return replace(panel, covariates=tuple(opened.values()), terms=tuple(terms))


def _open(panel: Panel, data: Any, name: str, options: Options) -> Panel:
    with without_warnings():  # Opening the panel has raised the same warnings already.
        if (series := _over_time_alone(panel, data, name)) is not None:
            other = _shared(panel, series, options)
        else:
            other = open_span(
                data, options.replace(var=name, end=panel.observed_until or options.end)
            )
    alike = (other.space.dims, other.time.steps) == (panel.space.dims, panel.time.steps)
    if not alike or name == panel.name:
        raise InputError(
            f"the covariate {name!r} must be another variable over the same dimensions, "
            "or over time alone"
        )
    return other


@contextlib.contextmanager
def open_dataset(place: Place) -> Iterator[xr.Dataset | None]:
    """A Zarr store or a NetCDF file with its times decoded, and None for any other file."""
    with reading(place), contextlib.ExitStack() as stack:
        if (kind := recognise(place)) is Format.ZARR:
            yield xr.decode_cf(open_zarr(place), decode_timedelta=False)
        elif kind is Format.NETCDF:
            yield xr.decode_cf(stack.enter_context(open_netcdf(place)), decode_timedelta=False)
        else:
            yield None


def _over_time_alone(panel: Panel, data: Any, name: str) -> xr.DataArray | None:
    """The variable `name` if time is its only dimension, and otherwise None."""

    def found_in(dataset: Any) -> bool:
        is_dataset = isinstance(dataset, xr.Dataset)
        return is_dataset and name in dataset.variables and dataset[name].dims == (panel.time.dim,)

    if not names_files(data):
        return data[name] if found_in(data) else None
    parts = []
    for place in panel.identity.places:
        with contextlib.suppress(InputError), open_dataset(place) as dataset:
            if dataset is not None and found_in(dataset):
                parts.append(dataset[name].reset_coords(drop=True).load())
                continue
        return None
    return xr.concat(parts, panel.time.dim)


def _shared(panel: Panel, series: xr.DataArray, options: Options) -> Panel:
    """A panel that repeats one series at every location.

    The series is opened as a tiny panel of two locations, so that it is unpacked and masked as the
    data are. It takes the data's time axis, because its own labels may lack the bounds or the dates
    by which the data's times were chosen.
    """
    if panel.time.used is None or len(panel.time.used) != len(series):
        raise InputError(f"the covariate {series.name!r} has other times than the data: match them")
    kept = series.variable.load()[panel.time.used].to_base_variable()
    pair = xr.DataArray(np.c_[kept, kept], dims=("time", "location"), name=series.name)
    pair.attrs, pair.encoding = series.attrs, series.encoding
    small = open_panel(pair, Options(OPENING, options.given_among(["missing_values"])))
    (read,) = small.source.loaders([np.array([0, len(kept)]), np.array([0, 1])])
    source = _Repeated(read()[:, 0].astype(small.source.dtype), panel)
    return replace(small, source=source, time=panel.time, space=panel.space)


class _Repeated(Source):
    """One series at every location."""

    costly = False

    def __init__(self, series: np.ndarray, like: Panel) -> None:
        self.series, self.dtype, self.edges = series, series.dtype, like.source.edges

    def loaders(self, grid: Sequence[Edges]) -> list[Any]:
        return [partial(_repeat, self.series[times], lengths(box)) for times, *box in windows(grid)]


def _repeat(series: np.ndarray, shape: tuple[int, ...]) -> np.ndarray:
    return np.broadcast_to(series[:, None], (len(series), math.prod(shape)))
