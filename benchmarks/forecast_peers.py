"""The usual forecasters, transcribed in plain NumPy. They share no code with the package.

Each takes centred series (T, p) with zeros for gaps, the number of times to learn from and a
horizon. Row t of what it gives is its forecast of row t + horizon.
"""

from collections.abc import Callable, Sequence
from functools import partial

import numpy as np
from numpy.lib.stride_tricks import sliding_window_view

Forecasts = Callable[[int], np.ndarray]


def climatology(y: np.ndarray, known: int, period: int, trend: bool) -> np.ndarray:
    """A mean, perhaps a trend, and six harmonics of the cycle (twelve of a day's hours)."""
    clock = np.arange(len(y))
    waves = np.arange(1, min(period // 2, 12 if period == 24 else 6) + 1)
    angles = 2 * np.pi * np.outer(clock, waves) / max(period, 1)
    terms = np.c_[np.vander(clock / len(y), 1 + trend), np.cos(angles), np.sin(angles)]
    seen = ~np.isnan(y[:known])
    if seen.all():
        return terms @ np.linalg.lstsq(terms[:known], y[:known], 1e-9)[0]
    fits = (
        np.linalg.lstsq(terms[:known][at], series[at], 1e-2)[0]
        for series, at in zip(y[:known].T, seen.T, strict=True)
    )
    return terms @ np.column_stack(list(fits))


def autoregression(z: np.ndarray, known: int, order: int) -> Forecasts:
    """Each location's own AR(order) by least squares, run forward step by step."""
    past = sliding_window_view(np.pad(z.T, [(0, 0), (order - 1, 0)]), order, axis=1)
    x, target = past[:, order - 1 : known - 1], z.T[:, order:known, None]
    weights = np.linalg.solve(x.mT @ x + 1e-9 * np.eye(order), x.mT @ target)[..., 0]

    def ahead(horizon: int) -> np.ndarray:
        filters = weights
        for _ in range(horizon - 1):
            filters = filters[:, -1:] * weights + np.pad(filters[:, :-1], [(0, 0), (1, 0)])
        return np.einsum("itk,ik->ti", past, filters)

    return ahead


def inverse_model(z: np.ndarray, known: int, rank: int, patterns: np.ndarray) -> Forecasts:
    """A VAR(1) of the leading principal components."""
    components = z @ patterns[:rank].T
    step = np.linalg.lstsq(components[: known - 1], components[1:known])[0]
    return lambda horizon: components @ np.linalg.matrix_power(step, horizon) @ patterns[:rank]


def usual_forecasts(z: np.ndarray, known: int, horizons: Sequence[int]) -> dict[str, list]:
    """Each peer's forecasts at each horizon, tuned on the last quarter of the known times."""
    early = 3 * known // 4

    def tuned(on_early: Callable, on_all: Callable, choices: Sequence[int]) -> list[np.ndarray]:
        tried = {choice: on_early(choice) for choice in choices}

        def error(horizon: int, choice: int) -> float:
            ahead = tried[choice](horizon)[early - 1 : -horizon]
            return np.mean((ahead - z[early - 1 + horizon : known]) ** 2)

        return [on_all(min(choices, key=partial(error, h)))(h) for h in horizons]

    def lim(y: np.ndarray, n: int) -> Callable:
        return partial(inverse_model, y, n, patterns=np.linalg.svd(y[:n], full_matrices=False)[2])

    return {
        "AR(1)": list(map(autoregression(z, known, 1), horizons)),
        "AR(p)": tuned(
            partial(autoregression, z[:known], early),
            partial(autoregression, z, known),
            (1, 2, 4, 8, 14),
        ),
        "persistence": [z] * len(horizons),
        "LIM": tuned(lim(z[:known], early), lim(z, known), (3, 6, 10, 15, 25, 40, 60)),
    }


def peers_errors(
    y: np.ndarray, known: int, horizons: Sequence[int], period: int, trend: bool, centred: bool
) -> dict[str, np.ndarray]:
    """Each peer's RMSE at each horizon, from every time after the known ones.

    With `centred`, a peer also runs on values less only their mean, and scores the better of the
    two.
    """
    found: dict[str, np.ndarray] = {}
    for baseline in [(period, trend), (0, False)][: 1 + centred]:
        anomalies = y - climatology(y, known, *baseline)
        outcomes = [anomalies[known - 1 + h :] + 0 * anomalies[known - 1 : -h] for h in horizons]
        for name, ahead in usual_forecasts(np.nan_to_num(anomalies), known, horizons).items():
            squares = [
                np.nanmean((forecast[known - 1 : -h] - outcome) ** 2)
                for h, forecast, outcome in zip(horizons, ahead, outcomes, strict=True)
            ]
            found[name] = np.fmin(found.get(name, np.inf), np.sqrt(squares))
    return found
