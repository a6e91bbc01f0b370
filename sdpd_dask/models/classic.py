"""The classic SDPD model: one pass for the cross products, one for the residuals' kurtosis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError, warn
from sdpd_dask.kernels.classic import Likelihood
from sdpd_dask.kernels.series import BATCH_VALUES, Series, batches
from sdpd_dask.kernels.spectrum import Spectrum
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import Model, Variables
from sdpd_dask.models.survey import Survey, read_series, tile_needs
from sdpd_dask.results.variables import attributes, on_grid

#: The exact information needs the regressors in one place: at most so many values.
_EXACT_VALUES = 1 << 24
#: Nearer than this to the edge of λ0's range, probing W's powers is too coarse.
_EDGE = 0.9
_FACTORISED_LIMIT = 300_000


def covariates(exog: tuple[str, ...]) -> list[str]:
    """The variables behind the terms, each once."""
    return list(dict.fromkeys(term.removeprefix("W*") for term in exog))


def term_series(
    exog: tuple[str, ...], series: list[Series], weights: csr_array, batch: slice
) -> Iterator[np.ndarray]:
    """Each term's anomalies for a batch, from the series of the `covariates`."""
    of = dict(zip(covariates(exog), series, strict=True))
    for term in exog:
        if term.startswith("W*"):
            yield of[term[2:]].lag(weights, batch)
        else:
            yield of[term].own(np.arange(batch.start, batch.stop))


