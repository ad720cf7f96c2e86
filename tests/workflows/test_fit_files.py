import json

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure
from numpy.testing import assert_allclose

from jaxfg import Epoch, io, workflows
from jaxfg.cli import main
from jaxfg.estimation import Station, Verdict
from tests.io.test_quirks import FIXTURES, START, truth
from tests.support import miss

pytestmark = pytest.mark.slow


def fitted(name, **options):
    sources = {"stations": FIXTURES / "stations.csv", "initial": FIXTURES / "truth.opm"}
    return workflows.fit_files(FIXTURES / name, workflows.ModelChoice("j2"), **sources, **options)[0]


def test_counts_that_have_no_troposphere():
    found = fitted("doppler-count-10s-end.tdm")
    assert miss(found.state, truth([found.epoch - START])) < 2e-3
    assert "no troposphere" in repr(found)
    assert len(pandas.DataFrame(found.columns())) == found.used
    for result in found, found.fit:
        axis = Figure().add_subplot()
        workflows.plot_residuals(result, ax=axis)
        assert sum(len(line.get_xdata()) for line in axis.lines) == found.used


def test_ranges_of_the_whole_path():
    assert "`whole_path`" in fitted("range-whole-round-trip-km.tdm").notes[-1]
    found = fitted("range-whole-round-trip-km.tdm", whole_path=True)
    assert miss(found.state, truth([found.epoch - START])) < 2e-3


def test_ten_minutes_of_sightings_come_with_their_sigma(data):
    station = Station(*np.radians([32.90305556, 254.4704444]), 2.22504)
    path = next(data.glob("tracking/gps-optical/*.tdm"))
    stations = {io.read_tracking(path)[0].station: station}
    with pytest.warns(RuntimeWarning, match="hardly determine"):
        (found,) = workflows.fit_files(path, workflows.ModelChoice("j2"), stations=stations)
    assert found.weak
    assert found.predict_sigma_m > 2e6


def test_the_example_of_the_command_is_fitted_to_its_noise(capsys):
    assert main(["fit", "--json"]) == 0
    (report,) = json.loads(capsys.readouterr().out)
    assert report["simulated"]
    assert report["fit_rms_m"] == pytest.approx(0.05 * 3**0.5, rel=0.15)


SENTINEL, HOUR = "sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz", 3600.0


def test_sentinels_predictions_know_their_error(data, tmp_path, capsys, compilations):
    (whole,) = io.read_ephemeris(data / SENTINEL).values()
    assert (
        main(["fit", str(data / SENTINEL), "--backtest", "2d", "--plot", str(tmp_path / "backtest.png")]) == 0
    )
    windows, failed, mean, worst, over_sigma = map(float, capsys.readouterr().out.split()[-5:])
    assert (windows, failed) == (4, 0) and mean < 1.15 and worst < 4.5 and 0.15 < over_sigma < 2
    assert (tmp_path / "backtest.png").stat().st_size

    compilations.clear()
    (found,) = workflows.fit_files(
        data / SENTINEL, start=whole.epoch + 30 * HOUR - 1, arc=7 * HOUR, predict=HOUR
    )
    ends = workflows.propagate_states(io.read_states(data / SENTINEL), [600.0]).ends
    assert compilations == [] and ends.status[0] == 0
    assert found.epoch == whole.epoch + 30 * HOUR and "sub-daily" in found.description
    assert all(value >= 0 for name, (value, _) in found.parameters.items() if name.endswith("m2_kg"))
    orbit = found.ephemeris([0.0, 8 * HOUR], covariances=True)
    assert_allclose(orbit.covariances[0], found.covariance, rtol=1e-6)
    assert 1000 * np.trace(orbit.covariances[1, :3, :3]) ** 0.5 == pytest.approx(
        found.predict_sigma_m, rel=0.05
    )


def test_the_iss_fits_on_a_quiet_day_and_not_across_its_reboost(data):
    path = data / "oem/ISS.OEM_J2K_EPH.txt.gz"
    (quiet,), (burn,) = (
        workflows.fit_files(path, start=Epoch.parse(f"2024-02-{day}T12:00")) for day in (21, 23)
    )
    assert quiet.status == Verdict.OK and quiet.predict_max_m < 3 * quiet.predict_sigma_m < 6000
    assert burn.status == Verdict.POOR_FIT and burn.state is None and "near 2024-02-24T00:" in burn.notes[-1]


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"backtest": HOUR}, "as long as"),
        ({"backtest": 0.0}, "positive"),
        ({"backtest": 1e-6, "arc": 60.0, "predict": 60.0}, "10,000"),
    ],
)
def test_a_backtest_that_cannot_be_run(options, words):
    with pytest.raises(ValueError, match=words):
        workflows.fit_files(FIXTURES / "plain.sp3", workflows.ModelChoice("j2"), **options)
