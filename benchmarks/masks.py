"""Which values to hide in a gap-filling study. A mask is (T, p), and true where one is hidden."""

from collections.abc import Callable
from functools import partial

import numpy as np
from scipy.signal import lfilter

Mask = Callable[[int, np.ndarray, np.random.Generator], np.ndarray]


def scattered(steps: int, places: np.ndarray, rng: np.random.Generator, share: float) -> np.ndarray:
    return rng.random((steps, len(places))) < share


def clouds(
    steps: int, places: np.ndarray, rng: np.random.Generator, width: float | None = None
) -> np.ndarray:
    """The upper half of a smooth random field, which has a correlation of 0.5 from step to step.

    Its spatial correlation is a Gaussian curve of this `width`. By default, that makes a cloud
    about a third of the domain across.
    """
    width = width or 0.15 * np.sqrt(np.prod(np.ptp(places, axis=0)))
    count = 200 if len(places) < 5000 else 1000
    phases = places @ rng.normal(0, 1 / width, (2, count)) + rng.uniform(0, 2 * np.pi, count)
    amplitudes = lfilter([1], [1, -0.5], rng.standard_normal((steps + 20, count)), axis=0)[20:]
    sky = amplitudes.astype(np.float32) @ np.cos(phases.astype(np.float32)).T
    return sky > np.median(sky)


def outages(steps: int, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Two runs at each location, each of 5 to 20% of the record."""
    lengths = rng.integers(steps // 20, steps // 5, (2, len(places)))
    since = np.arange(steps)[:, None, None] - rng.integers(steps - lengths + 1)
    return ((since >= 0) & (since < lengths)).any(axis=1)


def whole_times(steps: int, places: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """About a tenth of the times, in runs of one to three, but neither the first nor the last."""
    starts = 1 + rng.choice(steps - 5, steps // 20, replace=False)
    since = np.arange(steps)[:, None] - starts
    empty = ((since >= 0) & (since < rng.integers(1, 4, len(starts)))).any(axis=1)
    return np.repeat(empty[:, None], len(places), axis=1)


MASKS: dict[str, Mask] = {
    "10% scattered": partial(scattered, share=0.1),
    "50% scattered": partial(scattered, share=0.5),
    "clouds": clouds,
    "outages": outages,
    "whole times": whole_times,
}
