"""One view of any table, as a header and a stream of pieces of consecutive rows.

Text, xlsx, Parquet, Stata and DataFrames all become a `Sheet`, so `layout` and `pivot` need not
know the format. For text and workbooks this module also decides whether the first row is a header,
and drops rows of units, repeated headers and footnotes.
"""

import itertools
import re
import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError, require, some, suggest
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.readers.formats import Format, recognise
from sdpd_dask.panel.readers.tables import cells
from sdpd_dask.panel.readers.tables.cells import is_number, label
from sdpd_dask.panel.readers.tables.dates import looks_like_time, looks_like_year
from sdpd_dask.panel.readers.tables.eurostat import unpacked
from sdpd_dask.panel.readers.tables.rows import Row, TableRows, extent

_PIECE_CELLS = 1 << 19


@dataclass
class Sheet:
    """A table that is being read.

    Each piece is a DataFrame whose columns are numbered from 0 and whose index holds the row
    numbers. The `first` piece stays in memory, for judging the layout, and the `rest` can be read
    once. `commas` says whether commas separate the cells.
    """

    name: str
    header: list[Any] | None
    first: pd.DataFrame
    rest: Iterator[pd.DataFrame]
    commas: bool = True

    @classmethod
    def of(cls, name: str, header: Any, pieces: Iterator[pd.DataFrame], **facts: Any) -> "Sheet":
        if (first := next(pieces, None)) is None or first.empty:
            raise InputError(f"{name} has no rows of data: check the file")
        return cls(name, header, first, pieces, **facts)

    @property
    def names(self) -> list[str]:
        return [label(name) for name in self.header or [""] * self.first.shape[1]]

    def pieces(self) -> Iterator[pd.DataFrame]:
        """The whole table, once."""
        return itertools.chain([self.first], self.rest)

    def selecting(self, select: Mapping[str, str]) -> "Sheet":
        """The rows that match the option `select`, without the columns that it names."""
        if not select:
            return self
        wanted = {self.column(name): text for name, text in select.items()}
        others = [k for k in range(len(self.names)) if k not in wanted]

        def matching(piece: pd.DataFrame) -> pd.DataFrame:
            for k, text in wanted.items():
                codes, distinct = pd.factorize(piece[k], use_na_sentinel=False)
                piece = piece[np.array([label(cell) == text for cell in distinct], bool)[codes]]
            return piece[others].set_axis(range(len(others)), axis=1)

        pieces = (piece for piece in map(matching, self.pieces()) if len(piece))
        start: list[pd.DataFrame] = []
        while sum(map(len, start)) < len(self.first) and (more := next(pieces, None)) is not None:
            start.append(more)  # The layout is judged by the first piece, so it must not be thin.
        if not start:
            seen = (
                f"{self.names[k]} has {some(self.first[k].map(label).unique())}" for k in wanted
            )
            raise InputError(f"no row of {self.name} matches select: {'; '.join(seen)}")
        header = self.header and [self.header[k] for k in others]
        return Sheet(self.name, header, pd.concat(start), pieces, self.commas)

    def column(self, name: str) -> int:
        """The column that an option names."""
        for names, wanted in (self.names, name), ([n.lower() for n in self.names], name.lower()):
            if names.count(wanted) > 1:
                raise InputError(f"{self.name} has several columns {name!r}: rename them")
            if wanted in names:
                return names.index(wanted)
        raise InputError(f"{self.name} has no column {name!r}: {suggest(name, self.names)}")

    def filled(self, column: int) -> list[Any]:
        """Some of a column's cells that are not empty."""
        return [cell for cell in self.first[column].iloc[:300].tolist() if label(cell)]

    def is_numeric(self, column: int) -> bool:
        """Whether at least half of a column's cells are numbers. A bad cell is reported later."""
        found = self.filled(column)
        return 2 * sum(map(is_number, found)) >= len(found)

    def decimal(self, columns: Sequence[int], options: Options) -> str:
        """The decimal mark of some columns."""
        sample = self.first[list(columns)].to_numpy(object).ravel()
        return cells.decimal_mark(pd.unique(sample), options.decimal, self.commas, self.name)


