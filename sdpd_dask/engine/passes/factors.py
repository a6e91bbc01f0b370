"""Finding the shocks that the locations share, from a sample of the panel's series.

That takes a reading of its own, before the first pass. `kernels.factors` has the method.
"""

from sdpd_dask.base.errors import InputError
from sdpd_dask.engine.engine import Engine
from sdpd_dask.engine.passes.picking import read_series
from sdpd_dask.kernels.factors import principal_components, with_shocks
from sdpd_dask.kernels.series import Seasons, Series, sample_of
from sdpd_dask.panel.panel import Panel

#: The most series that are read, since many may be masked, and the most that are then used.
_MOST_READ, _MOST_USED = 20_000, 2000
#: A long record gets fewer, so that the sample has at most about this many values.
_SAMPLE_VALUES = 1 << 23


def with_factors(engine: Engine, panel: Panel, seasons: Seasons, count: int) -> Seasons:
    """`seasons`, with `count` factors to be removed as well."""
    steps = panel.time.steps
    if not count:
        return seasons
    if steps - seasons.terms < 9 * count:
        raise InputError(
            f"factors={count} needs {9 * count + seasons.terms} time steps, and there are "
            f"{steps}: use fewer factors, or a longer span"
        )
    sample = sample_of(panel.space.size, min(_MOST_READ, max(200, _SAMPLE_VALUES // steps)))
    series = Series.fit(read_series(engine, panel, sample), seasons)
    usable = sample_of(series.status == 0, _MOST_USED)
    if len(usable) < 4 * count:
        raise InputError(
            f"factors={count} needs {4 * count} usable series, and {len(usable)} of the "
            f"{len(sample):,} that were looked at are: use fewer factors, or a fuller region"
        )
    return with_shocks(seasons, principal_components(series.own(usable), count)[0])
