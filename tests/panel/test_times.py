"""Where dates are kept, how they are spelt, and the calendars that they follow."""

import numpy as np
import pandas as pd
import pytest
import xarray as xr

import sdpd_dask as sdpd
from sdpd_dask.panel.time.future import future_labels
from tests.panel.reading import MONTHS, VALUES, assert_reads, grid, opened, saved
from tests.support import assert_same, few_cycles, field, flat

DAYS = pd.date_range("2020-02-20", periods=24)
YEARS = ("2003", "2004", "2005")


def wide(times, values=None):
    values = np.random.default_rng(0).random((len(times), 3)) if values is None else values
    return pd.DataFrame(values, pd.Index(times, name="date")).add_prefix("s")


def as_text(frame, path):
    frame.to_csv(path)
    return path


@pytest.mark.parametrize(
    ("name", "labels"),
    [
        ("XTIME", DAYS),
        ("ocean_time", DAYS),
        ("stamp", DAYS),
        ("Times", np.array(DAYS.strftime("%Y-%m-%d_%H:%M:%S"), "S19")),
        ("date", DAYS.strftime("%Y%m%d").astype(int)),
        ("date", DAYS.strftime("%Y%j").astype(int)),
    ],
)
def test_dates_in_another_variable(tmp_path, name, labels):
    data = grid().drop_vars("time").rename(time="record").assign({name: ("record", labels)})
    assert_reads(data, times=DAYS)
    for k in 0, 1:
        saved(data.isel(record=slice(12 * k, 12 * k + 12)), tmp_path / f"{1 - k}.nc")
    assert_reads(tmp_path / "*.nc", times=DAYS)


def test_cdo_s_absolute_times():
    labels = ("time", DAYS.strftime("%Y%m%d").astype(int) + 0.5, {"units": "day as %Y%m%d.%f"})
    assert_reads(grid(time=labels), times=DAYS + pd.Timedelta("12h"))


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_a_mean_that_is_stamped_at_its_end(tmp_path, calendar):
    edges = xr.date_range("2000", periods=25, freq="MS", calendar=calendar)
    data = grid(time=edges[1:]).assign(tb=(("time", "nb"), np.c_[edges[:-1], edges[1:]]))
    data.time.attrs["bounds"], data.time.encoding["units"] = "tb", "days since 2000-01-01"
    assert_reads(data, times=edges[:-1])
    assert_reads(saved(data, tmp_path / "a.nc"), VALUES[12:], edges[12:-1], start="2001")
    data["tb"][:, 0] = edges[0]  # Running totals keep their stamps.
    assert_reads(data, times=edges[1:])


@pytest.mark.parametrize("zone", ["Europe/London", "Asia/Tokyo"])
def test_months_go_by_the_local_date(tmp_path, zone):
    frame = wide(MONTHS.tz_localize(zone))
    for data in frame, as_text(frame, tmp_path / "a.csv"):
        assert_reads(data, frame.values)


def test_hours_go_by_the_local_clock_across_its_change(tmp_path):
    hours = pd.date_range("2021-10-25", periods=300, freq="h", tz="Europe/Berlin")
    frame = wide(hours) + 10 * (hours.hour == 8)[:, None]
    sdpd.ingest(path := as_text(frame, tmp_path / "a.csv"), tmp_path / "panel")
    for data in frame, path, tmp_path / "panel":
        result = sdpd.fit(data, "correlation:1", anomalies="hour")
        expected = frame.groupby(hours.hour).mean()
        np.testing.assert_allclose(result.y_cycle + result.y_mean, expected)
    ahead = sdpd.forecast(result, path, steps=24, guard=False).forecast
    assert ahead[:, 0].idxmax("time").dt.hour == 7  # In UTC.


@pytest.mark.parametrize("calendar", ["standard", "noleap"])
def test_stamps_that_scatter_round_midnight(calendar):
    days = xr.date_range("2001", periods=24, calendar=calendar)
    late = pd.to_timedelta(np.random.default_rng(0).integers(-900, 900, 24), "s")
    assert_reads(
        grid(
            time=days.values
            + np.array(late.to_pytimedelta(), "m8[s]" if calendar == "standard" else object)
        ),
        times=days,
    )


@pytest.mark.parametrize("spelling", ["%G%V", "%G-%V", "%G-W%V"])
def test_iso_weeks(spelling):
    mondays = pd.date_range("2020-10-05", periods=24, freq="7D")
    assert list(opened(wide(mondays.strftime(spelling))).time.labels) == list(mondays)


