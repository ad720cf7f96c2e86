"""Few nodes must not mean a missed force."""

import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial
from truth import by_dop853

import jaxfg
from jaxfg import forces
from tests.support import CIRCLE, DAY, EPOCH, MM, miss, orbit


def window(start, stop, push, t, state):
    return jnp.where((t > start) & (t < stop), push * state[3:] / jnp.linalg.norm(state[3:]), 0)


def pushed(start, stop, push):
    return jaxfg.ForceModel(EPOCH, [Partial(window, *map(float, (start, stop, push)))])


def test_two_minutes_of_a_geostationary_day_are_felt():
    state = orbit(42164, 0, 0)
    for start in 10000, *np.random.default_rng(0).uniform(0, 80000, 3):
        model = pushed(start, start + 120, 1e-4)
        truth = by_dop853(model, state, DAY, [start, start + 120])
        assert miss(jaxfg.propagate(state, DAY, model).states, truth) < 10 * MM


def test_a_thrust_of_a_tenth_of_gravity():
    model = pushed(-1, 1e9, 8e-4)
    assert (
        miss(jaxfg.propagate(CIRCLE, 4000.0, model).states, by_dop853(model, CIRCLE, 4000.0, longest=30)) < MM
    )


def test_a_force_that_declares_its_switches_may_be_as_brief_as_it_likes():
    def blip(t, state):
        return window(777.0, 777.5, 1e-3, t, state)

    blip.switch_times = [777.0, 777.5]
    model = jaxfg.ForceModel(EPOCH, [blip])
    assert (
        miss(jaxfg.propagate(CIRCLE, 6000.0, model).states, by_dop853(model, CIRCLE, 6000.0, [777, 777.5]))
        < MM
    )


@pytest.mark.slow
def test_a_reentry_ends_in_impact():
    result = jaxfg.propagate(orbit(6528, 0, 51.6), DAY, jaxfg.ForceModel(EPOCH, [forces.Drag(0.02)]))
    assert result.status == jaxfg.Status.IMPACT
    assert result.steps < 5000
    assert 1.5 < result.t_stop / 3600 < 4
