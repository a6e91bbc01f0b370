"""Means of a fit's estimates over regions, which `average` returns and `compare` subtracts.

With weights a_i that sum to one over a region, and the influence f_ib of time block b on the
estimate θ_i at location i:

    mean = Σ_i a_i θ_i        influence of block b = Σ_i a_i f_ib        variance = Σ_b influence²

Each tile sums its own locations' influences, so they are never all in one process.
"""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import xarray as xr
from scipy.sparse import csr_array

from sdpd_dask.engine import Engine, Kept, Summed, Tile
from sdpd_dask.inference import estimates
from sdpd_dask.inference.estimates import REGION, Uncertain
from sdpd_dask.inference.regions import Regions
from sdpd_dask.kernels.status import is_trusted
from sdpd_dask.models.protocol.influence import influence_of
from sdpd_dask.models.protocol.model import Model
from sdpd_dask.panel.panel import Panel
from sdpd_dask.panel.space.areas import areas_of

Arrays = dict[str, np.ndarray]


class Mean(NamedTuple):
    value: np.ndarray  #: (regions, terms)
    influence: np.ndarray  #: (regions, terms, blocks)


class Averaging:
    """The locations that enter each region's mean, and their weights.

    A location enters if all the `fits` trust it and have the estimate there. So two fits that are
    compared are averaged over the very same locations.
    """

    def __init__(self, fits: Sequence[Model], regions: Regions) -> None:
        self.fit, self.regions, self.names = fits[0], regions, estimates.estimate_names(*fits)
        areas = areas_of(self.fit.space)
        self.is_by_area = areas is not None
        self._areas = np.ones(self.fit.space.size) if areas is None else areas
        trusted = np.all([is_trusted(fit.status) for fit in fits], axis=0)
        #: For each estimate, (locations, terms).
        self._enters = {
            name: trusted[:, None] & np.all([Uncertain.of(f, name).is_known for f in fits], axis=0)
            for name in self.names
        }
        ones = _summing(regions.members, np.ones(len(trusted)), regions.count)
        self.counts = (ones @ trusted).astype(np.int64)
        estimated = ones @ np.any([fit.estimated for fit in fits], axis=0)
        estimates.warn_of_few_trusted(self.counts, estimated, regions.names)

    def means(self, fit: Model, panel: Panel, engine: Engine) -> dict[str, Mean]:
        """The mean of each estimate of one of the fits, whose data are `panel`."""
        run, influences = influence_of(fit, panel, engine)
        members, count = self.regions.members, self.regions.count
        layout = run.keep("regions", {"members": members, "areas": self._areas})
        enters = run.keep("enters", self._enters)
        sums = run.map("means", _sum_tile, influences, layout, enters, count, reads=False).value

        summing, found = _summing(members, self._areas, count), {}
        for name, entering in self._enters.items():
            total = summing @ entering
            total[total == 0] = np.nan
            value = summing @ np.where(entering, Uncertain.of(fit, name).value, 0)
            found[name] = Mean(value / total, sums[name] / total[..., None])
        return found

    def dataset(self, what: str, found: dict[str, Arrays]) -> xr.Dataset:
        """The result, from each estimate's arrays by suffix. `what` is such as "mean of"."""
        names = self.regions.names
        dims = {} if names is None else {REGION: len(names)}
        variables: dict[str, xr.Variable] = {}
        for name, arrays in found.items():
            variables |= estimates.variables_of(self.fit, name, what, arrays, dims)
        about = {"long_name": "number of trusted locations in the mean"}
        variables["n_locations"] = xr.Variable(
            tuple(dims), self.counts.reshape([*dims.values()]), about
        )
        variables |= {} if names is None else {REGION: xr.Variable(REGION, names)}
        return xr.Dataset(variables | estimates.carried_variables(self.fit, found))


def average_of(fit: Model, panel: Panel, averaging: Averaging, engine: Engine) -> xr.Dataset:
    freedom, found = estimates.degrees_of_freedom(fit), {}
    for name, mean in averaging.means(fit, panel, engine).items():
        one = Uncertain(mean.value, np.linalg.norm(mean.influence, axis=-1))
        found[name] = estimates.with_error(one) | estimates.interval(one, freedom)
    return averaging.dataset("mean of", found)


def _summing(members: np.ndarray, weights: np.ndarray, count: int) -> csr_array:
    """The (regions, locations) matrix that takes a weighted sum over each region."""
    locations, rank = np.nonzero(members >= 0)
    entries = weights[locations], (members[locations, rank], locations)
    return csr_array(entries, shape=(count, len(members)))


def _sum_tile(
    tile: Tile, influences: Kept[Arrays], layout: Kept[Arrays], enters: Kept[Arrays], count: int
) -> Summed[Arrays]:
    own, sums = tile.own(layout), {}
    summing = _summing(own["members"], own["areas"], count)
    for name, entering in tile.own(enters).items():
        influence = tile.own(influences.field(name)).reshape(*entering.shape, -1)
        total = summing @ (influence * entering[..., None]).reshape(tile.size, -1)
        sums[name] = total.reshape(count, *influence.shape[1:])
    return Summed(sums)
