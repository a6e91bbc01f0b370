"""Planning tiles, and running passes over them on dask.

A *tile* is a group of locations with all their times, and its *halo* is their neighbours in other
tiles. A *pass* is a function from a `Tile` and some inputs to the kinds of output in `outputs`.
Only this package knows where the bytes live in between.
"""

from sdpd_dask.engine.engine import Engine
from sdpd_dask.engine.outputs import (
    Kept,
    KeptMaps,
    Listed,
    Sent,
    SentFar,
    Summed,
)
from sdpd_dask.engine.planner import Needs, Plan
from sdpd_dask.engine.run import Run
from sdpd_dask.engine.tile import Tile

__all__ = [
    "Engine", "Kept", "KeptMaps", "Listed", "Needs", "Plan", "Run", "Sent", "SentFar", "Summed",
    "Tile",
]  # fmt: skip
