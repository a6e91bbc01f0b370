"""The findings of `diagnose`, each as a verdict and a few plain sentences."""

import numpy as np
from scipy.sparse import csr_array
from scipy.sparse.csgraph import connected_components

from sdpd_dask.base.errors import SolveError
from sdpd_dask.diagnostics.hypotheses import PValues
from sdpd_dask.diagnostics.placebo import Placebo
from sdpd_dask.diagnostics.spillover import spillover_check
from sdpd_dask.diagnostics.verdicts import Check, count_of
from sdpd_dask.kernels.dynamics.solvers import Pencil
from sdpd_dask.kernels.dynamics.transition import NEARLY_SINGULAR, smallest_singular_value
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model

#: Rejections at fewer than this share of the locations do not count against the whole model.
_FEW = 0.005
_DENSE_RANK = 2000
#: It takes rejections at this share to call for another model, unless a joint test does.
_MANY = 0.05


def all_checks(
    fit: Model, tests: PValues, placebo: Placebo | None, level: float
) -> dict[str, Check]:
    has_lambda0, found = "lambda0" in fit.dataset, {}
    if fit.warnings:
        text = " ".join(f"Warning: {warning}." for warning in fit.warnings)
        facts = {"warnings": fit.warnings}
        found["warnings"] = Check("The fit's own warnings", "problem", text, facts)
    if fit.has_weights:
        found["placebo"] = spillover_check(fit, placebo, tests.why_not)
    found["stationary"] = _stationary(fit, tests, level)
    if fit.is_restricted and not len(fit.beta):  # A covariate identifies λ0 without this.
        found["lambda1_varies"] = _lambda1_varies(tests, level)
    if has_lambda0:
        found["invertible"] = _invertible(fit)
    found |= {name: _local(name, tests, level) for name in ("serial", "tails")}
    if has_lambda0:
        found |= {"weights": _weights(fit), "theorem4": _theorem4(fit)}
    if has_lambda0 and fit.is_local:
        found["identified"] = _identified(fit)
    if has_lambda0 or not fit.has_weights:
        found["restriction"] = _restriction(fit, tests, level)
        found["same_coefficients"] = _same_coefficients(tests, level)
    return found


def _stationary(fit: Model, tests: PValues, level: float) -> Check:
    title = "Do anomalies fade with time?"
    remedy = fit.advice("stationary") or (
        "If a trend or a cycle is left, remove it (detrend, anomalies); or difference the data."
    )
    if not fit.is_restricted:
        try:
            root = fit.largest_root()
        except SolveError:
            text = "The model cannot be run forward in time, so this is unknown."
            return Check(title, "problem", text, {})
        text = (
            f"The longest-lived pattern is multiplied by {root:.3f} at each step, so the fit is "
            + ("stable." if root < 1 else f"unstable. {remedy}")
        )
        return Check(title, "ok" if root < 1 else "problem", text, {"largest_root": root})
    total, beyond = int(fit.estimated.sum()), int(fit.flagged(Status.NONSTATIONARY).sum())
    q = tests.local.get("unit_root", np.empty(0))
    doubtful, tested = int(np.sum(q > level)), int(np.isfinite(q).sum())
    text = (
        f"|λ1| is 1 or more at {count_of(beyond, total)}." if beyond else "Every |λ1| is under 1."
    )
    if doubtful:
        where = count_of(doubtful, tested)
        text += f" Anomalies that never fade cannot be ruled out at {where}. {remedy}"
    elif tested:
        text += " Anomalies clearly fade at every location."
    facts = {"beyond_one": beyond, "doubtful": doubtful, "tested": tested}
    if beyond >= _FEW * total or doubtful > 0.1 * total:
        return Check(title, "problem", text, facts)
    return Check(title, "note" if beyond or doubtful else "ok", text, facts)


def _lambda1_varies(tests: PValues, level: float) -> Check:
    title = "Does the memory λ1 differ between locations, as this model needs?"
    p = tests.overall.get("same_lambda1", np.nan)
    if np.isnan(p):
        return Check(title, "skipped", tests.why_not, {})
    if p <= level:
        return Check(title, "ok", f"λ1 differs between locations (p = {p:.3f}).", {"p": p})
    text = (
        f"λ1 may be the same everywhere (p = {p:.3f}), and then the data say nothing about λ0. "
        "Do not interpret λ0; the classic model may serve."
    )
    return Check(title, "problem", text, {"p": p})


