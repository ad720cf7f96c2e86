import dataclasses
import json

import numpy as np
import pytest

import jaxfg
from jaxfg import io, workflows
from jaxfg.cli import _setup, main
from jaxfg.forces import built_in_weather
from jaxfg.workflows.lifetime._futures import COUNT, Suns
from tests.io.samples import ALL
from tests.support import DAY

YEAR = 365.25 * DAY
FORECAST = "TIME F10.7 Ap\n  95.0% 50% 5.0% 95.0% 50% 5.0%\n" + "".join(
    f"{2020 + k / 12:.4f} JAN 200.0 150.0 100.0 20.0 10.0 5.0\n" for k in range(150)
)


def circles(*heights, epoch="2025-06-01"):
    radii = 6378.137 + np.array(heights)
    states = np.outer(radii, np.eye(6)[0]) + np.outer((398600.4415 / radii) ** 0.5, [0, 0, 0, 0, 0.6, 0.8])
    return io.States(
        [f"{h:g}" for h in heights], [""] * len(heights), states, jaxfg.Epoch.parse(epoch), "GCRF"
    )


@pytest.mark.parametrize("days", [540, 365, 180, 60])
def test_the_reentry_of_delfi_c3(data, days):
    end = jaxfg.Epoch.parse("2023-11-14")
    (found,) = workflows.predict_lifetimes(data / "lifetime/delfi_c3.tle.gz", epoch=end - days * DAY)
    assert found.source == "fitted" and abs(found.reentry - end) < 0.2 * days * DAY
    assert found.range[0] < end < found.range[1]


def test_each_object_of_a_catalogue_has_its_own_fate():
    given = circles(480, 1300, 50, 500)
    given = dataclasses.replace(given, states=given.states * np.array([1, 1, 1, 1.5])[:, None])
    low, high, fallen, escaping = workflows.predict_lifetimes(given, drag=0.02, years=12)
    assert low.range[0] < low.reentry < low.range[1] and low.probability(25) == 1 > low.probability(1)
    assert high.reentry is None and high.probability(5) == 0 and high.probability(25) is None
    assert fallen.reentry == given.epoch and "not bound" in escaping.error
    assert len(workflows.plot_lifetimes([low, high, escaping]).axes) == 2


def test_the_futures_keep_the_past_and_differ_after_it(tmp_path):
    record = built_in_weather()
    known, end = record.last_observed + 1 - record.first_day, record.last_observed + 20000
    fluxes = np.array([Suns(record, None, 0, end).weather(future).mean_flux for future in range(COUNT)])
    assert (fluxes[:, :known] == record.mean_flux[:known]).all()
    means = fluxes[:, known:].mean(axis=1)
    assert means.argmax() == 0 and means.min() < 105 and means.max() > 130
    (path := tmp_path / "forecast.txt").write_text(FORECAST)
    suns = Suns(record, io.read_solar_forecast(path), 60000, end)
    assert [suns.weather(future).flux[-1] for future in (0, COUNT // 2, -1)] == [200, 150, 100]


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (FORECAST.replace("150.0 100.0", "150.0", 1), "line 3: the heading has 6"),
        (FORECAST.replace("2020.0833", "2020.0000"), "line 4: this month is given twice"),
        (FORECAST.replace("200.0", "2000.0"), "from 50 to 400"),
        ("nothing", "expected an MSAFE forecast"),
    ],
    ids=["short", "twice", "range", "other"],
)
def test_a_bad_forecast(tmp_path, text, words):
    (path := tmp_path / "forecast.txt").write_text(text)
    with pytest.raises(io.FileError, match=words):
        io.read_solar_forecast(path)


def test_the_real_forecast(data):
    found = io.read_solar_forecast(data / "lifetime/msafe_nov2021f10_prd.txt")
    assert found.percentiles.tolist() == [5, 50, 95] and found.flux[0].tolist() == [80.2, 81.8, 83.5]


def test_the_command(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    (path := tmp_path / "state.opm").write_text(ALL["state.opm"])
    for flags, words in ([], "needs Cd A / m in m^2/kg as --drag"), (["--years", "101"], "at most 100"):
        assert main(["lifetime", str(path), *flags]) == 1
        assert words in capsys.readouterr().err
    path.write_text(ALL["state.opm"] + "DRAG_AREA = 200\n")
    assert main(["lifetime", str(path), "--json", "--plot", str(tmp_path / "decay.png")]) == 0
    (entry,) = json.loads(capsys.readouterr().out)
    assert (entry["drag_m2_kg"], entry["drag_source"], entry["format_version"]) == (
        pytest.approx(4.4),
        "file",
        1,
    )
    assert entry["earliest"] <= entry["reentry"] <= entry["latest"] and entry["meets_5_year_rule"] is True
