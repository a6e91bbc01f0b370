"""The efficient estimator's empirical Bayes step: priors learnt from all locations, and posteriors.

Each location brings its likelihood for λ0, as a row of `kernels.profiles`. There are two priors,
one on λ0 and one on δ, which measures how far u is correlated with the error. δ is alike at most
locations, so its prior tells the likelihood's true mode from its spurious one. The estimator is
this package's own: see "The efficient estimator" in docs/method.md.

A `prior` array holds the centre and spread of λ0, those of δ, and the variance of δ's centre.
"""

import numpy as np

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.least_squares import WEAK_F
from sdpd_dask.kernels.profiles import (
    BEFORE,
    CENTRE,
    CROSS,
    LEAST,
    MODES,
    NOW,
    PAIRS,
    RANK,
    SCALE,
    UNIT,
    at,
    misfit,
    overidentification,
)
from sdpd_dask.kernels.status import Estimates, Status, fewest_pairs, with_status

#: The priors are Student's t, so that a location with strong evidence can stand apart.
_FREEDOM = 7.0
#: The posterior is integrated over these multiples of the prior's spread, and of each mode's width.
_PRIOR_NODES = np.sinh(np.linspace(-3.2, 3.2, 25))
_MODE_NODES = 1.6 * np.sinh(np.linspace(-2.2, 2.2, 15))
#: Errors are correlated across locations, so about the prior's centre all of them together are
#: trusted like this many independent ones.
_INDEPENDENT = 25
#: The locations' mean Fisher information on that centre can reach this by chance alone.
_NOISE = 0.5
#: The rows that `_summaries` gives before the p-value.
_SUMMARIES = (
    "lambda0", "lambda1", "lambda0_se", "lambda1_se", "sigma2", "lambda0_lower", "lambda0_upper"
)  # fmt: skip

Sums = tuple[float, float, float]


@compiled
def _posterior(
    row: np.ndarray, prior: np.ndarray, nodes: np.ndarray, mass: np.ndarray
) -> tuple[float, float, float]:
    """Fill in sorted values of δ, around the prior and both modes, and their probabilities.

    Returns δ's posterior mean and variance, and its prior variance.
    """
    own, own_spread = (prior[0] - row[CENTRE]) / row[SCALE], prior[1] / row[SCALE]
    share = own_spread**2 / (own_spread**2 + prior[3] ** 2)
    centre, spread = own + share * (prior[2] - own), prior[3] * np.sqrt(share)
    count = len(_PRIOR_NODES)
    for k in range(count):
        nodes[k] = centre + spread * _PRIOR_NODES[k]
    for mode in (MODES, MODES + 2):
        old = count - 1
        for new in range(len(_MODE_NODES) - 1, -1, -1):
            node = row[mode] + row[mode + 1] * _MODE_NODES[new]
            while old >= 0 and nodes[old] > node:
                nodes[old + new + 1] = nodes[old]
                old -= 1
            nodes[old + new + 1] = node
        count += len(_MODE_NODES)
    power = (row[RANK] - row[PAIRS]) / 2
    before, after = (0.0, 0.0, 0.0), (0.0, 0.0, 0.0)
    for k in range(count):
        tails = _FREEDOM + ((nodes[k] - own) / own_spread) ** 2
        tails *= _FREEDOM + ((nodes[k] - prior[2]) / prior[3]) ** 2
        mass[k] = (nodes[min(k + 1, count - 1)] - nodes[max(k - 1, 0)]) / tails**4
        before = _added(before, mass[k], nodes[k] - centre)
        mass[k] *= (misfit(row, nodes[k]) / row[LEAST]) ** power
        after = _added(after, mass[k], nodes[k] - centre)
    for k in range(count):
        mass[k] /= after[0]
    return centre + after[1] / after[0], _variance(after), _variance(before)


@compiled
def _added(sums: Sums, weight: float, value: float) -> Sums:
    return sums[0] + weight, sums[1] + weight * value, sums[2] + weight * value * value


@compiled
def _variance(sums: Sums) -> float:
    return max(sums[2] / sums[0] - (sums[1] / sums[0]) ** 2, 0.0)


@compiled
def _quantile(nodes: np.ndarray, mass: np.ndarray, share: float) -> float:
    k, below = 0, 0.0
    while k < len(nodes) - 1 and below + mass[k] < share:
        below += mass[k]
        k += 1
    low, high = nodes[max(k - 1, 0)], nodes[min(k + 1, len(nodes) - 1)]
    return (low + nodes[k] + (high - low) * (share - below) / mass[k]) / 2


@compiled
def _smaller_tail(nodes: np.ndarray, mass: np.ndarray, value: float) -> float:
    """The probability on the less likely side of `value`, with mass spread as in `_quantile`."""
    below = above = 0.0
    for k in range(len(nodes)):
        low = (nodes[max(k - 1, 0)] + nodes[k]) / 2
        high = (nodes[k] + nodes[min(k + 1, len(nodes) - 1)]) / 2
        share = (value - low) / (high - low) if low < value < high else 1.0 * (value >= high)
        below += share * mass[k]
        above += (1 - share) * mass[k]
    return min(below, above)


