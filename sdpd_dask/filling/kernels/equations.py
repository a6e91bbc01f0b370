"""Solving for the gaps under the careful method's space-time autoregression, A y = μ + e.

Each location is regressed on its own past and on parents that precede it in an order, so A is
triangular. With weights w = 1 / Var e, the gaps' precision given the observed values is their part
of A' D(w) A. `chain` needs solves with that matrix for the gaps' mean and for draws. They use
conjugate gradients, preconditioned by an incomplete factorisation along the order.

Arrays are float32 (p, N), with a row for each location. Their first and last `GUARD` columns are
zero and have no equations, so that a lag or a lead never leaves its row.
"""

from typing import Any, NamedTuple

import numpy as np

from sdpd_dask.kernels.compiled import compiled

#: How many lags of itself a series is regressed on. `_down_the_order` is written out for three.
OWN_LAGS = GUARD = 3


class Terms(NamedTuple):
    """A sparse operator: each row of its result is a weighted sum of time-shifted input rows.

    Each row's terms are padded with zeros to a multiple of four, which `_sum_terms` adds at once.
    """

    starts: np.ndarray  #: (p + 1,)
    offsets: np.ndarray  #: Where each shifted row starts in the flattened array.
    factors: np.ndarray


class Equations:
    """y_it = Σ_k coefficients[i, k] y[parents[i, k], t − lags[k]] + μ_it + e_it.

    The first `OWN_LAGS` terms are the series' own past. All other parents come before their child
    in `order`, and one of −1 is absent.
    """

    def __init__(
        self,
        order: np.ndarray,
        parents: np.ndarray,
        lags: np.ndarray,
        coefficients: np.ndarray,
        columns: int,
    ) -> None:
        self._order, self._own = order, coefficients[:, :OWN_LAGS].astype(np.float32, order="C")
        child, k = np.nonzero(parents >= 0)
        parent, lag, b = parents[child, k], lags[k], coefficients[child, k]
        size, current, shifted = len(order), lag == 0, (lag != 0) & (k >= OWN_LAGS)
        down, up = parent * columns + GUARD - lag, child * columns + GUARD + lag

        def terms(rows: np.ndarray, offsets: np.ndarray, factors: np.ndarray, chosen: Any) -> Terms:
            return Terms(*_grouped(size, rows[chosen], offsets[chosen], factors[chosen]))

        self._parents, self._children = terms(child, down, b, ...), terms(parent, up, b, ...)
        self._current = terms(child, down, b, current)
        self._shifted = terms(child, down, b, shifted)
        # These read from two arrays, one after the other: see `_up_the_order`.
        self._either_child = terms(parent, up + shifted * size * columns, b, current | shifted)
        self._stiffening = terms(parent, up, b * b, current)

    def residuals(self, y: np.ndarray) -> np.ndarray:
        """A y."""
        return _less_terms(y, self._parents)

    def transposed(self, e: np.ndarray) -> np.ndarray:
        """A' e."""
        return _less_terms(e, self._children)

    def diagonal(self, weights: np.ndarray) -> np.ndarray:
        """The diagonal of A' D(w) A: each value's precision if all the others were known."""
        return _less_terms(weights, self._children._replace(factors=-(self._children.factors**2)))

    def gains(self, weights: np.ndarray, gaps: np.ndarray) -> np.ndarray:
        """The preconditioner for `solve`. `gaps` is one at a gap and zero elsewhere."""
        return _gains(weights, gaps, self._order, self._own, self._stiffening)

    def solve(
        self, rhs: np.ndarray, weights: np.ndarray, gains: np.ndarray, steps: int
    ) -> np.ndarray:
        """x, zero off the gaps, with A' D(w) A x = rhs on them, by conjugate gradients.

        It stops early once its error is a small part of the gaps' own uncertainty. It goes on past
        `steps`, to four times as many, only while the error is larger than that uncertainty.
        """
        x, z, direction, weighted = np.zeros((4, *rhs.shape), np.float32)
        rest, up, before = rhs.copy(), np.zeros((2, *rhs.shape), np.float32), np.inf
        factor, gaps = (gains, self._order, self._own), np.count_nonzero(gains[0])
        for step in range(1, 4 * steps + 1):
            size = _up_the_order(rest, factor, self._either_child, up)
            if not size > 5e-4 * gaps:
                break
            parents, search = (
                (self._current, self._shifted),
                (z, direction, weighted, size / before),
            )
            curvature = _down_the_order(up[1], weights, factor, parents, search)
            length, before = np.float32(size / curvature), size
            x += length * direction
            if step >= steps and size < 2 * gaps:
                break
            # What `rest` holds off the gaps meets only gains of zero.
            _add_less_terms(rest, -length, weighted, self._children)
        return x