@dataclass(frozen=True)
class Classic(Model):
    exog: tuple[str, ...]
    twoways: bool
    bias_correction: bool

    def needs(self, steps: int, seasons: int) -> Needs:
        work = 4 * (4 + len(self.exog)) * 8 * max(BATCH_VALUES, 32 * steps)
        return tile_needs(("survey", "products", "residuals"), seasons, work)

    def summarise(self, tile: Tile, series: Series) -> Record:
        for k in range(len(covariates(self.exog))):
            tile.send_values(tile.read(k + 1), k + 1)
        return {}

    def _columns(self, tile: Tile) -> Iterator[np.ndarray]:
        """Batches of (y, Wy, Z) as (columns, locations, T − 1), about each location's means."""
        count, weights = 1 + len(covariates(self.exog)), tile.weights()
        series, *others = (read_series(tile, k, halo=True) for k in range(count))
        for batch in batches(tile.size, tile.steps):
            y, u = series.own(np.arange(batch.start, batch.stop)), series.lag(weights, batch)
            terms = (x[:, 1:] for x in term_series(self.exog, others, weights, batch))
            columns = np.stack([y[:, 1:], u[:, 1:], y[:, :-1], u[:, :-1], *terms])
            columns[:, series.status[batch] != 0] = 0
            columns -= columns.mean(axis=2, keepdims=True)
            yield columns

    def _products(self, tile: Tile) -> Record:
        width, keep, kept = 4 + len(self.exog), tile.shared("classic")["keep"], []
        cross, periods = np.zeros((width, width)), np.zeros((width, tile.steps - 1))
        for columns in self._columns(tile):
            cross += (flat := columns.reshape(width, -1)) @ flat.T
            periods += columns.sum(axis=1)
            kept += [columns[2:].transpose(1, 0, 2)] if keep else []
        return {"cross": cross, "periods": periods} | ({"z": np.concatenate(kept)} if keep else {})

    def _residuals(self, tile: Tile) -> Record:
        shared, total = tile.shared("residuals"), np.zeros(2)
        for columns in self._columns(tile):
            errors = np.tensordot(shared["contrast"], columns, 1)
            squares = np.square(errors[errors.any(axis=1)] - shared["periods"]).ravel()
            total += squares.sum(), squares @ squares
        return {"moments": total}

    def _likelihood(
        self, space: Workspace, found: Survey, weights: csr_array
    ) -> tuple[Likelihood, np.ndarray]:
        """The likelihood, and the columns' means in each period if those are removed."""
        if not found.usable.all():
            weights = weights[found.usable][:, found.usable]
        size, periods = weights.shape[0], space.panels[0].time.steps - 1
        if not weights.nnz or (self.twoways and not np.allclose(weights.sum(axis=1), 1)):
            raise InputError(
                "the classic model needs links, and with effects='twoways' rows of W that all sum "
                "to one: use normalize='l1', and weights that leave no island"
            )
        spectrum = Spectrum.of(weights)
        keep = spectrum.exact and len(found.status) * periods * (2 + len(self.exog)) < _EXACT_VALUES
        space.share("classic", {"keep": np.array(keep)})
        space.map("products", self._products)
        sums = space.total("products", "cross", "periods")
        if not np.isfinite(sums["cross"]).all():
            raise InputError(
                "the classic model needs a balanced panel, and the data or a covariate have gaps: "
                "choose a span or a region without them, or fill them with fill_gaps"
            )
        means, regressors = sums["periods"] / size * self.twoways, None
        if keep:
            regressors = space.gather("products", "z")["z"][found.usable].transpose(1, 0, 2)
            regressors = regressors - means[2:, None]
        spectrum = spectrum.without_unit_root() if self.twoways else spectrum
        cross = sums["cross"] - size * means @ means.T
        return Likelihood(cross, weights, spectrum, periods, self.twoways, regressors), means

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        assert weights is not None
        likelihood, means = self._likelihood(space, found, weights)
        lambda0, value = _maximum(likelihood)
        theta = raw = likelihood.parameters(lambda0)
        root = likelihood.largest_root(raw)
        if root >= 1:
            warn(
                f"the fit is unstable (its largest root is {root:.3f}), so it has no bias "
                "correction and no long-run effects: detrend or difference the data"
            )
        elif self.bias_correction:
            theta = likelihood.corrected(raw)

        contrast = np.r_[1, -theta[:-1]] / np.sqrt(theta[-1])
        space.share("residuals", {"contrast": contrast, "periods": contrast @ means})
        space.map("residuals", self._residuals)
        count = likelihood.weights.shape[0] * likelihood.periods
        second, fourth = space.total("residuals", "moments")["moments"] / count
        covariance = likelihood.covariance(theta, fourth / second**2 - 3)

        errors = np.sqrt(covariance.diagonal())
        status = Status.ESTIMATED | (Status.NONSTATIONARY if root >= 1 else 0)
        numbers = {"sigma2": theta[-1], "sigma2_se": errors[-1], "sigma2_uncorrected": raw[-1]}
        for suffix, values in ("", theta), ("_se", errors), ("_uncorrected", raw):
            numbers |= {f"lambda{j}{suffix}": values[j] for j in range(3)}
            numbers |= {f"beta{suffix}": values[3:-1]} if self.exog else {}
        numbers |= {"log_likelihood": value, "largest_root": root, "n_obs": np.int64(count)}
        numbers |= {"bias_corrected": np.int8(theta is not raw), "status": np.int16(status)}
        units = space.panels[0].attrs.get("units")
        variables = {
            name: xr.Variable(("exog",) * np.ndim(v), v, attributes(name, units))
            for name, v in numbers.items()
        }
        used = Status.ESTIMATED | Status.ISLAND.where(np.diff(weights.indptr) == 0)
        where = {"location_status": np.where(found.usable, used, found.status).astype(np.int16)}
        variables |= on_grid(where, space.panels[0].space)
        return variables | (self._effects(likelihood, theta, covariance) if self.exog else {})

    def _effects(self, fit: Likelihood, theta: np.ndarray, covariance: np.ndarray) -> Variables:
        names, place = covariates(self.exog), {term: 3 + k for k, term in enumerate(self.exog)}
        terms = np.array([[place.get(name, -1), place.get(f"W*{name}", -1)] for name in names])
        labels = {
            "covariate": names,
            "run": ["short", "long"],
            "channel": ["direct", "indirect", "total"],
        }
        found = zip(("effect", "effect_se"), fit.effects(theta, covariance, terms), strict=True)
        variables = {name: xr.Variable(tuple(labels), v, attributes(name)) for name, v in found}
        labels["exog"] = list(self.exog)
        return variables | {dim: xr.Variable(dim, np.array(v, object)) for dim, v in labels.items()}


def _maximum(likelihood: Likelihood) -> tuple[float, float]:
    """λ0 and the log-likelihood there."""
    lambda0, spectrum = likelihood.maximise(), likelihood.spectrum
    known = spectrum.exact or (spectrum.isolated and lambda0 > 0)
    if not known and abs(lambda0) > _EDGE * spectrum.limits[1]:
        small = likelihood.locations <= _FACTORISED_LIMIT
        if small and likelihood.pencil(lambda0).solver.can_factorise:
            lambda0 = likelihood.maximise_by_factorising(lambda0)
            return lambda0, likelihood.value(lambda0, factorise=True)
        warn(
            f"λ0 = {lambda0:.4f} is near the edge of its range, where log|I − λ0 W| is only "
            "roughly known for so large a W: its error may exceed its standard error. Use a region"
        )
    return lambda0, likelihood.value(lambda0)
