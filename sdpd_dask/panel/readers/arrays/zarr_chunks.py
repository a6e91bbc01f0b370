"""Reading a Zarr array's chunks straight from a disk, where their codecs are the usual quick ones.

Zarr's own reader passes each chunk between threads and copies it once more, which costs a third as
much again. It still reads every other array.
"""

import itertools
import math
import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import google_crc32c
import numcodecs
import numpy as np
import zarr

from sdpd_dask.base.storage import Place
from sdpd_dask.panel.sources import lengths

#: By the name that both versions of the format have for them. Neither needs a setting to decode.
_COMPRESSORS = {"zstd": numcodecs.Zstd(), "blosc": numcodecs.Blosc()}
_CHECKSUM = "crc32c"
#: A byte that seldom ends a chunk. One that it does end is just decoded twice.
_MARK = 0xA5


@dataclass(frozen=True)
class ChunkFiles:
    folder: Place
    array: zarr.Array
    #: In the order in which they are undone.
    codecs: tuple[str, ...]

    @classmethod
    def of(cls, array: zarr.Array, folder: Place | None) -> "ChunkFiles | None":
        """None unless each chunk is a local file of this machine's numbers, in row-major order."""
        metadata: Any = array.metadata
        if metadata.zarr_format == 2:
            is_plain = not metadata.filters and metadata.order == "C"
            names = [metadata.compressor.codec_id] if metadata.compressor else []
        else:
            first, *rest = (codec.to_dict() for codec in metadata.codecs)
            order = first.get("configuration", {}).get("endian", sys.byteorder)
            is_plain = first["name"] == "bytes" and order == sys.byteorder
            is_plain &= not metadata.storage_transformers
            names = [codec["name"] for codec in reversed(rest)]
        is_plain &= array.dtype.kind in "iuf" and array.dtype.isnative
        is_plain &= not set(names[:-1]) & set(_COMPRESSORS)  # So its output's size is known.
        if folder and folder.is_local and is_plain and set(names) <= {*_COMPRESSORS, _CHECKSUM}:
            return cls(folder, array, tuple(names))
        return None

    def read(self, box: Sequence[slice]) -> np.ndarray:
        """The values in a box, which may be read-only."""
        axes = [_overlaps(*pair) for pair in zip(box, self.array.chunks, strict=True)]
        values = np.empty(lengths(box), self.array.dtype)
        for overlap in itertools.product(*axes):
            numbers, in_chunk, in_box = zip(*overlap, strict=True)
            part = self._chunk(numbers)[in_chunk]
            if part.shape == values.shape:
                return part
            values[in_box] = part
        return values

    def _chunk(self, numbers: tuple[int, ...]) -> np.ndarray:
        array = self.array
        try:
            content = np.fromfile(
                (self.folder / array.metadata.encode_chunk_key(numbers)).path, np.uint8
            )
        except FileNotFoundError:
            return np.broadcast_to(np.array(array.fill_value or 0, array.dtype), array.chunks)
        size = math.prod(array.chunks) * array.dtype.itemsize
        for name in self.codecs:
            content = _checked(content) if name == _CHECKSUM else _expanded(content, name, size)
        return content.view(array.dtype).reshape(array.chunks)


def _checked(content: np.ndarray) -> np.ndarray:
    if google_crc32c.value(content[:-4]) != int.from_bytes(content[-4:].tobytes(), "little"):
        raise ValueError("a chunk does not match its checksum")
    return content[:-4]


def _expanded(content: np.ndarray, compressor: str, size: int) -> np.ndarray:
    """Into an array, which gets large pages of memory where a bytes object would not.

    A codec does not say if it filled the array, so a mark at its end tells.
    """
    decode, out = _COMPRESSORS[compressor].decode, np.empty(size, np.uint8)
    out[-1] = _MARK
    decode(content, out)
    return np.frombuffer(decode(content), np.uint8) if out[-1] == _MARK else out


def _overlaps(span: slice, length: int) -> list[tuple[int, slice, slice]]:
    """Each chunk that meets a span, and where their common part lies in each of the two."""
    found = []
    for number in range(span.start // length, -(-span.stop // length)):
        origin = number * length
        start, stop = max(origin, span.start), min(origin + length, span.stop)
        in_span = slice(start - span.start, stop - span.start)
        found.append((number, slice(start - origin, stop - origin), in_span))
    return found
