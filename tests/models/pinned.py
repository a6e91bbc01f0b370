"""Small fits by every estimator, with and without gaps and covariates, whose numbers are pinned.

The other tests say whether an estimator is right. These say whether it has changed. After a change
that is meant to move numbers, renew them with ``python -m tests.models.pinned MODEL``.
"""

import sys
import warnings
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr
from scipy.ndimage import gaussian_filter

import sdpd_dask as sdpd
from tests import oracle

FILE = Path(__file__).with_name("pinned.npz")
ROWS, COLUMNS, STEPS = 5, 6, 180

ESTIMATORS = {
    "stationary": {},
    "stationary-sketch": {"root_selection": "sketch"},
    "stationary-efficient": {"estimator": "efficient"},
    "stationary-threshold": {"threshold": 0.02},
    "stationary-exog": {"exog": ["x", "x(t-1)"]},
    "generalized": {},
    "generalized-local": {"equations": "local"},
    "generalized-exog": {"exog": "x"},
    "generalized-likelihood": {"estimator": "likelihood"},
    "generalized-likelihood-exog": {"estimator": "likelihood", "exog": "x", "factors": 1},
    "transport": {},
    "transport-unpooled": {"smoothing": 0},
    "transport-exog": {"exog": "x"},
}
ONLY_WITHOUT_GAPS = {
    "stationary-latent": {"weights": "correlation"},
    "stationary-strongest": {"weights": "correlation:4"},
    "generalized-latent": {"weights": "correlation"},
    "classic": {},
    "classic-exog": {"exog": ["x", "W*x"], "effects": "twoways"},
    "var": {},
}
#: By name: the kind of panel, and the options of its fit.
CASES = {
    f"{name}/{kind}": (kind, options | {"model": name.partition("-")[0]})
    for kinds, estimators in (
        (("whole", "gaps", "smooth-gaps"), ESTIMATORS),
        (("whole",), ONLY_WITHOUT_GAPS),
    )
    for kind in kinds
    for name, options in estimators.items()
}


def panel(kind, rows=ROWS, columns=COLUMNS, steps=STEPS):
    """A monthly field with a covariate and one masked cell. Gaps are many in its western half."""
    rng, size = np.random.default_rng(5), rows * columns
    lambda0, lambda1 = rng.uniform(-0.7, 0.7, (2, size))
    x, z = rng.standard_normal((2, steps, size))
    for t in range(1, steps):
        z[t] += lambda1 * z[t - 1] + 0.5 * x[t]
    spatial = np.eye(size) - lambda0[:, None] * oracle.rook(rows, columns)
    y = np.linalg.solve(spatial, z.T).T.reshape(steps, rows, columns)
    if "smooth" in kind:
        y = gaussian_filter(y, (1, 1.5, 1.5))
    y[:, 0, 0] = np.nan
    if "gaps" in kind:
        share = np.where(np.arange(columns) < columns // 2, 0.15, 0.003)
        y[rng.random(y.shape) < share] = np.nan
    coords = {
        "time": pd.date_range("2000-01-01", periods=steps, freq="MS"),
        "lat": ("lat", 10.0 + np.arange(rows), {"units": "degrees_north"}),
        "lon": ("lon", 20.0 + np.arange(columns), {"units": "degrees_east"}),
    }
    dims = tuple(coords)
    return xr.Dataset({"y": (dims, y), "x": (dims, x.reshape(y.shape))}, coords)


def numbers(case):
    """The estimates of one case, by variable."""
    kind, options = CASES[case]
    options = {"weights": "rook", "var": "y", "anomalies": "month", "detrend": True} | options
    with warnings.catch_warnings(action="ignore", category=sdpd.SdpdWarning):
        result = sdpd.fit(panel(kind), **options)
    is_estimate = lambda name: not name.startswith(("weights_", "x_", "y_"))  # noqa: E731
    return {name: values.to_numpy() for name, values in result.items() if is_estimate(name)}


def packed(found, names):
    return np.concatenate([np.ravel(found[name]) for name in names]).astype(np.float32)


if __name__ == "__main__":
    pins = dict(np.load(FILE)) if FILE.exists() else {}
    for case in (case for case in CASES if case.startswith(tuple(sys.argv[1:]) or "")):
        found = numbers(case)
        pins |= {f"{case}:names": np.array(list(found), "S"), case: packed(found, found)}
    np.savez_compressed(FILE, **pins)
