"""Reading W from text: GeoDa's GAL and GWT files, lists of edges, and dense tables.

`resolve` calls these readers. A table does not say whether it is a matrix or a list of edges, nor
whether its first row and column are labels, so both are inferred from its shape and its cells.
"""

import itertools
import logging
import re
from collections.abc import Iterator

import pandas as pd
import scipy.sparse

from sdpd_dask.base.errors import warn
from sdpd_dask.base.options import Options
from sdpd_dask.base.storage import Place
from sdpd_dask.panel.readers.tables.cells import decimal_mark, is_number, label, numbers
from sdpd_dask.panel.readers.tables.ids import as_ids, positions
from sdpd_dask.panel.readers.tables.rows import TableRows, extent
from sdpd_dask.panel.readers.tables.sheet import as_pieces
from sdpd_dask.weights.supplied import Supplied, refuse_size

log = logging.getLogger(__name__)

_ORIGIN = re.compile(r"(from|source|origin|focal|src|row|i|node_?1|id_?1)(_?id)?", re.I)
_TARGET = re.compile(r"(to|target|dest(ination)?|neighbou?r|dst|col(umn)?|j)(_?id)?", re.I)


def _words(lines: Iterator[str]) -> Iterator[list[str]]:
    return (words for line in lines if (words := line.split()) and not words[0].startswith("#"))


def _header(words: list[str]) -> int:
    """The number of locations n, from a first line that is either "n" or "0 n layer id"."""
    count = words[:1] if len(words) == 1 else words[1:2] if words[:1] == ["0"] else []
    if not count or not count[0].isdecimal():
        raise ValueError("its first line is neither 'n' nor '0 n name id'")
    refuse_size(int(count[0]))
    return int(count[0])


def read_gal(lines: Iterator[str]) -> Supplied:
    """GAL gives each location a line "id count", and then the ids of its neighbours."""
    records = _words(lines)
    size, listed, origins, targets = _header(next(records, [])), [], [], []
    for words in records:
        if len(words) != 2 or not words[1].isdecimal():
            raise ValueError(f"{' '.join(words)[:40]!r} is not an id and its number of neighbours")
        found: list[str] = []
        while len(found) < int(words[1]) and (more := next(records, None)):
            found += more
        if len(found) != int(words[1]):
            raise ValueError(f"{words[0]!r} has {len(found)} neighbours, not {words[1]}")
        listed.append(words[0])
        origins += [words[0]] * len(found)
        targets += found
    if not size == len(listed) == len(set(listed)):
        raise ValueError(f"it promises {size:,} locations, and lists {len(set(listed)):,} once")
    return Supplied.of_edges(origins, targets, 1.0, listed, complete=True)


def read_gwt(lines: Iterator[str], name: str) -> Supplied:
    """GWT has a line "origin target weight" for each link."""
    records = _words(lines)
    size = _header(next(records, []))
    pieces = list(as_pieces(enumerate(records, 2), 3, name, padded=False))
    table = pd.concat(pieces) if pieces else pd.DataFrame(columns=range(3))
    values = numbers(table[[2]], "," if table[2].str.contains(",").any() else ".", name)[:, 0]
    supplied = Supplied.of_edges(table[0], table[1], values)
    if supplied.size > size:
        raise ValueError(f"it promises {size:,} locations, and links {supplied.size:,}")
    if (values > 1).any():
        log.info("the third column of %s is used as the weight, even if it holds distances", name)
    return Supplied(supplied.entries, supplied.ids, complete=supplied.size == size)


def read_table(place: Place, options: Options) -> Supplied:
    """A dense matrix, with or without labels, or a list of edges."""
    source = TableRows(place, options.replace(sheet=None))
    sample = [cells[source.margin :] for _, cells in source.sample]
    width = max(map(extent, sample))
    pieces = as_pieces(source, width, place, padded=source.separator != " ")
    first = [label(cell) for cell in (sample[0] + [""] * width)[:width]]
    body = [cell for cells in sample[1:] for cell in cells[2 if width < 5 else 1 :]]
    decimal = decimal_mark(body, options.decimal, source.separator == ",", place)
    named = _named_ends(first)
    if named or (width <= 3 and not _is_square(sample, first)):
        return _edges(pd.concat(pieces), first, named, decimal, place)
    return _dense(pieces, first, decimal, place)


