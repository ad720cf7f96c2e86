"""Users' smooth forces inside the series, against RK4 and against collocation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfg
from experiments import formulas
from experiments.accuracy import smooth_forces as sweep
from experiments.accuracy.integration import EPOCH, distances_mm, seeded_orbits
from experiments.accuracy.random_forces import checked, end_of
from experiments.accuracy.random_formulas import ALONG, Case, in_jax, seeded_case
from experiments.orbits import ScaledDrag, low_orbits, thrust_and_drag
from tests.support import MM, assert_close, differences, miss

STATE, TIMES = low_orbits(1)[0], np.array([-3000.0, 500.0, 20000.0])
SLOW = pytest.mark.slow


def by_collocation(force):
    return lambda t, state: force(t, state) * jnp.maximum(0 * t, 1)


@pytest.mark.quick
def test_a_model_says_how_it_is_integrated_and_why():
    def explained(*forces):
        return jaxfg.ForceModel(None, forces).explain()

    assert explained(thrust_and_drag).startswith("series: ")
    assert (
        explained(thrust_and_drag, jaxfg.forces.Relativity())
        == "collocation: a force is built in (Relativity)."
    )
    assert "pole of date" in jaxfg.ForceModel(EPOCH, [thrust_and_drag]).explain()
    assert "`max`" in explained(by_collocation(thrust_and_drag))


def test_values_and_partials_by_every_kind_of_input_agree_with_collocation():
    def end(x, wrap):
        def force(t, state):
            return ScaledDrag(jnp.exp(x[6]))(t, state) + x[7] * 1e-7 * jnp.sin(t / 200) * np.eye(3)[2]

        body = jaxfg.Body(398600.0 * x[8], 6378.0, jnp.array([1e-3 * x[9]]))
        model = jaxfg.ForceModel(None, [wrap(force)], body=body).shifted(100 * x[10])
        return jaxfg.propagate(x[:6] * sweep.UNITS, TIMES * x[11], model).states / sweep.UNITS[None]

    x = np.append(STATE / sweep.UNITS, [0.5, 0.0, 1.0, 1.0, 1.0, 1.0])  # At zero, a force still has partials.
    found, expected = (
        jax.jit(jax.jacfwd(lambda x, wrap=wrap: (end(x, wrap),) * 2, has_aux=True))(x)
        for wrap in (lambda force: force, by_collocation)
    )
    assert abs(found[1] - expected[1]).max() < 1e-11
    assert np.all(abs(found[0] - expected[0]).max((0, 1)) <= 1e-6 * abs(expected[0]).max((0, 1)) + 1e-18)


def test_an_order_is_refused_with_a_force():
    with pytest.raises(ValueError, match="only for a Body"):
        jaxfg.propagate(STATE, 86400.0, jaxfg.ForceModel(None, [thrust_and_drag]), method=jaxfg.FG(order=4))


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
        (jaxfg.ForceModel(None, [f]) for f in (force, by_collocation(force))),
    )
    ours, truth = (jaxfg.propagate(equatorial, 6000.0, model).states for model in models)
    assert distances_mm(ours[None], truth[None]) < 1


@pytest.mark.exhaustive
def test_a_batch_with_a_large_force_has_the_gradient_of_its_members():
    forces = [
        formulas.AsForce(f) for f in (formulas.third_body, formulas.power_law_drag, formulas.relativity)
    ]
    states, model = low_orbits(16), jaxfg.ForceModel(None, forces)
    assert model.explain().startswith("series")
    batch = jax.jit(jaxfg.transition)(states, 6000.0, model).stm
    alone = jaxfg.transition(states[3], 6000.0, jaxfg.ForceModel(None, [*map(by_collocation, forces)])).stm
    np.testing.assert_allclose(batch[3], alone, rtol=1e-5)


LOW, HIGH, FAR = [6878.137, 0, 0, 0, 3.217, 6.899], [42164.0, 0, 0, 0, 3.0747, 0], [3e5, 0, 0, 0, 1.15, 0.1]
EQUATORIAL = [7000.0, 0, 0, 0, 7.55, 0]
FLAT = [
    (LOW, "1e-6 * exp(-narrow(t / 100 * p[0]) ** 10)"),
    (HIGH, "1e-7 * sin(5.4e-4 * t + p[0]) ** 20"),
    (HIGH, "1e-6 / (1 + narrow(t / 300 * p[0]) ** 20)"),
    (FAR, "1e-7 * (t / 86400 * p[0]) ** 12"),
    (FAR, "1e-6 * exp(-narrow(100 * (1 - (t / 5e4 * p[0]) ** 12)) ** 2)"),
]
HIDDEN = [
    (LOW, "1e-7 * arctan_of_tan(1e-3 * t + p[0])"),
    (LOW, "1e-7 * root_sign(z - 300 * p[0])"),
    (LOW, "1e-8 / (1 + exp(-narrow((t - 9900 - 100 * p[0]) / 10)))"),
    (LOW, "1e-6 / cosh(narrow((t - 4900 - 100 * p[0]) / 100)) ** 2"),
    (EQUATORIAL, "1e-8 * p[0] * angle_from_x(x, y, z)"),
]


def written(state, formula):
    changes = np.eye(12)[[0, 6]]
    return Case("", np.array(state, float), 86400.0, 1.0, formula, ALONG, changes)


def test_the_series_follow_flat_places_and_high_powers():
    """The formulas share one program, in which all but one have no weight."""
    cases = [written(*case) for case in FLAT]

    @jax.jit
    def end(state, weights):
        forces = [in_jax(case, np.ones(6)) for case in cases]
        model = jaxfg.ForceModel(
            None, [lambda t, y: sum(w * f(t, y) for w, f in zip(weights, forces, strict=True))]
        )
        assert model.explain().startswith("series")
        return jaxfg.propagate(state, 86400.0, model).states

    for case, weights in zip(cases, np.eye(len(cases)), strict=True):
        assert miss(end(case.state, weights), end_of(case, np.zeros(12))) < 10 * MM, case.formula


@pytest.mark.exhaustive
@pytest.mark.parametrize(("state", "formula"), FLAT + HIDDEN)
def test_each_hard_formula_alone_with_its_derivative(state, formula):
    result = checked(written(state, formula))
    assert result.is_right, result


@pytest.mark.slow
def test_jumps_that_no_operation_shows_and_values_that_overflow_on_the_way():
    result = checked(
        written(EQUATORIAL, " + ".join(formula for _, formula in HIDDEN).replace("(z -", "(y -"))
    )
    assert result.is_right, result


# In the last, a force that changes with the time follows a large jump.
@pytest.mark.parametrize(
    "number", [pytest.param(6, marks=pytest.mark.quick), *(pytest.param(n, marks=SLOW) for n in (8, 14))]
)
def test_a_random_formula(number):
    result = checked(seeded_case(number))
    assert result.is_right, result


def pulse_end(x):
    """A pulse of 1 m/s and 2 s, with more parameters than a Jacobian takes."""

    def pulse(t, state):
        size = x[0] * 1e-3 / (2 * np.pi**0.5) * (1 + jnp.sum(x[2:]))
        return size * jnp.exp(-(((t - 5000 - x[1]) / 2) ** 2)) * state[3:] / jnp.linalg.norm(state[3:])

    return jaxfg.propagate(LOW, 9000.0, jaxfg.ForceModel(None, [pulse])).states[0]


@pytest.mark.slow
def test_the_reverse_sweep_feels_a_pulse_that_the_series_do_even_if_it_has_no_size():
    value, gradient = jax.jit(pulse_end), jax.jit(jax.grad(pulse_end))
    for size in 1.0, 0.0:
        x, change = size * np.eye(33)[0], 0.1 * np.eye(33)[0]
        assert gradient(x)[0] == pytest.approx(float(value(x + change) - value(x - change)) / 0.2, rel=1e-4)


@pytest.mark.exhaustive
def test_a_second_derivative_feels_a_pulse_that_the_series_do():
    x, gradient = np.array([1.0, 0.0]), jax.jit(jax.grad(pulse_end))
    assert_close(jax.jit(jax.hessian(pulse_end))(x), differences(gradient, x, 0.1), 1e-3)


@pytest.mark.slow
def test_a_partial_that_is_all_rounding_does_not_stall_the_steps():
    def end(start):
        def burn(t, state):
            return 1e-6 * (jnp.tanh(t - start) - jnp.tanh(t - start - 3)) * np.eye(3)[1]

        solution = jaxfg.propagate(LOW, 1000.0, jaxfg.ForceModel(None, [burn]))
        return solution.states[1], solution.steps

    slope, steps = jax.jit(jax.grad(end, has_aux=True))(900.0)
    assert (slope, steps < 1000) == (pytest.approx(-6e-6, rel=0.01), True)
