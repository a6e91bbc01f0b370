"""Regrouping an input that is chunked by time, so that each tile can read its whole series."""

import itertools
from collections.abc import Iterator
from typing import Any

import numpy as np

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.blocks import Part, fetch
from sdpd_dask.engine.layout import Layout, TileLayout
from sdpd_dask.engine.scratch import load, read_runs, write
from sdpd_dask.panel.sources import lengths


def stage(target: Place, folder: Place, window: int, dtype: np.dtype, block: Any) -> None:
    """Write a window of the input with each tile's columns together."""
    values, layout = fetch(block, dtype), Layout(folder)
    if layout.boxes:
        box = layout.windows.box(window)
        maps = values.reshape(len(values), *lengths(box))
        write(target, (maps[:, *part] for _, _, part in layout.boxes.overlaps(box)))
    else:
        route = load(folder / f"box-{window}")
        columns = np.split(route["sent"], np.cumsum(route["runs"])[:-1])
        write(target, (values.take(run, axis=1) for run in columns))


def staged(folder: Place, layout: TileLayout, dtype: np.dtype) -> Iterator[Part]:
    """A tile's values from those files."""
    slabs, done = layout.common["slabs"], 0
    for window, first, count in layout.staged_pieces():
        piece, runs = np.empty((slabs[-1], count), dtype), []
        for k, (start, stop) in enumerate(itertools.pairwise(slabs)):
            offset = first * (stop - start) * dtype.itemsize
            runs.append((folder / f"{k}-{window}", piece[start:stop], offset))
        read_runs(runs)
        yield Part(slice(0, len(piece)), np.arange(done, done + count, dtype=np.int32), piece)
        done += count
