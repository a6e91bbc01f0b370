"""The careful gap-filling method, on one patch of locations.

A `Chain` of stochastic EM fits a space-time autoregression and imputes the gaps. It runs first with
some observed values hidden (the holes), and then with them put back. The result blends four
candidates: the chain's means under steady and under volatile error variances, the quick method, and
linear interpolation in time. Their weights minimise the error on the holes. `filling/careful.py`
calls `careful_guesses` for each patch.
"""

from collections.abc import Iterable, Sequence
from typing import NamedTuple

import numpy as np
from scipy.ndimage import gaussian_filter1d
from scipy.optimize import nnls

from sdpd_dask.filling.kernels.chain import MARGINS, Chain, ChainSetting
from sdpd_dask.filling.kernels.holes import EMPTY
from sdpd_dask.filling.kernels.quick import Imputation
from sdpd_dask.kernels.series import Seasons

#: Sweeps after the warm-up, with the holes hidden and then with them put back.
_TRIAL_SWEEPS, _FINAL_SWEEPS = 3, 6
#: On a patch of fewer values, every trial's chain does the final sweeps; else only the first.
_FEW_VALUES = 70_000
#: The cycle gets one harmonic for this many observed values. More would fit the starting values.
_VALUES_PER_HARMONIC, _MOST_HARMONICS = 30, 12


class Patch(NamedTuple):
    """Usable series (p, T), and what is known of them beforehand."""

    values: np.ndarray
    baselines: np.ndarray  #: Their cycles and trends.
    spread: np.ndarray  #: (p,) the standard deviation of their anomalies.
    seasons: Seasons
    hops: np.ndarray  #: (p, p) the distances between the locations, in links of W.


class HoleTrial(NamedTuple):
    """One set of holes (p, T), with what was computed while they were hidden."""

    holes: np.ndarray
    baselines: np.ndarray
    quick: Imputation


class _Candidates(NamedTuple):
    """The four imputations that are blended, in standardised units."""

    #: (4, p, T): the steady mean, the volatile one, the quick one, and straight lines in time.
    means: np.ndarray
    #: (p, T) the chain's variance, or at empty times the quick method's. It ignores the blend,
    #: which differs between patches and would show their edges in the intervals' widths.
    variance: np.ndarray
    empty: np.ndarray  #: (p, T) whether next to nothing is observed in the patch at that time.

    def at(self, where: np.ndarray) -> "_Candidates":
        return _Candidates(self.means[:, where], self.variance[where], self.empty[where])

    def blended(self, weights: np.ndarray, center: np.ndarray, scale: np.ndarray) -> Imputation:
        """`weights` (2, 4) are for ordinary times and for empty ones."""
        ordinary, empty = np.tensordot(weights.astype(np.float32), self.means, 1)
        mean = np.where(self.empty, empty, ordinary)
        return Imputation(center + scale * mean, scale**2 * self.variance, self.empty)


