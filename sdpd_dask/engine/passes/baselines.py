"""The first pass: each series' mean, cycle and trend, and whether the series is usable."""

from collections.abc import Callable
from typing import Any, NamedTuple, TypeVar, TypeVarTuple

import numpy as np

from sdpd_dask.base.errors import InputError, some, warn
from sdpd_dask.engine.outputs import Kept, KeptMaps, Listed, Sent, SentFar, Spreads, Summed
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.tile import Tile
from sdpd_dask.kernels.factors import factors_of, less_shocks, loadings_on
from sdpd_dask.kernels.oddities import odd_times
from sdpd_dask.kernels.series import Series, batches, sample_of
from sdpd_dask.kernels.status import Status, status_counts
from sdpd_dask.panel.time.axis import label_text

T = TypeVar("T")
Inputs = TypeVarTuple("Inputs")

_CODES = [99.99, 999, 999.9, 9999, 9999.9, 99999, 999999, 8888, 32767, 32768]
#: Values that archives write for "missing". Anything past 1e19 counts as one too.
_SENTINELS = np.array([*(-code for code in _CODES), 9999, 9999.9, 99999, 999999, 32767])


class Levels(NamedTuple):
    y_mean: np.ndarray
    y_trend: np.ndarray | None
    x_mean: np.ndarray | None  #: (n, covariates)
    x_trend: np.ndarray | None
    factor_loading: np.ndarray | None  #: (n, factors)


class Counts(NamedTuple):
    usable: np.ndarray
    infinite: np.ndarray
    flags: np.ndarray  #: Of the locations with each flag of `Status`.


class Baselines(NamedTuple):
    levels: Kept[Levels]
    #: Zero where a series is usable, and elsewhere the reason why not.
    status: Kept[np.ndarray]
    usable: Kept[np.ndarray]
    spreads: Spreads
    cycle: KeptMaps[np.ndarray] | None  #: Each season's mean, less `y_mean`.
    x_cycle: KeptMaps[np.ndarray] | None  #: The same for one covariate after another.
    counts: Summed[Counts]
    extremes: Listed[np.ndarray]  #: (tiles, variables, 2): the least and the greatest value.
    sample: Listed[np.ndarray]  #: The anomalies of a few usable locations.


def nothing_more(tile: Tile, series: Series) -> None:
    """For `find_baselines`, if only the baselines are wanted."""


def find_baselines(
    run: Run, also: Callable[[Tile, Series, *Inputs], T], *inputs: *Inputs
) -> tuple[Baselines, T]:
    """Run the first pass. `also` may add outputs from the same series, which saves a reading."""
    sample = sample_of(run.space.size, min(256, max(16, (1 << 20) // run.steps)))
    baselines, more = run.map("baselines", _first_pass, sample, also, inputs)
    if not baselines.counts.value.usable:
        counts = zip(Status, baselines.counts.value.flags, strict=True)
        listed = ", ".join(f"{n:,} {flag.word}" for flag, n in counts if n)
        raise InputError(f"no location has a usable series ({listed}): check var and the region")
    return baselines, more


def _first_pass(
    tile: Tile, sample: np.ndarray, also: Callable[..., Any], inputs: Any
) -> tuple[Baselines, Any]:
    variables = [Series.fit(tile.read(k), tile.seasons) for k in range(tile.variables)]
    extremes, infinite = [_extremes(series.values) for series in variables], variables[0].infinite
    loadings, xs, y = _loadings(variables[0]), variables[1:], less_shocks(variables[0])
    means = np.column_stack([series.mean for series in variables])
    trends = np.where(np.isnan(means), np.nan, np.column_stack([v.slope for v in variables]))
    cycles = [series.level - series.mean[:, None] for series in variables]
    seasonal, detrend, usable = tile.seasons.number > 1, tile.seasons.detrend, y.status == 0
    of_covariates = (means[:, 1:] if xs else None, trends[:, 1:] if xs and detrend else None)
    flags = np.array([*status_counts(y.status).values()])
    baselines = Baselines(
        Kept(Levels(means[:, 0], trends[:, 0] if detrend else None, *of_covariates, loadings)),
        Kept(y.status),
        Kept(usable),
        Spreads(Kept(y.spread), Sent(y.spread), SentFar(y.spread)),
        KeptMaps(cycles[0]) if seasonal else None,
        KeptMaps(np.hstack(cycles[1:])) if seasonal and xs else None,
        Summed(Counts(usable.sum(), np.array(infinite), flags)),
        Listed(np.array([extremes])),
        Listed(y.own(np.flatnonzero(usable & np.isin(tile.locations, sample)))),
    )
    return baselines, also(tile, y, *inputs)


def _loadings(series: Series) -> np.ndarray | None:
    """Each series' slopes on the factors, if there are any."""
    if series.seasons.shocks is None:
        return None
    factors, rows = factors_of(series.seasons.shocks), np.arange(len(series.values))
    parts = (series.own(rows[batch]) for batch in batches(*series.values.shape))
    loadings = np.concatenate([loadings_on(factors, y) for y in parts])
    return np.where(series.status[:, None] == 0, loadings, np.nan)


def _extremes(values: np.ndarray) -> np.ndarray:
    """The least and the greatest value, a batch at a time so that it is read from memory once."""
    parts = (values[batch] for batch in batches(*values.shape))
    found = [(np.fmin.reduce(part, axis=None), np.fmax.reduce(part, axis=None)) for part in parts]
    return np.array([np.fmin.reduce(found)[0], np.fmax.reduce(found)[1]], float)


def warn_of_odd_values(run: Run, baselines: Baselines) -> None:
    """Warn of times far out of line, infinities, and extremes that look like missing codes."""
    if len(steps := odd_times(baselines.sample.value)):
        time = run.panel.time
        labels = time.ordered[np.searchsorted(np.sort(time.slots), np.sort(steps))]
        warn(
            f"the values at {some([label_text(label) for label in labels], 3)} are far out of line "
            "with those at all other times, and weigh heavily in the fit: check their units and "
            "their missing values, or leave them out"
        )
    if infinite := int(baselines.counts.value.infinite):
        warn(f"{infinite:,} infinite value(s) were treated as missing")
    for k, panel in enumerate([run.panel, *run.panel.covariates]):
        subject = f"the covariate {panel.name!r} holds" if k else "the data hold"
        extremes = np.unique(baselines.extremes.value[:, k])
        coded = np.isclose(extremes[:, None], _SENTINELS, rtol=1e-7, atol=0).any(axis=1)
        huge = np.abs(extremes) >= 1e19
        if huge.sum() > 2 or (huge.sum() == 2 and extremes[huge].sum() != 0):  # Just large data.
            huge &= np.isclose(np.abs(extremes)[:, None], [1e20, 1e30, 9.96921e36]).any(axis=1)
        for value in extremes[coded | huge][:2]:
            text = str(np.float32(value)) if abs(value) < 3e38 else repr(float(value))
            warn(
                f"{subject} {text.removesuffix('.0')}, which often means missing, and it was used "
                f"as a number: if it does, pass missing_values (--missing-values={text})"
            )


def keep_anomalies(tile: Tile, series: Series) -> Kept[np.ndarray]:
    """Keep a tile's anomalies, for methods that need all pairs of series. Unusable ones are NaN."""
    return Kept(series.usable_anomalies(np.arange(tile.size)))
