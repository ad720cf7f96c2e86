"""Mean elements are steady, come back, and drift as the secular theory says."""

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from tests.support import DAY, EPOCH, MM, assert_close, differences, miss, orbit

BODY, TIMES = jaxfg.earth(), np.linspace(0, DAY, 16)
CRITICAL = np.degrees(np.arccos(5**-0.5))


@pytest.mark.parametrize(
    ("e", "degrees"), [(0, 0), (0, 180), (0, 90), (0.01, CRITICAL), (0.001, 98), (0.72, 30)]
)
def test_a_day_of_a_j2_orbit(e, degrees):
    states = jaxfg.propagate(orbit(6900, e, degrees), TIMES).states
    mean = jaxfg.to_mean_elements(states)
    assert np.ptp(mean.a) < (2e-4 if e < 0.1 else 0.05)
    assert miss(jaxfg.from_mean_elements(mean), states) < MM
    if degrees % 90:
        p, a, i = (np.mean(x) for x in (mean.p, mean.a, mean.i))
        rate = -1.5 * BODY.zonals[0] * (BODY.radius / p) ** 2 * (BODY.mu / a**3) ** 0.5 * np.cos(i)
        assert_allclose(np.diff(np.unwrap(mean.raan)) / np.diff(TIMES), rate, rtol=3e-3)


def test_an_open_orbit_has_none():
    states = np.array([orbit(7000, 1.2, 30, nu=0), *[orbit(7000, 0.1, 30)] * 15])
    with pytest.warns(RuntimeWarning, match="1 of these orbits"):
        assert list(np.isnan(jaxfg.to_mean_elements(states).p)) == [True] + [False] * 15
    with pytest.warns(RuntimeWarning, match="16 of these orbits"):
        assert np.isnan(jaxfg.from_mean_elements(jaxfg.to_elements(states[[0] * 16]))).all()


@pytest.mark.exhaustive
def test_a_force_model_and_derivatives():
    model, point = jaxfg.full_earth(EPOCH, 4), np.array([7000, 0.01, 1.0, 0.3, 0.4, 0.5])
    state = jaxfg.from_mean_elements(jaxfg.Elements(*point), model)
    assert_allclose(jaxfg.to_mean_elements(state, model), point, atol=1e-6)
    osculating = jax.jit(lambda x: jaxfg.from_mean_elements(jaxfg.Elements(*x)))
    assert_close(
        jax.jit(jax.jacrev(osculating))(point), differences(osculating, point, [1e-2] + [1e-5] * 5), 1e-6
    )