def careful_guesses(
    patch: Patch, quick: Imputation, trials: Iterable[HoleTrial]
) -> tuple[Imputation, list[tuple[np.ndarray, Imputation]]]:
    """Impute a patch's gaps, given the quick method's imputation as a candidate.

    Returns the imputation (p, T), and for each trial its holes with the flat imputation of them.
    """
    center, scale = patch.baselines.mean(axis=1, keepdims=True), _scales(patch)

    def standard(values: np.ndarray) -> np.ndarray:
        return ((values - center) / scale).astype(np.float32, order="C")

    def candidates(
        chain: Chain, sweeps: int, y: np.ndarray, baselines: np.ndarray, quick: Imputation
    ) -> _Candidates:
        """Run a chain for some sweeps, and average them.

        The means use an even number of sweeps, half steady and half volatile. The variances use the
        same number for holes as for gaps, so that the calibration carries over.
        """
        means, variance = np.zeros((4, *y.shape), np.float32), np.zeros(y.shape, np.float32)
        for left in range(sweeps, 0, -1):
            sweep = chain.sweep()
            if left <= sweeps // 2 * 2:
                means[int(sweep.volatile)] += sweep.mean / (sweeps // 2)
            if left <= _TRIAL_SWEEPS:
                variance += sweep.variance / _TRIAL_SWEEPS
        means[2] = standard(quick.mean)
        means[3] = (level := standard(baselines)) + _lines_in_time(y - level)
        empty = np.broadcast_to(np.isfinite(y).mean(axis=0) < EMPTY, y.shape)
        np.copyto(variance, quick.variance / scale**2, where=empty, casting="same_kind")
        return _Candidates(means, variance, empty)

    y, low, high = standard(patch.values), np.nanmin(patch.values), np.nanmax(patch.values)
    beyond = (high - low) / 10
    limits = np.array([standard(low - beyond).min(axis=1), standard(high + beyond).max(axis=1)])
    season = np.pad(patch.seasons.of_step, MARGINS, "edge")
    setting = ChainSetting(_calendar(patch), season, patch.hops, limits[..., None])
    tried = []
    final: list[_Candidates] = []
    for seed, (holes, baselines, first) in enumerate(trials):
        hidden = np.where(holes, np.nan, y)
        chain = Chain(hidden, standard(first.mean), setting, np.random.default_rng(seed))
        chain.warm_up()
        tried.append((holes, candidates(chain, _TRIAL_SWEEPS, hidden, baselines, first).at(holes)))
        if not final or y.size < _FEW_VALUES:
            chain.observe(y)
            final.append(candidates(chain, _FINAL_SWEEPS, y, patch.baselines, quick))
        del chain, hidden, baselines, first
    means, variances, empty = zip(*final, strict=True)
    whole = _Candidates(np.mean(means, axis=0), np.mean(variances, axis=0), empty[0])
    center, scale = (np.broadcast_to(one, y.shape) for one in (center, scale))
    weights = np.array([_blend(y, scale, tried, is_empty) for is_empty in (False, True)])
    attempts = [(holes, one.blended(weights, center[holes], scale[holes])) for holes, one in tried]
    return whole.blended(weights, center, scale), attempts


def _lines_in_time(y: np.ndarray) -> np.ndarray:
    times, rows = np.arange(y.shape[1]), zip(y, np.isfinite(y), strict=True)
    return np.array([np.interp(times, times[seen], row[seen]) for row, seen in rows])


def _scales(patch: Patch) -> np.ndarray:
    """What the series are divided by: their spread, and the season's if that differs greatly.

    Sunlight and sea ice vary only in part of their cycle. A season's spread is the whole patch's,
    so that dividing by it leaves the locations' relations as they were.
    """
    own = np.sqrt(patch.spread**2 + 0.05 * np.mean(patch.spread**2))[:, None]
    squares, (season, number, _) = ((patch.values - patch.baselines) / own) ** 2, patch.seasons[:3]
    totals = np.nansum(squares, axis=0), np.isfinite(squares).sum(axis=0)
    sums, counts = (np.bincount(season, total, number) for total in totals)
    if number > 24:  # With this many seasons, each has few values, so smooth across them.
        sums, counts = gaussian_filter1d([sums, counts], number / 48, mode="wrap")
    variance = (sums / sums.sum() * counts.sum() + 1) / (counts + 1) + 1e-3
    return own * np.sqrt(variance)[season] if variance.max() > 30 * variance.min() else own


def _calendar(patch: Patch) -> np.ndarray:
    """The deterministic regressors (q, N): a constant, any trend, and the strongest harmonics."""
    (of_step, number, detrend, _), (before, after) = patch.seasons, MARGINS
    season = np.r_[of_step[0] + np.arange(-before, 0), of_step, of_step[-1] + np.arange(after) + 1]
    cycles = patch.baselines[:, np.unique(of_step, return_index=True)[1]] / patch.spread[:, None]
    power = np.median(np.abs(np.fft.rfft(cycles)[:, 1:]), axis=0)
    observed = int(np.median(np.isfinite(patch.values).sum(axis=1)))
    count = min(_MOST_HARMONICS, 1 + observed // _VALUES_PER_HARMONIC)
    orders = 1 + np.sort(np.argsort(-power)[:count])
    angles = 2 * np.pi / number * np.outer(orders, season)
    waves = [*np.cos(angles), *np.sin(angles[2 * orders < number])]
    terms = np.array([np.ones(len(season)), *[np.linspace(-1, 1, len(season))] * detrend, *waves])
    return terms / np.sqrt(np.mean(terms**2, axis=1, keepdims=True))


def _blend(
    y: np.ndarray, scale: np.ndarray, tried: Sequence[tuple[np.ndarray, _Candidates]], empty: bool
) -> np.ndarray:
    """The candidates' weights that minimise the squared error on the holes, shrunk to a default.

    They are non-negative and sum to one. `empty` chooses the holes at empty times or the others.
    """
    usual, parts, times = np.array([0, 0, 0.5, 0.5] if empty else [0.5, 0.5, 0, 0]), [], 0
    for holes, candidates in tried:
        counted = candidates.empty == empty
        times += len(np.unique(np.nonzero(holes)[1][counted]))
        parts.append(((candidates.means - y[holes]) * scale[holes])[:, counted])
    errors = np.hstack(parts).astype(float)
    if errors.shape[1] < 30:
        return usual
    products, away = errors @ errors.T, np.eye(4) - usual[:, None]
    best = max(products.diagonal().min(), 1e-12 * products.trace(), 1e-300)
    # Holes at one time err alike, so the fewer times, the more the usual blend counts.
    loss = products / best + (0.02 + 100 / errors.shape[1] + 3 / times) * away.T @ away
    # Up to their sum, the shares s ≥ 0 that minimise s' L s + (Σ s − 1)² are those wanted.
    sizes, directions = np.linalg.eigh(loss)
    shares = nnls(np.r_[(directions * np.sqrt(sizes.clip(0))).T, np.ones((1, 4))], np.eye(5)[4])[0]
    return shares / shares.sum()
