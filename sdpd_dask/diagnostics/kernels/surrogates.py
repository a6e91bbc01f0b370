"""Artificial panels that share shocks as the data do, and in which nothing spills over."""

import numpy as np

from sdpd_dask.kernels.factors import loadings_on, principal_components, standing_out

_BURN_IN = 100
#: The most shared shocks that are looked for.
_MOST_SHOCKS = 4
#: A shock lasts if it keeps at least this much of itself over a step.
_LASTS = 0.3


def lasting_shocks(y: np.ndarray) -> np.ndarray:
    """The factors (N, T) of anomalies (n, T), if some stand out and outlast all else. Or none."""
    factors, eigenvalues = principal_components(y, min(_MOST_SHOCKS, len(y)))
    if not len(factors := factors[: standing_out(eigenvalues, _MOST_SHOCKS)]):
        return factors
    rest = _autoregression(y - loadings_on(factors, y) @ factors)[0]
    least = max(_LASTS, np.median(rest) + 2 / np.sqrt(y.shape[1]))
    return factors if (_autoregression(factors)[0] > least).any() else factors[:0]


def placebo_of(y: np.ndarray, lasting: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """A placebo for anomalies (n, T), with their gaps.

    Each series keeps its response to the `lasting` shocks. The rest is its own AR(1), driven by
    whole maps of the innovations, drawn at random times. That keeps the shocks that do not last.
    """
    common = loadings_on(lasting, y) @ lasting
    slope, innovations, counts = _autoregression(y - common)
    # The fuller half of the times, since an innovation that is missing can only count as zero.
    times = np.flatnonzero(counts >= np.median(counts))
    drawn = innovations.T[rng.choice(times, y.shape[1] + _BURN_IN)]
    for t in range(1, len(drawn)):
        drawn[t] += slope * drawn[t - 1]
    return np.where(np.isnan(y), np.nan, common + drawn[_BURN_IN:].T)


def _autoregression(y: np.ndarray) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Each row's slope on its last value, the innovations, and how many are seen at each time."""
    seen = ~np.isnan(y[:, 1:] + y[:, :-1])
    now, before = np.where(seen, y[:, 1:], 0), np.where(seen, y[:, :-1], 0)
    squares = np.maximum(np.vecdot(before, before), np.finfo(float).tiny)
    slope = np.clip(np.vecdot(now, before) / squares, -0.999, 0.999)
    return slope, now - slope[:, None] * before, seen.sum(axis=0)
