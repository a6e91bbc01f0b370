"""Fields that obey advection, diffusion and decay exactly, and so are no transport model's own.

    ∂y/∂t + v·∇y = κ ∇²y − y/τ + forcing

On a periodic square each Fourier mode is an AR(1) of its own, so a step can be taken exactly.
"""

import numpy as np
import pandas as pd
import xarray as xr
from scipy import fft

MEMORY = 0.82


def uniform_flow(
    velocity: tuple[float, float],
    noise: float = 0.0,
    side: int = 128,
    steps: int = 360,
    seed: int = 0,
    length: float = 2.0,
    diffusivity: float = 0.25,
) -> np.ndarray:
    """Snapshots (time, y, x) that move by `velocity` (x, y) cells a step, and keep `MEMORY`.

    The forcing has a Matérn spectrum with this `length`. `noise` is the size of the white errors of
    measurement, beside the field's standard deviation.
    """
    rng = np.random.default_rng(seed)
    ky, kx = 2 * np.pi * fft.fftfreq(side)[:, None], 2 * np.pi * fft.rfftfreq(side)
    decay = diffusivity * (kx**2 + ky**2) - np.log(MEMORY)
    step = np.exp(-decay - 1j * (kx * velocity[0] + ky * velocity[1]))
    spread = (1 + length**2 * (kx**2 + ky**2)) ** -1.5 / np.sqrt(decay)
    spread[side // 2] = spread[:, -1] = 0  # The shortest waves cannot be shifted.
    modes = spread * fft.rfft2(rng.standard_normal((steps, side, side), "f4"))
    for t in range(1, steps):
        modes[t] = step * modes[t - 1] + np.sqrt(1 - np.abs(step) ** 2) * modes[t]
    y = fft.irfft2(modes.astype(np.complex64))
    return y / y.std() + np.float32(noise) * rng.standard_normal(y.shape, "f4")


def on_plane(y: np.ndarray, metres: float = 1000.0, step: str = "5min") -> xr.DataArray:
    """As a radar's maps, which have edges."""
    axes = {
        name: (name, metres * np.arange(size), {"units": "m"})
        for name, size in zip("yx", y.shape[1:], strict=True)
    }
    return xr.DataArray(y, {"time": pd.date_range("2020-01-01", periods=len(y), freq=step)} | axes)
