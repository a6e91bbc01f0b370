"""Plain dense transcriptions of the formulas. Nothing here comes from the package."""

import numpy as np
import scipy.stats
import xarray as xr


def covariances(panel):
    """Σ0 and Σ1 = E y_t y_{t−1}' of a (T, p) panel."""
    y, steps = panel - panel.mean(axis=0), len(panel)
    return y.T @ y / (steps - 1), y[1:].T @ y[:-1] / (steps - 2)


def section3(s0, s1, weights):
    """λ0, λ1 and whether the roots are complex, step by step as the paper has them."""
    found = []
    for e, w in zip(np.eye(len(weights)), weights, strict=True):
        a0, a1, a2 = e @ s0 @ e, e @ s1 @ e, e @ (s1.T - s1) @ w
        b0, b1 = -2 * e @ s0 @ w, -e @ (s1 + s1.T) @ w
        c0, c1 = w @ s0 @ w, w @ s1 @ w
        t0 = b1 * a0 - b0 * a1 + a0 * a2
        t1 = 2 * (a0 * c1 - c0 * a1) + a2 * b0
        t2 = c1 * b0 - c0 * b1 + a2 * c0
        roots, scored = np.roots([t2, t1, t0]), []
        for lambda0 in roots.real:
            s = e - lambda0 * w
            lambda1 = (s @ s1 @ s) / (s @ s0 @ s)
            v = s @ s1 - lambda1 * s @ s0
            scored.append((v @ v, lambda0, lambda1))
        found.append((*min(scored)[1:], roots.imag.any()))
    lambda0, lambda1, is_complex = np.array(found).T
    return lambda0, lambda1, is_complex.astype(bool)


def fit(panel, weights):
    return section3(*covariances(panel), weights)


def standard_errors(panel, weights, lambda0, lambda1):
    """The sandwich of just-identified IV, and the residual variance: (3, p)."""
    y = panel - panel.mean(axis=0)
    u, found = y @ weights.T, []
    for i in range(y.shape[1]):
        z = y[:, i] - lambda0[i] * u[:, i]
        e = z[1:] - lambda1[i] * z[:-1]
        instruments = np.c_[y[:-1, i], u[:-1, i]]
        bread = np.linalg.pinv(instruments.T @ np.c_[u[1:, i] - lambda1[i] * u[:-1, i], z[:-1]])
        variance = bread @ (instruments.T * e**2) @ instruments @ bread.T
        found.append([*np.sqrt(np.diag(variance)), np.mean(e**2)])
    return np.array(found).T


def first_stage_f(panel, weights, lambda0, lambda1):
    """The F statistic of u_{t−1} in the regression of u_t − λ1 u_{t−1} on z_{t−1} and u_{t−1}."""
    from statsmodels.api import OLS

    y = panel - panel.mean(axis=0)
    fits = (
        OLS(u[1:] - slope * u[:-1], np.c_[own - spatial * u, u][:-1]).fit()
        for own, u, spatial, slope in zip(y.T, weights @ y.T, lambda0, lambda1, strict=True)
    )
    return np.array([fit.tvalues[1] ** 2 for fit in fits])


def transition(weights, lambda0, lambda1, lambda2=None):
    """A* of the reduced form."""
    lambda2 = -lambda0 * lambda1 if lambda2 is None else lambda2
    s = np.eye(len(weights)) - lambda0[:, None] * weights
    return np.linalg.solve(s, np.diag(lambda1) + lambda2[:, None] * weights)


def population(weights, lambda0, lambda1, error_covariance):
    """The true Σ0 and Σ1 of a stationary model."""
    inverse = np.linalg.inv(np.eye(len(weights)) - lambda0[:, None] * weights)
    z0 = error_covariance / (1 - np.outer(lambda1, lambda1))
    return inverse @ z0 @ inverse.T, inverse @ (lambda1[:, None] * z0) @ inverse.T


def rook(rows, columns, wrap=False, keep=None):
    """Rook contiguity among the cells in `keep`, with rows that sum to one."""
    weights = np.zeros((rows, columns, rows, columns))
    for i, j in np.ndindex(rows, columns):
        for a, b in (i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1):
            if 0 <= a < rows and (wrap or 0 <= b < columns):
                weights[i, j, a, b % columns] = 1
    weights = weights.reshape(rows * columns, -1)
    if keep is not None:
        weights = weights[np.ix_(keep, keep)]
    return weights / np.maximum(weights.sum(axis=1, keepdims=True), 1)


def anomalies(panel, seasons=None, detrend=False):
    """Residuals of one joint regression on seasonal dummies and time."""
    seasons = np.zeros(len(panel)) if seasons is None else np.asarray(seasons)
    design = (seasons[:, None] == np.unique(seasons)).astype(float)
    if detrend:
        design = np.c_[design, np.arange(len(panel))]
    return panel - design @ np.linalg.lstsq(design, panel, rcond=None)[0]