def test_epidemiological_weeks():
    time = opened(wide([201451, 201452, 201453, 201501, 201502])).time
    assert list(time.labels) == list(pd.date_range("2014-12-14", periods=5, freq="7D"))


@pytest.mark.parametrize(
    "dates",
    [
        *([pd.date_range(y, f"{y}-12-31", freq=f"{n}D") for y in YEARS] for n in (4, 8, 16)),
        [[f"{y}-{m:02}-{d:02}" for m in range(1, 13) for d in (1, 11, 21)] for y in YEARS],
    ],
)
def test_calendars_that_restart(dates):
    every = pd.DatetimeIndex(np.concatenate(dates))
    past = every[every < "2004-12-01"]
    time = opened(wide(past)).time
    assert time.slots.tolist() == list(range(len(past)))
    assert list(future_labels(time, 9)) == list(every[len(past) :][:9])
    with pytest.warns(sdpd.SdpdWarning, match="1 time step"):
        assert opened(wide(past.delete(len(dates[0])))).time.steps == len(past)


def test_start_and_end_are_spelt_like_the_data(tmp_path):
    days = pd.date_range("2021-01-01", periods=70)
    path = as_text(wide(days.strftime("%d.%m.%Y")), tmp_path / "a.csv")
    span = {"start": "02.01.2021", "end": "03.02.2021"}
    assert list(opened(path, date_format="%d.%m.%Y", **span).time.labels) == list(days[1:34])
    assert len(opened(path, date_format="%d.%m.%Y", end="2021-02").time.labels) == 59
    with pytest.raises(sdpd.SdpdError, match=r"'02.01.2021' in the option start.*date_format"):
        opened(path, **span)


def test_repeated_times_name_their_files_and_can_be_settled(tmp_path):
    saved(grid().isel(time=slice(13)), tmp_path / "a.nc")
    saved(grid(VALUES + 1).isel(time=slice(12, None)), tmp_path / "b.nc")
    with pytest.raises(sdpd.SdpdError, match=r"2001-01-01.*a.nc and .*b.nc: set duplicates"):
        opened(tmp_path / "*.nc")
    for keep, first in ("first", 13), ("last", 12):
        expected = VALUES + (np.arange(24) >= first)[:, None, None]
        assert_reads(tmp_path / "*.nc", expected, duplicates=keep)


@pytest.mark.parametrize("keep", ["first", "last"])
def test_repeated_rows(keep):
    long = wide(DAYS).stack().rename_axis(["date", "id"]).rename("v").reset_index()
    table = pd.concat([long, long[4:9].assign(v=-1.0)])
    expected = table.drop_duplicates(["date", "id"], keep=keep)
    assert_reads(table, expected.pivot(index="date", columns="id"), DAYS, duplicates=keep)


def test_consecutive_rows_whatever_their_labels():
    uneven = DAYS[0] + pd.to_timedelta(np.arange(24) ** 3, "h")
    with pytest.raises(sdpd.SdpdError, match="set consecutive"):
        opened(grid(time=uneven))
    for labels in uneven, np.arange(350, 374) % 365, [f"wave {chr(122 - k)}" for k in range(24)]:
        for data in grid(time=labels), wide(labels, flat(VALUES)):
            expected = VALUES if isinstance(data, xr.Dataset) else flat(VALUES)
            assert assert_reads(data, expected, None, consecutive=True).time.steps == 24


@few_cycles
@pytest.mark.parametrize(
    ("anomalies", "step", "season"),
    [
        ("week", "3D", lambda t: t.isocalendar().week.to_numpy()),
        ("weekday", "D", lambda t: t.day_of_week),
        ("hourofweek", "3h", lambda t: 24 * t.day_of_week + t.hour),
        (9, "D", lambda t: np.arange(len(t)) % 9),
    ],
)
def test_further_anomalies(anomalies, step, season):
    times = pd.date_range("2019-03-05", periods=500, freq=step)
    data = field(3, 4, 500).assign_coords(time=times)
    means = pd.DataFrame(flat(data)).groupby(np.asarray(season(times))).transform("mean")
    expected = sdpd.fit(data - means.values.reshape(data.shape), "rook")
    assert_same(sdpd.fit(data, "rook", anomalies=anomalies), expected, ("lambda0", "lambda1"))


def test_a_period_in_steps_keeps_its_phase_in_a_forecast():
    data = field(3, 4, 103) + 100 * (np.arange(103) % 5 == 2)[:, None, None]
    result = sdpd.fit(data[:91], "rook", anomalies=5)
    ahead = sdpd.forecast(result, data[8:], steps=5, guard=False).forecast
    assert (ahead.mean(["lat", "lon"]) > 50).values.tolist() == [False] * 4 + [True]


