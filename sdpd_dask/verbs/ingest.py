"""The public function `ingest`: convert an input that is slow to read into a Zarr panel.

A fit reads whole series, while most archives hold one map for each time. Converting once saves
later fits that rearranging. `IngestJob` serves the function and `sdpd ingest`.
"""

import re
from collections.abc import Hashable
from typing import Any, Unpack

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.base.errors import InputError
from sdpd_dask.base.options import Options, listing_keywords
from sdpd_dask.base.storage import Place
from sdpd_dask.engine import Engine, Plan
from sdpd_dask.panel.opening import open_panel
from sdpd_dask.panel.spill import Spill
from sdpd_dask.results.panel_store import copy_chunks, create_panel, read_into, series_chunks
from sdpd_dask.results.provenance import Product
from sdpd_dask.verbs.keywords import INGEST, IngestKeywords
from sdpd_dask.verbs.skeleton import Job, opening_inputs


@listing_keywords
def ingest(data: Any, output: Any, **options: Unpack[IngestKeywords]) -> xr.Dataset:
    """Store any input of `fit` as a Zarr panel that later runs read at full speed.

    The values stream through a temporary file of the panel's size, so the input may be larger
    than memory. Times are sorted, and declared missing values become NaN. Zarr has no slash
    in a name, so it becomes an underscore.

    Parameters
    ----------
    data, output
        As for `fit`.

    Examples
    --------
    >>> import pandas as pd
    >>> import sdpd_dask as sdpd
    >>> readings = pd.DataFrame({"year": range(2001, 2007), "a": [1, 4, 2, 8, 5, 7], "b": 3.5})
    >>> readings.to_csv("readings.csv", index=False)
    >>> stored = sdpd.ingest("readings.csv", "panel.zarr")
    >>> stored.value.sel(location="a").values.tolist()
    [1.0, 4.0, 2.0, 8.0, 5.0, 7.0]
    """
    return IngestJob(data, Options(INGEST, {"output": output, **options})).run().dataset


def _plain_name(name: Hashable) -> str:
    """A name that Zarr can hold, and that reads well in any program: rain mm/day is rain mm_day."""
    return re.sub(r"[/\\]|^\.|(?<=^zarr)\.(?=json$)", "_", str(name))


class IngestJob(Job):
    kind = "panel"

    def __init__(self, data: Any, options: Options) -> None:
        if options.output is None:
            raise InputError("ingest needs an output: give the path of a Zarr store")
        with opening_inputs(options) as warnings:
            self.panel = open_panel(data, options)
            super().__init__(options, self.panel.inputs, warnings)

    def work(self, engine: Engine, plan: Plan | None, draft: Place | None) -> Product:
        assert draft is not None
        panel, time, dtype = self.panel, self.panel.time, self.panel.source.dtype
        dims = dict(
            zip((time.dim, *panel.space.dims), (len(time.slots), *panel.space.shape), strict=True)
        )
        shape, name = tuple(dims.values()), panel.name or "value"
        rest = panel.space.coords.assign_coords({time.dim: time.coordinate(time.ordered)})
        attrs = panel.space.variable(np.broadcast_to(0, panel.space.size), panel.attrs).attrs
        if (plain := _plain_name(name)) != name:
            name, attrs = plain, {"long_name": name} | attrs
        rest = rest.rename({old: _plain_name(old) for old in {*rest.variables, *rest.dims}})
        dims = {_plain_name(dim): size for dim, size in dims.items()}
        chunks = series_chunks(shape[0], shape[1:], dtype.itemsize)
        target = create_panel(draft, rest, name, dims, dtype, chunks, attrs)
        with Spill(shape, dtype, engine.local_folder) as spill:
            read_into(spill, panel)
            copy_chunks(spill, target)
        dataset = rest.assign({name: (tuple(dims), dask.array.from_zarr(target))})
        facts = {"options": self.options.decisive(defaults=True), "input": panel.describe()}
        return Product(dataset, f"ingest {panel.identity.name}", facts)