def latent_weights(panel):
    """The lag-0 correlations with a zero diagonal, and rows of unit length."""
    weights = np.corrcoef(panel.T) - np.eye(panel.shape[1])
    return weights / np.linalg.norm(weights, axis=1, keepdims=True)


def generalized(panel, weights, local=False):
    """λ0, λ1, λ2 and their standard errors, by regressing one Yule–Walker column on three."""
    y, found = panel - panel.mean(axis=0), []
    s0, s1 = y[:-1].T @ y[:-1], y[1:].T @ y[:-1]
    for e, w in zip(np.eye(len(weights)), weights, strict=True):
        equations = np.eye(len(weights))
        if local:
            near = [j for j in np.argsort(-np.abs(w), kind="stable")[:4] if w[j]]
            rows = np.array([e, w, w @ weights, *equations[near]])
            values, vectors = np.linalg.eigh(rows @ s0 @ rows.T)
            kept = values > 1e-10 * values[-1]
            equations = (vectors[:, kept] / np.sqrt(values[kept])).T @ rows
        x = equations @ np.c_[s1.T @ w, s0 @ e, s0 @ w]
        lambdas = np.linalg.lstsq(x, equations @ s1.T @ e, rcond=None)[0]
        errors = y[1:] @ e - np.c_[y[1:] @ w, y[:-1] @ e, y[:-1] @ w] @ lambdas
        bread = np.linalg.pinv(x) @ equations
        found.append([*lambdas, *np.sqrt(np.mean(errors**2) * np.diag(bread @ s0 @ bread.T))])
    names = [f"lambda{j}{suffix}" for suffix in ("", "_se") for j in range(3)]
    return dict(zip(names, np.array(found).T, strict=True))


def efficient(panel, weights, centre, spread, delta_centre, delta_spread):
    """The efficient estimator under a given prior, by brute force on a fine grid of λ0."""
    y = panel - panel.mean(axis=0)
    u, grid = y @ weights.T, np.linspace(-4, 4, 4001)

    def posterior(i, *others):
        instruments = np.column_stack([v[:-1, i] for v in (y, u, *others)])
        now = np.c_[y[1:, i], u[1:, i]]
        left = now - instruments @ np.linalg.lstsq(instruments, now, rcond=None)[0]
        z = y[:, [i]] - u[:, [i]] * grid
        lambda1 = (z[1:] * z[:-1]).sum(axis=0) / (z[:-1] ** 2).sum(axis=0)
        ratio = ((z[1:] - lambda1 * z[:-1]) ** 2).sum(axis=0)
        ratio /= ((left[:, [0]] - left[:, [1]] * grid) ** 2).sum(axis=0)
        slope, spare = (
            left[:, 0] @ left[:, 1] / (left[:, 1] @ left[:, 1]),
            len(left) - 2 - len(others),
        )
        delta = (grid - slope) * np.linalg.norm(left[:, 1]) / np.linalg.norm(left @ [1, -slope])
        mass = ratio ** (-spare / 2) * scipy.stats.t.pdf(grid, 7, centre, spread)
        mass *= scipy.stats.t.pdf(delta, 7, delta_centre, delta_spread)
        mass /= mass.sum()
        error = np.sqrt(mass @ grid**2 - (mass @ grid) ** 2)
        return (
            mass @ grid,
            mass @ lambda1,
            error,
            scipy.stats.f.sf((ratio.min() - 1) * spare / 2, 2, spare),
        )

    lambda0, lambda1, *_ = np.array([posterior(i) for i in range(len(weights))]).T
    d0, d1, z, w = np.diag(lambda0), np.diag(lambda1), y - lambda0 * u, weights
    h1, h2 = z @ (w @ d1 - d1 @ w).T, z @ (w @ d0 @ w @ d1 - d1 @ w @ d0 @ w).T
    found = np.array([posterior(i, h1, h2) for i in range(len(weights))]).T
    return dict(zip(("lambda0", "lambda1", "lambda0_se", "overid_p"), found, strict=True))


def classic_panel(weights, lambdas, steps, rng, burn_in=50):
    """A draw from the classic model, in which y responds to x with β = 1 and to Wx with 0.5."""
    lambda0, lambda1, lambda2 = lambdas
    inverse = np.linalg.inv(np.eye(len(weights)) - lambda0 * weights)
    x, y = rng.standard_normal((2, burn_in + steps, len(weights)))
    for t in range(1, len(y)):
        lagged = weights @ (lambda2 * y[t - 1] + 0.5 * x[t])
        y[t] = inverse @ (lambda1 * y[t - 1] + lagged + x[t] + y[t])
    dims = ("time", "location")
    return xr.Dataset({"y": (dims, y[burn_in:]), "x": (dims, x[burn_in:])})
