"""What the first pass removed from the series, as variables of a result."""

import numpy as np
import xarray as xr

from sdpd_dask.engine import KeptMaps, Run, as_arrays
from sdpd_dask.engine.passes.baselines import Levels
from sdpd_dask.results.variables import BASELINES, attributes, on_grid


def baseline_variables(
    run: Run, levels: Levels, cycle: KeptMaps[np.ndarray] | None, anomalies: str
) -> dict[str, xr.Variable]:
    panel, shape = run.panels[0], run.space.shape
    units, removed = panel.attrs.get("units"), as_arrays(levels)
    del removed["status"]
    variables = on_grid(removed, run.space, units, BASELINES)
    if cycle is not None:  # Up to 366 maps are too much for the driver, so each waits its turn.
        names = panel.time.seasons(anomalies, False)[1]
        maps = run.lazy(
            lambda k, *_: run.one_map(cycle, k.start), (1, *shape), (len(names), *shape)
        )
        variables["y_cycle"] = run.space.variable(
            maps, attributes("y_cycle", units, BASELINES), anomalies
        )
        variables[anomalies] = xr.Variable(anomalies, names)
    return variables
