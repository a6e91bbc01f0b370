"""The values of the option `transform`: logarithms, differences, and the way back."""

import numpy as np

from sdpd_dask.base.errors import InputError

#: What a covariate undergoes beside a differenced panel: it just loses its first step too.
DROP_FIRST = "drop_first"


def differences(transform: str | None) -> bool:
    return transform in ("diff", "logdiff")


def to_levels(values: np.ndarray, transform: str | None) -> np.ndarray:
    """The transform's logarithm, if it has one, without its differencing."""
    if transform not in ("log", "log1p", "logdiff"):
        return values
    floor = -1 if transform == "log1p" else 0
    if (bad := (values <= floor) & np.isfinite(values)).any():
        raise InputError(
            f"transform={transform!r} needs values above {floor}, and the data hold "
            f"{values[bad].min():g}: {'use log1p for data with zeros, or ' * (not floor)}"
            "name it in missing_values if it means missing"
        )
    with np.errstate(invalid="ignore"):
        return np.log1p(values) if floor else np.log(values)


def from_levels(levels: np.ndarray, transform: str | None) -> np.ndarray:
    if transform not in ("log", "log1p", "logdiff"):
        return levels
    with np.errstate(over="ignore"):
        return np.expm1(levels) if transform == "log1p" else np.exp(levels)


def transformed(values: np.ndarray, transform: str) -> np.ndarray:
    """Series (n, T), which come back a step shorter if they are differenced."""
    levels = to_levels(values.astype(float), transform)
    if transform == DROP_FIRST:
        return levels[:, 1:]
    with np.errstate(invalid="ignore"):
        return np.diff(levels) if differences(transform) else levels
