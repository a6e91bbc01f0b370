"""The classic model at p = 10,000, T = 256: probed traces against W's exact eigenvalues."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from scipy.sparse import csr_array, diags_array, kronsum

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, timed
from sdpd_dask.models.classic.kernels.likelihood import EDGE
from sdpd_dask.models.classic.kernels.spectrum import Spectrum

NAMES = ("lambda0", "lambda1", "lambda2", "sigma2")
COEFFICIENTS = ((0.3, 0.4, -0.1), (0.6, 0.3, -0.1), (0.85, 0.3, -0.2), (0.95, 0.3, -0.3))
#: What a W too large to factorise gets, which includes the fewest rounds of probes.
AS_IF_HUGE = {
    "models.classic.kernels.traces._LINKS_PROBED": 0,
    "models.classic.kernels.spectrum.FACTORISED_LIMIT": 0,
}


def eigenvalues(weights: csr_array) -> np.ndarray:
    """A symmetric neighbourhood with scaled rows is similar to a symmetric matrix."""
    if ((weights != 0) != (weights != 0).T).nnz:
        return np.linalg.eigvals(weights.toarray())
    return np.linalg.eigvalsh(weights.multiply(weights.T).sqrt().toarray())


def fit(truth: xr.Dataset, settings: dict[str, Any]) -> tuple[xr.Dataset, bool]:
    """The fit, and whether it warned. None gathers the regressors, so only the traces differ."""
    settings = settings | {
        "models.classic.estimator._EXACT_VALUES": 0,
        "models.classic.kernels.spectrum.EXACT_LIMIT": 0,
    }
    with ExitStack() as stack, warnings.catch_warnings(record=True, action="always") as caught:
        for name, value in settings.items():
            stack.enter_context(mock.patch(f"sdpd_dask.{name}", value))
        return sdpd.fit(truth, truth, model="classic"), bool(caught)


def error(found: xr.Dataset, exact: xr.Dataset) -> float:
    return max(float(abs(found[name] - exact[name]) / exact[f"{name}_se"]) for name in NAMES)


def on_a_cylinder(rows: int, columns: int, lambda0: float) -> Row:
    """A rook grid that wraps one way has known eigenvalues, whatever its size.

    The error is what that of tr W S⁻¹ does to λ0, given the least information that λ0 can have.
    """
    ring = diags_array([1.0] * 4, offsets=[1, -1, rows - 1, 1 - rows], shape=(rows, rows))
    line = diags_array([1.0] * 2, offsets=[1, -1], shape=(columns, columns))
    around = np.cos(2 * np.pi * np.arange(rows) / rows)
    values = (around[:, None] + np.cos(np.pi * np.arange(1, columns + 1) / (columns + 1))) / 2
    h, rough = values / (1 - lambda0 * values), Spectrum.of(csr_array(kronsum(ring, line) / 4))
    spectra = [rough]
    seconds = timed(lambda: spectra.append(rough.sharpened(lambda0, EDGE)))
    missed = np.array([s.trace(lambda w: w / (1 - lambda0 * w)) - h.sum() for s in spectra])
    probed, factorised = np.abs(missed) * np.sqrt(256 / (2 * np.sum(h**2)))
    found = {"cylinder": f"{rows}×{columns}", "λ0": lambda0, "error": factorised}
    return found | {"without factorising": probed, "seconds": seconds}


def run(bench: Bench) -> Iterator[Row]:
    side = 12 if bench.tiny else 100
    for design, shape in ("rook", (side, side)), ("queen", (side, side)), ("W2", side**2):
        values = eigenvalues(sdpd.weights_matrix(sdpd.simulate(design, shape, 8, model="classic")))
        known = {
            "models.classic.kernels.spectrum.Spectrum.of": mock.Mock(
                return_value=Spectrum.of_eigenvalues(values, 1)
            )
        }
        for coefficients in COEFFICIENTS[-1:] if bench.tiny else COEFFICIENTS:
            truth = sdpd.simulate(design, shape, 256, model="classic", coefficients=coefficients)
            exact, (huge, warned) = fit(truth, known)[0], fit(truth, AS_IF_HUGE)
            yield {
                "W": design,
                "λ0": coefficients[0],
                "largest error, in standard errors": error(fit(truth, {})[0], exact),
                "as if huge": error(huge, exact),
                "which warns": warned,
            }
    yield on_a_cylinder(*(41, 40) if bench.tiny else (1000, 1000), 0.99)
