"""Write the small simulated inputs that the manual's examples and the job files read.

python -m pipelines.examples [FOLDER]
"""

import sys
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

import sdpd_dask as sdpd


def write_grids(folder: Path) -> None:
    """Twenty yearly files of monthly temperature, with land, a seasonal cycle and a trend."""
    coords = {
        "time": pd.date_range("2001-01-01", periods=240, freq="MS"),
        "lat": ("lat", 30.0 + 2 * np.arange(12), {"units": "degrees_north"}),
        "lon": ("lon", 300.0 + 2 * np.arange(16), {"units": "degrees_east"}),
    }
    sst = xr.DataArray(sdpd.simulate("rook", (12, 16), 240).y.values / 3, coords, name="sst")
    sst += (
        35
        - sst.lat / 2
        - 3 * np.cos(sst.time.dt.month * np.pi / 6)
        + (sst.time.dt.year - 2001) / 50
    )
    sst = sst.where(sst.lat - sst.lon < -254).astype("float32").assign_attrs(units="degC")
    (folder / "sst").mkdir(exist_ok=True)
    for year, maps in sst.groupby("time.year"):
        maps.to_netcdf(folder / f"sst/{year}.nc")
    levels = xr.concat([sst, sst - 5], pd.Index([850, 500], name="level"))
    xr.Dataset({"t": levels, "q": levels / 9}).to_netcdf(folder / "levels.nc")


def write_tables(folder: Path) -> None:
    """Thirty stations with gaps, in three layouts, with their coordinates and their weights."""
    rng, ids = np.random.default_rng(0), pd.Index([f"S{k:02}" for k in range(30)], name="station")
    rows, columns = np.divmod(np.arange(30), 6) + rng.uniform(-0.2, 0.2, (2, 30))
    stations = pd.DataFrame({"lat": 48 + rows, "lon": 7 + 1.5 * columns}, ids).round(3)
    stations.to_csv(folder / "stations.csv")

    truth = sdpd.simulate("rook", (5, 6), 400)
    days = pd.date_range("2020-01-01", periods=400, name="date")
    wide = pd.DataFrame(20 + 3 * truth.y.values.reshape(400, 30), days, ids).round(2)
    wide = wide.mask(rng.random(wide.shape) < 0.03)
    wide.to_csv(folder / "wide.csv")
    wide.T.rename(columns=lambda day: f"{day:%Y-%m-%d}").to_csv(folder / "across.csv")
    wide.to_csv(folder / "german.csv", sep=";", decimal=",", date_format="%d.%m.%Y", na_rep="-999")
    wide.melt(value_name="pm10", ignore_index=False).dropna().to_csv(folder / "long.csv")

    links = sdpd.weights_matrix(truth).tocoo()
    edges = pd.DataFrame({"from": ids[links.row], "to": ids[links.col], "weight": links.data})
    edges.to_csv(folder / "edges.csv", index=False)

    years = pd.MultiIndex.from_product([range(1981, 2021), ids], names=["year", "station"])
    sales = sdpd.simulate("rook", (5, 6), 40, model="classic", coefficients=(0.3, 0.5, -0.1))
    table = {"sales": sales.y.values.ravel(), "price": rng.standard_normal(len(years))}
    pd.DataFrame(table, years).round(3).to_csv(folder / "sales.csv")


def main(folder: Path) -> None:
    folder.mkdir(parents=True, exist_ok=True)
    write_grids(folder)
    write_tables(folder)
    print(f"The example inputs are in {folder}")


if __name__ == "__main__":
    main(Path(sys.argv[1] if sys.argv[1:] else "out/examples"))