@compiled
def _summaries(rows: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Posterior λ0, λ1, their standard deviations, σ², λ0's 95% interval and its p: (8, n)."""
    out = np.full((8, len(rows)), np.nan)
    nodes, mass = np.empty((2, len(_PRIOR_NODES) + 2 * len(_MODE_NODES)))
    for i, row in enumerate(rows):
        delta, lambda1 = 0.0, row[CROSS] / row[BEFORE]
        variance = (row[NOW] / row[BEFORE] - lambda1**2) / row[PAIRS]
        if row[SCALE] > 0:
            delta, after, before = _posterior(row, prior, nodes, mass)
            # A shift of the prior would move the posterior mean by after / before times as much.
            widening = np.sqrt(1 + prior[4] * after / before**2)
            lambda1 = variance = 0.0
            for k in range(len(nodes)):
                squares = at(row, BEFORE, nodes[k])
                slope = at(row, CROSS, nodes[k]) / squares
                noise = (at(row, NOW, nodes[k]) / squares - slope**2) / (row[PAIRS] - 2)
                lambda1 += mass[k] * slope
                variance += mass[k] * (slope**2 + noise)
            variance -= lambda1**2
            out[0, i] = row[CENTRE] + row[SCALE] * delta
            out[2, i] = row[SCALE] * np.sqrt(after) * widening
            for j, share in ((5, 0.025), (6, 0.975)):
                offset = _quantile(nodes, mass, share) - delta
                out[j, i] = out[0, i] + row[SCALE] * widening * offset
            zero = delta - out[0, i] / (row[SCALE] * widening)
            out[7, i] = 2 * _smaller_tail(nodes, mass, zero)
        left = at(row, NOW, delta) - lambda1 * 2 * at(row, CROSS, delta)
        left += lambda1**2 * at(row, BEFORE, delta)
        out[1, i], out[3, i], out[4, i] = lambda1, np.sqrt(variance), left * row[UNIT] / row[PAIRS]
    return out


@compiled
def _expectations(rows: np.ndarray, prior: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """For λ0 and for δ, the sums of E w, E w d and E w d²; and each row's information on a shift.

    d is the distance from the prior's centre in units of its spread, and w is the t's weight.
    """
    out, information = np.zeros((3, 2)), np.empty(len(rows))
    nodes, mass = np.empty((2, len(_PRIOR_NODES) + 2 * len(_MODE_NODES)))
    for i, row in enumerate(rows):
        _, after, before = _posterior(row, prior, nodes, mass)
        information[i] = (1 - after / before) / before
        for k in range(len(nodes)):
            for j, value in enumerate((row[CENTRE] + row[SCALE] * nodes[k], nodes[k])):
                distance = (value - prior[2 * j]) / prior[2 * j + 1]
                weight = mass[k] * (_FREEDOM + 1) / (_FREEDOM + distance**2)
                out[0, j] += weight
                out[1, j] += weight * distance
                out[2, j] += weight * distance**2
    return out, information


def informative(rows: np.ndarray, steps: int) -> np.ndarray:
    """Which profiles say anything about λ0, and so about the priors."""
    return (rows[:, SCALE] > 0) & (rows[:, PAIRS] >= fewest_pairs(steps))


def learn_prior(rows: np.ndarray, rounds: int = 20) -> np.ndarray:
    """The centre and spread of λ0, then of δ, by EM on `informative` profiles.

    A fifth number is the variance of a shift of δ at all locations at once, which the panel pins
    down only as far as λ0 is identified. It widens the intervals.
    """
    if not len(rows):
        return np.array([0.0, 1.0, 0.0, 1.0, 1.0])
    low, middle, high = np.percentile(rows[:, CENTRE], [16, 50, 84])
    start = np.array([middle, np.hypot((high - low) / 2, np.median(rows[:, SCALE])), 0.0, 1.0])
    prior = start.copy()
    for _ in range(rounds):
        (weight, first, second), information = _expectations(rows, prior)
        shift, spread = first / weight, prior[1::2].copy()
        squares = (second - shift * first) * spread**2 + start[1::2] ** 2
        prior[::2] += shift * spread
        prior[1::2] = np.sqrt(squares / (len(rows) + 1))
    beyond_noise = max(information.mean() - _NOISE, 0)
    return np.r_[prior, 1 / (1 + min(len(rows), _INDEPENDENT) * beyond_noise)]


@np.errstate(all="ignore")
def estimate(rows: np.ndarray, prior: np.ndarray, steps: int, island: np.ndarray) -> Estimates:
    """The posterior means, standard deviations and 95% interval, from each location's profile."""
    *summaries, p = _summaries(rows, prior)
    numbers = dict(zip(_SUMMARIES, summaries, strict=True))
    numbers["overid_p"] = overidentification(rows)
    pairs, rank = rows[:, PAIRS], rows[:, RANK]
    # As δ grows, the Anderson–Rubin statistic tends to the first-stage F.
    far = rows[:, NOW + 2] - rows[:, CROSS + 2] ** 2 / rows[:, BEFORE + 2]
    is_strong = (rows[:, SCALE] > 0) & ((far - 1) * (pairs - rank) / (rank - 1) >= WEAK_F)
    return with_status(
        numbers,
        {"lambda0_p": p},
        pairs=pairs,
        enough=(pairs >= fewest_pairs(steps)) & np.isfinite(numbers["lambda1"]),
        has_gaps=pairs < steps - 1,
        island=island,
        flags=Status.WEAK.where(~is_strong)
        | Status.NONSTATIONARY.where(np.abs(numbers["lambda1"]) >= 1),
    )
