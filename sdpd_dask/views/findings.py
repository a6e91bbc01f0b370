"""The sentences of the HTML report: what was fitted, what was found, and how far to trust it.

They are written for a reader outside statistics. `views.report` puts them on the page.
"""

from collections.abc import Iterator, Sequence

import numpy as np
import xarray as xr

from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.kernels.status import Status, is_trusted
from sdpd_dask.views.backtests import comparisons
from sdpd_dask.views.census import Census
from sdpd_dask.views.plots.fits import STATUS, drift_of
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.words import number, share, span_name, step_name

#: For each coefficient: what it is, and how to read its size.
_MEANINGS = {
    "lambda0": (
        "λ0 says how closely a location moves with its neighbours at the same time",
        "At 0 it ignores them, and at 1 it follows them in full.",
    ),
    "lambda1": ("λ1 is how much of a location's own anomaly carries over to the next {step}", ""),
    "lambda2": ("λ2 is the effect of the neighbours' anomalies one {step} earlier", ""),
    "memory": ("Memory is the share of a broad anomaly that is left one {step} later", ""),
    "exchange": (
        "Exchange says how fast an anomaly evens out with its neighbours",
        "Below 0, the differences between neighbours tend to sharpen.",
    ),
}
_TIME_UNITS = {"d": "days", "h": "hours", "min": "minutes", "s": "seconds"}


def _listed(words: Sequence[str]) -> str:
    return " and ".join(filter(None, [", ".join(words[:-1]), words[-1]]))


def what_was_fitted(shown: Shown) -> list[str]:
    fit, options = shown.fit, shown.fit.options
    with_data = int(np.sum(~fit.flagged(Status.MASKED)))
    span = f", over {span_name(shown.about['time'])}" if shown.about.get("time") else ""
    removed = ["mean", *["regular cycle"] * bool(options["anomalies"])]
    removed += ["trend"] * bool(options["detrend"])
    found = [
        f"The {options['model']} model was fitted to {shown.subject} "
        f"at {with_data:,} locations{span}."
    ]
    if options.get("transform"):
        found.append(f"The values were first transformed ({options['transform']}).")
    found.append(
        f"What is left of a series once its {_listed(removed)} "
        f"{'are' if removed[1:] else 'is'} removed is called its anomaly."
    )
    explained = "its neighbours' anomalies and its own past" if fit.has_weights else "the last ones"
    explained += f", and by {_listed(options['exog'])}" if options.get("exog") else ""
    own = "has coefficients of its own" if fit.is_local else "has the same coefficients"
    if fit.factors:
        found.append(f"So is its response to {fit.factors} shock(s) that the locations share.")
    if options.get("effects") == "twoways":
        found.append("Whatever all locations share at one time is removed too.")
    return [*found, f"The model explains each anomaly by {explained}. Every location {own}."]


def what_was_found(shown: Shown) -> list[str]:
    fit, step, found = shown.fit, step_name(shown.about.get("time")), []
    trusted = is_trusted(fit.status)
    chosen, among = (trusted, "trusted") if trusted.any() else (fit.estimated, "estimated")
    for name, (meaning, reading) in _MEANINGS.items():
        values = fit.flat(name)[chosen]
        if not len(values := values[np.isfinite(values)]):
            continue
        low, middle, high = np.percentile(values, [5, 50, 95])
        size = (
            f"It is typically {middle:.2f}, and lies between {low:.2f} and {high:.2f} "
            f"at nine in ten of the {among} locations."
        )
        if not fit.is_local:
            size = f"It is {middle:.2f}, give or take {1.96 * fit.flat(f'{name}_se')[0]:.2f}."
        found.append(f"{meaning.format(step=step)}. {size} {reading}".strip())
    if len(times := (times := fit.flat("e_folding_time")[chosen])[np.isfinite(times)]):
        unit = _TIME_UNITS.get(fit.dataset["e_folding_time"].attrs["units"], "steps")
        found.append(
            f"An anomaly typically falls to 1/e (37%) in {number(np.median(times))} {unit}."
        )
    found += _of_covariates(shown, chosen, among)
    if (flow := drift_of(shown)) is not None:
        sure = flow.sure & np.isfinite(flow.u + flow.v)
        speed = (
            f", typically at {number(np.median(np.hypot(flow.u, flow.v)[sure]))} {flow.units}"
            f" at {flow.scale}"
            if sure.any()
            else ""
        )
        found.append(
            f"Anomalies clearly drift at {share(sure.sum(), fit.estimated.sum())} of the estimated "
            f"locations{speed}. Chance alone would mark about 5%."
        )
    return found


def _of_covariates(shown: Shown, chosen: np.ndarray, among: str) -> Iterator[str]:
    """A sentence for each covariate. The classic model's effects include spatial feedback."""
    fit = shown.fit
    if "effect" in fit.dataset:
        effects = fit.facts()["effects"]
        for name in fit.dataset["effect"][fit.dataset["effect"].dims[0]].to_numpy():
            sizes = [
                f"{number(pair[0])} (give or take {number(1.96 * pair[1])}) {when}"
                for horizon, when in {"short": "at once", "long": "in the long run"}.items()
                if None not in (pair := effects[f"{name}, {horizon} run, total"])
            ]
            if sizes:
                yield (
                    f"If {name} rises by one everywhere and stays there, {shown.subject} changes "
                    f"by {_listed(sizes)}. That is an association, and need not be a cause."
                )
        return
    for beta in fit.dataset.get("beta", ()):
        values = fit.space.flat(beta)[chosen]
        if len(values := values[np.isfinite(values)]):
            low, middle, high = map(number, np.percentile(values, [5, 50, 95]))
            yield (
                f"A rise of one in {beta['exog'].item()} typically goes with a change of {middle}, "
                f"and of between {low} and {high} at nine in ten of the {among} locations."
            )


def where_to_trust(shown: Shown) -> str:
    fit = shown.fit
    with_data, trusted = int(np.sum(~fit.flagged(Status.MASKED))), Census(fit.dataset).trusted
    reasons = [
        f"{words} ({share(count, with_data)})"
        for flag, (words, _) in STATUS.items()
        if flag not in (Status.ESTIMATED, Status.GAPS) and (count := fit.flagged(flag).sum())
    ]
    others = f" The flags on the others are: {'; '.join(reasons)}." if reasons else ""
    return (
        f"Of the {with_data:,} locations with data, {share(trusted, with_data)} have an estimate "
        f"with no flag against it.{others}"
    )


def verdict(shown: Shown, diagnosis: Diagnosis, backtest: xr.Dataset | None) -> list[str]:
    """The sentences at the top of the report, on the checks and the backtest."""
    verdicts = [check.verdict for name, check in diagnosis.checks.items() if name != "choice"]
    problems, skipped = verdicts.count("problem"), verdicts.count("skipped")
    found = ["The fit passes every check."]
    if skipped:
        found = [
            f"No check found a problem, but {skipped} of the {len(verdicts)} could not be run."
        ]
    if problems:
        found = [f"Use this fit with care: {problems} check{'s' * (problems > 1)} found a problem."]
    if (placebo := diagnosis.checks.get("placebo")) and placebo.verdict == "problem":
        found.append(
            "It cannot show that locations act on each other: shared shocks would look alike."
        )
    if diagnosis.model is not None:
        fitted = shown.fit.options["model"]
        end = "which is the one fitted" if diagnosis.model == fitted else f"not the {fitted} one"
        found.append(f"The tests point to the {diagnosis.model} model, {end}.")
    if backtest is not None:
        found += comparisons(backtest, learnt=True, step=step_name(shown.about.get("time")))
    return found
