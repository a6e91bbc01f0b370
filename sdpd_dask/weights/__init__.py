"""Building, reading, aligning and normalising the spatial matrix W."""

from sdpd_dask.weights.matrix import Weights
from sdpd_dask.weights.resolve import resolve_weights

__all__ = ["Weights", "resolve_weights"]
