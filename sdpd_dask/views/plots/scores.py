"""The figures of a backtest and of a diagnosis, for `sdpd.plot` and the report.

A backtest shows each forecaster's skill by horizon, and the coverage of the forecast's intervals.
A diagnosis shows maps of where each test rejects.
"""

import itertools
from typing import Any

import numpy as np
import xarray as xr
from matplotlib.ticker import MaxNLocator, PercentFormatter

from sdpd_dask.diagnostics.diagnosis import Diagnosis
from sdpd_dask.views.backtests import is_learnt, names_of, rivals_of
from sdpd_dask.views.plots.figure import BLUE, GREEN, GREY, ORANGE, PINK, RED, SKY, Picture, chart
from sdpd_dask.views.plots.layers import Atlas, Layer
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.words import step_name

_OURS = {"model": ("black", "o"), "formula": (RED, "X")}
_TESTS = {
    "serial_q": "Is a pattern over time left in the errors?",
    "tails_q": "Do the errors have extreme outliers?",
    "restriction_q": "Does the stationary model's form fail?",
    "unit_root_q": "Might anomalies never fade?",
}


def _by_horizon(figure: Any, place: Any, shown: Shown, title: str) -> Any:
    axes = chart(figure, place, title)
    axes.set_xlabel(f"{step_name(shown.about.get('time'))}s ahead", size=9)
    axes.xaxis.set_major_locator(MaxNLocator(integer=True, min_n_ticks=1))
    axes.yaxis.set_major_formatter(PercentFormatter(1, decimals=0))
    return axes


def draw_skill(figure: Any, place: Any, shown: Shown, names: dict[str, str]) -> None:
    """Skill by horizon, for the forecasters whose words `names` gives."""
    axes = _by_horizon(figure, place, shown, "Skill: the squared error saved against climatology")
    skill = shown.dataset["skill"].sel(forecaster=list(names)).drop_sel(forecaster="climatology")
    rivals = skill.sel(
        forecaster=[name for name in rivals_of(shown.dataset) if name != "climatology"]
    )
    best = rivals.fillna(-np.inf).mean("horizon").to_series().idxmax()
    # Persistence and the formula can fall far below zero, and would flatten the other lines.
    floor = min(-0.1, float(skill.sel(forecaster="model").fillna(0).min()) - 0.1)
    styles = zip(itertools.cycle([ORANGE, BLUE, GREEN, PINK, SKY]), itertools.cycle("s^vDP"))
    for one in skill.transpose("forecaster", ...):
        name = str(one["forecaster"].item())
        colour, marker = _OURS.get(name) or next(styles)
        width = {"linewidth": 2.2, "zorder": 3} if name in _OURS else {"linewidth": 1}
        label = names[name]
        if not (one >= floor).any():
            label += " (below the chart)" if one.notnull().any() else " (no scores)"
        # Unclipped, an exploding forecast would also stretch the margin at the top of the axis.
        axes.plot(
            one["horizon"],
            one.clip(floor - 1),
            color=colour,
            marker=marker,
            ms=4,
            label=label,
            **width,
        )
        if name == best and "difference_lower" in shown.dataset:
            _chance_bars(axes, shown.dataset, name, colour)
    axes.axhline(0, color=GREY, linewidth=0.8)
    axes.set_ylim(bottom=max(axes.get_ylim()[0], floor))
    axes.legend(fontsize=8.5, frameon=False)


def _chance_bars(axes: Any, scores: xr.Dataset, rival: str, colour: str) -> None:
    """The 95% interval of a rival's difference from "model", on the scale of skill."""
    rmse = scores["rmse"]
    ends = (
        rmse.sel(forecaster="model") + scores[f"difference_{end}"].sel(forecaster=rival)
        for end in ("lower", "upper")
    )
    skills = (1 - (end / rmse.sel(forecaster="climatology")) ** 2 for end in ends)
    axes.fill_between(scores["horizon"], *skills, color=colour, alpha=0.18, linewidth=0)


def backtest(shown: Shown) -> Picture:
    dataset, atlas = shown.dataset, Atlas(shown)
    height = min(5, atlas.height(10)) if atlas.canvas else 0
    figure = Picture.sized(10, 3.4 + height)
    figure.set_layout_engine("constrained")
    halves: Any = figure.subfigures(2, height_ratios=[3.4, height]) if height else (figure, None)
    upper, lower = halves
    grid = upper.add_gridspec(1, 2, width_ratios=[3, 2])
    names = names_of(dataset, is_learnt(dataset))
    draw_skill(upper, grid[0], shown, names)
    axes = _by_horizon(upper, grid[1], shown, "Outcomes inside the forecast's interval")
    level, coverage = shown.provenance["options"]["level"], dataset["coverage"]
    axes.yaxis.set_major_locator(MaxNLocator(6, steps=[1, 2, 5, 10]))
    axes.axhline(level, color=GREY, linestyle="--", linewidth=1, label="promised")
    axes.plot(dataset["horizon"], coverage, "o-", color="black", ms=4, label="found")
    axes.set_ylim(min(level - 0.2, float(coverage.fillna(1).min()) - 0.05), 1)
    axes.legend(fontsize=8.5, frameon=False, loc="lower left")
    if lower is not None:
        local = shown.flat(dataset["local_skill"].sel(forecaster="model").isel(horizon=0))
        title = f"Skill of the {names['model']}, one {step_name(shown.about.get('time'))} ahead"
        atlas.draw(lower, lower.add_gridspec()[0], Layer(title, 100 * local, units="%"))
    note = (
        "A skill of 0% is no better than the usual value for the season, and 100% is perfect. "
        f"Where the {names['model']} lies inside the best rival's band, their difference may be "
        "chance."
    )
    return figure.captioned(f"Backtest of {shown.subject}", [note])


def diagnosis(shown: Shown) -> Picture:
    level, layers = shown.provenance["options"]["level"], []
    for name, question in _TESTS.items():
        if name in shown.dataset and np.isfinite(q := shown.flat(shown.dataset[name])).any():
            fails = (q > level) if name == "unit_root_q" else (q <= level)
            classes = [("no" if name == "unit_root_q" else "no sign of it", SKY), ("yes", RED)]
            layers.append(Layer(question, np.where(np.isnan(q), np.nan, fails), classes=classes))
    title = f"Checks of the fit to {shown.subject}"
    if layers:
        return Atlas(shown).figure(layers, title)
    checks = Diagnosis(shown.dataset).checks.values()
    figure = Picture.sized(8, 0.3 * len(checks) + 0.3)
    (axes := figure.add_subplot()).set(ylim=(len(checks), -1))
    axes.set_axis_off()
    for k, check in enumerate(checks):
        axes.text(0, k, check.verdict, color={"ok": GREEN, "problem": RED}.get(check.verdict, GREY))
        axes.text(0.12, k, check.title)
    return figure.captioned(
        title, ["No test could be run location by location, so none is mapped."]
    )
