"""The second of two fits less the first, at each location or in each region, for `compare`.

With the influences f_b and g_b of time block b on the two estimates, the variance of the change is

    Σ_b f_b² + Σ_b g_b²   for independent fits        Σ_b (g_b − f_b)²   for paired ones

At a single location, the first of these is the sum of the two stored variances.
"""

from collections.abc import Callable, Sequence

import numpy as np
import xarray as xr

from sdpd_dask.engine import Engine, Kept, Tile
from sdpd_dask.inference import estimates
from sdpd_dask.inference.estimates import Uncertain
from sdpd_dask.inference.means import Arrays, Averaging
from sdpd_dask.kernels.status import is_trusted
from sdpd_dask.models.protocol.influence import influence_of
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel


def by_region(
    fits: Sequence[Model],
    panels: Sequence[Panel],
    averaging: Averaging,
    paired: bool,
    engine: Engine,
) -> xr.Dataset:
    first = averaging.means(fits[0], panels[0], engine.within("first"))
    second = averaging.means(fits[1], panels[1], engine.within("second"))
    freedom, found = estimates.degrees_of_freedom(*fits), {}
    for name in averaging.names:
        before, after = first[name].influence, second[name].influence
        influence = after - before if paired else np.concatenate([before, after], axis=-1)
        change = Uncertain(
            second[name].value - first[name].value, np.linalg.norm(influence, axis=-1)
        )
        found[name] = estimates.with_error(change) | estimates.interval(change, freedom)
        found[name] |= estimates.significance(change, freedom)
    return averaging.dataset("change in the mean of", found)


def by_location(
    fits: Sequence[Model], panels: Sequence[Panel], paired: bool, engine: Engine
) -> xr.Dataset:
    """`panels` are needed only if the fits are `paired`. Tests are made where both are trusted."""
    first, second = fits
    names, freedom = estimates.estimate_names(*fits), estimates.degrees_of_freedom(*fits)
    errors = _paired_errors(fits, panels, names, engine) if paired else {}
    trusted = is_trusted(first.status) & is_trusted(second.status)
    estimates.warn_of_few_trusted(trusted.sum(), np.sum(first.estimated & second.estimated))
    dims = dict(zip(first.space.dims, first.space.shape, strict=True))
    variables = estimates.carried_variables(first, names)
    for name in names:
        before, after = Uncertain.of(first, name), Uncertain.of(second, name)
        error = np.hypot(before.error, after.error)
        if paired:
            error = np.where(np.isfinite(error), errors[name], np.nan)
        change = Uncertain(after.value - before.value, error)
        arrays = estimates.with_error(change) | estimates.significance(
            change, freedom, trusted[:, None]
        )
        variables |= estimates.variables_of(first, name, "change in", arrays, dims)
    about = {"long_name": "whether both fits are trusted"}
    return first.labelled(variables | {"trusted": first.space.variable(trusted, about)})


def _paired_errors(
    fits: Sequence[Model], panels: Sequence[Panel], names: list[str], engine: Engine
) -> Arrays:
    """The two runs may have different tiles, so the second's read the first's rows by location."""
    first_run, before = influence_of(fits[0], panels[0], engine.within("first"))
    run, after = influence_of(fits[1], panels[1], engine.within("second"))
    readers = {name: first_run.row_reader(before.field(name)) for name in names}
    return run.collect(run.map("changes", _errors_in_tile, readers, after, reads=False))


def _errors_in_tile(
    tile: Tile, before: dict[str, Callable[[np.ndarray], np.ndarray]], after: Kept[Arrays]
) -> Kept[Arrays]:
    errors = {}
    for name, read in before.items():
        change = tile.own(after.field(name)).astype(float) - read(tile.locations)
        errors[name] = np.linalg.norm(change, axis=-1).reshape(tile.size, -1)
    return Kept(errors)
