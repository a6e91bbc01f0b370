"""Any input as a Zarr panel on a regular time axis, in chunks that hold whole series."""

from typing import Any

import dask.array
import numpy as np
import xarray as xr

from sdpd_dask.engine.progress import report
from sdpd_dask.engine.tile import fetch, missing_codes
from sdpd_dask.engine.tiling import reading_grid
from sdpd_dask.errors import InputError
from sdpd_dask.models.job import Job, Outcome
from sdpd_dask.models.panel_store import copy_chunks, create_panel, series_chunks
from sdpd_dask.options import IngestOptions, ReadOptions
from sdpd_dask.panel import open_panel
from sdpd_dask.panel.sources import windows
from sdpd_dask.panel.spill import Spill
from sdpd_dask.storage import Place

_WINDOW_VALUES = 1 << 23


def ingest(data: Any, output: Any, *, overwrite: bool = False, **options: Any) -> xr.Dataset:
    """Store any input of `fit` as a Zarr panel that later runs read at full speed.

    The values stream through a temporary file of the panel's size, so the input may be larger
    than memory. Times are sorted, and declared missing values become NaN.

    Parameters
    ----------
    data, output, overwrite
        As for `fit`.
    **options
        The options of ``sdpd ingest --help``, with underscores.
    """
    given = options | {"output": output, "overwrite": overwrite}
    return Ingestion(data, IngestOptions.parse(given)).run().dataset


class Ingestion:
    def __init__(self, data: Any, options: IngestOptions) -> None:
        if options.output is None:
            raise InputError("ingest needs an output: give the path of a Zarr store")
        self.options, self.panel = options, open_panel(data, options)
        settings = options.recorded(ReadOptions.model_fields, defaults=False)
        self.job = Job("panel", options, self.panel.inputs, settings)

    def run(self) -> Outcome:
        return self.job.run(self._work)

    def _work(self, scratch: Place, draft: Place | None) -> xr.Dataset:
        assert draft is not None
        panel, time, dtype = self.panel, self.panel.time, self.panel.source.dtype
        dims = dict(
            zip((time.dim, *panel.space.dims), (len(time.slots), *panel.space.shape), strict=True)
        )
        shape, name = tuple(dims.values()), panel.name or "value"
        rest = panel.space.coords.assign_coords({time.dim: time.coordinate(time.ordered)})
        attrs = panel.space.variable(np.broadcast_to(0, panel.space.size), panel.attrs).attrs
        chunks = series_chunks(shape[0], shape[1:], dtype.itemsize)
        target = create_panel(draft, rest, name, dims, dtype, chunks, attrs)
        with Spill(shape, dtype, scratch.path if scratch.is_local else None) as spill:
            self._read_into(spill)
            copy_chunks(spill, target)
        attrs = self.job.attrs(
            f"ingest {panel.identity.name}",
            options=self.options.recorded(ReadOptions.model_fields, defaults=True),
            input=panel.describe(),
        )
        return rest.assign({name: (tuple(dims), dask.array.from_zarr(target))}).assign_attrs(attrs)

    def _read_into(self, spill: Spill) -> None:
        source, rank = self.panel.source, np.argsort(np.argsort(self.panel.time.slots))
        grid = reading_grid(source.edges, _WINDOW_VALUES)
        blocks = source.blocks(grid)
        for done, ((times, *box), block) in enumerate(zip(windows(grid), blocks, strict=True), 1):
            values = fetch(block.compute() if hasattr(block, "dask") else block, source.dtype)
            if len(codes := missing_codes(self.panel.missing_values, source.dtype)):
                values = np.where(np.isin(values, codes), np.nan, values)
            spill[rank[times], *box] = values.reshape(-1, *(span.stop - span.start for span in box))
            report("read", done, len(blocks))
