"""Small panels, and comparisons, that many tests share."""

import contextlib
import dataclasses
import json
from unittest import mock

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.engine import planner
from sdpd_dask.engine.run import Run
from sdpd_dask.kernels.status import Status

NUMBERS = ("lambda0", "lambda1", "lambda0_se", "lambda1_se", "sigma2")
#: For tests that fit the classic model to a `field`, whose errors share a shock.
common_shock = pytest.mark.filterwarnings("ignore:the residuals move together")
few_cycles = pytest.mark.filterwarnings("ignore:with so few cycles")


def field(rows=6, columns=8, steps=60, seed=0, **options):
    """A simulated monthly field on a regional grid."""
    values = sdpd.simulate("rook", (rows, columns), steps, seed=seed, **options).y.values
    coords = {
        "time": pd.date_range("2000-01-01", periods=steps, freq="MS"),
        "lat": ("lat", 10.0 + np.arange(rows), {"units": "degrees_north"}),
        "lon": ("lon", 20.0 + np.arange(columns), {"units": "degrees_east"}),
    }
    return xr.DataArray(values, coords, ("time", "lat", "lon"), "t", {"units": "K"})


def flat(array):
    """A field as (T, p)."""
    return np.asarray(array).reshape(len(array), -1)


def dense_weights(dataset):
    return sdpd.weights_matrix(dataset).toarray()


def flagged(result, word):
    return result.status.values & Status[word.upper()] > 0


def provenance(result):
    return json.loads(result.attrs["provenance"])


def assert_same(found, expected, names=(*NUMBERS, "n_obs", "status"), tolerance=1e-7):
    for name in names:
        np.testing.assert_allclose(
            np.ravel(found[name]), np.ravel(expected[name]), tolerance, tolerance, err_msg=name
        )


@contextlib.contextmanager
def tiles_of(locations):
    """Make the planner cut even a tiny panel into many tiles."""
    plan = planner.plan

    def eager(geometry, links, needs, budget):
        needs = dataclasses.replace(needs, preferred_locations=0)
        size = locations * geometry.series_bytes
        with mock.patch.multiple(planner, TILE_BYTES=size, TILE_LOCATIONS=1, SMALL_BYTES=0):
            return plan(geometry, links, needs, budget)

    with mock.patch("sdpd_dask.engine.engine.plan", eager):
        yield


@contextlib.contextmanager
def interrupted_after(name):
    """Stop the job inside as Ctrl-C would, once the pass of that name has ended."""
    run = Run._run

    def stopping(self, label, *arguments, **named):
        run(self, label, *arguments, **named)
        if label == name:
            raise KeyboardInterrupt

    with mock.patch.object(Run, "_run", stopping), pytest.raises(KeyboardInterrupt):
        yield


def to_zarr(array, path, chunks=None, **options):
    dataset = array.to_dataset() if isinstance(array, xr.DataArray) else array
    encoding = {next(iter(dataset.data_vars)): {"chunks": chunks}} if chunks else None
    dataset.to_zarr(path, consolidated=False, encoding=encoding, **options)
    return str(path)


def contents(folder):
    """Every file below a folder, to show that nothing was touched."""
    return {path: path.is_file() and path.read_bytes() for path in folder.rglob("*")}
