"""Reading parts of a file behind a URL, with few requests and without fetching bytes twice.

The modules `netcdf` and `classic` read remote files through a `RemoteFile`. The ranges of bytes
that hold a window's values are merged where they nearly touch, and fetched at once. Small reads,
such as those of headers, go through a cache of fixed-size pages.
"""

import bisect
import io
import itertools
import threading
import uuid
from collections import OrderedDict
from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.storage import Place

#: Bytes from a start up to a stop.
Range = tuple[int, int]

#: Headers are read in many small pieces, and again by every task, so their pages are cached.
_PAGE = 1 << 13
_CACHED_BYTES = 32 << 20
#: Ranges are fetched together if the bytes between them add no more than this share.
_WASTE = 1 / 16
_LONGEST_REQUEST = 8 << 20
_SHORT_ROW = 64 << 10


class _PageCache:
    """The pages of remote files that this process used most recently."""

    def __init__(self) -> None:
        self._pages: OrderedDict[tuple[str, int], bytes] = OrderedDict()
        self._lock = threading.Lock()

    def get(self, key: tuple[str, int]) -> bytes | None:
        with self._lock:
            if key in self._pages:
                self._pages.move_to_end(key)
            return self._pages.get(key)

    def put(self, key: tuple[str, int], page: bytes) -> None:
        with self._lock:
            self._pages[key] = page
            if len(self._pages) > _CACHED_BYTES // _PAGE:
                self._pages.popitem(last=False)


_pages = _PageCache()


@dataclass(frozen=True)
class RemoteFile:
    place: Place
    size: int
    #: Names this opening of the file in the cache, so that no later one gets stale pages.
    opening: str = field(default_factory=lambda: uuid.uuid4().hex)

    @classmethod
    def of(cls, place: Place) -> "RemoteFile":
        if not (size := place.stamp().size):
            raise InputError(f"the server does not tell the size of {place}: copy it to a disk")
        return cls(place, size)

    def fetch(self, ranges: Sequence[Range]) -> list[tuple[int, bytes]]:
        """Spans of bytes that cover the ranges, each with its start. They are fetched at once."""
        spans = _joined(ranges)
        starts, stops = [span[0] for span in spans], [span[1] for span in spans]
        paths = [self.place.path] * len(spans)
        found = self.place.fs.cat_ranges(paths, starts, stops, on_error="raise") if spans else []
        for (start, stop), content in zip(spans, found, strict=True):
            if isinstance(content, BaseException):
                raise content
            if len(content) == self.size > stop - start:
                return self._sent_whole(content)
            if len(content) != stop - start:
                raise OSError(f"got {len(content):,} bytes for {stop - start:,}")
        return list(zip(starts, found, strict=True))

    def _sent_whole(self, content: bytes) -> list[tuple[int, bytes]]:
        """Cache the whole of a small file whose server ignored the range that was asked for."""
        if self.size > _CACHED_BYTES:
            raise InputError(f"the server of {self.place} sends no parts of it: copy it to a disk")
        for number, start in enumerate(range(0, self.size, _PAGE)):
            _pages.put((self.opening, number), content[start : start + _PAGE])
        return [(0, content)]

    def read(self, start: int, stop: int) -> bytes:
        """A short range through the cache, and a long one directly."""
        if stop - start > 4 * _PAGE:
            ((first, content),) = self.fetch([(start, stop)])
            return content[start - first : stop - first]
        numbers = range(start // _PAGE, -(-stop // _PAGE))
        content = b"".join(map(self._page, numbers))
        return content[start % _PAGE :][: stop - start]

    def _page(self, number: int) -> bytes:
        if (page := _pages.get((self.opening, number))) is None:
            start = number * _PAGE
            ((first, content),) = self.fetch([(start, min(start + _PAGE, self.size))])
            _pages.put((self.opening, number), page := content[start - first :][:_PAGE])
        return page

    def open(self, ranges: Sequence[Range] = ()) -> "_Reader":
        """A file object, which has fetched some ranges beforehand."""
        return _Reader(self, self.fetch(ranges))

    def read_array(
        self, offset: int, strides: Sequence[int], dtype: np.dtype, box: Sequence[slice]
    ) -> np.ndarray:
        """A box of an uncompressed array that starts at `offset`, with `strides` in bytes."""
        shape = [span.stop - span.start for span in box]
        values = np.empty(shape, dtype)
        offset += sum(span.start * stride for span, stride in zip(box, strides, strict=True))
        # The last dimensions are one span of bytes, as far as the box fills them. Short rows are
        # fetched whole, since a request for each would cost more than the rest of them does.
        lead, length = len(shape), dtype.itemsize
        for axis in reversed(range(len(shape))):
            is_short_row = axis == len(shape) - 2 and strides[axis] <= _SHORT_ROW
            if shape[axis] > 1 and strides[axis] > (1 + _WASTE) * length and not is_short_row:
                break
            lead, length = axis, length + (shape[axis] - 1) * strides[axis]
        corners = list(itertools.product(*map(range, shape[:lead]))) if values.size else []
        starts = [offset + int(np.dot(corner, strides[:lead])) for corner in corners]
        file = self.open([(start, start + length) for start in starts])
        for corner, start in zip(corners, starts, strict=True):
            span = file.piece(start, start + length)
            values[corner] = np.ndarray(shape[lead:], dtype, span, strides=strides[lead:])
        return values


def _joined(ranges: Sequence[Range]) -> list[Range]:
    """The ranges in order, with near ones merged into spans that take one request each."""
    spans: list[Range] = []
    for start, stop in sorted(ranges):
        is_near = bool(spans) and start - spans[-1][1] <= _WASTE * (stop - start)
        if is_near and stop - spans[-1][0] <= _LONGEST_REQUEST:
            spans[-1] = spans[-1][0], max(stop, spans[-1][1])
        else:
            spans.append((start, stop))
    return spans


class _Reader(io.RawIOBase):
    """A file object that reads from the spans fetched beforehand, or else from the server."""

    def __init__(self, file: RemoteFile, fetched: list[tuple[int, bytes]]) -> None:
        self._file, self._fetched, self._position = file, fetched, 0

    def readable(self) -> bool:
        return True

    def seekable(self) -> bool:
        return True

    def seek(self, offset: int, whence: int = io.SEEK_SET) -> int:
        self._position = offset + (0, self._position, self._file.size)[whence]
        return self._position

    def piece(self, start: int, stop: int) -> Any:
        if after := bisect.bisect_right(self._fetched, start, key=lambda span: span[0]):
            first, content = self._fetched[after - 1]
            if stop <= first + len(content):
                return memoryview(content)[start - first : stop - first]
        return self._file.read(start, stop)

    def readinto(self, buffer: Any) -> int:
        target = memoryview(buffer).cast("B")
        if (count := min(len(target), self._file.size - self._position)) <= 0:
            return 0
        target[:count] = self.piece(self._position, self._position + count)
        self._position += count
        return count
