"""The classic model's passes: quasi-maximum likelihood, after Yu, de Jong and Lee (2008).

One pass sums the cross products over all locations. `kernels.likelihood` then maximises and
corrects the bias in this process. A second pass sums the scores, for the standard errors.
"""

from collections.abc import Iterator
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.special import chdtrc

from sdpd_dask.base.errors import InputError, warn
from sdpd_dask.engine import Kept, Needs, Run, Summed, Tile
from sdpd_dask.engine.passes.baselines import Baselines
from sdpd_dask.engine.passes.lags import Covariates, lagged_batches
from sdpd_dask.kernels.series import BATCH_VALUES, Seasons, Series
from sdpd_dask.kernels.status import Estimates, Status
from sdpd_dask.models.classic.kernels.likelihood import (
    EDGE,
    LONG_RUN_EDGE,
    ClassicLikelihood,
    long_run,
)
from sdpd_dask.models.classic.kernels.robust import ResidualSums, UnequalVariances, add_scores
from sdpd_dask.models.classic.kernels.spectrum import Spectrum
from sdpd_dask.models.protocol.estimation_pass import estimation_pass
from sdpd_dask.models.protocol.estimator import Estimated, Estimator
from sdpd_dask.panel.panel import Panel
from sdpd_dask.results.variables import SDPD, Variable, attributes, labels

#: The exact information needs the regressors in one place: at most so many values.
_EXACT_VALUES = 1 << 24

VARIABLES = SDPD | {
    "location_status": SDPD["status"],
    "sigma2_se": Variable("standard error of sigma2", "({})^2"),
    "beta": Variable("coefficient of the covariate", None),
    "beta_se": Variable("standard error of beta", None),
    "effect": Variable("average effect of a unit change in the covariate", None),
    "effect_se": Variable("standard error of effect", None),
    "log_likelihood": Variable("maximum of the quasi log-likelihood"),
    "aic": Variable("Akaike's criterion, counting the lambdas, beta and sigma2"),
    "bic": Variable("Schwarz's criterion, counting the lambdas, beta and sigma2"),
    "r_squared": Variable("share of the variance explained, once the fixed effects are removed"),
    "largest_root": Variable("largest root of the fit; stable if under one"),
    "bias_corrected": Variable("1 if the bias correction was applied", None),
    "robust": Variable("1 if the standard errors allow unequal variances", None),
    "lambda0_bias": Variable("bias that unequal variances over locations leave in lambda0"),
    "coefficient_covariance": Variable("covariance of the estimates", None),
}
VARIABLES |= {
    f"{name}_uncorrected": VARIABLES[name]._replace(long_name=f"{name} before the bias correction")
    for name in ("lambda0", "lambda1", "lambda2", "beta", "sigma2", "largest_root")
}


class PanelProducts(NamedTuple):
    """Sums over the locations, for the columns (y, W y, and the regressors)."""

    cross: np.ndarray
    periods: np.ndarray  #: Each column's sum in each period.
    noise: np.ndarray  #: The sum of squares that each column could have from rounding alone.


