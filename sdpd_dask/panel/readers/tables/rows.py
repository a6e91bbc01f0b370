"""Splitting a text file or an xlsx workbook into rows of cells.

The encoding, the separator and the table's first row are inferred from the start of the file,
because downloaded tables often begin with titles and notes. `sheet` and the reader of weights
tables build on `TableRows`.
"""

import contextlib
import csv
import io
import itertools
import re
import warnings
import zipfile
from collections import Counter
from collections.abc import Generator, Iterable, Iterator
from typing import IO, Any

from fsspec.compression import compr
from fsspec.utils import infer_compression

from sdpd_dask.base.errors import InputError, require, some, suggest, warn
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.base.text import find_encoding
from sdpd_dask.panel.readers.tables.cells import is_number, label

#: A row's number in its file, and its cells.
Row = tuple[int, list[Any]]

LONGEST_LINE = 1 << 26
LARGEST_WORKBOOK = 1 << 31
_SAMPLE_ROWS, _SAMPLE_CELLS = 200, 400_000


@contextlib.contextmanager
def _binary(place: Place) -> Iterator[IO[bytes]]:
    """The file's bytes, decompressed if its name says that it is compressed."""
    with place.fs.open(place.path, "rb") as file:
        if (compression := infer_compression(place.name)) != "zip":
            yield compr[compression](file, mode="rb")
            return
        archive = zipfile.ZipFile(file)
        aside = re.compile(r"/$|(^|/)(metadata|readme|__macosx|\.)|_metadata\.", re.I)
        if len(names := [name for name in archive.namelist() if not aside.search(name)]) != 1:
            raise InputError(f"{place} holds {len(names)} tables ({some(names)}): unzip it")
        yield archive.open(names[0])


def lines(place: Place, encoding: str | None) -> Generator[str, None, None]:
    """The lines of a text file, which may be compressed."""
    if encoding is None:
        with _binary(place) as file:
            encoding = find_encoding(file.read(1 << 22))
        if encoding == "cp1252":
            warn(f"{place} is not Unicode, so it is read as cp1252: if that is wrong, set encoding")
    with _binary(place) as file:
        try:
            text = io.TextIOWrapper(file, encoding)
            while line := text.readline(LONGEST_LINE):
                if len(line) == LONGEST_LINE or "\0" in line:
                    raise InputError(
                        f"{place} is not text with lines under 64 MiB: "
                        "give Zarr, NetCDF, CSV, Parquet or xlsx"
                    )
                yield line.lstrip("\ufeff").replace("\x1a", "")
        except (UnicodeError, LookupError):
            raise InputError(f"{place} is not {encoding} text: set encoding to its own") from None


def _split(text: Iterable[str], separator: str) -> Any:
    if separator == " ":
        text = (re.sub("[\t\u00a0]", " ", line).strip() for line in text)
    return csv.reader(text, delimiter=separator, skipinitialspace=True)


def _separator(sample: list[str]) -> str:
    """The separator that gives most lines the same number of cells.

    A comma loses a tie, since it may be the decimal mark.
    """
    sample = [line for line in sample if line.strip() and not line.startswith("#")]

    def agreement(separator: str) -> float:
        try:
            widths = [len(row) for row in _split(sample, separator)]
        except csv.Error:
            return 0.0
        if separator != " " and sum(width > 1 for width in widths) >= 0.9 * len(widths):
            return 1.0 if separator != "," else 0.99
        common = Counter(width for width in widths if width > 1).most_common(1)
        return common[0][1] / len(widths) * (0.8 if separator == " " else 1) if common else 0.0

    best = max("\t;|, ", key=agreement)
    spaced = sum(bool(re.search(r"(^|\s)-?\d+,\d+(\s+-?\d+,\d+|\s*$)", line)) for line in sample)
    if best == "," and "," not in "".join(sample[:1]) and spaced > len(sample) / 2:
        return " " if agreement(" ") > 0.7 else best
    return best


def _sampled(items: Iterator[Any], size: Any) -> list[Any]:
    """Take the first few rows or lines from an iterator, fewer if their `size` is large."""
    sample, cells = [], 0
    for item in items:
        sample.append(item)
        cells += size(item)
        if len(sample) >= _SAMPLE_ROWS or (cells > _SAMPLE_CELLS and len(sample) > 12):
            break
    return sample