def _less_terms(x: np.ndarray, terms: Terms) -> np.ndarray:
    """x less its terms."""
    _add_less_terms(out := np.zeros_like(x), np.float32(1), x, terms)
    return out


@compiled
def _grouped(
    size: int, rows: np.ndarray, offsets: np.ndarray, factors: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The arrays of `Terms`, from terms listed in any order."""
    counts, starts = np.zeros(size, np.int64), np.zeros(size + 1, np.int64)
    for row in rows:
        counts[row] += 1
    for i in range(size):
        starts[i + 1] = starts[i] + (counts[i] + 3) // 4 * 4
    where, how_much = np.zeros(starts[size], np.uint64), np.zeros(starts[size], np.float32)
    for k, row in enumerate(rows):
        counts[row] -= 1
        where[starts[row] + counts[row]] = offsets[k]
        how_much[starts[row] + counts[row]] = factors[k]
    return starts, where, how_much


@compiled
def _sum_terms(out: np.ndarray, flat: np.ndarray, terms: Terms, i: int) -> None:
    """Row i of the terms, between the guards. Unsigned indices let the loop use SIMD."""
    starts, at, f = terms
    for t in range(len(out)):
        out[t] = 0
    for k in range(starts[i], starts[i + 1], 4):
        a, b, c, d = at[k], at[k + 1], at[k + 2], at[k + 3]
        fa, fb, fc, fd = f[k], f[k + 1], f[k + 2], f[k + 3]
        for t in range(np.uint64(len(out))):
            out[t] += fa * flat[a + t] + fb * flat[b + t] + fc * flat[c + t] + fd * flat[d + t]


@compiled
def _add_less_terms(out: np.ndarray, times: np.float32, x: np.ndarray, terms: Terms) -> None:
    """Add `times` · (x less its terms) to `out`."""
    total, flat = np.empty(x.shape[1] - 2 * GUARD, np.float32), x.ravel()
    for i in range(len(x)):
        _sum_terms(total, flat, terms, i)
        for t in range(len(total)):
            out[i, t + GUARD] += times * (x[i, t + GUARD] - total[t])


@compiled
def _gains(
    weights: np.ndarray, gaps: np.ndarray, order: np.ndarray, own: np.ndarray, stiffening: Terms
) -> np.ndarray:
    """Eliminate the gaps from the last equation to the first, keeping only the diagonal's updates.

    A gap absorbs part of its equation's weight. The rest is passed on, and stiffens the values of
    its parents and its own equation a step earlier. Returns, as (3, p, N), each gap's variance
    given what comes before it, and how far it follows its current and its lagged terms.
    """
    size, columns = weights.shape
    gains, passed = np.zeros((3, size, columns), np.float32), np.zeros((size, columns), np.float32)
    held, flat, one = np.empty(columns - 2 * GUARD, np.float32), passed.ravel(), np.float32(1)
    for i in order[::-1]:
        _sum_terms(held, flat, stiffening, i)
        later = np.float32(0)
        for t in range(columns - GUARD - 1, GUARD - 1, -1):
            weight = weights[i, t]
            stiffness = weight + later
            gains[0, i, t] = variance = gaps[i, t] / (stiffness + held[t - GUARD])
            gains[1, i, t], gains[2, i, t] = stiffness * variance, weight * variance
            passed[i, t] = stiffness * abs(one - stiffness * variance)
            later = own[i, 0] * own[i, 0] * weight * abs(one - weight * variance)
    return gains


@compiled
def _recur(values: np.ndarray, carried: np.ndarray, backwards: bool) -> None:
    """In place, values[t] += carried[t] · values[t − 1], or [t + 1] if `backwards`."""
    s, last = np.float32(0), np.uint64(len(values) - 1)
    for k in range(np.uint64(len(values))):
        t = last - k if backwards else k
        values[t] = s = values[t] + carried[t] * s


#: The preconditioner: the gains, the order of the locations, and their weights on their own past.
_Factor = tuple[np.ndarray, np.ndarray, np.ndarray]
#: The state of conjugate gradients: z, the direction d, w A d, and the share of d that is kept.
_Search = tuple[np.ndarray, np.ndarray, np.ndarray, float]


@compiled
def _up_the_order(rest: np.ndarray, factor: _Factor, either_child: Terms, up: np.ndarray) -> float:
    """The preconditioner's backward substitution, from the last location to the first.

    It is half of solving for the preconditioned residual z. Returns rest · z. `up` is filled with
    each gap's contribution to its same-time parents and to its time-shifted ones.
    """
    gains, order, own = factor
    inner, flat, size = rest.shape[1] - 2 * GUARD, up.ravel(), 0.0
    rhs, carried = np.empty(inner, np.float32), np.empty(inner, np.float32)
    for i in order[::-1]:
        _sum_terms(rhs, flat, either_child, i)
        memory, part = own[i, 0], np.float32(0)
        for t in range(inner):
            rhs[t] += rest[i, t + GUARD]
        for t in range(inner):
            carried[t] = memory * gains[2, i, t + GUARD + 1]
        _recur(rhs, carried, True)
        for t in range(inner):
            part += gains[0, i, t + GUARD] * rhs[t] * rhs[t]
        for k in range(2):
            for t in range(inner):
                up[k, i, t + GUARD] = gains[k + 1, i, t + GUARD] * rhs[t]
        size += float(part)
    return size


@compiled
def _down_the_order(
    handed: np.ndarray,
    weights: np.ndarray,
    factor: _Factor,
    parents: tuple[Terms, Terms],
    search: _Search,
) -> float:
    """The preconditioner's forward substitution, which gives z, and A z in passing.

    The search direction d becomes z + turn · d, and `weighted` becomes w A d. Returns d' A' D(w) A
    d.
    """
    (gains, order, own), (current, shifted) = factor, parents
    z, direction, weighted, turn = search
    inner, flat, curvature = z.shape[1] - 2 * GUARD, z.ravel(), 0.0
    kept = np.float32(turn)
    now, then = np.empty(inner, np.float32), np.empty(inner, np.float32)
    value, carried = np.empty(inner, np.float32), np.empty(inner, np.float32)
    for i in order:
        _sum_terms(now, flat, current, i)
        _sum_terms(then, flat, shifted, i)
        a1, a2, a3 = own[i, 0], own[i, 1], own[i, 2]
        for t in range(inner):
            c = t + GUARD
            value[t] = (
                handed[i, c] / weights[i, c] + gains[1, i, c] * now[t] + gains[2, i, c] * then[t]
            )
        for t in range(inner):
            carried[t] = a1 * gains[2, i, t + GUARD]
        _recur(value, carried, False)
        for t in range(inner):
            z[i, t + GUARD] = value[t]
        for t in range(inner):
            direction[i, t + GUARD] = value[t] + kept * direction[i, t + GUARD]
        for t in range(inner):
            now[t] += then[t] + a1 * z[i, t + 2] + a2 * z[i, t + 1] + a3 * z[i, t]
        part = np.float32(0)
        for t in range(inner):
            e = weights[i, t + GUARD] * (value[t] - now[t]) + kept * weighted[i, t + GUARD]
            weighted[i, t + GUARD] = e
            part += e * e / weights[i, t + GUARD]
        curvature += float(part)
    return curvature