@dataclass(frozen=True)
class QuasiLikelihood(Estimator[None]):
    exog: tuple[str, ...]
    twoways: bool
    bias_correction: bool
    robust: bool | None  #: None leaves it to the residuals.
    locations: int

    def needs(self, steps: int, seasons: int) -> Needs:
        work = 4 * (4 + len(self.exog)) * 8 * max(BATCH_VALUES, 32 * steps)
        needs = Needs.usual("products", "residuals", seasons=seasons, work=work)
        # A small panel keeps its regressors: as batches, beside y and W y, and then joined.
        regressors = steps * (2 + len(self.exog))
        is_small = self.locations * regressors < _EXACT_VALUES
        return needs.plus(bytes_per_location=3 * 8 * regressors * is_small)

    def _columns(self, tile: Tile, series: Series, covariates: Covariates) -> Iterator[np.ndarray]:
        """Batches of (y, Wy, Z) as (columns, locations, T − 1), less each location's effects."""
        seasons = _after_the_lag(tile.seasons)
        means_only = seasons.terms == 1
        for batch, y, u, _, x in lagged_batches(tile, series, covariates):
            terms = x[..., 1:].swapaxes(0, 1)
            columns = np.stack([y[:, 1:], u[:, 1:], y[:, :-1], u[:, :-1], *terms])
            columns[:, series.status[batch] != 0] = 0
            if means_only:
                columns -= columns.mean(axis=2, keepdims=True)
            else:
                for column in columns:
                    column[:] = Series.fit(column, seasons).own(np.arange(len(column)))
            yield columns

    def _products(
        self, tile: Tile, keep: bool
    ) -> tuple[Summed[PanelProducts], Kept[np.ndarray] | None]:
        """With `keep`, each location's regressors too."""
        width, variables, kept = 4 + len(self.exog), _read(tile), []
        cross, periods = np.zeros((width, width)), np.zeros((width, tile.steps - 1))
        for columns in self._columns(tile, *variables):
            cross += (flat := columns.reshape(width, -1)) @ flat.T
            periods += columns.sum(axis=1)
            kept += [columns[2:].transpose(1, 0, 2)] if keep else []
        sums = Summed(PanelProducts(cross, periods, self._noise(tile, *variables)))
        return sums, Kept(np.concatenate(kept)) if keep else None

    def _noise(self, tile: Tile, series: Series, covariates: Covariates) -> np.ndarray:
        noise = [0.0] * 4
        for term in tile.terms:
            size = np.nan_to_num(covariates.series[term.covariate].rounding)
            size = abs(tile.weights) @ size if term.spatial else size[: tile.size]
            noise.append(tile.steps * np.sum(size[series.status[: tile.size] == 0] ** 2))
        return np.array(noise)

    def _scores(
        self, tile: Tile, time_effects: np.ndarray, theta: np.ndarray, mean_diagonal: float
    ) -> tuple[Summed[ResidualSums], Kept[np.ndarray], Kept[Estimates]]:
        """The sums of the scores, each location's sum of squared residuals, and its status."""
        sums = ResidualSums(np.zeros_like(time_effects), np.zeros((len(time_effects),) * 2))
        squares = [
            add_scores(columns, time_effects, theta, mean_diagonal, sums)
            for columns in self._columns(tile, *_read(tile))
        ]
        status = Status.ESTIMATED | Status.ISLAND.where(tile.islands)
        statuses = {"location_status": status.astype(np.int16)}
        return Summed(sums), Kept(np.concatenate(squares)), Kept(statuses)

    def _likelihood(self, run: Run, usable: np.ndarray) -> tuple[ClassicLikelihood, np.ndarray]:
        """The likelihood, and the columns' means in each period."""
        weights = run.whole_weights()  # Its determinant is no sum over tiles.
        if not usable.all():
            weights = weights[usable][:, usable]
        size, periods = weights.shape[0], run.steps - 1
        if not weights.nnz:
            raise InputError("the classic model needs links, and W has none: check the weights")
        if self.twoways and not np.allclose(weights.sum(axis=1), 1):
            islands = np.count_nonzero(np.diff(weights.indptr) == 0)
            remedy = (
                f"mask the {islands:,} island(s), or use knn" if islands else "use normalize='l1'"
            )
            raise InputError(f"effects='twoways' needs rows of W that all sum to one: {remedy}")
        if periods - (seasons := _after_the_lag(run.seasons)).terms < 1:
            raise InputError(
                f"{periods + 1} times are too few to remove {seasons.terms} terms of the cycle and "
                "trend as well: use a longer span, or remove less"
            )
        spectrum, values = Spectrum.of(weights), len(usable) * periods * (2 + len(self.exog))
        keep = spectrum.known is None and values < _EXACT_VALUES
        summed, kept = run.map("products", self._products, keep)
        sums = summed.value
        if not (whole := np.isfinite(sums.cross.diagonal())).all():
            name = [*["the data"] * 4, *map(repr, self.exog)][int(whole.argmin())]
            raise InputError(
                f"the classic model needs a balanced panel, and there are gaps in {name}: "
                "choose a span or a region without them, or fill them with fill_gaps"
            )
        means, regressors = sums.periods / size, None
        if kept is not None:
            regressors = run.collect(kept)[usable].transpose(1, 0, 2)
            regressors = regressors - self.twoways * means[2:, None]
        cross = sums.cross - self.twoways * size * means @ means.T
        # What the effects leave of a column may be mere rounding, and must count as nothing.
        real = cross.diagonal() > sums.noise + 1e-11 * sums.cross.diagonal()
        cross *= np.outer(real, real)
        return ClassicLikelihood(cross, weights, spectrum, seasons, self.twoways, regressors), means

    def estimate(self, run: Run, baselines: Baselines, first: None) -> Estimated:
        usable = run.collect(baselines.usable)
        likelihood, means = self._likelihood(run, usable)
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
        inputs = self.twoways * means, theta, likelihood.mean_diagonal(theta[0])
        sums, squares, used = run.map("residuals", self._scores, *inputs)
        unequal = UnequalVariances(likelihood, theta, sums.value, run.collect(squares)[usable])
        robust = unequal.are_evident() if self.robust is None else self.robust
        covariance = (
            unequal.covariance() if robust else likelihood.covariance(theta, unequal.kurtosis)
        )

        errors, count = np.sqrt(covariance.diagonal()), size * means.shape[1]
        status = Status.ESTIMATED | (Status.NONSTATIONARY if root >= 1 else 0)
        numbers = {"sigma2": theta[-1], "sigma2_se": errors[-1], "sigma2_uncorrected": raw[-1]}
        for suffix, values in ("", theta), ("_se", errors), ("_uncorrected", raw):
            numbers |= {f"lambda{j}{suffix}": values[j] for j in range(3)}
            numbers |= {f"beta{suffix}": values[3:-1]} if self.exog else {}
        numbers |= {"log_likelihood": value, "largest_root": root, "n_obs": np.int64(count)}
        numbers |= _goodness(likelihood, theta, value)
        numbers |= {"largest_root_uncorrected": likelihood.largest_root(raw)}
        numbers |= {"bias_corrected": np.int8(theta is not raw), "status": np.int16(status)}
        numbers |= {
            "robust": np.int8(robust),
            "lambda0_bias": unequal.bias[0] if robust else np.nan,
        }
        units = run.panel.units
        variables = {
            name: xr.Variable(("exog",) * np.ndim(v), v, attributes(name, units, VARIABLES))
            for name, v in numbers.items()
        }
        variables |= _effects(run.panel, likelihood, theta, covariance) if self.exog else {}
        variables |= _labelled_covariance(covariance, self.exog)
        return Estimated(estimation_pass(run, baselines, Tile.own, used, reads=False), variables)


