"""The classic SDPD model: one pass for the cross products, one for the residuals' kurtosis."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np
import xarray as xr
from scipy.sparse import csr_array
from scipy.special import chdtrc

from sdpd_dask.engine.planner import Needs
from sdpd_dask.engine.scratch import Record
from sdpd_dask.engine.tile import Tile
from sdpd_dask.engine.workspace import Workspace
from sdpd_dask.errors import InputError, warn
from sdpd_dask.kernels.classic import EDGE, LONG_RUN_EDGE, Likelihood, long_run
from sdpd_dask.kernels.series import BATCH_VALUES, Seasons, Series, batches
from sdpd_dask.kernels.spectrum import Spectrum
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.base import Model, Variables
from sdpd_dask.models.survey import (
    Survey,
    extremes_of,
    read_seasons,
    read_series,
    tile_needs,
    warn_of_codes,
)
from sdpd_dask.results.variables import attributes, on_grid

#: The exact information needs the regressors in one place: at most so many values.
_EXACT_VALUES = 1 << 24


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
        extremes = np.empty((len(covariates(self.exog)), 2))
        for k in range(len(extremes)):
            tile.send_values(values := tile.read(k + 1), k + 1)
            extremes[k] = extremes_of(values)
        return {"covariates": extremes}

    def _read(self, tile: Tile) -> tuple[list[Series], csr_array]:
        count = 1 + len(covariates(self.exog))
        return [read_series(tile, k, halo=True) for k in range(count)], tile.weights()

    def _columns(
        self, tile: Tile, variables: list[Series], weights: csr_array
    ) -> Iterator[np.ndarray]:
        """Batches of (y, Wy, Z) as (columns, locations, T − 1), less each location's effects."""
        series, *others = variables
        seasons = _after_the_lag(read_seasons(tile))
        means_only = seasons.terms == 1
        for batch in batches(tile.size, tile.steps):
            y, u = series.own(np.arange(batch.start, batch.stop)), series.lag(weights, batch)
            terms = (x[:, 1:] for x in term_series(self.exog, others, weights, batch))
            columns = np.stack([y[:, 1:], u[:, 1:], y[:, :-1], u[:, :-1], *terms])
            columns[:, series.status[batch] != 0] = 0
            if means_only:
                columns -= columns.mean(axis=2, keepdims=True)
            else:
                for column in columns:
                    column[:] = Series.fit(column, seasons).own(np.arange(len(column)))
            yield columns

    def _products(self, tile: Tile) -> Record:
        width, keep, kept = 4 + len(self.exog), tile.shared("classic")["keep"], []
        cross, periods = np.zeros((width, width)), np.zeros((width, tile.steps - 1))
        read = self._read(tile)
        for columns in self._columns(tile, *read):
            cross += (flat := columns.reshape(width, -1)) @ flat.T
            periods += columns.sum(axis=1)
            kept += [columns[2:].transpose(1, 0, 2)] if keep else []
        record = {"cross": cross, "periods": periods, "noise": self._noise(tile, *read)}
        return record | ({"z": np.concatenate(kept)} if keep else {})

    def _noise(self, tile: Tile, variables: list[Series], weights: csr_array) -> np.ndarray:
        """The sum of squares that each column could have from rounding alone."""
        of, noise = dict(zip(covariates(self.exog), variables[1:], strict=True)), [0.0] * 4
        for term in self.exog:
            size = np.nan_to_num(of[term.removeprefix("W*")].rounding)
            size = abs(weights) @ size if term.startswith("W*") else size[: tile.size]
            noise.append(tile.steps * np.sum(size[variables[0].status[: tile.size] == 0] ** 2))
        return np.array(noise)

    def _residuals(self, tile: Tile) -> Record:
        shared, total = tile.shared("residuals"), np.zeros(2)
        for columns in self._columns(tile, *self._read(tile)):
            errors = np.tensordot(shared["contrast"], columns, 1)
            squares = np.square(errors[errors.any(axis=1)] - shared["periods"]).ravel()
            total += squares.sum(), squares @ squares
        return {"moments": total}

    def _likelihood(
        self, space: Workspace, found: Survey, weights: csr_array
    ) -> tuple[Likelihood, np.ndarray]:
        """The likelihood, and the columns' means in each period."""
        if not found.usable.all():
            weights = weights[found.usable][:, found.usable]
        size, periods = weights.shape[0], space.panels[0].time.steps - 1
        if not weights.nnz:
            raise InputError("the classic model needs links, and W has none: check the weights")
        if self.twoways and not np.allclose(weights.sum(axis=1), 1):
            islands = np.count_nonzero(np.diff(weights.indptr) == 0)
            remedy = (
                f"mask the {islands:,} island(s), or use knn" if islands else "use normalize='l1'"
            )
            raise InputError(f"effects='twoways' needs rows of W that all sum to one: {remedy}")
        if periods - (seasons := _after_the_lag(found.seasons)).terms < 1:
            raise InputError(
                f"{periods + 1} times are too few to remove {seasons.terms} terms of the cycle and "
                "trend as well: use a longer span, or remove less"
            )
        spectrum, values = Spectrum.of(weights), len(found.status) * periods * (2 + len(self.exog))
        keep = spectrum.known is None and values < _EXACT_VALUES
        space.share("classic", {"keep": np.array(keep)})
        space.map("products", self._products)
        sums = space.total("products", "cross", "periods", "noise")
        if not (whole := np.isfinite(sums["cross"].diagonal())).all():
            name = [*["the data"] * 4, *map(repr, self.exog)][int(whole.argmin())]
            raise InputError(
                f"the classic model needs a balanced panel, and there are gaps in {name}: "
                "choose a span or a region without them, or fill them with fill_gaps"
            )
        means, regressors = sums["periods"] / size, None
        if keep:
            regressors = space.gather("products", "z")["z"][found.usable].transpose(1, 0, 2)
            regressors = regressors - self.twoways * means[2:, None]
        cross = sums["cross"] - self.twoways * size * means @ means.T
        # What the effects leave of a column may be mere rounding, and must count as nothing.
        real = cross.diagonal() > sums["noise"] + 1e-11 * sums["cross"].diagonal()
        cross *= np.outer(real, real)
        return Likelihood(cross, weights, spectrum, seasons, self.twoways, regressors), means

    def estimate(self, space: Workspace, found: Survey, weights: csr_array | None) -> Variables:
        assert weights is not None
        extremes = [record["covariates"] for record in space.records("survey", "covariates")]
        for k, name in enumerate(covariates(self.exog)):
            warn_of_codes([of_tile[k] for of_tile in extremes], f"the covariate {name!r} holds")
        likelihood, means = self._likelihood(space, found, weights)
        likelihood, raw = likelihood.maximum()
        theta, value = raw, likelihood.value(raw[0])
        if self.bias_correction and likelihood.largest_root(raw) < 1:
            theta = likelihood.corrected(raw)
            likelihood = likelihood.sharpened(theta)
        root, size = likelihood.largest_root(theta), likelihood.weights.shape[0]
        _warn_of_edges(likelihood, raw, theta, bool(self.exog))

        contrast = np.r_[1, -theta[:-1]] / np.sqrt(theta[-1])
        if not self.twoways:
            _warn_of_common_shocks(size * np.sum((contrast @ means) ** 2), likelihood.periods - 1)
        space.share("residuals", {"contrast": contrast, "periods": self.twoways * contrast @ means})
        space.map("residuals", self._residuals)
        count = size * means.shape[1]
        second, fourth = space.total("residuals", "moments")["moments"] / count
        covariance = likelihood.covariance(theta, fourth / second**2 - 3)

        errors = np.sqrt(covariance.diagonal())
        status = Status.ESTIMATED | (Status.NONSTATIONARY if root >= 1 else 0)
        numbers = {"sigma2": theta[-1], "sigma2_se": errors[-1], "sigma2_uncorrected": raw[-1]}
        for suffix, values in ("", theta), ("_se", errors), ("_uncorrected", raw):
            numbers |= {f"lambda{j}{suffix}": values[j] for j in range(3)}
            numbers |= {f"beta{suffix}": values[3:-1]} if self.exog else {}
        numbers |= {"log_likelihood": value, "largest_root": root, "n_obs": np.int64(count)}
        numbers |= {"largest_root_uncorrected": likelihood.largest_root(raw)}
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


