"""What the first pass removed from the series, as variables of a result."""

import numpy as np
import xarray as xr

from sdpd_dask.engine import KeptMaps, Run, as_arrays
from sdpd_dask.engine.passes.baselines import Baselines, Levels
from sdpd_dask.panel.time.axis import cycle_name
from sdpd_dask.results.variables import BASELINES, attributes, labels, on_grid


def baseline_variables(
    run: Run, baselines: Baselines, levels: Levels, anomalies: str | int
) -> dict[str, xr.Variable]:
    panel, removed = run.panel, as_arrays(levels)
    del removed["status"]
    variables = on_grid(removed, run.space, panel.units, BASELINES)
    variables |= labels("covariate", [covariate.name for covariate in panel.covariates])
    if baselines.cycle is None:
        return variables
    seasons, dim = panel.time.seasons(anomalies, False)[1], str(cycle_name(anomalies))

    def lazy(name: str, maps: KeptMaps[np.ndarray], sizes: dict[str, int]) -> xr.Variable:
        """Up to 366 maps are too much for the driver, so each is read only as it is written."""

        def one(*spans: slice) -> np.ndarray:
            where = [span.start for span in spans[: len(sizes)]]
            return run.one_map(maps, int(np.ravel_multi_index(where, [*sizes.values()])))

        chunks, shape = (*[1] * len(sizes), *run.space.shape), (*sizes.values(), *run.space.shape)
        attrs = attributes(name, panel.units, BASELINES)
        return run.space.variable(run.lazy(one, chunks, shape), attrs, *sizes)

    along = {dim: len(seasons)}
    variables |= {
        "y_cycle": lazy("y_cycle", baselines.cycle, along),
        dim: xr.Variable(dim, seasons),
    }
    if baselines.x_cycle is not None:
        sizes = {"covariate": len(panel.covariates)} | along
        variables["x_cycle"] = lazy("x_cycle", baselines.x_cycle, sizes)
    return variables
