"""The forecaster's arithmetic, against plain dense transcriptions."""

import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.sparse import csr_array

from benchmarks import forecasts
from sdpd_dask.forecasting.kernels import trials
from sdpd_dask.forecasting.kernels.anomalies import Clock, Removal, ScaledAnomalies
from sdpd_dask.forecasting.kernels.filters import MEMBERS, Members, PooledFit, TrainingRows
from sdpd_dask.forecasting.kernels.predictors import Field, Modes

P, T = 12, 90


def clock_of(period, steps=T + 6):
    step = np.arange(steps)
    waves = np.float32([f(2 * np.pi * step / period) for f in (np.cos, np.sin)])
    return Clock(step, step % period, waves, np.zeros((0, steps), int))


def graph():
    """Unequal weights, and an island."""
    rng = np.random.default_rng(0)
    w = rng.random((P, P)) * (rng.random((P, P)) < 0.4) * (1 - np.eye(P))
    w[0] = w[:, 0] = 0
    return w


def series():
    y = np.random.default_rng(1).standard_normal((P, T))
    for t in range(1, T):
        y[:, t] += 0.5 * y[:, t - 1] + 0.3 * np.roll(y[:, t - 1], 1)
    return y


@pytest.mark.parametrize("first", [0, 40, T - 1])
def test_the_predictors(first):
    z, w, clock = series(), graph(), clock_of(7)
    z[3, 50], z[:, 60] = np.nan, np.nan
    field = Field(z.astype(np.float32), csr_array(w), 3, first)
    found = field.predictors(np.arange(P), clock.waves)

    w[0, 0] = 1
    w /= w.sum(axis=1, keepdims=True)
    z[3, 50], z[:, 60] = w[3] @ np.nan_to_num(z[:, 50]), 0.8 * z[:, 59]

    def lag(x, k):
        return np.pad(x, [(0, 0), (k, 0)])[:, :T]

    lazy = (np.eye(P) + w) / 2
    rings = [lazy @ z - z, np.linalg.matrix_power(lazy, 4) @ z - lazy @ z]
    lags, heaviest = np.array([lag(z, k) for k in range(24)]), np.argsort(-w, axis=1)[:, :3].T
    means = [np.average(lags, 0, 0.75 ** np.arange(24)), lags[:12].mean(0), lags.mean(0)]
    wanted = [z, lags[1] - z, lags[2] - lags[1], *(mean - z for mean in means)]
    wanted += [*(z * wave[:T] for wave in clock.waves), *rings, *(lag(r, 1) - r for r in rings)]
    wanted += [(z[j] - z) * (w[np.arange(P), j] > 0)[:, None] for j in heaviest]
    wanted = np.stack(wanted, axis=1)[..., first:]
    np.testing.assert_allclose(found[..., first == 0 :], wanted[..., first == 0 :], atol=1e-5)


def test_the_members_filters_and_their_errors():
    clock = clock_of(7)
    anomalies = ScaledAnomalies.of(
        series() * np.arange(1, 1 + P)[:, None], T, clock, Removal.plain(7, True)
    )
    rows = TrainingRows.of(
        anomalies, Field(anomalies.z, csr_array(graph()), 3, 0), np.arange(P), clock
    )
    modes = Modes.of(anomalies.z, anomalies.scale)
    members = Members(rows, PooledFit.of(rows, modes, 2, clock, 0), clock, False)

    x, z = rows.x.astype(float), anomalies.z.astype(float)
    before, after, size = x[..., 2:-2], z[:, 4:], anomalies.scale[:, None]
    weight = np.minimum(size, np.quantile(size, 0.75))
    stacked = np.hstack(before * weight[..., None])
    gram = stacked @ stacked.T
    pooled = np.linalg.solve(
        gram + 1e-3 * np.diag(gram.diagonal()), stacked @ (after * weight).ravel()
    )
    typical, local = (x**2).sum(axis=2).mean(axis=0), []
    for every, some, target in zip(x, before, after, strict=True):
        ridge = every @ every.T + 0.1 * np.diag((every**2).sum(axis=1) + 0.1 * typical)
        local.append((pooled + np.linalg.solve(ridge, some @ (target - pooled @ some))) @ some)

    def slopes(y):
        return np.sum(y[:, 1:] * y[:, :-1], 1, keepdims=True) / np.sum(y[:, :-1] ** 2, 1)[:, None]

    components = np.linalg.svd(z * size)[2][:4]
    loadings, step = z @ components.T, components[:, 1:] @ np.linalg.pinv(components[:, :-1])
    rest = z - loadings @ components
    wanted = {
        "climatology": 0 * after,
        "persistence": z[:, 2:-2],
        "pooled regression": pooled @ before,
        "local regression": np.array(local),
        "AR(1)": (slopes(z) ** 2 * z)[:, 2:-2],
        "few modes": (loadings @ step @ step @ components + slopes(rest) ** 2 * rest)[:, 2:-2],
    }
    for name, ahead in wanted.items():
        learnt, errors = members.mixed(np.tile(np.array(MEMBERS) == name, (2, 1)))
        np.testing.assert_allclose(errors[:, 1, 2:-2], ahead - after, atol=2e-3, err_msg=name)
        rmse = np.sqrt(np.mean((ahead - after) ** 2, axis=1))
        np.testing.assert_allclose(learnt.errors[:, 1], rmse, 1e-3)


def test_the_weights_are_the_best_on_the_simplex():
    rng = np.random.default_rng(0)
    errors = rng.standard_normal((8, 40)) * np.arange(1, 9)[:, None] + 3 * rng.standard_normal(40)
    products = errors @ errors.T
    cost = products / products.diagonal().min() + 0.02 * np.eye(8)
    adds_up = {"type": "eq", "fun": lambda w: w.sum() - 1}
    best = minimize(
        lambda w: w @ cost @ w,
        np.full(8, 1 / 8),
        bounds=[(0, 1)] * 8,
        constraints=adds_up,
        tol=1e-12,
    )
    np.testing.assert_allclose(trials._simplex(products), best.x, atol=1e-5)


def test_a_long_cycle_keeps_only_the_harmonics_that_repeat():
    clock, rng = clock_of(48, 240), np.random.default_rng(0)
    cycle = np.cos(2 * np.pi * clock.step / 48) + np.sin(2 * np.pi * 7 * clock.step / 48)
    removal = Removal.chosen(cycle + rng.standard_normal((60, 240)), clock, 48, False)
    assert np.flatnonzero(removal.harmonics).tolist() == [0, 1, 7]


def test_error_bars_cover_when_errors_persist():
    assert 0.91 < forecasts.error_bars_cover(70, 0.5, 500) < 0.99


def test_dozens_of_modes_must_help_in_every_trial():
    def trial(last):  # Three members with independent errors; `last` is the third's variance.
        return np.diag([1.0, 1.0, last])

    assert trials._mix(np.array([trial(0.1), trial(0.1), trial(0.4)]), True)[-1] > 0.5
    assert trials._mix(np.array([trial(0.1), trial(0.1), trial(3.0)]), True)[-1] == 0
