"""The public function `simulate`: draw a panel whose true coefficients are known.

Such panels show how well an estimator works. `SimulateJob` serves the function and `sdpd simulate`.
It writes the values as they are drawn, so that the panel need not fit in memory.
"""

import math
from typing import Any, Unpack

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.base.errors import ResourceError
from sdpd_dask.base.machine import machine_memory, require_space
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.engine.progress import report
from sdpd_dask.kernels.dynamics.simulation import Process, links_per_row
from sdpd_dask.models.protocol.model import model_named
from sdpd_dask.models.protocol.simulated import design_space, draw_process
from sdpd_dask.panel.spill import Spill
from sdpd_dask.results.panel_store import copy_chunks, create_panel, series_chunks
from sdpd_dask.results.provenance import Product
from sdpd_dask.results.variables import SDPD, on_grid
from sdpd_dask.verbs.keywords import SIMULATE, DesignName, SimulateKeywords
from sdpd_dask.verbs.skeleton import Job, opening_inputs
from sdpd_dask.weights.carried import weights_variables

#: The memory that building W and solving with it take, for each of its nonzero entries.
_BYTES_PER_LINK = 60
#: The memory for each time step: its label, and the copies of a series made to write a chunk.
_BYTES_PER_STEP = 64


@listing_keywords
def simulate(
    design: DesignName,
    locations: int | tuple[int, int],
    steps: int,
    **options: Unpack[SimulateKeywords],
) -> xr.Dataset:
    """Draw a panel from an SDPD model: the stationary one as in section 5.1 of the paper.

    Each λ is uniform on (−0.7, 0.7), and each shock's standard deviation on (0.5, 1.5). For the
    other two models W's rows have unit L1 norm, and the three λ are uniform on (−0.6, 0.6) and
    shrunk until their sizes add up to at most 0.9. The classic model has normal fixed effects, and
    always independent errors of unit variance. For i ≥ 3, ``"correlated"`` errors are
    ε_i = e_i − 0.7 e_2 as the paper prints them, and ``"banded"`` ones are e_i − 0.7 e_{i−2}. On a
    grid, i counts along the rows. With an ``output``, the panel may be larger than memory.

    Parameters
    ----------
    design
        The paper's ``"W1"`` (full), ``"W2"`` (four ones a row) or ``"W3"`` (2√p ones a row), with
        rows of unit length; or a ``"rook"`` or ``"queen"`` grid, with rows that sum to one.
    locations, steps
        p, or the grid's shape; and T.

    Returns
    -------
    xarray.Dataset
        The panel ``y``, each location's true λ and ``sigma2``, and W. Pass it to `fit`
        as both the data and the weights.

    Examples
    --------
    >>> import sdpd_dask as sdpd
    >>> panel = sdpd.simulate("rook", (4, 5), 2000)
    >>> dict(panel.y.sizes)
    {'time': 2000, 'row': 4, 'column': 5}
    >>> round(abs(panel.lambda1).max().item(), 3)
    0.696
    """
    given = {"design": design, "locations": locations, "steps": steps, **options}
    return SimulateJob(Options(SIMULATE, given)).run().dataset


class SimulateJob(Job):
    kind = "simulation"

    def __init__(self, options: Options) -> None:
        self.dtype, size = np.dtype(options.dtype), math.prod(options.locations)
        self.panel_bytes = options.steps * size * self.dtype.itemsize
        needs = {
            "use fewer locations, or W2 or a grid": (
                size * _BYTES_PER_LINK * links_per_row(options.design, size)
            ),
            "use fewer steps": options.steps * _BYTES_PER_STEP,
            "give an output": self.panel_bytes * (options.output is None),
        }
        if (needed := sum(needs.values())) > (options.memory_limit or machine_memory()):
            remedy = max(needs, key=needs.__getitem__)
            raise ResourceError(f"this simulation needs {needed / 1e9:,.1f} GB: {remedy}")
        with opening_inputs(options) as warnings:
            self.overridden = model_named(options.model).simulation_settings(options)
            self.space = design_space(options)
            super().__init__(options, [], warnings)
        self.shape = (options.steps, *self.space.shape)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        options, space = self.options, self.space
        if draft is not None and draft.is_local:
            require_space(
                draft.path, self.panel_bytes, "this panel", "use fewer steps or locations"
            )
        process = draw_process(options)
        truth = {"lambda0": process.lambda0, "lambda1": process.lambda1, "sigma2": process.sigma2}
        truth |= {} if process.lambda2 is None else {"lambda2": process.lambda2}
        dataset = xr.Dataset(
            on_grid(truth, space, None, SDPD) | weights_variables(process.weights, space),
            {"time": np.arange(options.steps), **space.coords.coords},
        )
        dims = dict(zip(("time", *space.dims), self.shape, strict=True))
        about = {"long_name": "simulated panel"}
        target: Any
        if draft is None:
            target = values = np.empty(self.shape, self.dtype)
        else:
            chunks = (max(1, (1 << 20) // space.size), *space.shape)
            if options.chunks == "location":
                chunks = series_chunks(options.steps, space.shape, self.dtype.itemsize)
            target = create_panel(draft, dataset, "y", dims, self.dtype, chunks, about)
            values = dask.array.from_zarr(target)
        if draft is None or options.chunks == "time":
            self._draw_into(target, process)
        else:  # Maps are drawn in time order, but a chunk holds whole series: go through a file.
            with Spill(self.shape, self.dtype, engine.local_folder) as spill:
                self._draw_into(spill, process)
                copy_chunks(spill, target)
        dataset["y"] = xr.Variable(tuple(dims), values, about)
        facts = {"options": options.decisive(defaults=True) | self.overridden}
        return Product(dataset, f"simulate the {options.design} design", facts)

    def _draw_into(self, target: Any, process: Process) -> None:
        """Write the panel into `target`, a few times at once."""
        options, start = self.options, 0
        rng = np.random.default_rng([options.seed, 1, options.replication])
        for slab in process.slabs(options.steps, rng):
            stop = start + len(slab)
            target[start:stop] = slab.astype(self.dtype, order="C").reshape(-1, *self.space.shape)
            start = stop
            report("simulate", stop, options.steps)
