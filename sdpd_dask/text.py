"""Finding the encoding of a text file, in the one place that all readers use."""

import codecs

_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF8: "utf-8-sig",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
}


def marked_encoding(start: bytes) -> str | None:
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


def decode(content: bytes) -> str:
    """Text in any Unicode encoding, or failing that in the Western Windows code page."""
    try:
        return content.decode(marked_encoding(content) or "utf-8")
    except UnicodeDecodeError:
        return content.decode("cp1252", errors="replace")
