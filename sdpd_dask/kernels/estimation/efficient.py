"""The efficient estimator: each location's likelihood for λ0, and a prior learnt from all of them.

The likelihood is that of limited information, a function of the Anderson–Rubin statistic. It is
written in δ = (λ0 − centre) / scale, where `centre` is the least-squares slope of y's innovation
on u's. So δ measures how far u is correlated with the error, and is of order one on any data.
"""

from typing import NamedTuple

import numpy as np
from scipy.special import fdtrc

from sdpd_dask.kernels.compiled import compiled
from sdpd_dask.kernels.estimation.standard_errors import WEAK_F
from sdpd_dask.kernels.status import Status, estimated_where, fewest_pairs

# The columns of a profile. NOW, CROSS and BEFORE each begin a quadratic in δ: Σ z_t², Σ z_t z_{t−1}
# and Σ z_{t−1}², in units of UNIT. MODES begins the place and width of the likelihood's two modes.
CENTRE, SCALE, UNIT, PAIRS, RANK, LEAST = range(6)
NOW, CROSS, BEFORE, MODES, WIDTH = 6, 9, 12, 15, 19

#: The priors are Student's t, so that a location with strong evidence can stand apart.
_FREEDOM = 7.0
_PRIOR_NODES = np.sinh(np.linspace(-3.2, 3.2, 25))
_MODE_NODES = 1.6 * np.sinh(np.linspace(-2.2, 2.2, 15))
#: Errors are correlated across locations, so about the prior's centre all of them together are
#: trusted like this many independent ones.
_INDEPENDENT = 25
#: A location's mean information on that centre can reach this by chance alone.
_NOISE = 0.5
_ANGLES = 24
_TANGENTS = np.tan((np.arange(_ANGLES) + 0.5) * np.pi / _ANGLES)

Sums = tuple[float, float, float]


def profiles(y: np.ndarray, u: np.ndarray, h1: np.ndarray, h2: np.ndarray) -> np.ndarray:
    """All that the likelihood needs, as (n, WIDTH), with the lags of y, u, h1, h2 as instruments.

    SCALE is zero where λ0 is not identified, because u is zero or a multiple of y.
    """
    return paired_profiles(y, u, h1, h2, y, u)


@compiled
def paired_profiles(
    y: np.ndarray,
    u: np.ndarray,
    h1: np.ndarray,
    h2: np.ndarray,
    y_now: np.ndarray,
    u_now: np.ndarray,
) -> np.ndarray:
    """`profiles`, with the later time of each pair taken from series of its own."""
    out, sums, swept = np.zeros((len(y), WIDTH)), np.empty((6, 6)), np.empty((6, 6))
    scores = np.empty(_ANGLES)
    for i in range(len(y)):
        row = out[i]
        row[PAIRS] = _products(sums, y[i], u[i], h1[i], h2[i], y_now[i, 1:], u_now[i, 1:])
        swept[:] = sums
        for k in range(4):
            if swept[k, k] > 1e-11 * sums[k, k] and row[RANK] < row[PAIRS] - 4:
                row[RANK] += 1
                for a in range(k + 1, 6):
                    for b in range(a, 6):
                        swept[a, b] -= swept[k, a] / swept[k, k] * swept[k, b]
        centre = swept[4, 5] / swept[5, 5]
        unit = swept[4, 4] - centre * swept[4, 5]
        if row[RANK] >= 2 and swept[5, 5] > 1e-11 * sums[5, 5] and unit > 1e-13 * sums[4, 4]:
            row[CENTRE], row[SCALE], row[UNIT] = centre, np.sqrt(unit / swept[5, 5]), unit
        else:
            row[UNIT] = sums[4, 4]
        _quadratic(row, NOW, sums[4, 4], 2 * sums[4, 5], sums[5, 5])
        _quadratic(row, CROSS, sums[0, 4], sums[0, 5] + sums[1, 4], sums[1, 5])
        _quadratic(row, BEFORE, sums[0, 0], 2 * sums[0, 1], sums[1, 1])
        if row[SCALE] > 0:
            _modes(row, scores)
    return out