def test_a_covariate_over_time_alone_goes_by_the_data_s_bounds():
    edges = pd.date_range("2000", periods=61, freq="MS")
    clean = field(3, 4).to_dataset().assign(index=("time", np.sin(np.arange(60.0) ** 2)))
    late = clean.assign_coords(time=edges[1:])
    late = late.assign(time_bnds=(("time", "nb"), np.c_[edges[:-1], edges[1:]]))
    span = {"var": "t", "exog": "index", "start": "2001", "end": "2003"}
    assert_same(sdpd.fit(late, "rook", **span), sdpd.fit(clean, "rook", **span), ("beta",))


@pytest.mark.parametrize(
    ("spelt", "step"),
    [
        (lambda t: t.year + t.month / 100, "MS"),
        (lambda t: t.year + t.quarter / 10, "QS"),
        (lambda t: 10 * t.year + t.quarter, "QS"),
    ],
)
def test_numbers_that_spell_months_and_quarters(spelt, step):
    times = pd.date_range("2000-04", periods=24, freq=step)
    assert_reads(grid(time=spelt(times)), times=times)


def test_dates_in_parts_and_text_in_a_model_s_calendar():
    bare = grid().drop_vars("time")
    assert_reads(bare.assign(year=("time", MONTHS.year), month=("time", MONTHS.month)))
    flags = np.c_[DAYS.strftime("%Y%j").astype(int), [63000] * 24][:, None]
    cmaq = bare.assign(TFLAG=(("time", "VAR", "DATE-TIME"), flags))
    assert_reads(cmaq, times=DAYS + pd.Timedelta("6h30min"), var="v")
    days = xr.date_range("0004-02-20", periods=24, calendar="noleap")
    mpas = bare.assign(xtime=("time", np.array(days.strftime("%Y-%m-%d_%H:%M:%S"), "S64")))
    assert_reads(mpas.assign_attrs(config_calendar_type="gregorian_noleap"), times=days)


def test_evening_stamps_keep_their_day():
    times = DAYS + pd.to_timedelta([24] + [18] * 23, "h")
    assert_reads(grid(time=times), times=times)


def _spelt(dates, form):
    return np.array([int(date.strftime(form)) for date in dates])


@pytest.mark.parametrize(
    ("calendar", "start", "form", "attrs"),
    [
        ("standard", "2021-01-20", "%y%m%d", {}),
        ("standard", "2021-12-20", "%y%m%d", {}),
        ("standard", "2021-12-20", "%Y%m%d", {"units": "day"}),
        ("noleap", "2004-02-20", "%Y%m%d", {"calendar": "noleap"}),
        ("360_day", "2004-02-20", "%Y%m%d", {}),
        ("noleap", "0104-02-20", "%Y%m%d", {}),
    ],
)
def test_numbers_that_spell_days_in_any_calendar(calendar, start, form, attrs):
    days = xr.date_range(start, periods=24, calendar=calendar)
    assert_reads(grid(time=("time", _spelt(days, form), attrs)), times=days)


def test_a_count_of_steps_is_no_date():
    assert_reads(grid(time=10101 + np.arange(24)), times=10101 + np.arange(24))


@pytest.mark.parametrize(("parts", "last_of_2003"), [(36, "2003-12-21"), (73, "2003-12-27")])
def test_numbered_dekads_and_pentads(parts, last_of_2003):
    year, part = np.divmod(np.arange(parts - 6, parts + 18), parts)
    time = opened(grid(time=100 * (2003 + year) + part + 1)).time
    assert time.steps == 24
    assert list(time.labels[5:7]) == [pd.Timestamp(last_of_2003), pd.Timestamp("2004-01-01")]


def test_years_of_52_weeks():
    weeks = np.concatenate([pd.date_range(f"{y}", periods=52, freq="7D") for y in (2003, 2004)])
    assert opened(grid(time=weeks[40:64])).time.steps == 24


@pytest.mark.parametrize("model", ["CAM", "ARM"])
def test_a_day_in_one_variable_and_seconds_in_another(tmp_path, model):
    times = pd.date_range("2020-01-30", periods=24, freq="6h")
    seconds = (times - times[0]).total_seconds().to_numpy()
    parts = {
        "CAM": {"date": ("time", _spelt(times, "%Y%m%d")), "datesec": ("time", seconds % 86400)},
        "ARM": {
            "base_time": ((), 0, {"units": "seconds since 2020-01-30"}),
            "time_offset": ("time", seconds),
        },
    }
    data = grid().drop_vars("time").assign(parts[model])
    assert_reads(saved(data, tmp_path / "in.nc"), times=times)
