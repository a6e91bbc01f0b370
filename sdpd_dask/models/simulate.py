"""Panels drawn from the model, with the true coefficients beside the data."""

import math
from typing import Any, Literal

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.engine.progress import report
from sdpd_dask.errors import InputError, ResourceError
from sdpd_dask.kernels.process import Process, links_per_row, paper_weights
from sdpd_dask.machine import machine_memory
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.models.panel_store import copy_chunks, create_panel, series_chunks
from sdpd_dask.options import DesignOptions, SimulateOptions
from sdpd_dask.panel.space import Space
from sdpd_dask.panel.spill import Spill
from sdpd_dask.results.variables import on_grid
from sdpd_dask.storage import Place
from sdpd_dask.weights.carried import weights_variables
from sdpd_dask.weights.grid import contiguity
from sdpd_dask.weights.matrix import checked, normalized

_BYTES_PER_LINK = 60


def simulate(
    design: Literal["W1", "W2", "W3", "rook", "queen"],
    locations: int | tuple[int, int],
    steps: int,
    *,
    model: Literal["stationary", "generalized", "classic"] = "stationary",
    coefficients: tuple[float, float, float] | None = None,
    seed: int = 0,
    replication: int = 0,
    errors: Literal["correlated", "independent"] = "correlated",
    dtype: Literal["float32", "float64"] = "float64",
    chunks: Literal["location", "time"] = "location",
    output: Any = None,
    overwrite: bool = False,
    **options: Any,
) -> xr.Dataset:
    """Draw a panel from an SDPD model: the stationary one as in section 5.1 of the paper.

    Each λ is uniform on (−0.7, 0.7), and each shock's standard deviation on (0.5, 1.5). For the
    other two models W's rows have unit L1 norm, and the three λ are uniform on (−0.6, 0.6) and
    shrunk to |λ0| + |λ1| + |λ2| ≤ 0.9. The classic model has normal fixed effects, and always
    independent errors of unit variance.

    Parameters
    ----------
    design
        The paper's ``"W1"`` (full), ``"W2"`` (four ones a row) or ``"W3"`` (2√p ones a row), with
        rows of unit length; or a ``"rook"`` or ``"queen"`` grid, with rows that sum to one.
    locations, steps
        p, or the grid's shape; and T.
    model, coefficients
        The model, and (λ0, λ1, λ2) for the classic one if they are not to be drawn.
    seed, replication
        ``seed`` fixes everything. Another ``replication`` redraws the errors alone.
    errors
        ``"correlated"`` is the paper's ε_i = e_i − 0.7 e_2 for i ≥ 3.
    dtype, chunks
        The data's type, and whether stored chunks hold whole series or whole maps.
    output, overwrite
        A Zarr path, URL or store. With it, the panel may be larger than memory.
    **options
        ``storage_options`` and ``scratch``, as for `fit`.

    Returns
    -------
    xarray.Dataset
        The panel ``y``, each location's true λ and ``sigma2``, and W. Pass it to `fit`
        as both the data and the weights.
    """
    named = {k: value for k, value in locals().items() if k in SimulateOptions.model_fields}
    return Simulation(SimulateOptions.parse(named | options)).run().dataset


class Simulation:
    def __init__(self, options: SimulateOptions) -> None:
        self.options, self.space = options, _space(options)
        _refuse_coefficients(options)
        self.dtype, self.shape = np.dtype(options.dtype), (options.steps, *self.space.shape)
        needed = self.space.size * _BYTES_PER_LINK * links_per_row(options.design, self.space.size)
        panel = math.prod(self.shape) * self.dtype.itemsize * (options.output is None)
        if needed + panel > (options.memory_limit or machine_memory()):
            remedy = "give an output" if panel > needed else "use fewer locations, or W2 or a grid"
            raise ResourceError(f"this simulation needs {(needed + panel) / 1e9:,.1f} GB: {remedy}")
        self.settings = options.recorded(DesignOptions.model_fields, defaults=True)
        if options.model == "classic":
            self.settings["errors"] = "independent"
        given = options.recorded(self.settings, defaults=False)
        self.job = Job("simulation", options, [], given)

    def run(self) -> Outcome:
        return self.job.run(self._work)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        options, space = self.options, self.space
        process = self.process()
        truth = {"lambda0": process.lambda0, "lambda1": process.lambda1, "sigma2": process.sigma2}
        truth |= {} if process.lambda2 is None else {"lambda2": process.lambda2}
        dataset = xr.Dataset(
            on_grid(truth, space) | weights_variables(process.weights, space),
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
        else:  # The process runs forward in time, and each chunk wants all times.
            spill = Spill(self.shape, self.dtype, scratch.path if scratch.is_local else None)
            with spill:
                self._draw_into(spill, process)
                copy_chunks(spill, target)
        dataset["y"] = xr.Variable(tuple(dims), values, about)
        dataset.attrs = self.job.attrs(
            f"simulate the {options.design} design",
            options=self.settings,
        )
        return dataset

    def process(self) -> Process:
        options, rng = self.options, np.random.default_rng([self.options.seed, 0])
        if options.design in ("rook", "queen"):
            weights = normalized(contiguity(self.space, options.design), "l1")
        else:
            weights = checked(paper_weights(options.design, self.space.size, rng))
            weights = normalized(weights, "l2" if options.model == "stationary" else "l1")
        if options.model == "classic":
            return Process.draw_classic(weights, options.coefficients, rng)
        draw = Process.draw if options.model == "stationary" else Process.draw_generalized
        return draw(weights, options.errors == "correlated", rng)

    def _draw_into(self, target: Any, process: Process) -> None:
        options, start = self.options, 0
        rng = np.random.default_rng([options.seed, 1, options.replication])
        for slab in process.slabs(options.steps, rng):
            stop = start + len(slab)
            target[start:stop] = slab.astype(self.dtype, order="C").reshape(-1, *self.space.shape)
            start = stop
            report("simulate", stop, options.steps)


def _refuse_coefficients(options: DesignOptions) -> None:
    if options.coefficients is None:
        return
    if options.model != "classic":
        raise InputError("coefficients belong to model='classic': use that, or leave them out")
    lambda0, lambda1, lambda2 = options.coefficients
    if not all(abs(lambda1 + lambda2 * w) < 1 - lambda0 * w for w in (-1, 1)):
        raise InputError(f"the coefficients {options.coefficients} are not stable: shrink them")


def _space(options: DesignOptions) -> Space:
    shape, design = options.locations, options.design
    if design in ("rook", "queen"):
        if len(shape) != 2 or math.prod(shape) < 3:
            raise InputError(f"the {design} design needs a grid's shape as locations, like 20x30")
        numbers = {"row": np.arange(shape[0]), "column": np.arange(shape[1])}
        return Space(("row", "column"), shape, xr.Dataset(coords=numbers))
    fewest = {"W1": 3, "W2": 5, "W3": 5}[design]
    if len(shape) != 1 or shape[0] < fewest or links_per_row(design, shape[0]) >= shape[0]:
        raise InputError(f"the {design} design needs one number, {fewest} or more, as locations")
    return Space(("location",), shape, xr.Dataset())
