"""Several fits of one result, side by side: the members of an ensemble, or windows of time."""

from dataclasses import replace

import numpy as np

from sdpd_dask.views.plots import fits
from sdpd_dask.views.plots.figure import BLUE, Picture, chart, plain
from sdpd_dask.views.plots.layers import Atlas
from sdpd_dask.views.shown import Shown

_MOST_MAPS = 6


def figure_of(shown: Shown, names: tuple[str, ...]) -> Picture:
    """A quantity has one colour scale for all fits. Of many, some evenly spread are drawn."""
    count = shown.count
    title = f"{shown.fit.title} model of {shown.subject}: {count:,} fits"
    if not names and not shown.fit.is_local:
        return _coefficients(shown, title)
    chosen = np.linspace(0, count - 1, min(count, _MOST_MAPS)).round().astype(int)
    members, layers = [shown.member(k) for k in chosen], []
    for name in names or fits.usual_names(members[0][1])[:1]:
        for same in zip(*(fits.layers_of(member, name) for _, member in members), strict=True):
            values = np.concatenate([layer.values for layer in same])
            limits = replace(same[0], values=values, doubtful=None).colour_scale().get_clim()
            layers += [
                replace(layer, title=f"{_named(labels)}. {layer.title}", limits=limits)
                for layer, (labels, _) in zip(same, members, strict=True)
            ]
    return Atlas(shown).figure(layers, title + f", of which {len(chosen)}" * (len(chosen) < count))


def _named(labels: dict[str, str]) -> str:
    return ", ".join(f"{dim} {label}" for dim, label in labels.items())


def _coefficients(shown: Shown, title: str) -> Picture:
    members = [shown.member(k) for k in range(shown.count)]
    rows = [member.fit.facts()["coefficients"] for _, member in members]
    terms, every = [term for term in rows[0] if term != "sigma2"], -(-len(rows) // 4)
    figure = Picture.sized(8, 1.7 * len(terms))
    grid = figure.add_gridspec(len(terms))
    for k, term in enumerate(terms):
        axes, (values, errors) = (
            chart(figure, grid[k], term),
            np.array([r[term] for r in rows], float).T,
        )
        axes.errorbar(range(len(rows)), values, 1.96 * errors, fmt="o", color=BLUE, ms=4)
        axes.set_xticks(
            range(0, len(rows), every), [plain(_named(x), 30) for x, _ in members[::every]]
        )
    return figure.captioned(title, ["Bars are 95% intervals."])
