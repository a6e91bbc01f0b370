"""A result as one NetCDF file, or as a table with a row for each location."""

from collections.abc import Iterator
from pathlib import Path

import numpy as np
import pandas as pd
import xarray as xr

from sdpd_dask.base.errors import require
from sdpd_dask.base.text import spreadsheet_text
from sdpd_dask.kernels.status import Status
from sdpd_dask.results.variables import location_status

_ROWS = 200_000


def _tables(result: xr.Dataset) -> Iterator[pd.DataFrame]:
    status = location_status(result)
    over = {
        name: v
        for name, v in result.variables.items()
        if v.ndim and set(v.dims) <= set(status.dims)
    }
    labels = [name for name in result.coords if name in over and name not in status.dims]
    for each in ("beta", "beta_se") if "beta" in result and result["beta"].ndim > 1 else ():
        over |= {f"{each}_{one.exog.item()}": one.variable for one in result[each]}
    over |= {name: v.variable for name, v in result.data_vars.items() if not v.ndim}
    values = [name for name in result.data_vars if name in over]
    values += [name for name in over if name not in result.variables]
    for start in range(0, status.size, _ROWS):
        numbers = np.unravel_index(np.arange(start, min(start + _ROWS, status.size)), status.shape)
        where = {dim: xr.Variable("row", k) for dim, k in zip(status.dims, numbers, strict=True)}
        table = {
            dim: result[dim].to_numpy()[k] for dim, k in zip(status.dims, numbers, strict=True)
        }
        for name in (*labels, *values):
            table[name] = over[name].isel(where, missing_dims="ignore").to_numpy()[()]
        codes, which = np.unique(table[status.name], return_inverse=True)
        words = [" ".join(flag.word for flag in Status(int(code))) for code in codes]
        yield pd.DataFrame(table | {"status_flags": np.array(words, object)[which]})


def _csv(result: xr.Dataset, path: Path) -> None:
    with open(path, "w", encoding="utf-8", newline="") as file:
        for k, table in enumerate(_tables(result)):
            for name in [name for name, dtype in table.dtypes.items() if dtype.kind in "OU"]:
                table[name] = table[name].map(spreadsheet_text)
            header = [spreadsheet_text(str(name)) for name in table.columns]
            table.to_csv(file, index=False, header=k == 0 and header)


def _parquet(result: xr.Dataset, path: Path) -> None:
    arrow = require("pyarrow", "tables", "writing Parquet")
    parts = (arrow.Table.from_pandas(table, preserve_index=False) for table in _tables(result))
    first = next(parts)
    schema = first.schema.with_metadata({"provenance": result.attrs["provenance"]})
    with require("pyarrow.parquet", "tables", "writing Parquet").ParquetWriter(
        path, schema
    ) as file:
        file.write_table(first)
        for part in parts:
            file.write_table(part)


def _netcdf(result: xr.Dataset, path: Path) -> None:
    pending = result.to_netcdf(path, engine="netcdf4", compute=False)
    pending.compute(scheduler="synchronous")


WRITERS = {".nc": _netcdf, ".csv": _csv, ".parquet": _parquet}
