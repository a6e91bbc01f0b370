"""The figure of a result that holds several fits, such as ensemble members or spans of time.

The fits are drawn side by side on one colour scale, so that they can be compared.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from sdpd_dask.results.stacks import WINDOW
from sdpd_dask.views.plots import fits
from sdpd_dask.views.plots.figure import BLUE, Picture, chart, plain
from sdpd_dask.views.plots.layers import Atlas, Layer
from sdpd_dask.views.shown import Shown

_MOST_MAPS = 6


def figure_of(shown: Shown, names: tuple[str, ...]) -> Picture:
    """Maps of the variables `names` for each fit, or for six evenly spaced fits of many."""
    count = shown.count
    title = f"{fits.model_and_subject(shown)}: {count:,} fits"
    if not names and not shown.fit.is_local:
        return _coefficients(shown, title)
    chosen = np.linspace(0, count - 1, min(count, _MOST_MAPS)).round().astype(int)
    title += f", of which {len(chosen)} are drawn" * (len(chosen) < count)
    members = [shown.member(k) for k in chosen]
    quantities = [
        _on_one_scale(same)
        for name in names or fits.usual_names(members[0][1])[:1]
        for same in zip(*(fits.layers_of(member, name) for _, member in members), strict=True)
    ]
    is_one = len(quantities) == 1
    title += f". {quantities[0][0].title}" * is_one
    layers = [
        replace(layer, title=_named(labels) + f". {layer.title}" * (not is_one))
        for same in quantities
        for layer, (labels, _) in zip(same, members, strict=True)
    ]
    return Atlas(shown).figure(layers, title, cautions=fits.cautions_of(shown))


def _on_one_scale(layers: Sequence[Layer]) -> list[Layer]:
    """The layers with the same colours for equal values, and the same arrows for equal speeds."""
    values = np.concatenate([layer.values for layer in layers])
    doubts = [layer.doubtful for layer in layers if layer.doubtful is not None]
    whole = replace(layers[0], values=values, doubtful=np.concatenate(doubts) if doubts else None)
    limits = whole.colour_scale().get_clim()
    fast = max(layer.flow.high_speed() if layer.flow else 0 for layer in layers)
    return [replace(x, limits=limits, flow=x.flow and x.flow._replace(fast=fast)) for x in layers]


def _named(labels: dict[str, str]) -> str:
    words = {WINDOW: "window ending"}
    return ", ".join(f"{words.get(dim, dim)} {label}" for dim, label in labels.items())


def _coefficients(shown: Shown, title: str) -> Picture:
    members = [shown.member(k) for k in range(shown.count)]
    rows = [member.fit.facts()["coefficients"] for _, member in members]
    terms, every = [term for term in rows[0] if term != "sigma2"], -(-len(rows) // 4)
    figure = Picture.sized(8, 1.7 * len(terms))
    grid = figure.add_gridspec(len(terms))
    for k, term in enumerate(terms):
        axes = chart(figure, grid[k], term)
        values, errors = np.array([row[term] for row in rows], float).T
        axes.errorbar(range(len(rows)), values, 1.96 * errors, fmt="o", color=BLUE, ms=4)
        axes.set_xticks(
            range(0, len(rows), every), [plain(_named(x), 30) for x, _ in members[::every]]
        )
    return figure.captioned(title, ["Bars are 95% intervals."])
