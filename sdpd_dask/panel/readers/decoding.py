"""Turning stored values into numbers: unpacking them, and setting the missing ones to NaN.

Files often pack values as integers, with number = stored × scale_factor + add_offset. They mark
missing values in many ways: by codes such as `_FillValue`, by flags, or by a valid range. xarray
handles only some of these, and a code that is taken as data ruins a fit. So the readers of arrays
read values as stored, and pass each window through a `Decoding`.
"""

import contextlib
import math
import re
from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import warn
from sdpd_dask.panel.cf import LIMITS, MISSING_ATTRS
from sdpd_dask.panel.sources import dense, working_dtype

#: What the NetCDF library leaves where nothing was written. Bytes have no such value.
_DEFAULT_FILLS = {
    "i2": -32767,
    "u2": 65535,
    "i4": -2147483647,
    "u4": 4294967295,
    "i8": -9223372036854775806,
    "f4": 9.969209968386869e36,
    "f8": 9.969209968386869e36,
}
_SAMPLE_VALUES = 1 << 16
_CACHED_VALUES = 1 << 17


@dataclass(frozen=True)
class Decoding:
    """The rule that decodes one variable. Calling it decodes an array.

    `stored` is the type in the file, and `dtype` that of the result. A value is missing if it is
    among the `codes`, below `low` or above `high`, all of which are in stored units.
    """

    stored: np.dtype
    dtype: np.dtype
    scale: Any = 1
    offset: Any = 0
    #: Whether the values come unpacked already, as from `xarray.open_dataset`.
    is_unpacked: bool = False
    codes: tuple[Any, ...] = ()
    low: float = -math.inf
    high: float = math.inf

    @property
    def is_packed(self) -> bool:
        return bool(self.scale != 1 or self.offset != 0)

    @property
    def has_limits(self) -> bool:
        return (self.low, self.high) != (-math.inf, math.inf)

    @property
    def changes_nothing(self) -> bool:
        return not (self.codes or self.has_limits or (self.is_packed and not self.is_unpacked))

    def as_stored(self, values: np.ndarray) -> np.ndarray:
        """The values in stored units, so that they can be compared with the codes and limits."""
        if self.is_unpacked and self.is_packed:
            values = (values.astype(float) - self.offset) / self.scale
            return np.round(values) if self.stored.kind in "iu" else values.astype(self.stored)
        changes_sign = {values.dtype.kind, self.stored.kind} == {"i", "u"}
        return values.astype(self.stored) if changes_sign else values

    def __call__(self, values: Any, in_place: bool = False) -> np.ndarray:
        """The numbers, with NaN for the missing ones."""
        if self.changes_nothing:
            return values
        values = dense(values, self.dtype)
        if not values.ndim:
            return self(values[None])[0]
        in_place = in_place and values.dtype == self.dtype and values.flags.writeable
        numbers = values if in_place else np.empty(values.shape, self.dtype)
        # A few times at once, so that every step finds its values in the processor's cache.
        steps = max(1, _CACHED_VALUES * len(values) // max(1, values.size))
        for start in range(0, len(values), steps):
            rows = slice(start, start + steps)
            self._decode(values[rows], None if in_place else numbers[rows])
        return numbers

    def _decode(self, values: np.ndarray, out: np.ndarray | None) -> None:
        stored = self.as_stored(values)
        marks = [stored == code for code in self.codes]
        marks += [(stored < self.low) | (stored > self.high)] if self.has_limits else []
        if out is None:
            out = values
        else:
            out[...] = values if self.is_unpacked else stored
        if self.is_packed and not self.is_unpacked:
            out *= self.scale
            out += self.offset
        for mark in marks:
            if mark.any():
                np.putmask(out, mark, np.nan)


class Decoder:
    """Makes the `Decoding` of each file of an input.

    Two questions are settled once, from a sample of values: whether the user's `missing_values` are
    in stored or unpacked units, and whether the declared valid range can be trusted.
    """

    def __init__(self, missing_values: Sequence[float]) -> None:
        self._missing = missing_values
        self._trusts_limits: bool | None = None
        self._stored_codes: list[float] | None = None

    def of(self, variable: xr.Variable, where: object, is_netcdf: bool) -> Decoding:
        decoding = _declared(variable, is_netcdf)
        if decoding.is_packed and self._missing:
            if self._stored_codes is None:
                self._stored_codes = _meant_as_stored(self._missing, decoding, variable)
            packed = (np.array(self._missing) - decoding.offset) / decoding.scale
            codes = [*self._stored_codes, *np.round(packed[np.abs(packed - packed.round()) < 0.02])]
            decoding = replace(decoding, codes=_codes([*decoding.codes, *codes], decoding.stored))
        if decoding.has_limits and self._trusts_limits is None:
            self._trusts_limits = _limits_fit(decoding, variable, where)
        return decoding if self._trusts_limits else replace(decoding, low=-math.inf, high=math.inf)


def _declared(variable: xr.Variable, is_netcdf: bool) -> Decoding:
    """The decoding that a variable's attributes and encoding declare."""
    attrs, encoding = variable.attrs, variable.encoding
    packing_keys = {"scale_factor", "add_offset"}
    is_unpacked = not packing_keys & set(attrs) and bool(packing_keys & set(encoding))
    packing = encoding if is_unpacked else attrs
    factors = {key: np.ravel(packing[key])[0] for key in packing_keys & set(packing)}
    factors = {k: np.float64(v) if isinstance(v, str) else v for k, v in factors.items()}
    stored = np.dtype(encoding.get("dtype", variable.dtype)).newbyteorder("=")
    if not factors and variable.dtype.kind in "iu":
        stored = variable.dtype.newbyteorder("=")
    codes = [n for key in attrs if MISSING_ATTRS.fullmatch(str(key)) for n in _numbers(attrs[key])]
    if factors or attrs.get("units"):  # A measurement, among whose values flags mark land or cloud.
        codes += _numbers(attrs.get("flag_values", []))
    if is_netcdf and "_FillValue" not in attrs | encoding:
        codes.append(_DEFAULT_FILLS.get(stored.str[1:], math.nan))
    sign = str((attrs | encoding).get("_Unsigned", "")).lower()
    if stored.kind in "iu" and sign in ("true", "false"):
        stored = np.dtype(f"{'u' if sign == 'true' else 'i'}{stored.itemsize}")
    wrap = 1 << 8 * stored.itemsize if sign == "true" else 0
    decoding = Decoding(
        stored,
        working_dtype(variable.dtype),
        factors.get("scale_factor", 1),
        factors.get("add_offset", 0),
        is_unpacked,
        _codes([code + wrap * (code < 0) for code in codes], stored),
    )
    if decoding.is_packed and not is_unpacked:
        dtype = np.result_type(working_dtype(stored), *(v.dtype for v in factors.values()))
        decoding = replace(decoding, dtype=dtype)
    low, high = _limits(attrs, decoding, wrap)
    return replace(decoding, low=low, high=high)


def _numbers(attribute: Any) -> Iterator[Any]:
    """The numbers in an attribute, which may be a number, a list or text."""
    for item in np.ravel(attribute).tolist():
        if isinstance(item, int | float):
            yield item
        elif isinstance(item, str):  # Such as "-9999.f" or "0, 100".
            for word in re.split(r"[\s,]+", item.strip("[]() ")):
                with contextlib.suppress(ValueError):
                    yield float(word.rstrip("fsbd"))


def _codes(numbers: Sequence[float], stored: np.dtype) -> tuple[Any, ...]:
    """The codes in the stored type, each also rounded to float32, which changes 1e20."""
    finite = [number for number in numbers if math.isfinite(number)]
    if stored.kind == "f":
        with np.errstate(over="ignore"):
            rounded = np.r_[finite, np.array(finite, np.float32)].astype(stored)
        return tuple(np.unique(rounded[np.isfinite(rounded)]).tolist())
    return tuple(sorted({int(number) for number in finite if number == int(number)}))


def _limits(attrs: Mapping[Any, Any], decoding: Decoding, wrap: int) -> tuple[float, float]:
    """The valid range in stored units. `wrap` is added to a negative limit of an unsigned type."""
    pair, least, most = ([*_numbers(attrs.get(key, []))] for key in LIMITS)
    low, high = pair if len(pair) == 2 else [(least or [-math.inf])[0], (most or [math.inf])[0]]
    given, stored = [limit for limit in (low, high) if math.isfinite(limit)], decoding.stored
    if wrap:
        low, high = (limit + wrap if -math.inf < limit < 0 else limit for limit in (low, high))
    if len(pair) == 2:
        low, high = sorted((low, high))
    if decoding.is_packed and stored.kind in "iu" and any(isinstance(v, float) for v in given):
        # CF wants them in the stored type. Fractional ones are unpacked, unless that is absurd.
        packed = [(limit - float(decoding.offset)) / float(decoding.scale) for limit in (low, high)]
        reach = 4 * np.iinfo(stored).max
        is_absurd = any(reach < abs(limit) < math.inf for limit in packed)
        if not is_absurd or any(limit != int(limit) for limit in given):
            return min(packed) - 0.01, max(packed) + 0.01
    if stored == np.float32:
        with np.errstate(over="ignore"):
            return float(np.float32(low)), float(np.float32(high))
    return low, high


def sample_of(variable: xr.Variable) -> np.ndarray:
    """Some values from the middle of a variable, which lie in few of its chunks."""
    window, room = {}, _SAMPLE_VALUES
    chunks = variable.encoding.get("preferred_chunks", {})
    for dim, size in reversed(list(variable.sizes.items())):
        length = min(size, max(1, room), 16 * chunks.get(dim, size))
        window[dim] = slice((size - length) // 2, (size + length) // 2)
        room //= max(1, length)
    values = variable.isel(window).compute(scheduler="synchronous").data
    return dense(values, working_dtype(variable.dtype)).ravel()


def _known_values(decoding: Decoding, variable: xr.Variable) -> np.ndarray:
    stored = decoding.as_stored(sample_of(variable))
    return stored[np.isfinite(stored) & ~np.isin(stored, decoding.codes)]


def _meant_as_stored(
    codes: Sequence[float], decoding: Decoding, variable: xr.Variable
) -> list[float]:
    """Those of the user's codes for missing values that apply to the values before unpacking.

    A code does not apply there if ordinary values are stored as that number and it could also be an
    unpacked value.
    """
    known = _known_values(decoding, variable)
    known = known[~np.isin(known, codes)]
    low, high = np.quantile(known, [0.02, 0.98]) if len(known) else (0, 0)
    reach = np.iinfo(decoding.stored) if decoding.stored.kind in "iu" else np.finfo(float)
    return [
        code
        for code in codes
        if not low < code < high
        or not reach.min <= (code - decoding.offset) / decoding.scale <= reach.max
    ]


def _limits_fit(decoding: Decoding, variable: xr.Variable, where: object) -> bool:
    """Whether to trust the valid range, which is often left over from before a change of units.

    Outside a correct range lie few values, or only a few distinct codes. If more lie outside, a
    warning is raised, and from a third of the sample on the range is ignored.
    """
    known = _known_values(decoding, variable)
    outside = known[(known < decoding.low) | (known > decoding.high)]
    share = len(outside) / max(1, len(known))
    if share < 0.05 or len(np.unique(outside)) <= 16:
        return True
    limits = ", ".join(f"{key} {variable.attrs[key]}" for key in LIMITS if key in variable.attrs)
    fits = share < 1 / 3
    warn(
        f"about {share:.0%} of the values in {where} lie outside its {limits}, "
        + ("and are missing: if the limits are out of date, delete them" if fits else
           "so the limits seem to be in other units, and are ignored: correct or delete them")
    )  # fmt: skip
    return fits