def _invertible(fit: Model) -> Check:
    """Weak estimates are wild enough to make any large S singular, so the median stands in."""
    title, lambda0 = "Can a shock be traced through the neighbours?", fit.lambdas[0].copy()
    linked = fit.estimated & ~fit.flagged(Status.ISLAND)
    median = float(np.median(lambda0[linked])) if linked.any() else 0.0
    lambda0[fit.flagged(Status.WEAK)] = median
    value, exact = smallest_singular_value(Pencil.of(lambda0, fit.weights))
    row_sums = (fit.weights @ fit.estimated.astype(float))[linked]
    near_one = abs(median - 1) < 0.1 and np.allclose(row_sums, 1)
    gain = (
        f"{'' if exact else 'at least '}{1 / value:,.{int(value > 0.1)}f} times"
        if value
        else "without limit"
    )
    text = f"Echoes between neighbours can magnify a shock {gain}"
    facts = {"smallest_singular_value": value, "exact": exact, "median_lambda0": median}
    if value >= NEARLY_SINGULAR:
        return Check(title, "ok", f"{text}, and the median λ0 is {median:.2f}.", facts)
    text = f"No. {text}, and small errors in λ0 with it. "
    if near_one:
        text += (
            f"λ0 is close to 1 (its median is {median:.3f}), so each value is nearly the mean of "
            "its neighbours, as in any smooth field. "
        )
    text += (
        "The estimates, ordinary forecasts and filled gaps do not depend on this. "
        "Do not trust impulse responses, the transition matrix, or forecasts with guard=False."
    )
    return Check(title, "problem", text, facts)


#: For each test at every location: its title, what a rejection shows, and what follows from many.
_LOCAL = {
    "serial": (
        "Has the model caught all of the pattern over time?",
        "One error helps to predict the next",
        "There the last step alone does not explain the next, and the estimates may be off. "
        "A cycle left in the data is a common cause. A plot of the diagnosis shows where.",
    ),
    "tails": (
        "Are the errors free of extreme outliers?",
        "Extreme errors are too common",
        "There the standard errors are unreliable. Look for outliers, or transform the data.",
    ),
    "restriction": (
        "Are the stationary model's two coefficients enough?",
        "A free third coefficient, λ2, is needed",
        "Wrong neighbours, or a memory of several steps, can cause this too.",
    ),
}


def _local(name: str, tests: PValues, level: float, few: float = _FEW) -> Check:
    (title, finding, consequence), q = _LOCAL[name], tests.local.get(name, np.empty(0))
    tested, rejected = int(np.isfinite(q).sum()), int(np.sum(q <= level))
    if not tested:
        return Check(title, "skipped", tests.why_not, {})
    text = (
        f"{finding} at {count_of(rejected, tested)}. That allows for chance: only about "
        f"{level:.0%} of those should be false alarms."
    )
    facts = {"rejected": rejected, "tested": tested}
    if rejected >= few * tested:
        return Check(title, "problem", f"{text} {consequence}", facts)
    if rejected:
        return Check(title, "note", text, facts)
    return Check(title, "ok", f"Nothing speaks against it at any of {tested:,} locations.", facts)


def _restriction(fit: Model, tests: PValues, level: float) -> Check:
    """The overall test, at a fifth of the level, finds departures too small to show anywhere."""
    check = _local("restriction", tests, level, _MANY)
    if check.verdict == "skipped":
        return check
    p = tests.overall.get("restriction", np.nan)
    text = check.text
    fails = check.verdict == "problem"
    if p <= level / 5 and not fails:
        text, fails = f"{text} But taken together, the locations need a third (p = {p:.3f}).", True
    facts = check.facts | {"fails": fails} | ({} if np.isnan(p) else {"p": p})
    if not fails:
        return check._replace(facts=facts)
    return Check(check.title, "problem" if fit.is_restricted else "note", text, facts)