def _named_ends(header: list[str]) -> list[int]:
    """The columns of the links' origins and targets, if the header names both."""
    found = [[k for k, name in enumerate(header) if p.fullmatch(name)] for p in (_ORIGIN, _TARGET)]
    return [found[0][0], found[1][0]] if all(found) and len(header) <= 8 else []


def _is_square(sample: list[list], first: list[str]) -> bool:
    """Whether a table of two or three columns is a whole matrix: then it has a zero diagonal."""
    cells = [row[len(row) - len(sample) + 1 :] for row in sample[1:]]
    return any(
        len(rows) > 1
        and all(
            len(row) == len(rows) and re.fullmatch("0[.,]?0*", label(row[k]))
            for k, row in enumerate(rows)
        )
        for rows in (sample, cells)
    ) and len(first) <= len(sample)


def _edges(
    table: pd.DataFrame, first: list[str], named: list[int], decimal: str, place: Place
) -> Supplied:
    """A list of edges. `first` is the table's first row, which may or may not be a header."""
    ends = named or [0, 1]
    others = [k for k in table.columns if k not in ends and (first[k] or not named)]
    if named:  # Of several further columns, the weights are the one so named, or the numbers.
        others = [k for k in others if len(table) < 2 or is_number(table[k].iloc[-1])] or others
        others = [k for k in others if first[k].lower() in ("weight", "w", "value")] or others
        if len(others) > 1:
            raise ValueError("several columns could hold the weights, so name one 'weight'")
    later = set(as_ids(pd.unique(table.iloc[1:, ends].to_numpy().ravel())))
    has_names = not is_number(first[others[-1]]) if others else not later & set(first)
    table = table.iloc[1:] if named or (has_names and not all(map(is_number, first))) else table
    values = numbers(table[others[-1:]], decimal, place)[:, 0] if others else 1.0
    supplied = Supplied.of_edges(table[ends[0]], table[ends[1]], values)
    links = supplied.entries.tocsr()
    if links.count_nonzero() and not links.multiply(links.T).count_nonzero():
        warn(f"no link in {place} has its reverse, so all are one-way: list both if they are not")
    return supplied


def _dense(
    pieces: Iterator[pd.DataFrame], first: list[str], decimal: str, place: Place
) -> Supplied:
    """A full matrix. Its first row and column wait until its shape shows whether they are ids."""
    top, sides, parts = next(pieces), [], []
    for piece in itertools.chain([top.iloc[1:]], pieces):
        sides.append(piece[[0]])
        parts.append(scipy.sparse.csr_array(numbers(piece.iloc[:, 1:], decimal, place)))
    side, inner = pd.concat(sides), scipy.sparse.vstack(parts)
    rows, columns = len(side) + 1, len(first)
    ids = as_ids(side[0])
    repeated = ids.is_unique and (positions(pd.Index(first[1:], dtype=object), ids) >= 0).all()
    if rows == columns and (not first[0] or not is_number(first[0]) or (repeated and rows > 3)):
        counted = first[1:] in (
            [f"{p}{k + b}" for k in range(rows - 1)] for p in "VX" for b in (0, 1)
        )
        return Supplied.of(inner, ids, None if counted else first[1:])
    if rows == columns - 1:
        head = numbers(top.iloc[:1, 1:], decimal, place)
        return Supplied.of(scipy.sparse.vstack([head, inner]), [first[0], *ids])
    below = scipy.sparse.hstack([scipy.sparse.csr_array(numbers(side, decimal, place)), inner])
    if rows == columns + 1:
        unnamed = first == [f"V{k + 1}" for k in range(columns)]
        if all(map(is_number, first)) and len(set(first)) < columns:
            raise ValueError(f"it has {rows:,} rows and {columns:,} columns, so it is not square")
        return Supplied.of(below, None if unnamed else first)
    head = scipy.sparse.csr_array(numbers(top.iloc[:1], decimal, place))
    return Supplied.of(scipy.sparse.vstack([head, below]))
