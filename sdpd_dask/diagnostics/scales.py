"""The check of `diagnose` on a fit that measures speeds: how they depend on the scale.

On real fields larger anomalies travel faster, so one speed says little alone. The fit is made again
at a few larger scales, on as large a box of the grid as this process can hold.
"""

import logging
import math
from dataclasses import replace

import numpy as np
import xarray as xr

from sdpd_dask.diagnostics.verdicts import Check, count_of
from sdpd_dask.engine import Engine
from sdpd_dask.engine.passes.picking import read_series
from sdpd_dask.engine.tiling import numbers_of
from sdpd_dask.kernels.series import Series, batches
from sdpd_dask.kernels.status import Status
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.models.protocol.patches import refit
from sdpd_dask.panel.panel import Panel

log = logging.getLogger(__name__)

_TITLE = "Can the model follow the motion, and does the speed depend on the scale?"
#: The box holds at most about this many values, but at least this many cells.
_BOX_VALUES, _FEWEST_CELLS = 24_000_000, 400
#: More than this share of unresolved locations is a problem.
_MANY = 0.25


def scale_check(fit: Model, panel: Panel | None, engine: Engine) -> Check | None:
    """None for a fit that has no speeds."""
    if (own := fit.typical_speed()) is None:
        return None
    total, unresolved = int(fit.estimated.sum()), int(fit.flagged(Status.UNRESOLVED).sum())
    fits, where = _at_larger_scales(fit, panel, engine) if panel else ([fit], "")
    speeds = [(one, found[0]) for one in fits if (found := one.typical_speed())]
    listed = "; ".join(f"{speed:.3g} {own[1]} at {one.scale_in_words()}" for one, speed in speeds)
    text = f"The median speed{where} is {listed}. Quote a speed with its scale."
    if unresolved:
        text += f" Anomalies are too fast or too noisy to follow at {count_of(unresolved, total)}."
    by_scale = [[float(one.dataset.get("scale", 0)), speed] for one, speed in speeds]
    facts = {"unresolved": unresolved, "speeds": by_scale, "units": own[1]}
    return Check(_TITLE, "problem" if unresolved > _MANY * total else "note", text, facts)


def _at_larger_scales(fit: Model, panel: Panel, engine: Engine) -> tuple[list[Model], str]:
    """The fit and those at larger scales, and the words for where they were made."""
    if not (coarser := fit.coarser_options()):
        return [fit], ""
    log.info("fitting again at larger scales")
    data = _middle_box(fit, panel, engine.within("box"))
    is_whole = data.shape[1:] == fit.space.shape
    common = {"model": fit.options["model"], "factors": fit.factors}
    again = coarser if is_whole else [{"scale": fit.options.get("scale", 0)}, *coarser]
    fits = [refit(data, "rook", common | one, engine.within(str(k))) for k, one in enumerate(again)]
    return [fit] * is_whole + [*filter(None, fits)], " in the grid's middle" * (not is_whole)


def _middle_box(fit: Model, panel: Panel, engine: Engine) -> xr.DataArray:
    """The anomalies of a box around the middle of the estimated cells, with their labels."""
    space, cells = fit.space, max(_FEWEST_CELLS, _BOX_VALUES // panel.time.steps)
    height = min(space.shape[0], max(math.isqrt(cells), cells // space.shape[1]))
    sides, box = (height, min(space.shape[1], cells // height)), []
    estimated = np.divmod(np.flatnonzero(fit.estimated), space.shape[1])
    for along, side, length in zip(estimated, sides, space.shape, strict=True):
        box.append(int(np.clip(np.median(along) - side / 2, 0, length - side)) + np.arange(side))
    series = Series.fit(
        read_series(engine, panel, numbers_of(box, space.shape)), fit.seasons(panel)
    )
    y = np.empty((len(panel.time.slots), len(series.values)), np.float32)
    for batch in batches(*series.values.shape):
        y[:, batch] = series.usable_anomalies(np.r_[batch]).T[np.sort(panel.time.slots)]
    coords = space.coords.isel(dict(zip(space.dims, box, strict=True)), missing_dims="ignore")
    labels = {v.name: v.variable for v in replace(space, coords=coords).located}
    labels |= {"time": xr.Variable("time", panel.time.ordered)}
    return xr.DataArray(y.reshape(-1, *sides), labels, ("time", *space.dims))
