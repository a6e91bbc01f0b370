"""Small helpers for text that enters or leaves the package.

They guess the encoding of a user's table or job file, and make labels safe for CSV and numbers safe
for JSON.
"""

import codecs
from typing import Any

import numpy as np

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def _marked_encoding(start: bytes) -> str | None:
    """The encoding that a file's first bytes give away, if any."""
    for mark, encoding in _MARKS.items():
        if start.startswith(mark):
            return encoding
    even, odd = start[:200:2], start[1:200:2]
    if odd and odd.count(0) > len(odd) // 2 and 0 not in even:
        return "utf-16-le"
    if even and even.count(0) > len(even) // 2 and 0 not in odd:
        return "utf-16-be"
    return None


def find_encoding(start: bytes) -> str:
    """The Unicode encoding in which a file's first bytes are valid, or else Windows-1252."""
    encoding = _marked_encoding(start) or "utf-8"
    try:
        codecs.getincrementaldecoder(encoding)().decode(start)
    except UnicodeError:
        return "cp1252"
    return encoding


def decode(content: bytes) -> str:
    return content.decode(find_encoding(content), errors="replace")


def spreadsheet_text(label: str) -> str:
    """A label for a CSV cell. A leading apostrophe keeps a spreadsheet from running it."""
    return f"'{label}" if label.lstrip().startswith(("=", "+", "-", "@")) else label


def plain_numbers(values: Any) -> Any:
    """An array as nested lists for JSON, with None in place of NaN and infinities."""
    values = np.asarray(values, float)
    return np.where(np.isfinite(values), values.astype(object), np.array(None)).tolist()