class TableRows:
    """The rows of a file's table, without titles, comments or blank rows. It can be iterated once.

    `sample` holds the first rows, and `margin` is the number of empty columns on the left.
    """

    def __init__(self, place: Place, options: Options) -> None:
        self.separator = ""
        if is_workbook(place):
            rows = _workbook_rows(place, options.sheet)
        else:
            text = lines(place, options.encoding)
            start = _sampled(text, lambda line: len(line) // 8)
            declared = re.fullmatch(r'"?sep=(.)"?\s*', "".join(start[:1]))
            self.separator = declared[1] if declared else _separator(start)
            if declared:
                start[0] = "\n"
            reader = _split(itertools.chain(start, text), self.separator)
            rows = ((reader.line_num, cells) for cells in reader)
        self._rest = (row for row in rows if any(map(label, row[1])))
        self.sample: list[Row] = _from_first_row(_sampled(self._rest, lambda row: len(row[1])))
        if not self.sample:
            raise InputError(f"{place} holds no table: it needs several rows and columns")
        self._rest = (row for row in self._rest if not _is_comment(row[1]))
        self.margin = min(_margin(cells) for _, cells in self.sample)

    def __iter__(self) -> Iterator[Row]:
        rows = itertools.chain(self.sample, self._rest)
        return ((n, cells[self.margin :]) for n, cells in rows) if self.margin else rows


def _is_comment(cells: list[Any]) -> bool:
    return isinstance(cells[0], str) and cells[0].startswith("#") and cells[0] != "#N/A"


def extent(cells: list[Any]) -> int:
    """The number of cells up to the last that is filled."""
    return next((k + 1 for k in reversed(range(len(cells))) if label(cells[k])), 0)


def _margin(cells: list[Any]) -> int:
    return next(k for k, cell in enumerate(cells) if label(cell))


def _from_first_row(sample: list[Row]) -> list[Row]:
    """Drop what stands above the table: the rows before the first that is as wide as its body."""
    remarks = list(itertools.takewhile(lambda row: _is_comment(row[1]), sample))
    sample = [row for row in sample if not _is_comment(row[1])]
    if not sample:
        return []
    body = sample[len(sample) // 3 :]
    width = sorted(extent(cells) for _, cells in body)[int(0.8 * len(body))]
    longest = Counter(len(cells) for _, cells in body).most_common(1)[0][0]
    ragged = len({len(cells) for _, cells in body}) > 2

    def is_text(cells: list[Any]) -> bool:
        return not any(label(cell) and is_number(cell) for cell in cells)

    for k, (number, cells) in enumerate(sample):
        after = sample[k + 1] if k + 1 < len(sample) else (number + 1, [0])
        fits = width <= extent(cells) and (ragged or extent(cells) <= longest or not is_text(cells))
        is_title = is_text(cells) and is_text(after[1]) and after[0] > number + 1
        if fits and not is_title and width > 1:
            above = sample[k - 1][1] if k else []
            if len(above) == len(cells) - 1 > 1 and all(map(label, above)) and not is_text(cells):
                return [(number - 1, ["", *above]), *sample[k:]]  # R leaves out the corner.
            if remarks and not k and not is_text(cells):  # NumPy writes a header as a comment.
                names = [remarks[-1][1][0].lstrip("# "), *remarks[-1][1][1:]]
                names = names[len(names) > len(cells) and not names[0] :]
                if len(names) == len(cells):
                    return [(number - 1, names), *sample]
            return sample[k:]
    return []


def is_workbook(place: Place) -> bool:
    start = place.fs.cat_file(place.path, start=0, end=4)
    if start == b"\xd0\xcf\x11\xe0":
        raise InputError(f"{place} is an old .xls or an encrypted workbook: save it as plain xlsx")
    return start == b"PK\3\4" and infer_compression(place.name) is None


def _workbook_rows(place: Place, name: str | None) -> Iterator[Row]:
    openpyxl = require("openpyxl", "tables", "reading xlsx")
    with place.fs.open(place.path, "rb") as file:
        if sum(part.file_size for part in zipfile.ZipFile(file).infolist()) > LARGEST_WORKBOOK:
            raise InputError(f"{place} unpacks to over 2 GiB: save the table as CSV or Parquet")
        with warnings.catch_warnings(action="ignore"):  # About styles, which do not matter here.
            book = openpyxl.load_workbook(file, read_only=True, data_only=True)
        sheets = {sheet.title: sheet for sheet in book.worksheets}
        for sheet in sheets.values():
            sheet.reset_dimensions()  # Some writers record them wrongly.
        if name is not None and name not in sheets:
            raise InputError(f"{place} has no sheet {name!r}: {suggest(name, sheets)}")
        tables = [name] if name else [title for title in sheets if _holds_table(sheets[title])]
        if len(tables) > 1:
            raise InputError(f"{place} has several tables: choose sheet from {some(tables, 12)}")
        for title in tables:
            for number, cells in enumerate(sheets[title].iter_rows(values_only=True), 1):
                yield number, ["" if cell is None else cell for cell in cells]


def _holds_table(sheet: Any) -> bool:
    rows = sheet.iter_rows(max_row=60, values_only=True)
    wide = sum(sum(cell is not None for cell in cells) > 1 for cells in rows)
    return sheet.sheet_state == "visible" and wide > 1
