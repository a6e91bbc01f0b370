"""Copying a table's values into an array by time and location, in a temporary file.

`tables.opening` calls `pivot` once `layout` has found what each column holds. The table is read
once, a piece at a time, and its time labels, location ids and coordinates are collected on the way.
"""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.base.options import Options
from sdpd_dask.panel.readers.scatter import OBSERVATION, Observations, listed_order, scatter
from sdpd_dask.panel.readers.tables.cells import label, numbers
from sdpd_dask.panel.readers.tables.dates import joined_date, parse_times
from sdpd_dask.panel.readers.tables.layout import ColumnRoles, date_part, is_total, select_remedy
from sdpd_dask.panel.readers.tables.sheet import Sheet
from sdpd_dask.panel.spill import Spill

_SAME_PLACE = 1e-3  # In degrees: about 100 m.


@dataclass(frozen=True)
class Pivoted:
    """A table's values as an array, with the labels of its times and locations."""

    values: Spill  #: (time, location), or (location, time) if `transposed`.
    transposed: bool
    times: pd.Index
    ids: list[Any] | None
    coordinates: dict[str, np.ndarray]
    order: np.ndarray  #: The locations' numbers, in the order in which the table lists them.


class _Codes:
    """Gives each distinct time or location a number, in the order in which they first appear."""

    def __init__(self, sheet: Sheet, columns: Sequence[int], what: str) -> None:
        self.sheet, self.columns, self.what = sheet, list(columns), what
        self._parts = [date_part(sheet.names[k]) for k in columns]
        self.labels: list[Any] = []
        self._known: dict[str, int] = {}

    def of(self, piece: pd.DataFrame) -> np.ndarray:
        if len(self.columns) == 1:
            codes, cells = pd.factorize(piece[self.columns[0]], use_na_sentinel=False)
            distinct = list(cells)
        else:
            codes, rows = pd.MultiIndex.from_frame(piece[self.columns]).factorize()
            distinct = [self._joined([label(cell) for cell in row]) for row in rows]
        numbered = np.empty(len(distinct), np.int32)
        for k, cell in enumerate(distinct):
            if not (key := label(cell)):
                raise InputError(
                    f"{self.sheet.name}, row {piece.index[np.argmax(codes == k)]}: "
                    f"the {self.what} is empty. Fill it in, or delete the row"
                )
            numbered[k] = self._known.setdefault(key, len(self._known))
            if numbered[k] == len(self.labels):
                self.labels.append(key if isinstance(cell, str | float) else cell)
        return numbered[codes]

    def _joined(self, parts: list[str]) -> str:
        if not all(parts):
            return ""
        if self.what != "time" or ":" in parts[1]:
            return " ".join([parts[0].removesuffix(" 00:00:00"), *parts[1:]])
        return joined_date(self._parts, parts)


class _Positions:
    """Each location's coordinates, which all of its rows must agree on."""

    def __init__(self, sheet: Sheet, columns: dict[str, int], options: Options) -> None:
        self.sheet, self.columns = sheet, columns
        self.decimal = sheet.decimal(list(columns.values()), options) if columns else "."
        self.values = np.empty((0, len(columns)))

    def add(self, piece: pd.DataFrame, codes: np.ndarray, ids: list[Any]) -> None:
        if not self.columns:
            return
        found = numbers(piece[list(self.columns.values())], self.decimal, self.sheet.name)
        new = np.full((max(0, codes.max() + 1 - len(self.values)), 2), np.nan)
        self.values = np.r_[self.values, new] if len(new) else self.values
        unknown = np.isnan(self.values[codes]).any(axis=1) & ~np.isnan(found).any(axis=1)
        self.values[codes[unknown][::-1]] = found[unknown][::-1]
        if (moved := (np.abs(self.values[codes] - found) > _SAME_PLACE).any(axis=1)).any():
            raise InputError(
                f"{self.sheet.name}, row {piece.index[moved.argmax()]}: the location "
                f"{label(ids[codes[moved.argmax()]])!r} has other coordinates than before. "
                "Give it one pair, or put them in a file of coordinates"
            )

    def by_name(self) -> dict[str, np.ndarray]:
        return dict(zip(self.columns, self.values.T, strict=True))


