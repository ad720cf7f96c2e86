"""With no model, a job takes the one that its input calls for. The precise tests share one compiled program."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import io, workflows
from tests.io.samples import ALL, KEYS, META, START, circle, kvn
from tests.support import DAY, miss

SET = io.MeanElements("ONE", 70001, START, 15.6, 1e-3, 51.6, 120.0, 30.0, 330.0, 1e-3)
TIMES = np.array([0, DAY])


@pytest.fixture(scope="module")
def iss(data):
    (orbit,) = io.read_ephemeris(data / "oem/ISS.OEM_J2K_EPH.txt.gz").values()
    return orbit


@pytest.mark.quick
def test_element_sets_follow_sgp4_until_they_are_changed(tmp_path):
    falling = dataclasses.replace(SET, number=2, mean_motion=16.3, bstar=0.3)
    (path := tmp_path / "sets.tle").write_text(SET.tle() + falling.tle())
    given = io.read_states(path)
    for end in DAY, -DAY:
        found = workflows.propagate_states(given, [end])
        assert (found.heading.model, found.heading.frame, found.heading.frame_of_epoch) == (
            "SGP4",
            "TEME",
            False,
        )
        assert_allclose(found.ends.states[0], io.read_states(path, START + end).states[0], atol=1e-6)
    assert_array_equal(workflows.propagate_states(given, [30 * DAY]).ends.status, [0, jaxfg.Status.IMPACT])
    nudged = dataclasses.replace(given, states=given.states + np.array([[0], [1e-9]]))
    assert list(nudged._sets_by_row()) == [0]


@pytest.mark.quick
def test_states_with_no_date_get_j2_and_say_so():
    found = workflows.propagate_states(io.States(["1"], [""], circle(0)[None], None, None), [600.0])
    assert found.heading.model == "J2, since the states have no date"


def test_a_csv_in_teme_is_of_date(tmp_path):
    given, model = io.States(["1"], [""], circle(0)[None], START, "TEME"), workflows.ModelChoice("j2")
    held = workflows.propagate_states(given, [30 * DAY], model).ends.states[0]
    of_date = workflows.propagate_states(given, [30 * DAY], model, output=tmp_path / "a.csv").ends.states[0]
    inertial = jaxfg.transform(held, START, 0.0, "TEME", "GCRF")
    assert (
        miss(of_date, jaxfg.transform(inertial, START, 30 * DAY, "GCRF", "TEME")) < 1e-6 < miss(of_date, held)
    )


@pytest.mark.parametrize(
    ("stated", "expected"),
    [
        (
            {"MASS": 4, "DRAG_AREA": 0.04, "DRAG_COEFF": 2, "SOLAR_RAD_AREA": 0},
            {"drag": 0.02, "radiation": 0},
        ),
        ({"MASS": 10, "SOLAR_RAD_AREA": 1, "DRAG_COEFF": 0}, {"drag": 0, "radiation": 0.13}),
    ],
)
def test_the_areas_of_an_opm(tmp_path, stated, expected):
    (tmp_path / "a.opm").write_text(ALL["state.opm"].replace("MASS = 100\n", kvn(stated)))
    assert io.read_states(tmp_path / "a.opm").areas == {0: pytest.approx(expected)}


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore:The space weather is observed up to")
def test_real_orbits_for_a_day(data, iss, tmp_path):
    def error(orbit, start, given=None):
        first, last = (int(abs(orbit.times - t).argmin()) for t in (start, start + DAY))
        states, epoch = orbit.states(), orbit.epoch + orbit.times[first]
        given = given or io.States(["1"], [""], states[[first]], epoch, "GCRF")
        found = workflows.propagate_states(given, [0, orbit.times[last] - orbit.times[first]])
        assert found.heading.model.startswith("precise, 120x120")
        return miss(found.ends.states[0], states[last])

    (artemis,) = io.read_ephemeris(data / "oem/artemis2-oem.asc").values()
    (sentinel,) = io.read_ephemeris(data / "sp3-leo/ssas3a20.b18358.e19003.DG_.sp3.gz").values()
    assert error(artemis, 4.5 * DAY) < 5

    state = {"EPOCH": iss.epoch.isoformat()} | dict(zip(KEYS, iss.states()[0], strict=True))
    own = {"MASS": 452886, "DRAG_AREA": 1574.2, "DRAG_COEFF": 2.1, "SOLAR_RAD_AREA": 0}
    (tmp_path / "iss.opm").write_text("CCSDS_OPM_VERS = 2.0\n" + kvn(META | state | own))
    assert error(iss, 0, io.read_states(tmp_path / "iss.opm")) < 1 < 10 < error(iss, 0)

    first = io.States(["1"], [""], sentinel.states()[:1], sentinel.epoch, "GCRF")
    found = workflows.propagate_states(first, TIMES, workflows.ModelChoice(degree=120))
    assert miss(found.ends.states[0], sentinel.states()[sentinel.times == DAY][0]) < 0.01


@pytest.mark.slow
def test_gaps_are_bridged_or_unknown(iss):
    def without(first, last):
        kept = (iss.times <= first) | (iss.times >= last)
        holed = io.Ephemeris(iss.epoch, iss.times[kept], iss.positions[kept], iss.velocities[kept], iss.frame)
        return holed.at(iss.times[~kept][:150]), iss.states()[~kept][:150]

    assert miss(*without(0.5 * DAY, DAY)) < 0.3
    burn = jaxfg.Epoch.parse("2024-02-24T00:21") - iss.epoch
    with pytest.warns(RuntimeWarning, match="as after a manoeuvre"):
        assert np.isnan(without(burn - 0.25 * DAY, burn + 0.25 * DAY)[0]).all()
