"""First orbits and transfers."""

import erfa
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import estimation
from jaxfg.estimation import Verdict
from tests.support import by_heyoka, miss, orbit


def positions(case):
    return [case["input"][k] for k in ("r1", "r2", "r3")]


@pytest.mark.quick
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
