"""Interpreting a table's cells as labels, numbers or missing values.

Tables from statistical offices and spreadsheets use decimal commas, thousands marks, brackets for
negative numbers and many signs for "not available". The readers of panels, coordinates and weights
all convert their cells with these functions.
"""

import re
import unicodedata
from collections.abc import Iterable
from typing import Any

import numpy as np
import pandas as pd

from sdpd_dask.base.errors import InputError

_NOTHING = re.compile(
    r"|n[./]?[ad]\.?|nan|null|none|missing|#n/a|<na>|\\n|[-–—.:?*…]+"
    r"|\((n[am]|[dlnstx])\)",  # How US agencies mark what is withheld or not available.
    re.I,
)
_SPELLINGS = str.maketrans({"−": "-", "–": "-", "’": "'", " ": "'"})
_PLAIN = re.compile(r"[+-]?((\d+\.?\d*|\.\d+)(e[+-]?\d+)?|inf(inity)?)", re.I)
_EITHER = re.compile(r"[+-]?[1-9]\d{0,2}[.,]\d{3}")
_GROUPED = {
    ".": re.compile(r"[+-]?[1-9]\d{0,2}([,']\d{2,3})*[,']\d{3}(\.\d*)?"),
    ",": re.compile(r"[+-]?[1-9]\d{0,2}([.']\d{3})+(,\d*)?"),
}


def label(cell: Any) -> str:
    """A cell as text that compares equal however it was typed: 7.0 is "7", but "07" stays."""
    if not isinstance(cell, str):
        if isinstance(cell, bytes):
            return label(cell.decode(errors="replace"))
        if cell is None or (pd.api.types.is_scalar(cell) and pd.isna(cell)):
            return ""
        whole = isinstance(cell, float | np.floating) and float(cell).is_integer()
        return str(int(cell) if whole else cell)
    if not cell.isascii():
        cell = unicodedata.normalize("NFC", re.sub("[\ufeff\u200b]", "", cell))
        cell = cell.replace("\u00a0", " ")
    cell = cell.strip()
    if cell.startswith(('="', "'")):  # Two ways to keep a spreadsheet from interpreting text.
        cell = re.sub(r'^="(.*)"$|^\'([=+@\d-].*)', lambda m: m[1] or m[2] or "", cell)
    return cell


def _signed(cell: str) -> str:
    """A cell's text with a plain minus sign, also for the accountant's "(12)" and "12-"."""
    text = unicodedata.normalize("NFKC", label(cell)).translate(_SPELLINGS)
    return re.sub(r"^\((\d.*)\)$|^([\d.,']+)-$", lambda m: f"-{m[1] or m[2]}", text)


def number(cell: Any, decimal: str = ".") -> float | None:
    """A cell's value: NaN if it is marked as missing, and None if it is no number."""
    if not isinstance(cell, str):
        try:
            return np.nan if cell is None or cell is pd.NA else float(cell)
        except (TypeError, ValueError):
            return None
    if _NOTHING.fullmatch(label(cell)):
        return np.nan
    text = _signed(cell)
    if _GROUPED[decimal].fullmatch(text):
        text = re.sub("[,']" if decimal == "." else "[.']", "", text)
    if decimal == ",":
        text = "?" if "." in text else text.replace(",", ".")
    return float(text) if _PLAIN.fullmatch(text) else None


def is_number(cell: Any) -> bool:
    """Whether a cell is a number under either decimal mark, or is marked as missing."""
    return number(cell, ".") is not None or number(cell, ",") is not None


def decimal_mark(cells: Iterable[Any], given: str | None, commas: bool, where: object) -> str:
    """The decimal mark that some cells show, or else the `given` one.

    If only cells such as "1,234" could tell, and no mark is given, an error is raised. `commas`
    says whether the file separates its cells by commas.
    """
    unclear, bare = [], False
    for text in (_signed(cell) for cell in cells if isinstance(cell, str)):
        if _EITHER.fullmatch(text):
            unclear.append(text)
        elif (number(text, ".") is None) != (number(text, ",") is None):
            return "," if number(text, ".") is None else "."
        else:
            bare |= bool(re.fullmatch(r"[+-]?[1-9]\d{0,2}", text))
    doubts = [text for text in unclear if "," in text or (bare and not commas)]
    if doubts and given is None:
        raise InputError(
            f"{doubts[0]!r} in {where} may have a decimal mark or a thousands mark: "
            "say which the decimal mark is, with decimal='.' or decimal=','"
        )
    return given or "."


def numbers(piece: pd.DataFrame, decimal: str, where: object) -> np.ndarray:
    """A piece of cells as float64. Its index holds the row numbers, for messages."""
    if all(dtype.kind in "biuf" for dtype in set(piece.dtypes)):
        return piece.to_numpy(float, na_value=np.nan)
    cells = piece.to_numpy(object)
    if decimal == ".":
        try:
            return np.where(cells == "", np.nan, cells).astype(float)
        except (TypeError, ValueError):
            pass
    codes, distinct = pd.factorize(cells.ravel(), use_na_sentinel=False)
    values = [number(cell, decimal) for cell in distinct]
    if None in values:
        row = int(np.argmax(codes == values.index(None))) // cells.shape[1]
        raise InputError(
            f"{where}, row {piece.index[row]}: {str(distinct[values.index(None)])[:40]!r} is not "
            f"a number with the decimal mark {decimal!r}: mend it, or leave the cell empty"
        )
    return np.array(values)[codes].reshape(cells.shape)
