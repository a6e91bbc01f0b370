"""A tile's steps in fitting the stable form, which ride along in the passes of the maps.

`kernels.stable_form` says what that form is.
"""

from collections.abc import Iterator

import numpy as np

from sdpd_dask.engine import Tile
from sdpd_dask.engine.passes.lags import Covariates
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.kernels.status import Estimates
from sdpd_dask.models.protocol.designs import collected
from sdpd_dask.models.transport.equation import stacked
from sdpd_dask.models.transport.kernels import stable_form
from sdpd_dask.weights.sides import Sides


class StableForm:
    def __init__(self, tile: Tile, sides: Sides) -> None:
        self.tile, self.sides = tile, sides
        self.series: Series = tile.series(halo=True)
        self.covariates = Covariates(tile)

    def _stacks(self) -> Iterator[tuple[np.ndarray, np.ndarray]]:
        """The usable rows a batch at a time, or any one if none is usable, with their series."""
        usable, differences = (
            np.flatnonzero(self.series.status[: self.tile.size] == 0),
            self.sides.differences(),
        )
        usable = usable if len(usable) else np.zeros(1, int)
        for rows in (usable[batch] for batch in batches(len(usable), self.tile.steps)):
            terms = self.covariates.terms(rows)
            yield rows, stacked(self.series, differences, self.sides.count, rows, terms)

    def products(self) -> tuple[np.ndarray, np.ndarray]:
        """Each location's `autoregression`, and its `packed_products`."""
        own_fit, parts = np.zeros((self.tile.size, 3)), []
        for rows, stack in self._stacks():
            own_fit[rows] = found = stable_form.autoregression(stack[0])
            parts.append((rows, stable_form.packed_products(stack, self.sides.count, found[:, 1])))
        return own_fit, collected(self.tile.size, parts)

    def estimates(self, own_fit: np.ndarray, pooled: np.ndarray, beta: np.ndarray) -> Estimates:
        """From those two, of which the products have been pooled, and the maps' β."""
        count, sigma2 = self.sides.count, np.zeros(self.tile.size)
        fit = stable_form.stable_fit(pooled, count, own_fit[:, 0], self.tile.steps)
        for rows, stack in self._stacks():
            errors = stable_form.residuals(stack, count, fit[rows], beta[rows])
            sigma2[rows] = stable_form.variance(errors, own_fit[rows])
        weights = {"stable_own": fit[:, 0], "stable_side": fit[:, 1:-1]}
        return weights | {"error_memory": fit[:, -1], "sigma2": sigma2}