def _after_the_lag(seasons: Seasons) -> Seasons:
    return seasons._replace(of_step=seasons.of_step[1:])


def _warn_of_edges(fit: Likelihood, raw: np.ndarray, theta: np.ndarray, effects: bool) -> None:
    root, spectrum = fit.largest_root(theta), fit.spectrum
    if root >= 1:
        state = "no bias correction and " * (theta is raw)
        warn(
            f"the fit is unstable{' once corrected for bias' * (theta is not raw)} (its largest "
            f"root is {root:.3f}), so it has {state}no long-run effects: detrend or difference "
            "the data"
        )
    elif effects and not fit.has_long_run(theta):
        warn(
            "λ0 + λ1 + λ2 is 1 or more, so a change common to all locations never settles, and "
            "there are no long-run effects: use the short-run ones"
        )
    if np.isclose(raw[0], spectrum.limits, rtol=1e-8, atol=0).any():
        warn(
            f"the likelihood is still rising at λ0 = {raw[0]:.4g}, the edge of the range searched, "
            "so this is no estimate: try another W, or normalize='l1' on a smaller region"
        )
    elif spectrum.is_rough(raw[0], EDGE):
        warn(
            f"λ0 = {raw[0]:.4g} is near the edge of its range, where log|I − λ0 W| is only "
            "roughly known for so large a W: its error may exceed its standard error. Use a region"
        )
    elif (
        root < 1
        and (effects or theta is not raw)
        and spectrum.is_rough(long_run(theta), LONG_RUN_EDGE)
    ):
        warn(
            "the fit is nearly unstable, where the bias correction and the long-run effects are "
            "only roughly known for so large a W: detrend the data, or use a region"
        )


def _warn_of_common_shocks(squares: float, freedom: int) -> None:
    """`squares` sums the residuals' period means, and is χ² if the errors are independent."""
    if squares > 2 * freedom and chdtrc(freedom, squares) < 1e-6:
        warn(
            f"the residuals move together {squares / freedom:,.1f} times as much as independent "
            "errors would, which biases λ0: use effects='twoways', or another model"
        )
