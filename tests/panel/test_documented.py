"""Each command in the manual's table of what is read."""

import json
import re
import shlex
import shutil
from pathlib import Path

import geopandas
import numpy as np
import pandas as pd
import pytest
import shapely
import xarray as xr

from pipelines import examples
from tests.panel.reading import MONTHS, VALUES, grid
from tests.panel.writers import write_grib, write_icechunk, write_references, write_tiff
from tests.support import flat

PAGE = (Path(__file__).parents[2] / "docs/inputs.md").read_text("utf-8")


def write_arrays(folder):
    grid().rename(v="rain").to_netcdf(folder / "groups.nc", group="Grid")
    grid().to_zarr(folder / "sst.zarr", consolidated=False)
    shutil.make_archive(folder / "sst.zarr", "zip", folder / "sst.zarr")
    write_references(folder / "references.json", folder / "source.nc")
    write_icechunk(folder / "sst.icechunk", grid())
    write_grib(folder / "era5.grib", [(t, 0, v, {}) for t, v in zip(MONTHS, VALUES, strict=True)])
    (folder / "ndvi").mkdir()
    for month, values in zip(MONTHS, VALUES, strict=True):
        write_tiff(folder / f"ndvi/{month:%Y-%m}.tif", values[None])
    cells = xr.Dataset({"v": (("time", "cell"), flat(VALUES)[:, :12])}, {"time": MONTHS})
    crs = {"healpix_nside": 1, "healpix_order": "nest"}
    cells.assign_coords(crs=((), 0, crs)).to_netcdf(folder / "healpix.nc")
    ring = (np.arange(12)[:, None] + [-1, 1]) % 12 + 1
    cells.assign(cellsOnCell=(("cell", "side"), ring)).to_netcdf(folder / "mesh.nc")
    ragged = {
        "v": ("obs", flat(VALUES).T.ravel()),
        "time": ("obs", np.tile(MONTHS, 20)),
        "count": ("station", [24] * 20, {"sample_dimension": "obs"}),
        "lat": ("station", 50 + VALUES[0].ravel()),
        "lon": ("station", 10 + VALUES[1].ravel()),
    }
    xr.Dataset(ragged).to_netcdf(folder / "ragged.nc")


def write_tables(folder):
    pd.read_csv(folder / "wide.csv").to_parquet(folder / "wide.parquet")
    (sales := pd.read_csv(folder / "sales.csv")).to_stata(folder / "sales.dta", write_index=False)
    across = sales.pivot(index="station", columns="year", values="sales").rename(columns=str)
    coded = across.set_axis("A,PC," + across.index).rename_axis("freq,unit,geo\\TIME_PERIOD")
    coded.to_csv(folder / "eurostat.tsv", sep="\t")
    across.rename_axis("Country Code").to_csv(folder / "bank.csv")
    boxes = [shapely.box(x, y, x + 1, y + 1) for y in range(5) for x in range(6)]
    areas = geopandas.GeoDataFrame(across.reset_index(), geometry=boxes, crs=4326)
    areas[["station", "geometry"]].to_file(folder / "areas.shp")
    areas.to_file(folder / "areas.gpkg")


@pytest.fixture(scope="module")
def inputs(tmp_path_factory):
    examples.main(folder := tmp_path_factory.mktemp("documented"))
    write_arrays(folder)
    write_tables(folder)
    return folder


@pytest.mark.parametrize("command", re.findall(r"\| `sdpd (fit .*)` \|", PAGE))
def test_it_fits(inputs, sdpd_command, monkeypatch, command):
    monkeypatch.chdir(inputs)
    ran = sdpd_command(*shlex.split(command), "--json")
    assert ran.code == 0, ran.err
    assert "warning" not in ran.err
    facts = json.loads(ran.out)
    assert facts["status"]["estimated"] > 0.8 * facts["locations"]
    assert facts["status"]["island"] == 0
