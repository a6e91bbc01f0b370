"""The figures of what `average` and `compare` return.

Changes by location become maps, stippled where they are beyond chance. Results by region become
charts of estimates with their intervals.
"""

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError, suggest
from sdpd_dask.views import inferences
from sdpd_dask.views.plots import fits
from sdpd_dask.views.plots.figure import BLUE, GREY, Picture, chart, plain
from sdpd_dask.views.plots.layers import Atlas, Layer
from sdpd_dask.views.shown import Shown

#: One estimate's arrays, by the suffixes of their names.
Suffixed = dict[str, xr.DataArray]

#: Of more regions than this, a chart names only some.
_MOST_NAMED = 60


def figure_of(shown: Shown, names: tuple[str, ...]) -> Picture:
    found = inferences.estimates_in(shown)
    known = list(dict.fromkeys(name for name, _ in found))
    names = tuple(one for name in names or _usual(shown, known) for one in _spelt_out(name, known))
    notes = [*inferences.notes_of(shown), *fits.cautions_of(shown)]
    charts, layers = {}, []
    for name in names:
        if name not in known and shown.is_regional:
            raise InputError(f"there is no estimate {name!r}: {suggest(name, known)}")
        if name not in known:  # Such as the q-values themselves.
            layers += fits.plain_layers(shown, name)
        for term, arrays in ((term, v) for (own, term), v in found.items() if own == name):
            title = f"{'Mean of' if shown.kind == 'average' else 'Change in'} {name}"
            title += f" for {term}" * bool(term)
            if shown.is_regional:
                charts[title] = arrays
            else:
                layers.append(_layer(shown, title, arrays))
    if shown.is_regional:
        return _intervals(shown, charts, notes)
    return Atlas(shown).figure(layers, inferences.title_of(shown), cautions=notes)


def _usual(shown: Shown, known: list[str]) -> list[str]:
    """The estimates that a figure of the fit would show, with any drift only once."""
    mapped = inferences.model_in(shown).mapped
    names = [name for name in (*mapped, "beta") if name in known and name != "e_folding_time"]
    names = ["drift" if name.startswith(("drift", "velocity")) else name for name in names]
    return list(dict.fromkeys(names)) or known


def _spelt_out(name: str, known: list[str]) -> list[str]:
    """The two components for "drift", in real units if there are such."""
    pairs = ["drift_east", "drift_north"], ["velocity_x", "velocity_y"], ["drift_x", "drift_y"]
    return next((pair for pair in pairs if name == "drift" and pair[0] in known), [name])


def _units(array: xr.DataArray) -> str:
    units = str(array.attrs.get("units", "1"))
    return units * (units != "1")


def _layer(shown: Shown, title: str, arrays: Suffixed) -> Layer:
    """A map of changes, whose colours are centred on no change."""
    change, q = shown.flat(arrays[""]), shown.flat(arrays["_q"])
    sizes = np.abs(change[~np.isnan(q)] if np.isfinite(q).any() else change[np.isfinite(change)])
    reach = (float(np.percentile(sizes, 98)) if len(sizes) else 0) or 1
    is_found = q < inferences.LEVEL
    return Layer(
        f"{title} (found at {is_found.sum():,} of {np.isfinite(q).sum():,})",
        change,
        units=_units(arrays[""]),
        doubtful=np.isnan(q),
        stippled=is_found,
        limits=(-reach, reach),
        note=f"Black dots mark where a change is found: beyond chance, at q < {inferences.LEVEL}.",
    )


def _intervals(shown: Shown, charts: dict[str, Suffixed], notes: list[str]) -> Picture:
    """A chart for each estimate, with a row for each region."""
    regions, columns = inferences.region_names(shown), min(2, len(charts))
    rows, places = -(-len(charts) // columns), np.arange(len(regions))
    height = 0.24 * min(len(regions), _MOST_NAMED) + 1
    figure = Picture.sized(3 + 3.5 * columns, rows * height)
    grid, named = figure.add_gridspec(rows, columns), places[:: -(-len(places) // _MOST_NAMED)]
    for k, (title, arrays) in enumerate(charts.items()):
        axes = chart(figure, grid[k], title)
        value, lower, upper = (np.ravel(arrays[suffix]) for suffix in ("", "_lower", "_upper"))
        is_full = np.ravel(arrays["_q"]) < inferences.LEVEL if "_q" in arrays else places >= 0
        if "_q" in arrays or np.any((lower < 0) & (upper > 0)):
            axes.axvline(0, color=GREY, linewidth=0.8)
        axes.hlines(places, lower, upper, BLUE)
        faces = np.where(is_full, BLUE, "white").tolist()
        axes.scatter(value, places, 28, faces, edgecolors=BLUE, zorder=3)
        axes.set_yticks(named, [plain(regions[row], 30) * (k % columns == 0) for row in named])
        axes.set_ylim(len(regions) - 0.5, -0.5)
        axes.set_xlabel(plain(_units(arrays[""])), size=9)
        axes.locator_params(axis="x", nbins=6)
    reading = ["Bars are 95% intervals."]
    if shown.kind == "comparison":
        reading.append(f"Filled dots mark changes beyond chance (q < {inferences.LEVEL}).")
    return figure.captioned(inferences.title_of(shown), reading + notes)
