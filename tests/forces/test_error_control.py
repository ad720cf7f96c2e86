"""Few nodes must not mean a missed force."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax.tree_util import Partial

import jaxfg
from experiments.accuracy.integration import (
    MODELS,
    TIGHT,
    distances_mm,
    seeded_orbits,
    seeded_ripples,
    solved,
)
from experiments.accuracy.truth import by_dop853
from jaxfg import forces
from tests.support import CIRCLE, DAY, EPOCH, MM, by_heyoka, miss, orbit

MARCH = jaxfg.Epoch.parse("2024-03-01")
# Orbits on which the Legendre terms of aliased waves seem to decay, and where DOP853 or RK4(0.5) ends.
HARD = {
    "field": (
        lambda: jaxfg.ForceModel(MARCH, [forces.Geopotential(120)]),
        [6822.766, -324.891, 61.152, 0.346, 7.658, 0.034],
        [-149.3533595, 6848.7320360, 15.2255955],
    ),
    "precise": (
        lambda: jaxfg.precise_earth(MARCH, 100),
        [1097.473, 6283.013, -3158.067, -5.083, 3.153, 4.536],
        [-4695.0759357, -739.0221023, 5363.4977166],
    ),
    "eccentric": (
        lambda: jaxfg.full_earth(MARCH, 50),
        [-5149.09, -4795.287, -136.529, 5.187, -6.021, -0.433],
        [4690.0933367, -6476.7109003, -434.3605897],
    ),
}


@pytest.mark.parametrize(
    "name", ["field", *(pytest.param(name, marks=pytest.mark.exhaustive) for name in list(HARD)[1:])]
)
def test_fields_of_high_degree_and_a_smaller_error_with_a_smaller_tolerance(name):
    build, state, end = HARD[name]
    model = build()
    errors = [
        miss(jaxfg.propagate(state, DAY, model, method=jaxfg.FG(tol)).states, end)
        for tol in (1e-10, 1e-13, 1e-16)
    ]
    assert errors[0] > errors[1] and errors[1] < 10 * MM and errors[2] < 0.5 * MM


def test_seeded_orbits_of_any_eccentricity_with_zonals():
    states = np.vstack(
        [seeded_orbits(999), [-18507.902295, -8401.66024, -12683.462602, 10.197405, -0.371777, 5.599523]]
    )
    ours, tight = (solved(states, jaxfg.earth(6), None, method).states for method in (jaxfg.FG(), TIGHT))
    assert distances_mm(ours, tight).max() < 1
    assert miss(ours[-1, -1], by_heyoka(states[-1], DAY, 6)) < MM


@pytest.mark.slow
@pytest.mark.parametrize(("name", "worst"), [("full-4", 621), ("ripples", 595)])
def test_the_worst_orbits_of_the_sweep_and_their_neighbours(name, worst):
    ripples = seeded_ripples(1000) if name == "ripples" else None
    states, ripples = jax.tree.map(lambda x: x[worst : worst + 16], (seeded_orbits(1000), ripples))
    ours, tight = (solved(states, MODELS[name](), ripples, method).states for method in (jaxfg.FG(), TIGHT))
    assert distances_mm(ours, tight).max() < 10


def window(start, stop, push, t, state):
    return jnp.where((t > start) & (t < stop), push * state[3:] / jnp.linalg.norm(state[3:]), 0)


def pushed(start, stop, push):
    return jaxfg.ForceModel(None, [Partial(window, *map(float, (start, stop, push)))])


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


def test_a_window_may_be_as_brief_as_it_likes():
    for length in 0.5, 1e-3:
        model = pushed(777, 777 + length, 5e-4 / length)
        truth = by_dop853(model, CIRCLE, 6000.0, [777, 777 + length])
        assert miss(jaxfg.propagate(CIRCLE, 6000.0, model).states, truth) < MM


@pytest.mark.slow
def test_a_reentry_ends_in_impact():
    result = jaxfg.propagate(orbit(6528, 0, 51.6), DAY, jaxfg.ForceModel(EPOCH, [forces.Drag(0.02)]))
    assert result.status == jaxfg.Status.IMPACT
    assert result.steps < 5000
    assert 1.5 < result.t_stop / 3600 < 4
