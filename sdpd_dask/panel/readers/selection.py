"""Translating the options `select` and `region` into positions within a stored array.

`select` picks one label of a dimension such as a level or a member, and `region` keeps the
locations within ranges of their coordinates. `labelled` applies both, so only the chosen part of
the input is ever read.
"""

import contextlib
from collections.abc import Mapping

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import InputError, some, suggest
from sdpd_dask.panel import cf
from sdpd_dask.panel.sources import Positions
from sdpd_dask.panel.space.angles import degrees, repeated_meridians
from sdpd_dask.panel.time.labels import decoded


def selected(array: xr.DataArray, select: Mapping[str, str]) -> dict[str, int]:
    """For each dimension that `select` names, the position of the chosen label.

    A scalar coordinate has no position, and is only checked against the label.
    """
    positions = {}
    for name, label in select.items():
        if not cf.has(array, name) or array[name].ndim > 1:
            raise InputError(f"cannot select on {name!r}: {suggest(name, array.dims)}")
        if (matches := _matches(array[name], label)).sum() != 1:
            choices = some(pd.Index(np.ravel(array[name])), 12)
            raise InputError(
                f"{name!r} has {matches.sum()} labels {label!r}: choose from {choices}"
            )
        if array[name].ndim:
            positions[str(array[name].dims[0])] = int(matches.argmax())
    return positions


def has_label(array: xr.DataArray, name: str, label: str) -> bool:
    return bool(_matches(array[name], label).any())


def _matches(coordinate: xr.DataArray, label: str) -> np.ndarray:
    """Which of a coordinate's labels equal a text, read as a date, a duration or a number."""
    labels = np.ravel(coordinate)
    with contextlib.suppress(ValueError, TypeError):
        if cf.holds_dates(coordinate):
            return np.asarray(decoded(coordinate) == pd.Timestamp(label))
    with contextlib.suppress(ValueError):
        if labels.dtype.kind == "m":  # A bare number means hours, as in GRIB.
            return labels == pd.Timedelta(f"{label}h" if label.isdigit() else label)
        if labels.dtype.kind in "iuf":
            return np.isclose(labels, float(label), rtol=1e-7, atol=0)
    return labels.astype(object).astype(str) == label


def in_region(
    array: xr.DataArray, dims: tuple[str, ...], region: Mapping[str, tuple[float, float]]
) -> dict[str, Positions]:
    """For each dimension of space, the positions that the region touches."""
    usable = [v for v in array.coords.values() if v.ndim and set(v.dims) <= set(dims)]
    # Masks over different dimensions are kept apart, so that they stay small.
    masks: list[xr.Variable] = []
    for name, (low, high) in region.items():
        coordinate = next((v for v in usable if v.name == name), None)
        if coordinate is None and name in ("lat", "lon"):
            coordinate = cf.find_coordinate("lat" if name == "lat" else "lon", usable)
        if coordinate is None or coordinate.dtype.kind not in "iuf":
            numeric = [v.name for v in usable if v.dtype.kind in "iuf"]
            remedy = suggest(name, numeric) if numeric else "the locations have no coordinates"
            raise InputError(f"cannot take a region of {name!r}: {remedy}")
        values = degrees(coordinate).to_numpy().astype(float)
        slack = 2e-7 * max(abs(v) for v in (low, high, 1) if np.isfinite(v))  # For float32 labels.
        if cf.is_periodic_angle(coordinate):  # Eastwards from low to high, in either convention.
            width = 360 if high - low >= 360 else (high - low) % 360
            keep = (values - low + slack) % 360 <= width + 2 * slack
            if len(dims) == 2 and coordinate.ndim == 1:
                keep &= ~repeated_meridians(values)
        else:
            keep = (values >= min(low, high) - slack) & (values <= max(low, high) + slack)
        inside = xr.Variable(coordinate.dims, keep)
        for mask in [mask for mask in masks if {*mask.dims} & {*inside.dims}]:
            inside, masks = inside & mask, [other for other in masks if other is not mask]
        masks.append(inside)
        if not inside.any():
            raise InputError(
                f"no location lies in the region: {name!r} runs from {np.nanmin(values):g} to "
                f"{np.nanmax(values):g}, and {low:g}:{high:g} was asked for"
            )
    kept: dict[str, Positions] = {dim: range(array.sizes[dim]) for dim in dims}
    for mask in masks:
        for dim in mask.dims:
            kept[str(dim)] = np.flatnonzero(mask.any([d for d in mask.dims if d != dim]))
    return kept
