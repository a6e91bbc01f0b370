"""What `simulate` draws from: the locations and links that `design` names, and a process."""

import math

import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options
from sdpd_dask.kernels.dynamics.simulation import Process, links_per_row, paper_weights
from sdpd_dask.models.protocol.model import model_named
from sdpd_dask.panel.space.locations import Space
from sdpd_dask.weights.grid import contiguity
from sdpd_dask.weights.matrix import checked


def draw_process(options: Options) -> Process:
    space, rng = design_space(options), np.random.default_rng([options.seed, 0])
    if options.design in ("rook", "queen"):
        links = contiguity(space, options.design)
    else:
        links = checked(paper_weights(options.design, space.size, rng))
    return model_named(options.model).draw(links, options, rng)


def design_space(options: Options) -> Space:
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
