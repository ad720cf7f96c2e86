import json

import numpy as np
import pandas
import pytest
from matplotlib.figure import Figure

from jaxfg import io, workflows
from jaxfg.cli import main
from jaxfg.estimation import Station
from tests.io.test_quirks import FIXTURES, START, truth
from tests.support import miss

pytestmark = pytest.mark.slow


def fitted(name, **options):
    sources = {"stations": FIXTURES / "stations.csv", "initial": FIXTURES / "truth.opm"}
    return workflows.fit_files(FIXTURES / name, workflows.ModelChoice("j2"), **sources, **options)[0]


@pytest.mark.exhaustive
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
