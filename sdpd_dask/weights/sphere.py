"""Distances on the globe, for finding neighbours by latitude and longitude.

The straight chord between two unit vectors grows with their great-circle distance. So an ordinary
k-d tree of three-dimensional points finds the nearest neighbours on the sphere.
"""

import numpy as np

EARTH_RADIUS_KM = 6371.0088  # The mean radius.


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Degrees of longitude and latitude as (x, y, z) on the unit sphere, in a new last axis."""
    lon, lat = np.radians(lon % 360), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def chord(kilometres: float) -> float:
    """The length of the unit sphere's chord that spans a great-circle distance on the Earth."""
    return float(2 * np.sin(min(kilometres / EARTH_RADIUS_KM, np.pi) / 2))


def kilometres(chords: np.ndarray) -> np.ndarray:
    """The inverse of `chord`."""
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
