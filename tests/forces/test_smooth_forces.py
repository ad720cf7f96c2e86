"""Users' smooth forces inside the series, against RK4 and against collocation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfg
from experiments import formulas
from experiments.accuracy import smooth_forces as sweep
from experiments.accuracy.integration import EPOCH, distances_mm, seeded_orbits
from experiments.orbits import ScaledDrag, low_orbits, thrust_and_drag

STATE, TIMES = low_orbits(1)[0], np.array([-3000.0, 500.0, 20000.0])


def by_collocation(force):
    return lambda t, state: force(t, state) * jnp.maximum(0 * t, 1)


@pytest.mark.quick
def test_a_model_says_how_it_is_integrated_and_why():
    def explained(*forces):
        return jaxfg.ForceModel(EPOCH, forces).explain()

    assert explained(thrust_and_drag).startswith("series: ")
    assert explained(thrust_and_drag, jaxfg.forces.Sun()) == "collocation: a force is built in (Sun)."
    assert "`max`" in explained(by_collocation(thrust_and_drag))


def test_values_and_partials_by_every_kind_of_input_agree_with_collocation():
    def end(x, wrap):
        def force(t, state):
            return ScaledDrag(jnp.exp(x[6]))(t, state) + x[7] * 1e-7 * jnp.sin(t / 200) * np.eye(3)[2]

        body = jaxfg.Body(398600.0 * x[8], 6378.0, jnp.array([1e-3 * x[9]]))
        model = jaxfg.ForceModel(EPOCH, [wrap(force)], body=body).shifted(100 * x[10])
        return jaxfg.propagate(x[:6] * sweep.UNITS, TIMES * x[11], model).states / sweep.UNITS[None]

    x = np.append(STATE / sweep.UNITS, [0.5, 0.0, 1.0, 1.0, 1.0, 1.0])  # At zero, a force still has partials.
    found, expected = (
        jax.jit(jax.jacfwd(lambda x, wrap=wrap: (end(x, wrap),) * 2, has_aux=True))(x)
        for wrap in (lambda force: force, by_collocation)
    )
    assert abs(found[1] - expected[1]).max() < 1e-11
    assert np.all(abs(found[0] - expected[0]).max((0, 1)) <= 1e-6 * abs(expected[0]).max((0, 1)) + 1e-18)


def test_a_low_order_does_not_shorten_a_forces_steps():
    model = jaxfg.ForceModel(EPOCH, [thrust_and_drag])
    solution = jaxfg.propagate(STATE, 86400.0, model, method=jaxfg.FG(order=4), max_steps=300)
    assert solution.status == jaxfg.Status.OK


@pytest.mark.parametrize(
    ("name", "number"),
    [
        ("kink", 391),
        ("pulse", 633),
        pytest.param("window", 375, marks=pytest.mark.slow),
        pytest.param("ripples", 230, marks=pytest.mark.slow),
        pytest.param("ripples", 806, marks=pytest.mark.slow),
        pytest.param("oscillation", 440, marks=pytest.mark.slow),
    ],
)
def test_the_hard_cases_of_the_sweep_agree_with_rk4(name, number):
    case = jax.tree.map(
        lambda x: x[number : number + 1], (seeded_orbits(1000), sweep.seeded_force(name, 1000))
    )
    ours, truth = (sweep.each(sweep.propagated, *case, method) for method in (jaxfg.FG(), jaxfg.RK4(0.25)))
    assert distances_mm(ours.states, truth.states)[0] < 10


@pytest.mark.slow
def test_a_root_that_starts_at_zero_or_stays_there():
    def force(t, state):
        return 1e-8 * ((t / 1e3) ** 1.5 + jnp.linalg.norm(state[2:3]) + (t / 1e3) ** 0.3) * np.eye(3)[0]

    equatorial, models = (
        [7000, 0, 0, 0, 7.6, 0],
        (jaxfg.ForceModel(EPOCH, [f]) for f in (force, by_collocation(force))),
    )
    ours, truth = (jaxfg.propagate(equatorial, 6000.0, model).states for model in models)
    assert distances_mm(ours[None], truth[None]) < 1


@pytest.mark.exhaustive
def test_a_batch_with_a_large_force_has_the_gradient_of_its_members():
    forces = [
        formulas.AsForce(f) for f in (formulas.third_body, formulas.power_law_drag, formulas.relativity)
    ]
    states, model = low_orbits(16), jaxfg.ForceModel(EPOCH, forces)
    assert model.explain().startswith("series")
    batch = jax.jit(jaxfg.transition)(states, 6000.0, model).stm
    alone = jaxfg.transition(states[3], 6000.0, jaxfg.ForceModel(EPOCH, [*map(by_collocation, forces)])).stm
    np.testing.assert_allclose(batch[3], alone, rtol=1e-5)
