"""Opening the user's `data` argument as a panel.

The argument may be a path, a URL, a glob, a DataFrame, an xarray object or an array. This module
tells which it is and calls the reader for it. Every job that reads data starts at `open_panel`.
"""

import logging
import os
from dataclasses import replace
from typing import Any

import pandas as pd
from zarr.abc.store import Store

from sdpd_dask.base.errors import InputError, recording_warnings, redact, warn, without_warnings
from sdpd_dask.base.identity import Identity
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place, reading, writing
from sdpd_dask.panel.observed import last_observed
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.readers.arrays import rasters, zarr_stores
from sdpd_dask.panel.readers.files import expand, open_files
from sdpd_dask.panel.readers.formats import Format, recognise
from sdpd_dask.panel.readers.in_memory import open_object
from sdpd_dask.panel.readers.limits import MOST_TIMES
from sdpd_dask.panel.readers.shapes import Shapes, has_geometry
from sdpd_dask.panel.readers.tables.coordinates import Coordinates
from sdpd_dask.panel.readers.tables.opening import open_table
from sdpd_dask.panel.readers.tables.sheet import of_files, of_frame
from sdpd_dask.panel.time.labels import label_text

log = logging.getLogger(__name__)


def open_panel(data: Any, options: Options, to_last_observation: bool = False) -> Panel:
    """Read the labels of any supported input. Only a table has its values read too.

    With the option `last`, or `to_last_observation`, empty times at the end are left out.
    """
    if options.last is None and not to_last_observation:
        return open_span(data, options)
    heard: list[str] = []
    with without_warnings():
        with recording_warnings(heard):
            panel = open_span(data, options)
        end = _end_of_observations(panel, data, options)
    if end is not None:
        log.info("the times after %s are empty, and are left out", end)
        return replace(open_span(data, options.replace(end=end)), observed_until=end)
    for message in heard:
        warn(message)
    return panel


def _end_of_observations(panel: Panel, data: Any, options: Options) -> str | None:
    """The label of the last time with a value. None if that is the final time, or there is none.

    If all the times that the option `last` keeps are empty, ever longer spans are searched.
    """
    if (step := last_observed(panel)) == panel.time.steps - 1:
        return None
    while step is None:
        if options.last is None or options.last > MOST_TIMES:
            return None
        options, steps = options.replace(last=16 * options.last), panel.time.steps
        if (panel := open_span(data, options)).time.steps == steps:
            return None
        step = last_observed(panel)
    return label_text(panel.time.labels[panel.time.slots == step][0])


def open_span(data: Any, options: Options) -> Panel:
    """The panel of the times that the options select, even if the last of them are empty."""
    located = open_coordinates(options)
    beside = () if located is None else (located.identity,)
    if names_files(data):
        panel, located = _open_paths(data, options, located)
    elif isinstance(data, pd.DataFrame | pd.Series):
        if has_geometry(data):
            shapes = Shapes.of_frame(data, options)
            data, located = shapes.table, located or shapes
            beside = (located.identity,)
        with writing("a temporary file"):
            panel = open_table(of_frame(pd.DataFrame(data)), None, options, located)
    else:
        panel = open_object(data, options, located)
    space = located.attached_to(panel.space) if isinstance(located, Shapes) else panel.space
    return replace(panel, space=space, beside=beside)


def open_coordinates(options: Options) -> Coordinates | Shapes | None:
    """What the option `coordinates` gives: a table of positions, or shapes."""
    if (source := options.coordinates) is None:
        return None
    if has_geometry(source):
        return Shapes.of_frame(source, options)
    if isinstance(source, pd.DataFrame):
        return Coordinates.read([], options)
    places = expand(source, options.storage_options)
    with reading(places[0]):
        if (kind := recognise(places[0])) is Format.SHAPES:
            return Shapes.read(places[0], options)
    if kind.holds_arrays:
        raise InputError(f"{places[0]} is {kind.value}: give coordinates as a table or as shapes")
    return Coordinates.read(places, options)


def names_files(data: Any) -> bool:
    """Whether `data` is a path, a URL, a Zarr store or a list of them, and not values in memory."""
    first = data[0] if isinstance(data, list | tuple) and data else data
    return isinstance(first, str | os.PathLike | Store | Place)


def _open_paths(
    target: Any, options: Options, located: Coordinates | Shapes | None
) -> tuple[Panel, Coordinates | Shapes | None]:
    """The panel in some files, and the coordinates or shapes that locate it."""
    places = expand(target, options.storage_options)
    is_pattern = len(places) > 1 and isinstance(target, str | os.PathLike)
    name = redact(str(target if is_pattern else places[0]))
    with reading(places[0]):
        kinds = [recognise(place) for place in places]
        for place, kind in zip(places, kinds, strict=True):
            if kind.holds_arrays != kinds[0].holds_arrays or (kind is Format.SHAPES and kinds[1:]):
                raise InputError(
                    f"{place} is {kind.value}, and cannot be joined with {places[0]}, which is "
                    f"{kinds[0].value}: give a pattern that matches only the data"
                )
        if kinds[0] is Format.SHAPES:
            shapes = Shapes.read(places[0], options)
            identity, located = Identity.of_files(name, shapes.identity.places), located or shapes
            return open_table(of_frame(shapes.table, name), identity, options, located), located
        beside = []
        for place, kind in zip(places, kinds, strict=True):
            if kind is Format.GEOTIFF:
                beside += rasters.files_beside(place)
            else:
                beside += zarr_stores.files_beside(place, kind, options)
        identity = Identity.of_files(name, places, beside)
        if kinds[0].holds_arrays:
            return open_files(identity, kinds, options, located), located
        return open_table(of_files(places, options), identity, options, located), located
