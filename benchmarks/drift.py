"""The transport model on a known drift, on grids and on stations, over 40 draws."""

from collections.abc import Iterator

import numpy as np
import xarray as xr

import sdpd_dask as sdpd
from benchmarks.bench import Bench, Row, quietly
from benchmarks.fields import drifting_grid, drifting_stations

_MAPS = ("memory", "exchange", "drift_x", "drift_y")


def scores(pairs: list[tuple[xr.Dataset, xr.Dataset]]) -> Row:
    """Of fits against their truths."""
    found, errors, truth = (
        np.array([[pair[k][name + suffix].values.ravel() for pair in pairs] for name in _MAPS])
        for k, suffix in ((0, ""), (0, "_se"), (1, ""))
    )
    covered = 100 * (np.abs(found - truth) <= 1.96 * errors)
    return {
        "drift RMSE": float(np.sqrt(np.mean((found - truth)[2:] ** 2))),
        "true drift RMS": float(np.sqrt(np.mean(truth[2:] ** 2))),
        "drift covered": covered[2:].mean(),
        "memory covered": covered[0].mean(),
        "exchange covered": covered[1].mean(),
    }


def run(bench: Bench) -> Iterator[Row]:
    draws, steps = (1, 60) if bench.tiny else (40, 360)
    inner = {"row": slice(1, -1), "column": slice(1, -1)}
    for wavelength, rounds in (40, 0), (40, 4), (40, 16), (40, 64), (20, 16):
        truths = [drifting_grid(20, steps, wavelength, seed) for seed in range(draws)]
        fits = [sdpd.fit(t.y, "rook", model="transport", smoothing=rounds) for t in truths]
        pairs = [(fit.isel(inner), t.isel(inner)) for fit, t in zip(fits, truths, strict=True)]
        yield {"grid wavelength": wavelength, "smoothing": rounds} | scores(pairs)
    for length, rounds in (steps, 0), (steps, 2), (10 * steps, 0):
        truths = [drifting_stations(400, length, seed) for seed in range(draws)]
        with quietly():
            fits = [sdpd.fit(t.value, "knn:8", model="transport", smoothing=rounds) for t in truths]
        for units, suffix in ("own spread", ""), ("the data's", "_raw"):
            wanted = [xr.Dataset({name: t[name + suffix] for name in _MAPS}) for t in truths]
            case = {"stations' T": length, "smoothing": rounds, "truth in units of": units}
            yield case | scores([*zip(fits, wanted, strict=True)])
