"""Exporting an output's tables as CSV, Parquet or xlsx, for `sdpd.export`.

Labels come from the user's data, so the writers keep a spreadsheet from taking one for a formula.
"""

import csv
import json
import re
from pathlib import Path
from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError, require
from sdpd_dask.base.text import spreadsheet_text
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.tables import Table, parts_of

_SHEET_ROWS = (1 << 20) - 1
_NOT_IN_XML = re.compile(r"[\x00-\x08\x0b\x0c\x0e-\x1f\ufffe\uffff]")


def _table(shown: Shown, part: str | None) -> Table:
    """In a file, any fit has a row for each location unless another part is asked for."""
    return Table(shown, part or ("locations" if shown.kind == "fit" else None))


def write_csv(shown: Shown, path: Path, part: str | None) -> None:
    """Text is quoted if it has a carriage return, semicolon or tab, where Excel may end a cell."""
    with open(path, "w", encoding="utf-8", newline="") as file:
        for k, piece in enumerate(_table(shown, part).pieces()):
            texts = [name for name, dtype in piece.dtypes.items() if dtype.kind in "OU"]
            for name in texts:
                piece[name] = piece[name].map(spreadsheet_text)
            header = [spreadsheet_text(str(name)) for name in piece.columns]
            labels = "".join([*header, *(x for name in texts for x in piece[name].unique())])
            quoting: Any = (
                csv.QUOTE_NONNUMERIC if re.search("[\r;\t]", labels) else csv.QUOTE_MINIMAL
            )
            piece.to_csv(file, index=False, header=k == 0 and header, quoting=quoting)


def write_parquet(shown: Shown, path: Path, part: str | None) -> None:
    arrow = require("pyarrow", "tables", "writing Parquet")
    parquet = require("pyarrow.parquet", "tables", "writing Parquet")
    pieces = (
        arrow.Table.from_pandas(x, preserve_index=False) for x in _table(shown, part).pieces()
    )
    first = next(pieces)
    schema = first.schema.with_metadata({"provenance": shown.dataset.attrs.get("provenance", "")})
    with parquet.ParquetWriter(path, schema) as file:
        file.write_table(first)
        for piece in pieces:
            file.write_table(piece)


def write_xlsx(shown: Shown, path: Path, part: str | None) -> None:
    """A sheet for each of the output's tables, and one for its provenance."""
    openpyxl = require("openpyxl", "tables", "writing xlsx")
    tables = {name: Table(shown, name) for name in ([part] if part else parts_of(shown))}
    for name, table in tables.items():
        if table.rows > _SHEET_ROWS:
            raise InputError(
                f"the table {name!r} has {table.rows:,} rows, and a sheet holds {_SHEET_ROWS:,}: "
                "write .parquet or .csv"
            )
    book = openpyxl.Workbook(write_only=True)

    def cell(sheet: Any, value: Any) -> Any:
        if isinstance(value, float) and not np.isfinite(value):
            return None if np.isnan(value) else str(value)
        if not isinstance(value, str):
            return value
        text = openpyxl.cell.WriteOnlyCell(sheet, _NOT_IN_XML.sub(" ", value))
        text.data_type = "s"  # Else a label that starts with = is stored as a formula.
        return text

    for name, table in tables.items():
        sheet = book.create_sheet(name)
        sheet.freeze_panes = "A2"
        for k, piece in enumerate(table.pieces()):
            for row in [*[piece.columns] * (k == 0), *piece.itertuples(index=False, name=None)]:
                sheet.append([cell(sheet, value) for value in row])
    sheet = book.create_sheet("provenance")
    for key, value in shown.provenance.items():
        sheet.append([key, cell(sheet, json.dumps(value, ensure_ascii=False))])
    book.save(path)
