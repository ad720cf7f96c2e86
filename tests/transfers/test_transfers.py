import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import estimation
from jaxfg.estimation import Verdict
from tests.support import MM, assert_close, by_heyoka, differences, miss, orbit


@pytest.mark.quick
def test_textbook_lambert(textbook):
    for case in textbook("lambert"):
        given, answer = case["input"], case["answer"]
        options = {
            "revolutions": given["revs"],
            "high_energy": case["id"].endswith("low"),
        }  # poliastro's "low path"
        found = estimation.lambert(given["r1"], given["r2"], given["dt"], case["mu"], **options)
        assert_allclose([found.departure, found.arrival], [answer["v1"], answer["v2"]], atol=2e-5)


def test_seeded_lambert_arcs_arrive():
    rng, statuses = np.random.default_rng(0), []
    for _ in range(60):
        (start, end), duration = rng.normal(size=(2, 3)) * 15000, 10 ** rng.uniform(3.3, 5.3)
        found = estimation.lambert(
            start, end, duration, revolutions=rng.integers(3), high_energy=rng.random() < 0.5
        )
        statuses.append(int(found.status))
        if found.status == Verdict.OK:
            assert np.cross(start, found.departure)[2] > 0
            assert_allclose(
                by_heyoka(np.append(start, found.departure), duration, 0),
                np.append(end, found.arrival),
                atol=1e-3,
            )
    assert set(statuses) == {Verdict.OK, Verdict.NO_SOLUTION}
    opposite = estimation.lambert([7000, 0, 0], [-8000, 0, 0], 3000.0)
    assert opposite.status == Verdict.DEGENERATE
    assert np.isnan(opposite.departure).all()

    def departure(x):
        return estimation.lambert([7000, 0, 0], x[:3], x[3]).departure

    x = np.array([0, 8000, 100, 2000.0])
    assert_close(jax.jacrev(departure)(x), differences(departure, x, 1e-2), 1e-7)


def test_a_rendezvous_flown_again_with_adams():
    chaser, goal, duration = orbit(6778, 0.001, 51.6, nu=0.0), orbit(6798, 0.001, 51.62, nu=0.03), 9500.0
    burns, status = estimation.rendezvous(chaser, goal, duration, revolutions=1, method=jaxfg.FG(1e-14, 8))
    assert status == Verdict.OK
    assert np.linalg.norm(burns.delta_v, axis=1).sum() < 0.1
    flown = jaxfg.propagate(chaser, duration, method=jaxfg.Adams(0.5), burns=burns).states
    met = by_heyoka(goal, duration, 2)
    assert miss(flown, met) < MM
    assert miss(flown[3:], met[3:]) < 1e-9
    _, status = estimation.rendezvous(chaser, goal, 3000.0, revolutions=1, method=jaxfg.FG(1e-14, 8))
    assert_array_equal(status, Verdict.NO_SOLUTION)


MU = 398600.4415


def test_every_branch_after_many_turns():
    for turns in 1, 113, 1000:
        duration = (turns + 0.25) * 2 * np.pi * (7000**3 / MU) ** 0.5
        arcs = [
            estimation.lambert([7000, 0, 0], [0, 7000, 0], duration, revolutions=turns, high_energy=h)
            for h in (False, True)
        ]
        assert [arc.status for arc in arcs] == [Verdict.OK] * 2
        assert (
            min(np.linalg.norm(arc.departure - np.array([0, (MU / 7000) ** 0.5, 0])) for arc in arcs) < 1e-8
        )
        assert np.linalg.norm(arcs[0].departure - arcs[1].departure) > 0.1


def test_a_polar_plane_is_flown_the_short_way():
    for azimuth in np.linspace(0, 6.2, 32):
        level = np.array([np.cos(azimuth), np.sin(azimuth), 0])
        arc = estimation.lambert(7000 * level, 4000 * level + [0, 0, 6000], 1000.0)
        assert arc.departure[2] > 5


HOHMANN = np.pi * (24471.0**3 / MU) ** 0.5


def test_half_a_turn():
    ends = [6778, 0, 0], [-42164, 0, 0], HOHMANN
    assert estimation.lambert(*ends).status == Verdict.DEGENERATE
    assert estimation.lambert(*ends, normal=[1, 0, 0]).status == Verdict.DEGENERATE
    assert_allclose(estimation.lambert(*ends, normal=[0, 0, 1]).departure, [0, 10.066144, 0], atol=1e-6)
    assert_allclose(estimation.lambert(*ends, normal=[0, 2, 0]).departure, [0, 0, -10.066144], atol=1e-6)


@pytest.mark.parametrize(("j2", "tilt"), [(0.0, 0.0), (0.0, 0.5), (1.08e-3, 0.0), (1.08e-3, 0.5)])
def test_a_rendezvous_at_half_a_turn(j2, tilt):
    body, method = jaxfg.Body(MU, 6378.0, [j2]), jaxfg.RK4(10.0)
    chaser = np.array([6778, 0, 0, 0, 7.668636 * np.cos(tilt), 7.668636 * np.sin(tilt)])
    meeting = np.array([-42164, 0, 0, 0, -3.07466, 0])
    goal = jaxfg.propagate(meeting, -HOHMANN, body, method=method).states
    burns, status = estimation.rendezvous(chaser, goal, HOHMANN, body, method=method)
    assert status == Verdict.OK
    assert_allclose(
        jaxfg.propagate(chaser, HOHMANN, body, method=method, burns=burns).states, meeting, atol=1e-4
    )
    assert (j2 and tilt) or np.linalg.norm(burns.delta_v[0]) == pytest.approx(2.3975, abs=0.01)
