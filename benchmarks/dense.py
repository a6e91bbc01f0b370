"""The paper's algorithm as one would first write it in NumPy, with p × p matrices."""

import numpy as np


def dense_fit(panel: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """λ0 by section 3. Products with W go through the series, which is the cheaper way."""
    y, steps = panel - panel.mean(axis=0, dtype=float), len(panel)
    u = y @ weights.T
    s0, s1 = y.T @ y / (steps - 1), y[1:].T @ y[:-1] / (steps - 2)
    w0, w1 = u.T @ y / (steps - 1), u[1:].T @ y[:-1] / (steps - 2)
    forward, backward = np.vecdot(s1, weights), w1.diagonal()
    a0, a1, a2 = s0.diagonal(), s1.diagonal(), backward - forward
    b0, b1 = -2 * w0.diagonal(), -forward - backward
    c0, c1 = np.vecdot(w0, weights), np.vecdot(w1, weights)
    t0 = b1 * a0 - b0 * a1 + a0 * a2
    t1 = 2 * (a0 * c1 - c0 * a1) + a2 * b0
    t2 = c1 * b0 - c0 * b1 + a2 * c0
    spread = np.sqrt(np.maximum(t1**2 - 4 * t0 * t2, 0))
    roots, scores = np.array([-t1 + spread, -t1 - spread]) / (2 * t2), []
    for x in roots:
        lambda1 = (a1 + b1 * x + c1 * x**2) / (a0 + b0 * x + c0 * x**2)
        v = s1 - x[:, None] * w1 - lambda1[:, None] * (s0 - x[:, None] * w0)
        scores.append(np.vecdot(v, v))
    return np.where(scores[0] <= scores[1], *roots)
