import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.panel.readers.tables import sheet
from sdpd_dask.panel.readers.tables.cells import number

IDS = ["b", "01001", "NA", "10", "Köln"]
TIMES = pd.date_range("2020-01-09", periods=8, name="date")
VALUES = np.round(np.random.default_rng(0).standard_normal((8, 5)) * 900, 2)
VALUES[2, 4] = np.nan
WIDE = pd.DataFrame(VALUES, TIMES, pd.Index(IDS, name="station"))
LONG = WIDE.stack().rename("pm10").reset_index()
PLACES = pd.DataFrame({"station": IDS, "lat": [50, 51.5, 52, 48, 49], "lon": [7, 8, 9.5, 11, 6]})
TABLES = {"wide": WIDE.reset_index(), "long": LONG, "across": WIDE.T.reset_index()}
TABLES["across"].columns = ["station", *TIMES.strftime("%Y-%m-%d")]


@pytest.fixture
def read(tmp_path):
    """The panel that a table, or the text of one, turns into."""

    def ingested(data, name="in.csv", **options):
        if isinstance(data, str | bytes):
            (tmp_path / name).write_bytes(data.encode() if isinstance(data, str) else data)
            data = tmp_path / name
        panel = sdpd.ingest(data, tmp_path / "panel.zarr", overwrite=True, **options)
        return next(iter(panel.data_vars.values())).load()

    return ingested


def assert_right(panel, times=TIMES):
    np.testing.assert_array_equal(panel.sel(location=IDS), VALUES)
    assert times is None or (panel.time.values == times.values).all()


@pytest.mark.parametrize("layout", TABLES)
@pytest.mark.parametrize("form", ["csv", "tsv", "txt", "parquet", "xlsx", "csv.gz", "frame"])
def test_every_layout_in_every_format(read, tmp_path, monkeypatch, layout, form):
    monkeypatch.setattr(sheet, "_PIECE_CELLS", 32)
    table, path = TABLES[layout], tmp_path / f"table.{form}"
    if form in ("parquet", "xlsx"):
        getattr(table, "to_parquet" if form == "parquet" else "to_excel")(path, index=False)
    elif form == "txt":
        path.write_text(table.to_string(index=False, float_format="%.2f"))
    elif form != "frame":
        table.to_csv(path, index=False, sep="\t" if form == "tsv" else ",")
    assert_right(read(table if form == "frame" else path))


@pytest.mark.parametrize("frame", [WIDE, WIDE.T, WIDE.stack(), LONG.sample(frac=1, random_state=0)])
def test_dataframes_with_their_own_index(read, frame):
    assert_right(read(frame))


@pytest.mark.parametrize("layout", TABLES)
@pytest.mark.parametrize(
    "save",
    [
        lambda t: t.to_csv(index=False).encode("utf-8-sig"),
        lambda t: t.to_csv(index=False, sep="\t", lineterminator="\r\n").encode("utf-16"),
        lambda t: t.to_csv(index=False, lineterminator="\r"),
        lambda t: t.to_csv(index=False, sep=";", decimal=","),
        lambda t: t.to_csv(index=False, decimal=",", na_rep="n/a"),
        lambda t: "sep=;\n" + t.to_csv(index=False, sep=";", float_format="{:,.2f}".format),
        lambda t: "Air quality, daily\nSource: an agency\n\n" + t.to_csv(index=False),
        lambda t: "# a comment\n" + t.to_csv(index=False).replace("\n", "\n\n") + "Source: us\n",
        lambda t: t.to_csv(index=False).replace(",", " , ").replace(" -", " −"),
        lambda t: t.to_csv(),
        lambda t: t.to_csv(index=False, quoting=1),
    ],
)
def test_as_people_and_spreadsheets_save_them(read, layout, save):
    assert_right(read(save(TABLES[layout])))


@pytest.mark.parametrize(
    "spelling",
    [
        *("%d.%m.%Y", "%m/%d/%Y", "%d/%m/%y", "%Y/%m/%d", "%Y%m%d", "%d %b %Y", "%B %d, %Y"),
        *("%d-%b-%y", "%Y-%m-%dT00:00:00Z", "%Y-%m-%d 02:00+02:00", "%m/%d/%Y 12:00:00 AM"),
    ],
)
def test_date_spellings(read, spelling):
    assert_right(read(LONG.to_csv(index=False, date_format=spelling)))


@pytest.mark.parametrize("spelling", ["%Y-%m", "%Y%m", "%b %Y", "%b-%y", "%m/%Y", "%YM%m"])
def test_month_spellings(read, spelling):
    months = pd.date_range("2019-10", periods=8, freq="MS", name="month")
    assert_right(read(WIDE.set_axis(months).to_csv(date_format=spelling)), months)


def test_a_date_in_several_columns(read):
    parts = {"year": LONG.date.dt.year, "month": LONG.date.dt.month, "day": LONG.date.dt.day}
    assert_right(read(LONG.assign(**parts).drop(columns="date").to_csv(index=False)))


def test_day_and_month_are_not_guessed(read):
    months = pd.date_range("2020-01", periods=8, freq="MS", name="date")
    text = WIDE.set_axis(months).to_csv(date_format="%d/%m/%Y")
    with pytest.raises(sdpd.SdpdError, match=r"'01/02/2020'.*date_format"):
        read(text)
    assert_right(read(text, date_format="%d/%m/%Y"), months)