@compiled
def _products(
    out: np.ndarray,
    y: np.ndarray,
    u: np.ndarray,
    g: np.ndarray,
    h: np.ndarray,
    y_now: np.ndarray,
    u_now: np.ndarray,
) -> float:
    """The upper triangle of products of (y, u, g, h) at t−1 and (y, u) at t. Returns the pairs."""
    aa = ab = ac = ad = ae = af = bb = bc = bd = be = bf = 0.0
    cc = cd = ce = cf = dd = de = df = ee = ef = ff = pairs = 0.0
    for t in range(len(y_now)):
        a, b, c, d, e, f = y[t], u[t], g[t], h[t], y_now[t], u_now[t]
        usable = not np.isnan(a + b + e + f)
        a, b, c = (a if usable else 0.0), (b if usable else 0.0), (c if usable else 0.0)
        d, e, f = (d if usable else 0.0), (e if usable else 0.0), (f if usable else 0.0)
        pairs += 1.0 if usable else 0.0
        aa, ab, ac, ad = aa + a * a, ab + a * b, ac + a * c, ad + a * d
        ae, af, bb, bc = ae + a * e, af + a * f, bb + b * b, bc + b * c
        bd, be, bf, cc = bd + b * d, be + b * e, bf + b * f, cc + c * c
        cd, ce, cf, dd = cd + c * d, ce + c * e, cf + c * f, dd + d * d
        de, df, ee, ef, ff = de + d * e, df + d * f, ee + e * e, ef + e * f, ff + f * f
    found = (aa, ab, ac, ad, ae, af, bb, bc, bd, be, bf, cc, cd, ce, cf, dd, de, df, ee, ef, ff)
    k = 0
    for i in range(6):
        for j in range(i, 6):
            out[i, j] = found[k]
            k += 1
    return pairs


@compiled
def _quadratic(row: np.ndarray, first: int, yy: float, yu: float, uu: float) -> None:
    centre, scale = row[CENTRE], row[SCALE]
    row[first] = (yy - centre * (yu - centre * uu)) / row[UNIT]
    row[first + 1] = scale * (2 * centre * uu - yu) / row[UNIT]
    row[first + 2] = scale * scale * uu / row[UNIT]


@compiled
def _at(row: np.ndarray, first: int, delta: float) -> float:
    return row[first] + delta * (row[first + 1] + delta * row[first + 2])


@compiled
def _misfit(row: np.ndarray, delta: float) -> float:
    """The squared residuals of z's autoregression, over what all the instruments leave: ≥ 1."""
    left = _at(row, NOW, delta) - _at(row, CROSS, delta) ** 2 / _at(row, BEFORE, delta)
    return max(left / (1 + delta * delta), 1.0)


