"""The figure of one fit, for `sdpd.plot` and the report.

A model with coefficients for every location gets maps of those, of its drift or of its status
flags. The classic model has one set of coefficients, which are drawn with their intervals.
"""

from dataclasses import replace

import numpy as np

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.kernels.status import Status, is_trusted
from sdpd_dask.panel.space.systems import Placed
from sdpd_dask.views.maps.flow import Flow
from sdpd_dask.views.plots.figure import (
    BLUE,
    GREEN,
    GREY,
    ORANGE,
    PINK,
    RED,
    SKY,
    Picture,
    chart,
    plain,
)
from sdpd_dask.views.plots.layers import Atlas, Layer
from sdpd_dask.views.shown import Shown
from sdpd_dask.views.words import FLAGS, caution_on_lambda0, span_name, step_name

#: The status map's legend. A location with several flags gets the colour of the last.
STATUS = {
    Status.ESTIMATED: ("trusted", GREEN),
    Status.GAPS: ("trusted, with gaps", SKY),
} | {
    flag: (FLAGS[flag], colour)
    for flag, colour in {
        Status.OUTSIDE_INTERVAL: BLUE,
        Status.UNRESOLVED: "#b8a9d9",
        Status.REJECTED: "#882255",
        Status.WEAK: "#f0e442",
        Status.COMPLEX_ROOTS: ORANGE,
        Status.NONSTATIONARY: RED,
        Status.ISLAND: PINK,
        Status.TOO_SHORT: "#444444",
        Status.CONSTANT: "#999999",
    }.items()
}
#: The 95% quantile of χ² with two degrees of freedom, for testing that a drift is zero.
_BY_CHANCE = 5.99
_TRANSFORMS = {
    "log": "the logarithm of ",
    "log1p": "the logarithm of 1 + ",
    "diff": "the changes in ",
    "logdiff": "the growth of ",
}


def title_of(shown: Shown) -> str:
    span = f", {span_name(shown.about['time'])}" if shown.about.get("time") else ""
    return f"{model_and_subject(shown)}{span}"


def model_and_subject(shown: Shown) -> str:
    transformed = _TRANSFORMS.get(shown.fit.options.get("transform") or "", "")
    return f"{shown.fit.title} model of {transformed}{shown.subject}"


def cautions_of(shown: Shown) -> list[str]:
    """A note for the caption if the fit has warnings, since a picture may be seen on its own."""
    count = len(shown.provenance.get("warnings", ())) + bool(shown.warning_on_weights)
    return [f"The fit gave {count} warning{'s' * (count > 1)}: see its summary."] * (count > 0)


def figure_of(shown: Shown, names: tuple[str, ...]) -> Picture:
    if not names and not shown.fit.is_local:
        return coefficients(shown, title_of(shown))
    layers = [layer for name in names or usual_names(shown) for layer in layers_of(shown, name)]
    return Atlas(shown).figure(layers, title_of(shown), cautions=cautions_of(shown))


def usual_names(shown: Shown) -> list[str]:
    names = [name for name in shown.fit.mapped if name in shown.dataset]
    if {"drift_x", "drift_east"} & set(names):
        names = [
            "drift",
            *(n for n in names if n != "memory" and not n.startswith(("drift", "veloc"))),
        ]
        names = [name for name in names if name != "e_folding_time"]
    names += [name for name in ("beta", "transition") if name in shown.dataset]
    return names or ["sigma2"]


def drift_of(shown: Shown) -> Flow | None:
    """The transport model's drift in readable units, or None for any other model."""
    fit = shown.fit
    pairs = ("drift_east", "drift_north"), ("velocity_x", "velocity_y"), ("drift_x", "drift_y")
    if (names := next((pair for pair in pairs if pair[0] in fit.dataset), None)) is None:
        return None
    u, v = Placed(fit.space).turned(fit.flat(names[0]), fit.flat(names[1]))
    with np.errstate(invalid="ignore", divide="ignore"):
        evidence = sum(np.nan_to_num(fit.flat(n) / fit.flat(f"{n}_se")) ** 2 for n in names)
    sure, step = (evidence > _BY_CHANCE) & is_trusted(fit.status), _step(shown)
    units, scale = fit.dataset[names[0]].attrs.get("units"), fit.scale_in_words() or ""
    if units == "m":
        factor, units = 1e-3, "km a step"
    elif units != "m s-1":
        factor, units = 1, f"{'cells' if len(fit.space.dims) == 2 else 'units'} a {step}"
    elif np.sum(np.hypot(u, v) > 0.5) > np.isfinite(u).sum() / 2:
        factor, units = 1, "m/s"
    else:
        factor, units = 86.4, "km a day"
    return Flow(factor * u, factor * v, sure, units, scale)