def _weights(fit: Model) -> Check:
    title, links = "Are the neighbours well defined?", fit.links
    islands = int(fit.flagged(Status.ISLAND).sum())
    if links is None:
        text = "They come from the correlations, and no location is its own neighbour."
        return Check(title, "note", text, {"islands": islands})
    kept = fit.estimated | (np.diff(links.indptr) > 0)
    links = links if kept.all() else links[kept][:, kept]
    size, exact = links.shape[0], links.shape[0] <= _DENSE_RANK
    rank = int(np.linalg.matrix_rank(links.toarray()) if exact else _rank_bound(links))
    unused = size - int(np.count_nonzero(np.bincount(links.indices)))
    facts = {"diagonal": int(np.count_nonzero(links.diagonal())), "islands": islands}
    facts |= {"empty_columns": unused, "rank": rank, "exact": exact, "size": size}
    text = (
        f"Locations that are their own neighbour: {facts['diagonal']}. "
        f"With no neighbour, and so no λ0: {islands:,}. That are nobody's neighbour: {unused:,}. "
        f"The rank of W is {'' if exact else 'at most '}{rank:,} of {size:,}."
    )
    if rank == size:
        return Check(title, "ok", text, facts)
    text += " Each location is fitted from its own row alone, so this does the others no harm."
    return Check(title, "note", text, facts)


def _rank_bound(links: csr_array) -> int:
    """W falls into groups that share no row or column, and none has more rank than either side."""
    size = links.shape[0]
    starts = np.r_[links.indptr, np.full(size, links.nnz)]
    graph = csr_array((links.data, links.indices + size, starts), shape=(2 * size,) * 2)
    count, group = connected_components(graph, directed=False)
    rows, columns = (np.bincount(side, minlength=count) for side in np.split(group, 2))
    return int(np.minimum(rows, columns).sum())


def _theorem4(fit: Model) -> Check:
    title, links = "Does the precision hold however many locations there are?", fit.links
    case, most = "ii" if fit.options["normalize"] == "l2" else "iii", fit.space.size - 1
    if links is not None:
        most = int(np.diff(links.indptr).max())
        norms = {"i": abs(links).sum(axis=1), "ii": links.power(2).sum(axis=1)}
        case = next((c for c, v in norms.items() if np.allclose(v[v > 0], 1, atol=1e-4)), "iii")
    facts, steps = {"case": case, "most_neighbours": most}, fit.flat("n_obs").max()
    if case != "iii":
        text = "Yes. The weights are scaled, so the precision depends on the number of times."
        return Check(title, "ok", text, facts)
    text = f"The weights are not scaled, and a location has up to {most:,} neighbours. "
    if most**2 <= steps:
        return Check(title, "ok", text + "That is few enough for this many times.", facts)
    text += "That is many for so few times: consider normalize='l2'."
    return Check(title, "note", text, facts)


def _identified(fit: Model) -> Check:
    title, total = "Do the data pin down λ0?", int(fit.estimated.sum())
    weak, lost = (int(fit.flagged(flag).sum()) for flag in (Status.WEAK, Status.COMPLEX_ROOTS))
    facts = {"weak": weak, "complex_roots": lost, "estimated": total}
    facts["rejected"] = rejected = int(fit.flagged(Status.REJECTED).sum())
    text = f"The evidence on λ0 is weak at {count_of(weak, total)}. "
    if rejected > 2 * _MANY * total:
        text += f"The model is rejected at {count_of(rejected, total)}."
        return Check(title, "problem", text, facts)
    if not weak:
        return Check(title, "ok", "They do at every location.", facts)
    if lost:
        text += f"Its equation has no exact solution at {count_of(lost, total)}. "
    text += fit.advice("identified") or ""
    return Check(title, "problem" if weak > total / 2 else "note", text.strip(), facts)


def _same_coefficients(tests: PValues, level: float) -> Check:
    title = "Would the same coefficients do everywhere, as in the classic model?"
    if np.isnan(p := tests.overall.get("same_coefficients", np.nan)):
        return Check(title, "skipped", tests.why_not, {})
    finding = "They differ between locations" if p <= level else "They may be the same"
    return Check(title, "note", f"{finding} (p = {p:.3f}).", {"p": p, "rejected": bool(p <= level)})