@compiled
def _modes(row: np.ndarray, scores: np.ndarray) -> None:
    """Find the two best minima on a circle of angles, which reaches every δ, and refine them."""
    for k in range(_ANGLES):
        scores[k] = _misfit(row, _TANGENTS[k])
    best = second = -1
    for k in range(_ANGLES):
        if scores[k] <= min(scores[k - 1], scores[(k + 1) % _ANGLES]):
            if best < 0 or scores[k] < scores[best]:
                best, second = k, best
            elif second < 0 or scores[k] < scores[second]:
                second = k
    row[LEAST] = scores[best]
    for slot, k in enumerate((best, second if second >= 0 else best)):
        delta, reach, curvature = _TANGENTS[k], np.tan(np.pi / _ANGLES), 0.0
        for _ in range(3):  # Parabolas through three angles, by the tangent's addition formula.
            low = _misfit(row, (delta - reach) / (1 + delta * reach))
            high = _misfit(row, (delta + reach) / (1 - delta * reach))
            curvature = max(low + high - 2 * _misfit(row, delta), 1e-14) / reach**2
            step = min(max((low - high) / (2 * reach * curvature), -reach), reach)
            delta, reach = (delta + step) / (1 - delta * step), reach / 3
        width = (1 + delta * delta) * min(np.sqrt(2 / (row[PAIRS] * curvature)), 0.5)
        row[MODES + 2 * slot], row[MODES + 2 * slot + 1] = delta, width
        row[LEAST] = min(row[LEAST], _misfit(row, delta))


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
        mass[k] *= (_misfit(row, nodes[k]) / row[LEAST]) ** power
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
def _summaries(rows: np.ndarray, prior: np.ndarray) -> np.ndarray:
    """Posterior λ0, λ1, their standard deviations, σ², and λ0's 95% interval: (7, n)."""
    out = np.full((7, len(rows)), np.nan)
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
                squares = _at(row, BEFORE, nodes[k])
                slope = _at(row, CROSS, nodes[k]) / squares
                noise = (_at(row, NOW, nodes[k]) / squares - slope**2) / (row[PAIRS] - 2)
                lambda1 += mass[k] * slope
                variance += mass[k] * (slope**2 + noise)
            variance -= lambda1**2
            out[0, i] = row[CENTRE] + row[SCALE] * delta
            out[2, i] = row[SCALE] * np.sqrt(after) * widening
            for j, share in ((5, 0.025), (6, 0.975)):
                out[j, i] = out[0, i] + row[SCALE] * widening * (
                    _quantile(nodes, mass, share) - delta
                )
        left = _at(row, NOW, delta) - lambda1 * 2 * _at(row, CROSS, delta)
        left += lambda1**2 * _at(row, BEFORE, delta)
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


def best_fit(rows: np.ndarray) -> np.ndarray:
    """(λ0, λ1, λ2) at the likelihood's higher mode, without any prior: (n, 3)."""
    powers = np.vander(rows[:, MODES], 3, increasing=True)
    cross, before = (np.vecdot(rows[:, k : k + 3], powers) for k in (CROSS, BEFORE))
    with np.errstate(invalid="ignore"):
        lambda0, lambda1 = rows[:, CENTRE] + rows[:, SCALE] * rows[:, MODES], cross / before
    return np.column_stack([lambda0, lambda1, -lambda0 * lambda1])


def overidentification(rows: np.ndarray, kept: float = 1.0) -> np.ndarray:
    """The p-value of the least Anderson–Rubin statistic: does any (λ0, λ1) fit all instruments?"""
    spare = np.where((rows[:, SCALE] > 0) & (rows[:, RANK] > 2), rows[:, RANK] - 2, np.nan)
    freedom = kept * rows[:, PAIRS] - rows[:, RANK]
    return fdtrc(spare, freedom, (rows[:, LEAST] - 1) * freedom / spare)


class Estimates(NamedTuple):
    lambda0: np.ndarray
    lambda1: np.ndarray
    lambda0_se: np.ndarray
    lambda1_se: np.ndarray
    sigma2: np.ndarray
    lambda0_lower: np.ndarray
    lambda0_upper: np.ndarray
    overid_p: np.ndarray
    n_obs: np.ndarray
    status: np.ndarray


def estimate(rows: np.ndarray, prior: np.ndarray, steps: int, island: np.ndarray) -> Estimates:
    numbers = np.vstack([_summaries(rows, prior), overidentification(rows)])
    pairs, rank, known = rows[:, PAIRS], rows[:, RANK], rows[:, SCALE] > 0
    with np.errstate(all="ignore"):
        far = rows[:, NOW + 2] - rows[:, CROSS + 2] ** 2 / rows[:, BEFORE + 2]
        strength = (far - 1) * (pairs - rank) / (rank - 1)
    enough = (pairs >= fewest_pairs(steps)) & np.isfinite(lambda1 := numbers[1])
    numbers[:, ~enough] = np.nan
    status = (
        estimated_where(enough, pairs < steps - 1, island)
        | Status.WEAK.where(enough & ~island & ~(known & (strength >= WEAK_F)))
        | Status.NONSTATIONARY.where(np.abs(lambda1) >= 1)
    )
    return Estimates._make([*numbers, pairs.astype(np.int32), status])
