"""Simulated panels with known coefficients, and shocks that are smooth in space."""

import numpy as np
import xarray as xr
from scipy.linalg import solve_discrete_lyapunov
from scipy.sparse import csr_array, diags_array, kronsum
from scipy.spatial import KDTree


def rook(side: int) -> csr_array:
    line = diags_array([1.0, 1.0], offsets=[-1, 1], shape=(side, side))
    links = csr_array(kronsum(line, line))
    return csr_array(links / links.sum(axis=1)[:, None])


def smoothed(maps: np.ndarray, weights: csr_array, rounds: int) -> np.ndarray:
    for _ in range(rounds):
        maps = (maps + maps @ weights.T) / 2
    return maps


def _iterated(transition: np.ndarray, shocks: np.ndarray, burn_in: int = 50) -> np.ndarray:
    for t in range(1, len(shocks)):
        shocks[t] += transition @ shocks[t - 1]
    return shocks[burn_in:]


def _smooth_shocks(weights: csr_array, steps: int, rng: np.random.Generator) -> np.ndarray:
    broad = smoothed(rng.standard_normal((steps + 50, weights.shape[0])), weights, 6)
    return broad / broad.std() + 0.1 * rng.standard_normal(broad.shape)


def drifting_grid(side: int, steps: int, wavelength: float, seed: int) -> xr.Dataset:
    """Memory and a drift of amplitude 0.2 that vary as waves, with an exchange of 0.48."""
    row, column = np.indices((side, side))
    down, across = 2 * np.pi * row / wavelength, 2 * np.pi * column / wavelength
    memory = 0.73 + 0.1 * np.sin((down + across) / 2)
    drift_x, drift_y = 0.2 * np.sin(down), 0.2 * np.cos(across)
    cells, transition = np.arange(side**2), np.diag(memory.ravel() - 0.48)
    for dy, dx in (0, -1), (0, 1), (-1, 0), (1, 0):  # Beyond the edge lies the cell itself.
        source = np.ravel_multi_index((row + dy, column + dx), (side, side), mode="clip")
        transition[cells, source.ravel()] += (0.12 - (dx * drift_x + dy * drift_y) / 2).ravel()
    y = _iterated(transition, _smooth_shocks(rook(side), steps, np.random.default_rng(seed)))
    truth = {"memory": memory, "exchange": 0.48 + 0 * row, "drift_x": drift_x, "drift_y": drift_y}
    variables = {name: (("row", "column"), values) for name, values in truth.items()}
    return xr.Dataset(variables | {"y": (("time", "row", "column"), y.reshape(-1, side, side))})


def drifting_stations(count: int, steps: int, seed: int) -> xr.Dataset:
    """Stations one unit apart on average, in a vortex. Each draws on its 8 nearest, upwind most.

    The true maps are in units of each station's own spread, as a fit's are. Those in the data's own
    units have the suffix "_raw".
    """
    rng, size = np.random.default_rng(seed), count**0.5
    places = rng.uniform(0, size, (count, 2))
    near, rows = KDTree(places).query(places, 9)[1][:, 1:], np.arange(count)[:, None]
    moves, wind = places[:, None] - places[near], (places / size - 0.5) @ [[0, 2], [-2, 0]]
    shares = 0.06 * (1 + 0.7 * np.vecdot(moves, wind[:, None]) / np.linalg.norm(moves, axis=2))
    transition, links = 0.25 * np.eye(count), np.zeros((count, count))
    transition[rows, near], links[rows, near] = shares, 1 / 8
    y = _iterated(transition, _smooth_shocks(csr_array(links), steps, rng))
    broad = smoothed(np.eye(count), csr_array(links), 6)
    shocks = broad.T @ broad / np.mean(broad**2) / count + 0.01 * np.eye(count)
    spread, truth = np.sqrt(solve_discrete_lyapunov(transition, shocks).diagonal()), {}
    for suffix, taken in ("", shares * spread[near] / spread[rows]), ("_raw", shares):
        drift = np.sum(taken[..., None] * moves, axis=1).T
        maps = {"memory": 0.25 + taken.sum(axis=1), "exchange": taken.sum(axis=1)}
        maps |= {"drift_x": drift[0], "drift_y": drift[1]}
        truth |= {name + suffix: values for name, values in maps.items()}
    return xr.Dataset(
        {name: ("station", v) for name, v in truth.items()} | {"value": (("time", "station"), y)},
        {"x": ("station", places[:, 0]), "y": ("station", places[:, 1])},
    )


def sdpd_grid(
    side: int,
    steps: int,
    errors: str,
    seed: int,
    *,
    restricted: bool = True,
    covariate: str | None = None,
    one_lambda1: bool = False,
) -> xr.Dataset:
    """The paper's λ0 and λ1 on a rook grid, with λ2 within 0.15 of −λ0 λ1 unless `restricted`.

    `errors` are "independent", the "paper's" with one shared shock, or "smooth" in space. The
    `covariate` is an AR(1) that is each location's "own" or is "shared", with |β| from 0.5 to 1.5.
    """
    rng, weights, size = np.random.default_rng(seed), rook(side), side**2
    lambda0, lambda1 = rng.uniform(-0.7, 0.7, (2, size))
    lambda1[:] = 0.5 if one_lambda1 else lambda1
    lambda2 = -lambda0 * lambda1 + rng.uniform(-0.15, 0.15, size) * (not restricted)
    shocks = smoothed(rng.standard_normal((steps + 50, size)), weights, 2 * (errors == "smooth"))
    shocks *= rng.uniform(0.5, 1.5, size) / shocks.std(axis=0)
    shocks[:, 2:] -= 0.7 * shocks[:, 1:2] * (errors == "paper's")
    width = 1 if covariate == "shared" else size
    x = _iterated(0.5 * np.eye(width), rng.standard_normal((steps + 50, width)), burn_in=0)
    beta = rng.uniform(0.5, 1.5, size) * rng.choice([-1, 1], size) * bool(covariate)
    spread = np.linalg.inv(np.eye(size) - lambda0[:, None] * weights.toarray())
    before = np.diag(lambda1) + lambda2[:, None] * weights.toarray()
    y = _iterated(spread @ before, (shocks + beta * x) @ spread.T)
    truth = {"lambda0": lambda0, "lambda1": lambda1, "lambda2": lambda2, "beta": beta}
    dims = ("time", "row", "column")
    panel = xr.Dataset({name: (dims[1:], v.reshape(side, side)) for name, v in truth.items()})
    panel["y"] = dims, y.reshape(-1, side, side)
    if covariate:
        panel["x"] = ("time", x[50:, 0]) if width == 1 else (dims, x[50:].reshape(-1, side, side))
    return panel
