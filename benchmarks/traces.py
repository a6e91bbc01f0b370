"""The classic model at p = 10,000, T = 256: probed traces against W's exact eigenvalues."""

from collections.abc import Iterator
from unittest import mock

import numpy as np
from scipy.sparse import csr_array

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row
from sdpd_dask.kernels.spectrum import Spectrum

NAMES = ("lambda0", "lambda1", "lambda2", "sigma2")


def eigenvalues(weights: csr_array) -> np.ndarray:
    """A symmetric neighbourhood with scaled rows is similar to a symmetric matrix."""
    if ((weights != 0) != (weights != 0).T).nnz:
        return np.linalg.eigvals(weights.toarray())
    return np.linalg.eigvalsh(weights.multiply(weights.T).sqrt().toarray())


def run(bench: Bench) -> Iterator[Row]:
    side = 12 if bench.tiny else 100
    for design, shape in ("rook", (side, side)), ("queen", (side, side)), ("W2", side**2):
        values = None
        for coefficients in (
            (0.3, 0.4, -0.1),
            (0.6, 0.3, -0.1),
            (0.85, 0.3, -0.2),
            (0.95, 0.3, -0.3),
        ):
            truth = sdpd.simulate(design, shape, 256, model="classic", coefficients=coefficients)
            values = eigenvalues(sdpd.weights_matrix(truth)) if values is None else values
            # Neither fit gathers the regressors, so that they differ in the traces alone.
            with mock.patch("sdpd_dask.models.classic._EXACT_VALUES", 0):
                with mock.patch.object(Spectrum, "of", Spectrum.probed):
                    probed = sdpd.fit(truth, truth, model="classic")
                with mock.patch.object(
                    Spectrum, "of", return_value=Spectrum.of_eigenvalues(values)
                ):
                    exact = sdpd.fit(truth, truth, model="classic")
            errors = [float(abs(probed[n] - exact[n]) / exact[f"{n}_se"]) for n in NAMES]
            yield {
                "W": design,
                "λ0": coefficients[0],
                "largest error, in standard errors": max(errors),
            }
