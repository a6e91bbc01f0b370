"""Regrouping an input that is chunked by time, so that each tile can read its whole series."""

import itertools
from typing import Any

import numpy as np

from sdpd_dask.base.storage import Place
from sdpd_dask.engine.blocks import fetch
from sdpd_dask.engine.layout import Layout, TileLayout
from sdpd_dask.engine.scratch import load, read_runs, write
from sdpd_dask.engine.tiling import lengths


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


def staged(folder: Place, layout: TileLayout, dtype: np.dtype) -> np.ndarray:
    """A tile's values from those files, as (stored times, locations)."""
    slabs, pieces = layout.common["slabs"], []
    for window, first, count in layout.staged_pieces():
        piece, runs = np.empty((slabs[-1], count), dtype), []
        for k, (start, stop) in enumerate(itertools.pairwise(slabs)):
            offset = first * (stop - start) * dtype.itemsize
            runs.append((folder / f"{k}-{window}", piece[start:stop], offset))
        read_runs(runs)
        pieces.append(piece)
    return pieces[0] if len(pieces) == 1 else np.concatenate(pieces, axis=1)
