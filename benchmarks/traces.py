"""The classic model at p = 10,000, T = 256: probed traces against W's exact eigenvalues."""

import warnings
from collections.abc import Iterator
from contextlib import ExitStack
from typing import Any
from unittest import mock

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from sdpd_dask.kernels.spectrum import Spectrum

NAMES = ("lambda0", "lambda1", "lambda2", "sigma2")
COEFFICIENTS = ((0.3, 0.4, -0.1), (0.6, 0.3, -0.1), (0.85, 0.3, -0.2), (0.95, 0.3, -0.3))
#: What a million locations get: the fewest rounds of probes, and no factorising.
AS_IF_HUGE = {"kernels.probing._LINKS_PROBED": 0, "kernels.spectrum.FACTORISED_LIMIT": 0}


def eigenvalues(weights: csr_array) -> np.ndarray:
    """A symmetric neighbourhood with scaled rows is similar to a symmetric matrix."""
    if ((weights != 0) != (weights != 0).T).nnz:
        return np.linalg.eigvals(weights.toarray())
    return np.linalg.eigvalsh(weights.multiply(weights.T).sqrt().toarray())


def fit(truth: xr.Dataset, settings: dict[str, Any]) -> tuple[xr.Dataset, bool]:
    """The fit, and whether it warned. None gathers the regressors, so only the traces differ."""
    settings = settings | {"models.classic._EXACT_VALUES": 0, "kernels.spectrum.EXACT_LIMIT": 0}
    with ExitStack() as stack, warnings.catch_warnings(record=True, action="always") as caught:
        for name, value in settings.items():
            stack.enter_context(mock.patch(f"sdpd_dask.{name}", value))
        return sdpd.fit(truth, truth, model="classic"), bool(caught)


def error(found: xr.Dataset, exact: xr.Dataset) -> float:
    return max(float(abs(found[name] - exact[name]) / exact[f"{name}_se"]) for name in NAMES)


def run(bench: Bench) -> Iterator[Row]:
    side = 12 if bench.tiny else 100
    for design, shape in ("rook", (side, side)), ("queen", (side, side)), ("W2", side**2):
        values = eigenvalues(sdpd.weights_matrix(sdpd.simulate(design, shape, 8, model="classic")))
        known = {
            "kernels.spectrum.Spectrum.of": mock.Mock(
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
