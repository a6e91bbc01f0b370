"""Fit 240 years of North American air temperature, and draw the coefficients.

    python -m pipelines.demo [FOLDER]

The field is a Met Office climate projection from iris-sample-data (Open Government Licence).
"""

import sys
from pathlib import Path

import iris_sample_data
import xarray as xr
from matplotlib.figure import Figure

import sdpd_dask as sdpd

FIELD = Path(iris_sample_data.path) / "A1B_north_america.nc"
TITLES = {
    "lambda0": "λ0: pull of the neighbours, in the same year",
    "lambda1": "λ1: memory of the rest, from year to year",
}


def draw(result: xr.Dataset, path: Path) -> None:
    figure = Figure(figsize=(10, 3.3), layout="constrained")
    for axes, (name, title) in zip(figure.subplots(1, 2), TITLES.items(), strict=True):
        colours = {"center": False} if name == "lambda0" else {"cmap": "RdBu_r", "center": 0}
        result[name].plot.pcolormesh(ax=axes, robust=True, cbar_kwargs={"label": ""}, **colours)
        axes.set(title=title, xlabel="°E", ylabel="°N")
    figure.savefig(path, dpi=90)


def main(folder: Path) -> None:
    result = sdpd.fit(FIELD, "rook", detrend=True, output=folder / "demo.zarr", overwrite=True)
    draw(result, folder / "demo.png")
    print(f"The result is in {folder / 'demo.zarr'}, and its maps in {folder / 'demo.png'}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out"))
