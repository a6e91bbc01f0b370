"""Filling a series' gaps from its neighbours' current values and its own adjacent times.

A missing y is λ0 u + z, where z = y − λ0 u is bridged across the gap as an autoregression. The
model's λ0 says how u acts on y, but u also carries news of y's own shock. So the λ0 that predicts
best is another number, and both coefficients are fitted again here by least squares.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled


@compiled
def filled(
    y: np.ndarray, own: np.ndarray, starts: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> np.ndarray:
    """The rows `own` of the anomalies y, without gaps. The rest is their rows of W."""
    out = np.empty((len(own), y.shape[1]))
    for k, i in enumerate(own):
        links = slice(starts[k], starts[k + 1])
        u, seen = _neighbours(y, columns[links], weights[links])
        lambda0 = _slope(y[i], u, seen)
        z = y[i] - lambda0 * u
        out[k] = lambda0 * u + _bridged(z)
    return out


@compiled
def _neighbours(
    y: np.ndarray, columns: np.ndarray, weights: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The neighbours' weighted mean at every time, and whether any of them was observed.

    A missing neighbour keeps the distance from the others that it has at nearby times.
    """
    steps = y.shape[1]
    total, mass = np.zeros(steps), np.zeros(steps)
    for j, weight in zip(columns, weights):  # noqa: B905 (Numba's zip takes no keyword)
        for t in range(steps):
            if not np.isnan(y[j, t]):
                total[t] += weight * y[j, t]
                mass[t] += abs(weight)
    mean, whole, distance = total / mass, np.abs(weights).sum(), np.empty(steps)
    for j, weight in zip(columns, weights):  # noqa: B905
        if not np.isnan(y[j].sum()):
            continue
        for t in range(steps):
            others = mass[t] - abs(weight)
            distance[t] = np.nan
            if others > 1e-9 * whole:
                rest = (mean[t] * mass[t] - weight * y[j, t]) / others
                distance[t] = np.sign(weight) * y[j, t] - rest
        bridge = _bridged(distance)
        for t in range(steps):
            if np.isnan(y[j, t]):
                total[t] += abs(weight) * (mean[t] + bridge[t])
    return _bridged(total / whole), mass > 0


@compiled
def _slope(y: np.ndarray, u: np.ndarray, seen: np.ndarray) -> float:
    """λ0 of y_t − λ0 u_t = λ1 (y_{t−1} − λ0 u_{t−1}) + e_t, by alternating least squares."""
    sums, v, pairs = np.zeros((4, 4)), np.empty(4), 0
    for t in range(1, len(y)):
        if seen[t] and seen[t - 1] and not np.isnan(y[t] + y[t - 1]):
            v[0], v[1], v[2], v[3] = y[t], u[t], y[t - 1], u[t - 1]
            pairs += 1
            for a in range(4):
                for b in range(a, 4):
                    sums[a, b] += v[a] * v[b]
    lambda0 = lambda1 = 0.0
    for _ in range(8 if pairs >= 8 else 0):
        cross = sums[0, 1] - lambda1 * (sums[0, 3] + sums[1, 2] - lambda1 * sums[2, 3])
        lambda0 = cross / (sums[1, 1] - lambda1 * (2 * sums[1, 3] - lambda1 * sums[3, 3]))
        cross = sums[0, 2] - lambda0 * (sums[0, 3] + sums[1, 2] - lambda0 * sums[1, 3])
        squares = sums[2, 2] - lambda0 * (2 * sums[2, 3] - lambda0 * sums[3, 3])
        lambda1 = cross / squares if squares > 1e-12 * sums[2, 2] else 0.0
    return lambda0 if np.isfinite(lambda0) else 0.0


@compiled
def _bridged(z: np.ndarray) -> np.ndarray:
    """z with each gap at its expectation, given both ends, under an AR(1) fitted to it."""
    cross = squares = 0.0
    for t in range(1, len(z)):
        if not np.isnan(z[t] + z[t - 1]):
            cross += z[t] * z[t - 1]
            squares += (z[t] ** 2 + z[t - 1] ** 2) / 2
    rho = min(max(cross / squares, -0.9999), 0.9999) if squares > 0 else 0.0
    out, last = z.copy(), -1
    for end in range(len(z) + 1):
        if end < len(z) and np.isnan(z[end]):
            continue
        for t in range(last + 1, end):
            back, left = (rho ** (t - last), z[last]) if last >= 0 else (0.0, 0.0)
            ahead, right = (rho ** (end - t), z[end]) if end < len(z) else (0.0, 0.0)
            out[t] = back * (1 - ahead**2) * left + ahead * (1 - back**2) * right
            out[t] /= 1 - (back * ahead) ** 2
        last = end
    return out
