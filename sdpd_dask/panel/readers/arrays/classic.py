"""Parsing the header of a classic NetCDF file (CDF-1, 2 or 5), which says where each value lies.

The module `netcdf` needs this for two things that the NetCDF library does not do. One is to read
parts of a classic file behind a URL. The other is to notice a truncated file, whose missing end the
library reads as zeros.
"""

import math
import struct
from collections.abc import Iterator
from dataclasses import dataclass
from typing import IO, Any

import numpy as np
import xarray as xr
from xarray.backends import BackendArray
from xarray.core import indexing

from sdpd_dask.panel.readers.arrays.opened import unindexed
from sdpd_dask.panel.readers.arrays.remote import RemoteFile

_TYPES = ("", "i1", "S1", ">i2", ">i4", ">f4", ">f8", "u1", ">u2", ">u4", ">i8", ">u8")


@dataclass(frozen=True)
class ClassicVariable:
    """A variable of the header, with the offset and the strides of its values in bytes."""

    dims: tuple[str, ...]
    shape: tuple[int, ...]
    dtype: np.dtype
    attrs: dict[str, Any]
    offset: int
    strides: tuple[int, ...]

    @property
    def end(self) -> int:
        last = sum((n - 1) * stride for n, stride in zip(self.shape, self.strides, strict=True))
        return self.offset + last + self.dtype.itemsize if all(self.shape) else 0


class Header:
    """The attributes and variables that the start of a file of `size` bytes declares."""

    def __init__(self, file: IO[bytes], size: int) -> None:
        self._file, self._size = file, size
        self._version = self._bytes(4)[3]
        records = max(0, self._number())
        lengths = [(name, self._number()) for name in self._entries()]
        self.attrs = self._attributes()
        found = {}
        for name in self._entries():
            axes = [lengths[self._number()] for _ in range(self._number())]
            attrs, dtype = self._attributes(), np.dtype(_TYPES[self._number(wide=False)])
            self._number()  # Its size, which overflows for a large variable.
            found[name] = axes, dtype, attrs, self._number(self._version > 1)
        # A record holds one time of each variable whose first dimension has the length 0.
        parts = [
            dtype.itemsize * math.prod(n for _, n in axes[1:])
            for axes, dtype, _, _ in found.values()
            if axes and not axes[0][1]
        ]
        record = sum(part + (-part % 4 if len(parts) > 1 else 0) for part in parts)
        self.variables = {}
        for name, (axes, dtype, attrs, offset) in found.items():
            shape = tuple(n or records for _, n in axes)
            strides = tuple(
                dtype.itemsize * math.prod(shape[k + 1 :]) if n else record
                for k, (_, n) in enumerate(axes)
            )
            names = tuple(dim for dim, _ in axes)
            self.variables[name] = ClassicVariable(names, shape, dtype, attrs, offset, strides)

    @property
    def length(self) -> int:
        """The least size in bytes that the file must have to hold all its values."""
        return max((variable.end for variable in self.variables.values()), default=0)

    def _bytes(self, count: int) -> bytes:
        if not 0 <= count <= self._size - self._file.tell():
            raise ValueError("its header is truncated or corrupt")
        return self._file.read(count + -count % 4)[:count]

    def _number(self, wide: bool | None = None) -> int:
        wide = self._version == 5 if wide is None else wide
        return struct.unpack(">q" if wide else ">i", self._bytes(8 if wide else 4))[0]

    def _entries(self) -> Iterator[str]:
        """The name of each entry of a list. The caller reads the rest of the entry."""
        self._number(wide=False)  # The list's tag.
        for _ in range(self._number()):
            yield self._bytes(self._number()).decode(errors="replace")

    def _attributes(self) -> dict[str, Any]:
        attrs: dict[str, Any] = {}
        for name in self._entries():
            dtype = np.dtype(_TYPES[self._number(wide=False)])
            content = self._bytes(dtype.itemsize * self._number())
            if dtype.kind == "S":
                attrs[name] = content.rstrip(b"\0").decode(errors="replace")
            else:
                numbers = np.frombuffer(content, dtype).astype(dtype.newbyteorder("="))
                attrs[name] = numbers[0] if len(numbers) == 1 else numbers
        return attrs


class PlainArray(BackendArray):
    """An array that lies uncompressed in a remote file, for xarray to index lazily."""

    def __init__(self, file: RemoteFile, stored: ClassicVariable) -> None:
        self.file, self.stored = file, stored
        self.shape, self.dtype = stored.shape, stored.dtype.newbyteorder("=")

    def __getitem__(self, key: indexing.ExplicitIndexer) -> Any:
        basic = indexing.IndexingSupport.BASIC
        return indexing.explicit_indexing_adapter(key, self.shape, basic, self._read)

    def _read(self, key: tuple[Any, ...]) -> np.ndarray:
        box, rest = [], []
        for part, size in zip(key, self.shape, strict=True):
            is_slice = isinstance(part, slice)
            start, stop, step = part.indices(size) if is_slice else (part, part + 1, 1)
            box.append(slice(int(start), int(max(start, stop))))
            rest.append(slice(None, None, step) if is_slice else 0)
        stored = self.stored
        values = self.file.read_array(stored.offset, stored.strides, stored.dtype, box)
        return np.asarray(values[tuple(rest)], self.dtype)

    def variable(self) -> xr.Variable:
        lazy = indexing.LazilyIndexedArray(self)
        return xr.Variable(self.stored.dims, lazy, self.stored.attrs, {"dtype": self.dtype})


def remote_dataset(file: RemoteFile, header: Header) -> xr.Dataset:
    """A remote classic file as a lazy dataset, undecoded and without indexes."""
    variables = {name: PlainArray(file, v).variable() for name, v in header.variables.items()}
    return unindexed(variables, header.attrs)