def _step(shown: Shown) -> str:
    return step_name(shown.about.get("time"))


def layers_of(shown: Shown, name: str) -> list[Layer]:
    """The maps of one of a fit's variables, or of "status" or "drift"."""
    fit = shown.fit
    doubtful = ~is_trusted(fit.status)
    if name == "status":
        classes = np.full(fit.space.size, np.nan)
        for k, flag in enumerate(STATUS):
            classes[fit.flagged(flag)] = k
        return [Layer("Where the estimates can be trusted", classes, classes=[*STATUS.values()])]
    if name == "drift" and (flow := drift_of(shown)) is not None:
        (memory,) = layers_of(shown, "memory")
        title, units = "Drift (arrows) and memory (colour)", f"share left after one {_step(shown)}"
        return [replace(memory, title=title, units=units, scale="light", flow=flow)]
    if name == "transition" and name in fit.dataset:
        own = fit.dataset[name].to_numpy().diagonal()
        return [Layer("The weight of each location's own last value", own, doubtful=doubtful)]
    layers = [replace(layer, doubtful=doubtful) for layer in plain_layers(shown, name)]
    if name in fit.mapped:
        title = fit.mapped[name].replace("a step", "one step").replace("step", _step(shown))
        return [replace(layers[0], title=title, note=_note_on(shown, name, layers[0].values))]
    if name == "beta":
        terms = fit.dataset["exog"].to_numpy()
        return [
            replace(x, title=f"β: the effect of {t}") for x, t in zip(layers, terms, strict=True)
        ]
    return layers


def _note_on(shown: Shown, name: str, values: np.ndarray) -> str | None:
    if name.startswith(("drift", "velocity")):
        return f"Speeds are at {shown.fit.scale_in_words()}."
    if name != "lambda0" or not len(values := values[np.isfinite(values)]):
        return None
    return caution_on_lambda0(float(np.median(values)), shown.provenance)


def plain_layers(shown: Shown, name: str, most: int = 12) -> list[Layer]:
    """Any variable over space: a map for each label of its other dimensions, up to `most`."""
    dims = set(shown.space.dims)
    mapped = [str(n) for n, v in shown.dataset.data_vars.items() if dims <= set(v.dims)]
    if name not in mapped:
        choices = ["drift"] * ("drift_x" in mapped or "drift_east" in mapped) + mapped
        raise InputError(f"there is no map of {name!r}: {suggest(name, choices)}")
    array, layers = shown.dataset[name], []
    further = {str(dim): size for dim, size in array.sizes.items() if dim not in dims}
    count = int(np.prod(list(further.values())))
    for k in np.linspace(0, count - 1, min(count, most)).round().astype(int):
        one = array.isel(dict(zip(further, np.unravel_index(k, [*further.values()]), strict=True)))
        labels = [f", {dim} {shown.label(one[dim])}" for dim in further]
        title = f"{name}: {array.attrs['long_name']}" if "long_name" in array.attrs else name
        units = str(array.attrs.get("units", ""))
        values = shown.flat(one).astype(float)
        layers.append(Layer(title + "".join(labels), values, units=units * (units != "1")))
    if count > 1 and name not in ("beta", "beta_se"):  # Maps of one quantity share their scale.
        scale = replace(layers[0], values=np.concatenate([x.values for x in layers])).colour_scale()
        layers = [replace(layer, limits=scale.get_clim()) for layer in layers]
    return layers


def coefficients(shown: Shown, title: str | None, width: float = 7.5) -> Picture:
    """Each coefficient and effect, with its 95% interval."""
    facts = shown.fit.facts()
    groups = {
        "Coefficients": {t: pair for t, pair in facts["coefficients"].items() if t != "sigma2"},
        "Effects of a unit change in a covariate": facts["effects"],
    }
    groups = {name: rows for name, rows in groups.items() if rows}
    heights = [len(rows) + 2 for rows in groups.values()]
    figure = Picture.sized(width, 0.26 * sum(heights) + 0.3)
    grid = figure.add_gridspec(len(groups), height_ratios=heights)
    for k, (name, rows) in enumerate(groups.items()):
        axes, (values, errors) = chart(figure, grid[k], name), np.array([*rows.values()], float).T
        axes.axvline(0, color=GREY, linewidth=0.8)
        axes.errorbar(values, range(len(rows)), xerr=1.96 * errors, fmt="o", color=BLUE, ms=4.5)
        axes.set_yticks(range(len(rows)), [plain(term, 45) for term in rows])
        axes.set_ylim(len(rows) - 0.5, -0.5)
    return figure.captioned(title, ["Bars are 95% intervals.", *cautions_of(shown)])