def of_frame(frame: pd.DataFrame, name: str = "the DataFrame") -> Sheet:
    if isinstance(frame.columns, pd.MultiIndex):
        raise InputError("the DataFrame's columns have several levels: select one variable first")
    levels = [] if _is_row_count(frame.index) else range(frame.index.nlevels)
    header = [*(frame.index.names[k] or "" for k in levels), *frame.columns]
    rows = max(1, 8 * _PIECE_CELLS // max(1, len(header)))

    def pieces() -> Iterator[pd.DataFrame]:
        for start in range(0, len(frame), rows):
            part = frame.iloc[start : start + rows]
            index = [pd.Series(part.index.get_level_values(k)) for k in levels]
            piece = pd.concat([*index, part.reset_index(drop=True)], axis=1, ignore_index=True)
            yield piece.set_axis(np.arange(len(piece)) + start)

    return Sheet.of(name, header, pieces())


def _is_row_count(index: pd.Index) -> bool:
    return index.name is None and index.equals(pd.RangeIndex(len(index)))


def of_files(places: Sequence[Place], options: Options) -> Sheet:
    """Files with the same columns, one after the other."""
    sheet = _of_file(places[0], options)
    names, own = sheet.names, sheet.rest

    def rest() -> Iterator[pd.DataFrame]:
        yield from own
        for place in places[1:]:
            other = _of_file(place, options)
            if other.names != names:
                raise InputError(f"{place} and {places[0]} differ in their columns: match them")
            sheet.name = other.name  # So that a message about a row names the row's file.
            yield from other.pieces()
        if len(places) > 1:
            sheet.name = f"{places[0]} and the {len(places) - 1:,} other file(s)"

    sheet.rest = rest()
    return sheet


def _of_file(place: Place, options: Options) -> Sheet:
    if (kind := recognise(place)) is not Format.TABLE:
        pieces = _parquet_pieces(place) if kind is Format.PARQUET else _stata_pieces(place)
        return Sheet.of(str(place), next(pieces), pieces)
    source = TableRows(place, options)
    rows = unpacked(iter(source), place)
    start = list(itertools.islice(rows, len(source.sample)))
    width = max(extent(row) for _, row in start[:1] + start[1:] * (options.header != "yes"))
    header = None
    if _has_header([row for _, row in start], options.header, place):
        header = start.pop(0)[1]
        header = header[: (width := extent(header))]
        start = start[_rows_of_units([row for _, row in start[:3]]) :]
    body = _data_rows(itertools.chain(start, rows), header)
    pieces = as_pieces(body, width, place, padded=source.separator != " ")
    return Sheet.of(str(place), header, pieces, commas=source.separator == ",")


def _parquet_pieces(place: Place) -> Iterator[Any]:
    """The header, and then the pieces."""
    parquet = require("pyarrow.parquet", "tables", "reading Parquet")
    with place.fs.open(place.path, "rb") as file:
        table, start = parquet.ParquetFile(file), 1
        names = ["" if n.startswith("__index_level_") else n for n in table.schema_arrow.names]
        yield names
        for records in table.iter_batches(max(1, 4 * _PIECE_CELLS // len(names))):
            numbered = records.rename_columns(list(map(str, range(len(names)))))
            piece = numbered.to_pandas(ignore_metadata=True)
            yield piece.set_axis(range(len(names)), axis=1).set_axis(piece.index + start)
            start += len(piece)


def _stata_pieces(place: Place) -> Iterator[Any]:
    """The header, and then the pieces. Values that have labels are given as those."""
    with place.fs.open(place.path, "rb") as file, pd.read_stata(file, iterator=True) as table:
        yield (names := list(table.variable_labels()))
        while True:
            # pandas warns that a piece may lack some labels, which does not matter here.
            with warnings.catch_warnings(action="ignore"):
                try:
                    piece = table.read(max(1, 4 * _PIECE_CELLS // len(names)))
                except StopIteration:
                    return
            piece = piece.astype(dict.fromkeys(piece.select_dtypes("category"), object))
            yield piece.set_axis(range(len(names)), axis=1).set_axis(piece.index + 1)


def _has_header(sample: list[list[Any]], given: str, place: Place) -> bool:
    """Whether the first row names the columns. `given` is the option `header`."""
    first, body = sample[0][: extent(sample[0])], sample[1:]
    if given != "auto":
        return given == "yes"
    if not label(first[0]):
        return True
    if looks_like_time(first[0]) and body and looks_like_time(body[0][0]):
        return False
    if not all(map(is_number, first)):
        return True

    def whole(row: list[Any]) -> bool:
        return all(re.fullmatch(r"\d*", label(cell)) for cell in row)

    if not whole(first) or len({label(cell) for cell in first}) < len(first):
        return False
    rounded = sum(map(whole, body)) > 0
    if not rounded or all(map(looks_like_year, first)):
        return True
    raise InputError(
        f"the first row of {place} may be ids or data: say which with header='yes' or header='no'"
    )


def _rows_of_units(rows: list[list[Any]]) -> int:
    """How many rows under the header give units or descriptions, where later rows have numbers."""

    def is_value(cell: Any) -> bool:
        readings = cells.number(cell, "."), cells.number(cell, ",")
        return looks_like_time(cell) or any(map(pd.notna, readings))

    for count, row in enumerate(rows):
        values = [label(cell) for cell in row if is_value(cell)]
        words = [k for k, cell in enumerate(row) if not (is_number(cell) or is_value(cell))]
        over_numbers = any(k < len(rows[-1]) and is_value(rows[-1][k]) for k in words)
        is_dashes = not label(row[0]) and {label(cell) for cell in row} == {"", "-"}
        # A 1 does not count as a value, since it is the unit of a pure number.
        if set(values) - {"1"} or not (over_numbers or is_dashes):
            return count
    return 0


def _data_rows(rows: Iterable[Row], header: list[Any] | None) -> Iterator[Row]:
    """The rows without repeats of the header, and without notes in the first column."""
    for row in rows:
        found = row[1]
        if header and found[0] == header[0] and found[: len(header)] == header:
            continue
        is_note = (len(found) < 2 or found[1] == "") and extent(found) == 1
        is_link = len(found) > 1 and str(found[1]).startswith("http") and extent(found) == 2
        if not (is_link or (is_note and re.search(r"[^\W\d]{3}.* |^`+$", label(found[0])))):
            yield row


def as_pieces(
    rows: Iterable[Row], width: int, where: object, padded: bool = True
) -> Iterator[pd.DataFrame]:
    """Rows gathered into DataFrames of `width` columns.

    `padded` allows short rows, since spreadsheets leave out the empty cells at a row's end.
    """
    rows = iter(rows)
    while piece := list(itertools.islice(rows, max(1, _PIECE_CELLS // width))):
        table = np.empty((len(piece), width), object)
        for k, (number, row) in enumerate(piece):
            if len(row) != width:
                if extent(row) > width or (len(row) < width and not padded):
                    raise InputError(
                        f"{where}, row {number}: {extent(row)} cells, where the table has {width} "
                        "columns. Quote cells that hold the separator, and mark empty ones as NA"
                    )
                row = (row + [""] * width)[:width]
            table[k] = row
        yield pd.DataFrame(table, [number for number, _ in piece], dtype=object, copy=False)
