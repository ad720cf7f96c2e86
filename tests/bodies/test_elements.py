import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg

pytestmark = pytest.mark.quick


def test_textbook_cases(textbook):
    for case in textbook("rv_to_elements"):
        found, answer = jaxfg.to_elements(case["input"]["r"] + case["input"]["v"], case["mu"]), case["answer"]
        assert_allclose(np.degrees(found[2:]), [answer[k] for k in ("i", "raan", "argp", "nu")], rtol=5e-6)
        assert_allclose([found.a, found.e], [answer["a"], answer["e"]], rtol=5e-6)
    for case in textbook("elements_to_rv"):
        given = case["input"]
        angles = np.radians([given[k] for k in ("i", "raan", "argp", "nu")])
        state = jaxfg.from_elements(
            jaxfg.Elements(given["h"] ** 2 / case["mu"], given["e"], *angles), case["mu"]
        )
        assert_allclose(state, case["answer"]["r"] + case["answer"]["v"], rtol=5e-6)


@pytest.mark.parametrize("e", [0, 1e-12, 0.3, 1, 2.5])
@pytest.mark.parametrize("i", [0, 1e-12, 1, np.pi / 2, np.pi])
def test_a_round_trip_keeps_the_state(e, i):
    angles = np.random.default_rng(0).uniform(-1.5, 1.5, (3, 20))
    states = jaxfg.from_elements(jaxfg.Elements(8000.0, e, i, *angles))
    found = jaxfg.to_elements(states)
    assert_allclose(jaxfg.from_elements(found), states, atol=1e-8)
    assert_allclose([found.e, found.i], np.outer([e, i], np.ones(20)), atol=1e-13)
    assert np.isfinite(jax.jacrev(jaxfg.to_elements)(states[0])).all()


def test_impossible_input_gives_nan():
    assert np.isnan(jaxfg.to_elements([7000, 0, 0, 1, 0, 0])).all()
    assert np.isnan(jaxfg.from_elements(jaxfg.Elements(8000, 2, 0, 0, 0, np.pi))).all()
