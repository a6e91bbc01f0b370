"""Geometry on the sphere. Straight chords between unit vectors rank pairs as great circles do."""

import numpy as np

EARTH_RADIUS_KM = 6371.0088  # The mean radius.


def unit_vectors(lon: np.ndarray, lat: np.ndarray) -> np.ndarray:
    """Degrees to points in space, along a new last axis."""
    lon, lat = np.radians(lon % 360), np.radians(lat)
    return np.stack([np.cos(lat) * np.cos(lon), np.cos(lat) * np.sin(lon), np.sin(lat)], axis=-1)


def chord(kilometres: float) -> float:
    return float(2 * np.sin(min(kilometres / EARTH_RADIUS_KM, np.pi) / 2))


def kilometres(chords: np.ndarray) -> np.ndarray:
    return 2 * EARTH_RADIUS_KM * np.arcsin(np.minimum(chords / 2, 1))
