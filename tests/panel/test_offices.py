"""Tables as statistical offices and statistics programs write them."""

import zipfile

import numpy as np
import pandas as pd
import pytest

import sdpd_dask as sdpd
from tests.panel.reading import assert_reads, opened

IDS, YEARS = ["AT", "BE", "CZ"], list(range(2010, 2018))
VALUES = (50 + np.random.default_rng(0).standard_normal((8, 3))).round(2)


def long(values=VALUES, **time):
    parts = [pd.DataFrame({"geo": c, **time, "value": values[:, k]}) for k, c in enumerate(IDS)]
    return pd.concat(parts, ignore_index=True)


def written(tmp_path, text, name="in.csv"):
    (tmp_path / name).write_text(text)
    return tmp_path / name


def test_eurostat_s_tsv(tmp_path):
    lines = ["freq,unit,geo\\TIME_PERIOD\t" + "\t".join(f"{year} " for year in YEARS)]
    for unit, values in ("EUR", 2 * VALUES), ("PC", VALUES):
        for name, row in zip(IDS, values.T, strict=True):
            cells = [": c", f"{row[1]} bep", *(f"{value} " for value in row[2:])]
            lines.append("\t".join([f"A,{unit},{name}", *cells]))
    path = written(tmp_path, "\n".join(lines), "in.tsv")
    with pytest.raises(sdpd.SdpdError, match=r"select={'unit': 'EUR'}"):
        opened(path)
    panel = assert_reads(path, np.r_[[[np.nan] * 3], VALUES[1:]], YEARS, select={"unit": "PC"})
    assert panel.space.ids().tolist() == IDS


def test_sdmx_csv(tmp_path):
    quarters = pd.period_range("2010Q1", periods=8, freq="Q")
    rows = long(TIME_PERIOD=quarters.strftime("%Y-Q%q")).rename(columns={"value": "OBS_VALUE"})
    about = {"DATAFLOW": "ESTAT:UNE(1.0)", "LAST UPDATE": "14/03/24 23:00:00", "unit": "PC"}
    table = pd.concat(
        pd.DataFrame({**about, "sex": sex, **rows, "OBS_FLAG": ""}).assign(
            OBS_VALUE=rows.OBS_VALUE + k
        )
        for k, sex in enumerate("TF")
    )
    path = written(tmp_path, table.to_csv(index=False))
    with pytest.raises(sdpd.SdpdError, match=r"select={'sex': 'T'}"):
        opened(path)
    with pytest.raises(sdpd.SdpdError, match="sex has 'T', 'F'"):
        opened(path, select={"sex": "M"})
    assert_reads(path, VALUES + 1, quarters.to_timestamp(), select={"sex": "F"})


def test_the_world_bank_s_downloads(tmp_path):
    names = {"Country Name": ["Austria", "Belgium", "Czechia, Rep."], "Country Code": IDS}
    table = pd.DataFrame(names | {"Indicator Name": "GDP (US$)", "Indicator Code": "NY.GDP"})
    table = table.join(pd.DataFrame(VALUES.T, columns=YEARS))
    title = '"Data Source","World Development Indicators",\n\n"Last Updated Date","2024-06-28",\n\n'
    with zipfile.ZipFile(path := tmp_path / "API.zip", "w") as archive:
        archive.writestr("Metadata_Country.csv", "a,b\n1,2\n")
        rows = table.to_csv(index=False, quoting=1, lineterminator="\n")
        archive.writestr("API.csv", title + rows.replace("\n", ",\n"))
    assert assert_reads(path, VALUES, YEARS, location_dim="Country Code").space.ids()[2] == "CZ"
    bank = table.rename(columns={year: f"{year} [YR{year}]" for year in YEARS}).to_csv(index=False)
    notes = (
        ",,,\nData from database: World Development Indicators,,,\nLast Updated: 06/28/2024,,,\n"
    )
    assert_reads(written(tmp_path, bank + notes), VALUES, YEARS)


QUARTERS = pd.date_range("2019-07", periods=8, freq="QS")
MONDAYS = pd.date_range("2020-11-30", periods=8, freq="7D")
MONTHS = pd.date_range("2019-07", periods=8, freq="MS")


@pytest.mark.parametrize(
    ("columns", "times"),
    [
        ({"year": QUARTERS.year, "quarter": QUARTERS.quarter}, QUARTERS),
        ({"Qtr": [f"Q{q}" for q in QUARTERS.quarter], "Year": QUARTERS.year}, QUARTERS),
        ({"year": MONDAYS.strftime("%G"), "week": MONDAYS.strftime("%V")}, MONDAYS),
        ({"year": MONDAYS.year, "doy": MONDAYS.day_of_year}, MONDAYS),
        ({"year": MONTHS.year, "period": MONTHS.strftime("M%m")}, MONTHS),
        ({"year": [f"{y}/{y - 1999}" for y in YEARS]}, YEARS),
        ({"fy": [f"{y - 8}-{y - 2007:02}" for y in YEARS]}, [y - 8 for y in YEARS]),
        ({"year": [f"FY{y}" for y in YEARS]}, YEARS),
    ],
)
def test_times_in_two_columns_and_fiscal_years(tmp_path, columns, times):
    assert_reads(written(tmp_path, long(**columns).to_csv(index=False)), VALUES, times)


@pytest.mark.parametrize("units", ["-,yyyy,1", ",,%", "code,year,m/s\ntext,integer,mean of day"])
def test_rows_of_units(tmp_path, units):
    text = long(year=YEARS).to_csv(index=False).replace("\n", f"\n{units}\n", 1)
    assert_reads(written(tmp_path, text), VALUES, YEARS)


@pytest.mark.parametrize("version", [114, 118])
def test_stata(tmp_path, version):
    table = long(date=QUARTERS).astype({"geo": "category"})
    table.to_stata(
        tmp_path / "a.dta", write_index=False, version=version, convert_dates={"date": "tq"}
    )
    assert assert_reads(tmp_path / "a.dta", VALUES, QUARTERS).space.ids().tolist() == IDS


@pytest.mark.parametrize("late", [0, 1])
def test_a_location_that_starts_late_keeps_its_place(late):
    table = long(year=YEARS).drop(index=[8 * late, 8 * late + 1])
    assert opened(table.sort_values(["year", "geo"])).space.ids().tolist() == IDS


@pytest.mark.filterwarnings("ignore:intervals need")
def test_a_fit_takes_its_table_in_another_order():
    result = sdpd.fit(table := long(year=YEARS), "correlation:1")
    ahead = [sdpd.forecast(result, rows, steps=1, guard=False) for rows in (table, table[::-1])]
    np.testing.assert_allclose(ahead[0].forecast, ahead[1].forecast)
