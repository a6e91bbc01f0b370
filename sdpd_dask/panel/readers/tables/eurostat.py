"""Rewriting Eurostat's TSV files as ordinary tables.

Eurostat packs several labels into each row's first cell, as in "A,EUR,DE", and appends flags to the
values, as in "12.3 p". `sheet` passes the rows of every text table through `unpacked`.
"""

import re
from collections.abc import Iterator

from sdpd_dask.base.errors import InputError
from sdpd_dask.panel.readers.tables.rows import Row

_CORNER = re.compile(r"(\w+(?:,\w+)*)\\[\w ]+")
_FLAG = re.compile(r"(?<=[\d:]) ?(?:[a-z@|][A-Za-z@|]*| [A-Z]+)$")


def unpacked(rows: Iterator[Row], where: object) -> Iterator[Row]:
    """The rows with a cell for each label, and without flags. Other tables stay as they are."""
    number, header = next(rows)
    if _CORNER.fullmatch(str(header[-1]).strip()):  # The labels were moved to the end.
        header, rows = [header[-1], *header[:-1]], ((n, [c[-1], *c[:-1]]) for n, c in rows)
    if not (corner := _CORNER.fullmatch(str(header[0]).strip())):
        yield number, header
        yield from rows
        return
    yield number, [*corner[1].split(","), *header[1:]]
    for number, cells in rows:
        if len(labels := str(cells[0]).split(",")) != corner[1].count(",") + 1:
            raise InputError(
                f"{where}, row {number}: {str(cells[0])[:40]!r} is not a label for each of "
                f"{corner[1]}: mend the row, or delete it"
            )
        values = (
            _FLAG.sub("", cell.strip()) if isinstance(cell, str) else cell for cell in cells[1:]
        )
        yield number, [*labels, *values]
