"""First orbits and transfers."""

import erfa
import jax
import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import estimation
from jaxfg.estimation import Verdict
from tests.support import MM, assert_close, by_heyoka, differences, miss, orbit


def positions(case):
    return [case["input"][k] for k in ("r1", "r2", "r3")]


def test_textbook_gibbs(textbook):
    for case in textbook("gibbs"):
        assert_allclose(
            estimation.gibbs(positions(case), case["mu"]).state[3:], case["answer"]["v2"], atol=1e-5
        )
    for case in textbook("herrick_gibbs"):
        found = estimation.herrick_gibbs(positions(case), case["input"]["t"], case["mu"])
        assert_allclose(found.state[3:], case["answer"]["v2"], atol=1e-6)


def test_textbook_gauss(textbook):
    vallado, curtis = textbook("gauss_angles")
    given = vallado["input"]
    inputs = given["t"], np.radians([given["ra"], given["dec"]]).T, given["site_eci"], vallado["mu"]
    assert miss(estimation.gauss(*inputs, refine=False).state, vallado["answer"]["r2"]) < 0.05
    refined = jaxfg.to_elements(estimation.gauss(*inputs).state)
    assert_allclose([refined.a, refined.e, np.degrees(refined.i)], [12246.023, 0.2, 40], rtol=0.02)

    given, answer = curtis["input"], curtis["answer"]
    sites = erfa.gd2gce(
        given["Re"],
        1 / given["inv_f"],
        np.radians(given["local_sidereal_time"]),
        np.radians(given["lat"]),
        given["alt"],
    )
    inputs = given["t"], np.radians([given["ra"], given["dec"]]).T, sites, curtis["mu"]
    assert miss(estimation.gauss(*inputs, refine=False).state, answer["r2_unrefined"]) < 0.02
    assert_allclose(estimation.gauss(*inputs).state, answer["r2"] + answer["v2"], rtol=2e-5)


def test_gauss_on_seeded_orbits_is_right_or_flagged():
    rng, times = np.random.default_rng(0), np.array([-600.0, 0, 500])
    sites = 6378 * erfa.s2c(7.29e-5 * times, 0.6)
    truths = np.array(
        [orbit(rng.uniform(9000, 60000), *rng.uniform(0, [0.7, 180, 6, 6, 6])) for _ in range(150)]
    )
    angles = np.array(
        [np.transpose(erfa.c2s([by_heyoka(y, t, 0)[:3] for t in times] - sites)) for y in truths]
    )
    plain = jax.vmap(lambda a: estimation.gauss(times, a, sites))(angles)
    hinted = jax.vmap(lambda a, r: estimation.gauss(times, a, sites, radius=r))(
        angles, np.linalg.norm(truths[:, :3], axis=1)
    )
    several, ok = np.asarray(plain.status == Verdict.AMBIGUOUS), np.asarray(plain.status == Verdict.OK)
    assert several.any()
    assert (ok | several).mean() > 0.9
    assert miss(plain.state[ok], truths[ok]) < 1e-3
    assert miss(hinted.state[several], truths[several]) < 1e-3
    assert np.isnan(plain.state[~ok]).all()
    flat = np.array([[0.1, 0], [0.3, 0], [0.5, 0]])
    assert estimation.gauss(times, flat, sites).status == Verdict.DEGENERATE
    backward = np.transpose(erfa.c2s(-erfa.s2c(*angles[np.argmax(ok)].T)))
    assert estimation.gauss(times, backward, sites).status == Verdict.NO_SOLUTION


def test_positions_that_define_no_orbit():
    line, skew = np.array([[7000, -10, 0], [7000, 0, 0], [7000, 10, 0]]), 7000 * np.eye(3)
    assert estimation.gibbs(line).status == Verdict.DEGENERATE
    assert estimation.gibbs(skew).status == Verdict.NO_SOLUTION
    assert estimation.herrick_gibbs(line, [0, 0, 1]).status == Verdict.DEGENERATE
    assert estimation.herrick_gibbs(skew, [0, 1, 2]).status == Verdict.DEGENERATE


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