def pivot(sheet: Sheet, layout: ColumnRoles, options: Options) -> Pivoted:
    if len(layout.values) < (1 if layout.kind == "long" else 2):
        raise InputError(f"{sheet.name} has too few columns of numbers for a panel: check layout")
    decimal = sheet.decimal(layout.values, options)
    columns = layout.coordinates if options.coordinates is None else {}
    places, times = _Positions(sheet, columns, options), _Codes(sheet, layout.time, "time")
    ids = _Codes(sheet, layout.location, "location")
    rows: list[np.ndarray] = []
    file = Spill.temporary_file(options.scratch)
    try:
        for piece in _without_totals(sheet, (layout.time + layout.location)[:1]):
            values = numbers(piece[layout.values], decimal, sheet.name)
            start = sum(map(len, rows))
            codes = ids.of(piece) if layout.location else np.arange(start, start + len(piece))
            places.add(piece, codes, ids.labels)
            if layout.kind == "long":
                values = np.rec.fromarrays([times.of(piece), codes, values[:, 0]], OBSERVATION)
            else:
                rows.append(times.of(piece) if layout.time else codes)
            file.write(np.ascontiguousarray(values).data)
        labels = _times(sheet, layout, times.labels, options) if layout.time else None
        _warn_of_near_twins(ids.labels, sheet.name)
        if layout.kind == "long":
            with file:
                observed = Observations(file, labels, ids.labels, sheet.name)
                remedy = select_remedy(sheet, layout)
                spill, labels = scatter(observed, options, remedy)
                order = listed_order(observed)
            return Pivoted(spill, False, labels, ids.labels, places.by_name(), order)
    except BaseException:
        file.close()
        raise
    order = np.concatenate(rows)
    spill = Spill.of_file(file, (len(order), len(layout.values)), np.dtype(float))
    header = None if sheet.header is None else [sheet.header[k] for k in layout.values]
    if layout.kind == "wide":
        header = header and [label(name) if isinstance(name, str) else name for name in header]
        labels = pd.Index(order) if labels is None else labels[order]
        return Pivoted(spill, False, labels, header, {}, np.arange(len(layout.values)))
    labels = _labels(header or range(len(layout.values)), options, sheet.name)
    named = [ids.labels[k] for k in order] if layout.location else None
    found = {axis: values[order] for axis, values in places.by_name().items()}
    return Pivoted(spill, True, labels, named, found, np.arange(len(order)))


def _labels(cells: Sequence[Any], options: Options, where: str, name: str = "") -> pd.Index:
    """The cells as times. With `consecutive`, any other labels are accepted in their own order."""
    try:
        return parse_times(cells, options.date_format, where, name)
    except InputError:
        if not options.consecutive:
            raise
        return pd.Index([label(cell) for cell in cells], dtype=object)


def _times(sheet: Sheet, layout: ColumnRoles, cells: list[Any], options: Options) -> pd.Index:
    """The time column's distinct cells as times, which may be a spreadsheet's day numbers."""
    times = _labels(cells, options, sheet.name, sheet.names[layout.time[0]])
    is_date = re.search("date|datum", sheet.names[layout.time[0]], re.I)
    if is_date and times.dtype.kind in "if" and 10_000 < times.min() <= times.max() < 80_000:
        times = pd.to_datetime(times, unit="D", origin="1899-12-30").round("s")
        warn(f"the dates in {sheet.name} are read as spreadsheet day numbers, from {times.min()}")
    return times


def _warn_of_near_twins(ids: list[Any], name: str) -> None:
    """Warn of ids that differ only in case or the like, which would split a station in two."""
    texts = pd.Index([found for found in ids if isinstance(found, str)], dtype=object)
    loose = texts.map(lambda text: unicodedata.normalize("NFKC", text).casefold().rstrip("."))
    if len(twins := texts[loose.duplicated(keep=False)]):
        warn(f"{name} has ids that differ only in spelling, and each is a location: {some(twins)}")


def _without_totals(sheet: Sheet, columns: list[int]) -> Iterator[pd.DataFrame]:
    """The table's pieces, without a last row that is labelled as a total or a mean."""
    for piece in sheet.pieces():
        last = label(piece.iloc[-1, min(columns)]) if columns else ""
        piece = piece.iloc[:-1] if is_total(last or label(piece.iloc[-1, 0])) else piece
        if len(piece):
            yield piece
