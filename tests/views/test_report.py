import os
import re
import shutil
import subprocess

import numpy as np
import pandas as pd
import pytest

import sdpd_dask as sdpd
from sdpd_dask.forecasting import backtest
from tests.support import common_shock, field, flat, to_zarr

NASTY = "</title></pre><script>alert(1)</script>$\\frac{$"


def inputs(kind):
    grid = field(steps=150)
    if kind == "grid":
        return grid.rename(NASTY).rename(lat="<i>$\\x{$").assign_attrs(units=NASTY), "rook"
    if kind == "points":
        return grid.stack(station=("lat", "lon")).reset_index("station"), "knn:4"
    return pd.DataFrame(flat(grid)).add_prefix(NASTY), "correlation"


@pytest.fixture(scope="module", params=["grid", "points", "ranked"])
def page(request, tmp_path_factory):
    data, weights = inputs(request.param)
    path = tmp_path_factory.mktemp("report") / "report.html"
    verdict = sdpd.report(sdpd.fit(data, weights), data, path)
    return request.param, path, verdict


def test_the_page_stands_alone_and_keeps_names_as_text(page):
    kind, path, verdict = page
    html = path.read_text("utf-8")
    assert "Of the 48 locations with data" in html
    assert html.index(verdict[:20]) < html.index("<img")
    assert all(url.startswith("data:") for url in re.findall('(?:src|href)="([^#"][^"]*)', html))
    assert html.count("<img") == 6 - (kind == "ranked")  # A list has no map of its status.
    assert "<script" not in html
    assert "<i>" not in html
    assert kind != "grid" or "&lt;script&gt;" in html


def test_a_browser_draws_it(page, tmp_path):
    from matplotlib.image import imread

    if not (browser := shutil.which("chromium") or shutil.which("chromium-browser")):
        pytest.skip("Chromium is not installed")
    command = [browser, "--headless", "--disable-gpu", "--disable-quic", "--no-first-run"]
    command += ["--disable-background-networking", "--disable-component-update", "--disable-sync"]
    command += [f"--user-data-dir={tmp_path / 'profile'}", *["--no-sandbox"] * (os.geteuid() == 0)]
    command += ["--window-size=1200,1500", f"--screenshot={tmp_path / 'shot.png'}", "--dump-dom"]
    shown = subprocess.run(
        [*command, page[1].as_uri()], capture_output=True, timeout=120, check=True
    )
    assert b'id="backtest"' in shown.stdout
    assert b"<script" not in shown.stdout
    below_the_verdict = imread(tmp_path / "shot.png")[500:, :, :3]
    assert np.mean(np.ptp(below_the_verdict, axis=2) > 0.25) > 0.002  # The pictures' colours.


@pytest.mark.parametrize("model", ["generalized", "classic", "var"])
@common_shock
def test_the_command_for_every_model_with_a_backtest_on_a_patch(
    tmp_path, sdpd_command, monkeypatch, model
):
    monkeypatch.setattr(backtest, "PATCH", 45)
    sdpd.fit(
        to_zarr(field(steps=200), tmp_path / "in"), "rook", model=model, output=tmp_path / "fit"
    )
    arguments = ("report", tmp_path / "fit", "-o", tmp_path / "page.html")
    assert "simple rival" in sdpd_command(*arguments).out
    assert "for a patch of" in (tmp_path / "page.html").read_text("utf-8")
    assert sdpd_command(*arguments).code == 3


def test_without_data_the_page_says_so(tmp_path):
    with pytest.warns(sdpd.SdpdWarning, match="so few cycles"):
        result = sdpd.fit((data := field(steps=40)).where(data.lon > 21), "rook", anomalies="month")
    sdpd.report(result, tmp_path / "page.html")
    html = (tmp_path / "page.html").read_text("utf-8")
    assert "not at hand" in html
    assert "The fit warned: with so few cycles" in html
    assert f"Of the 36 locations with data, {sdpd.trusted(result).sum().item() / 36:.0%}" in html


@pytest.mark.parametrize("model", ["classic", "transport"])
def test_a_covariate_s_effect_is_put_in_words(tmp_path, model):
    noise, price = np.random.default_rng(0).standard_normal((2, 100, 6, 8))
    like = field(steps=100)
    data = like.copy(data=noise + 3 * price).to_dataset().assign(price=like.copy(data=price))
    sdpd.report(sdpd.fit(data, "rook", var="t", exog="price", model=model), tmp_path / "page.html")
    sentence = re.search(
        r"price (?:rises|typ).*? change(?:s by| of) ([\d.]+)",
        (tmp_path / "page.html").read_text("utf-8"),
    )
    assert float(sentence[1]) == pytest.approx(3, abs=0.15)


def test_the_classic_model_s_table(real_data, sdpd_command, monkeypatch):
    monkeypatch.chdir(real_data / "cigarettes")
    options = (
        "--var logc -w contiguity.csv --normalize l1 --model classic --exog logp --exog W*logp"
    )
    text = sdpd_command("fit", "panel.csv", *options.split()).out
    assert re.search(r"\nW\*logp +(\S+ +){5}\S+\n", text)
    assert "logp, long run, indirect" in text
    assert "UNSTABLE, and corrected for bias" in text  # Stable only before the correction.