def _goodness(fit: ClassicLikelihood, theta: np.ndarray, value: float) -> dict[str, float]:
    """The fixed effects are concentrated out, and are not counted among the parameters."""
    contrast = np.r_[1, -theta[:-1]]
    return {
        "aic": 2 * len(theta) - 2 * value,
        "bic": np.log(fit.count) * len(theta) - 2 * value,
        "r_squared": 1 - contrast @ fit.cross @ contrast / fit.cross[0, 0],
    }


def _labelled_covariance(covariance: np.ndarray, exog: tuple[str, ...]) -> dict[str, xr.Variable]:
    names, dims = (
        ["lambda0", "lambda1", "lambda2", *exog, "sigma2"],
        ("coefficient", "other_coefficient"),
    )
    about = attributes("coefficient_covariance", None, VARIABLES)
    matrix = {"coefficient_covariance": xr.Variable(dims, covariance, about)}
    return matrix | labels(dims[0], names) | labels(dims[1], names)


def _effects(
    panel: Panel, fit: ClassicLikelihood, theta: np.ndarray, covariance: np.ndarray
) -> dict[str, xr.Variable]:
    place = {term[:2]: 3 + k for k, term in enumerate(panel.terms)}
    covariates = range(len(panel.covariates))
    terms = np.array([[place.get((k, lagged), -1) for lagged in (False, True)] for k in covariates])
    dims = ("covariate", "run", "channel")
    found = zip(("effect", "effect_se"), fit.effects(theta, covariance, terms), strict=True)
    variables = {name: xr.Variable(dims, v, attributes(name, None, VARIABLES)) for name, v in found}
    variables |= labels("run", ["short", "long"])
    return variables | labels("channel", ["direct", "indirect", "total"])


def _read(tile: Tile) -> tuple[Series, Covariates]:
    return tile.series(halo=True), Covariates(tile)


def _after_the_lag(seasons: Seasons) -> Seasons:
    return seasons._replace(of_step=seasons.of_step[1:])


def _warn_of_edges(
    fit: ClassicLikelihood, raw: np.ndarray, theta: np.ndarray, effects: bool
) -> None:
    root, spectrum = fit.largest_root(theta), fit.spectrum
    uses_long_run = root < 1 and (effects or theta is not raw)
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
    elif uses_long_run and spectrum.is_rough(long_run(theta), LONG_RUN_EDGE):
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