def test_a_code_page_is_announced(read):
    text = LONG.to_csv(index=False).encode("cp1252")
    with pytest.warns(sdpd.SdpdWarning, match="cp1252"):
        assert_right(read(text))
    assert_right(read(text, encoding="latin-1"))


@pytest.mark.parametrize(
    ("table", "message"),
    [
        (WIDE.assign(note="checked"), "'note' .* hold text"),
        (WIDE.assign(Total=1.5), "'Total' is taken as a summary"),
        (WIDE.set_axis(pd.Index(43839 + np.arange(8), name="date")), "day numbers"),
        (pd.concat([LONG, LONG[:1].assign(station="B")]).set_index("date"), "'b', 'B'"),
    ],
)
def test_what_is_assumed_is_said(read, table, message):
    with pytest.warns(sdpd.SdpdWarning, match=message):
        assert_right(read(table.to_csv()))


def test_a_row_of_units(read):
    assert_right(read(LONG.to_csv(index=False).replace("\n", "\n,,µg/m³\n", 1)))


def test_no_time_column_and_no_header(read):
    assert_right(read(WIDE.to_csv(index=False)), None)
    np.testing.assert_array_equal(read(WIDE.to_csv(index=False, header=False)), VALUES)


def test_stations_that_report_a_little_apart(read):
    late = pd.to_timedelta(np.random.default_rng(0).integers(0, 50, len(LONG)), "min")
    assert_right(read(LONG.assign(date=LONG.date + late)), None)


def test_absent_rows_are_gaps_and_files_follow_each_other(read, tmp_path):
    LONG.dropna()[20:].to_csv(tmp_path / "part1.csv", index=False)
    LONG.dropna()[:20].to_csv(tmp_path / "part2.csv", index=False)
    assert_right(read(tmp_path / "part*.csv"))


def test_coordinates_from_columns_or_from_a_file(read, tmp_path):
    PLACES[::-1].to_csv(tmp_path / "places.csv")
    renamed = LONG.merge(PLACES).rename(columns={"lat": "N", "lon": "E"})
    for panel in (
        read(LONG.merge(PLACES)),
        read(renamed, lat="N", lon="E"),
        read(WIDE, coordinates=tmp_path / "places.csv"),
        read(WIDE, coordinates=PLACES),
    ):
        assert_right(panel)
        assert panel.lat.sel(location=IDS).values.tolist() == PLACES.lat.tolist()


def test_a_location_without_coordinates_is_kept_and_named():
    with pytest.warns(sdpd.SdpdWarning, match="'Köln'"):
        result = sdpd.fit(WIDE.fillna(0), "knn:2", coordinates=PLACES[:4])
    assert result.status.sel(location="Köln") & 8


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (LONG.assign(no2=1.5).to_csv(index=False), "choose var from 'pm10', 'no2'"),
        (pd.concat([LONG, LONG[7:8]]).to_csv(index=False), "more than once .*NA at 2020-01-10"),
        (pd.concat([WIDE, WIDE[:1]]).to_csv(), "more than once .*2020-01-09"),
        (WIDE.rename(columns={"10": "b"}).to_csv(), "location 'b' more than once"),
        (WIDE.to_csv().replace(str(VALUES[3, 1]), "12 ppm"), "row 5: '12 ppm' is not a number"),
        (WIDE.to_csv().replace(str(VALUES[7, 1]), "1,5"), "row 9: 7 cells"),
        (WIDE.to_csv().replace("2020-01-12", "soon"), "'soon'"),
        (WIDE.to_csv().replace("2020-01-12", "2020-13-01"), "'2020-13-01'"),
        ("a;b\n1.234;987\n2.345;1.001\n12;13\n1;2\n", "decimal"),
        ("1,2,3\n4,5,6\n7,8,9\n3,2,1\n6,5,4\n", "header="),
        ("2001,2002,2003,2004\n" + "0.5,1.5,2.5,3.5\n" * 5, "set layout"),
        ("date,a,b\n", "no rows of data"),
        ("", "no table"),
        (bytes(range(256)), "not text|not Unicode"),
    ],
    ids=lambda value: str(value)[:24],
)
def test_doubt_and_faults_are_named(read, text, message):
    with pytest.raises((sdpd.SdpdError, sdpd.SdpdWarning), match=message):
        read(text)


@pytest.mark.parametrize(
    ("text", "decimal", "value"),
    [
        ("1.234,5", ",", 1234.5),
        ("1\u00a0234,5", ",", 1234.5),
        ("1,234.5", ".", 1234.5),
        ("(2.5)", ".", -2.5),
        ("1,5E+03", ",", 1500),
        ("1,5", ".", None),
        ("1.5", ",", None),
        ("12%", ".", None),
    ],
)
def test_numbers(text, decimal, value):
    assert number(text, decimal) == value


def test_a_table_fits_like_the_array_that_it_holds():
    truth = sdpd.simulate("rook", (4, 5), 30)
    grid = truth.y.rename(row="lat", column="lon")
    table = grid.to_dataframe().reset_index().sample(frac=1, random_state=0)
    found = sdpd.fit(table, "rook").set_index(location=["lat", "lon"]).unstack().lambda0
    xr.testing.assert_allclose(found.sortby(["lat", "lon"]), sdpd.fit(grid, "rook").lambda0)
