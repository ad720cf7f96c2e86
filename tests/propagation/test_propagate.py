"""Most calls here share two shapes, because each new one is compiled afresh."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import Status
from tests.support import CIRCLE, DAY, MM, MU, PERIOD, TWO_BODY, by_heyoka, miss, orbit, orbits


def batch(*states):
    return np.array([states[i % len(states)] for i in range(16)], float)


def alone(state, *times, **options):
    return jaxfg.propagate(np.array(state, float), np.resize(np.array(times, float), 4), TWO_BODY, **options)


@pytest.mark.parametrize("degree", [2, 6])
@pytest.mark.quick
def test_a_millimetre_after_a_day_both_ways(degree):
    states, times = batch(*orbits().values()), np.array([DAY, -DAY, 1234.5, 0.0])
    solution = jaxfg.propagate(states, times, jaxfg.earth(degree))
    assert_array_equal(solution.status, Status.OK)
    assert_array_equal(solution.t_stop, DAY)
    for state, rows in zip(states[:8], solution.states, strict=False):
        assert miss(rows, [by_heyoka(state, t, degree) for t in times]) < MM


@pytest.mark.slow
def test_a_degree_past_the_unrolled_range():
    state = orbits()["low"]
    assert miss(jaxfg.propagate(state, 20000.0, jaxfg.earth(20)).states, by_heyoka(state, 20000.0, 20)) < MM


def test_invariants_of_seeded_low_orbits():
    rng, body = np.random.default_rng(1), jaxfg.earth()
    states = np.array(
        [orbit(rng.uniform(6778, 7578), *rng.uniform(0, [0.02, 80, 6, 6, 6])) for _ in range(16)]
    )
    ends = np.asarray(jaxfg.propagate(states, np.array([0, 0.3, 0.7, 1]) * DAY).states)
    r = np.linalg.norm(ends[..., :3], axis=-1)
    oblateness = body.zonals[0] * (body.radius / r) ** 2 * (1.5 * (ends[..., 2] / r) ** 2 - 0.5)
    energy = np.sum(ends[..., 3:] ** 2, axis=-1) / 2 - body.mu / r * (1 - oblateness)
    for invariant in energy, np.cross(ends[..., :3], ends[..., 3:])[..., 2]:
        assert np.max(abs(invariant / invariant[:, :1] - 1)) < 1e-11


def test_textbook_kepler(textbook):
    for case in textbook("kepler"):
        given, body = case["input"], jaxfg.Body(case["mu"], 6378.137)
        end = jaxfg.propagate(
            np.array(given["r0"] + given["v0"]), np.full(4, float(given["dt"])), body
        ).states[0]
        assert_allclose(end, case["answer"]["r"] + case["answer"]["v"], rtol=2e-6, atol=1e-9)


def test_times_in_any_order():
    solution = alone(CIRCLE, PERIOD / 4, 0, -PERIOD / 4, PERIOD / 4)
    assert_allclose(solution.states[:, 1], [7000, 0, -7000, 7000], atol=MM)
    assert_array_equal(solution.states[1], CIRCLE)
    assert alone(CIRCLE, 0, -60).t_stop == -60


def test_many_shuffled_times_on_a_batch():
    times = np.random.default_rng(2).uniform(-DAY / 4, DAY / 2, 700).round(-1)
    radii = np.linspace(7000, 42000, 250)
    states = np.zeros((250, 6))
    states[:, 0], states[:, 4] = radii, np.sqrt(MU / radii)
    states[7] = [6778, 0, 0, 0, 5, 0]
    solution = jaxfg.propagate(states.reshape(2, 125, 6), times, TWO_BODY)
    rows, phase = np.asarray(solution.states).reshape(250, 700, 6), np.outer(np.sqrt(MU / radii**3), times)
    assert_array_equal(np.isnan(rows[7, :, 0]), abs(times) > 397.941)
    exact = radii[:, None, None] * np.stack([np.cos(phase), np.sin(phase), 0 * phase], axis=-1)
    assert miss(np.delete(rows, 7, 0), np.delete(exact, 7, 0)) < MM


@pytest.mark.parametrize(
    ("speed", "expected"),
    [
        ((2 * MU / 7000) ** 0.5 * (1 + 1e-9), (-25494.066, 30163.452, 0)),
        ((2 * MU / 7000) ** 0.5 * (1 - 1e-9), (-25494.066, 30163.452, 0)),
        (15.0, (-18740.573, 80824.583, 0)),
    ],
)
def test_open_conics(speed, expected):
    assert_allclose(alone([7000, 0, 0, 0, speed, 0], 7200).states[0, :3], expected, atol=1e-3)


IMPACTS = {
    (6778, 0, 0, 0, 5, 0): 397.941,
    (7000, 0, 0, 0, 0, 0): 385.144,
    (20000, 0, 0, 0, 3.1043303714412773, 0): 7516.757,
}


@pytest.mark.parametrize(("state", "when"), IMPACTS.items())
@pytest.mark.quick
def test_impacts(state, when):
    solution = alone(state, when - 0.01, when + 0.01, DAY, -1)
    assert Status(solution.status) is Status.IMPACT
    assert solution.t_stop == pytest.approx(when, abs=1e-3)
    assert_array_equal(np.isnan(solution.states[:, 0]), [False, True, True, False])
    assert alone(state, when - 0.01).status == Status.OK
    assert alone(state, -DAY, 10).t_stop == pytest.approx(-when, abs=1e-3)


def test_failed_members_leave_the_rest_alone():
    bad = [[np.nan] * 6, [0, 0, 0, 1, 0, 0], [7000, 0, 0, np.inf, 0, 0], [6000, 0, 0, 0, 8, 0], *IMPACTS]
    times, body = np.array([100, DAY, 5, 6.0]), jaxfg.Body(MU, 6378.137, [0.0])
    solution, clean = (jaxfg.propagate(batch(CIRCLE, *others), times, body) for others in (bad, []))
    assert_array_equal(solution.status[:8], [Status.OK] + [Status.INVALID] * 3 + [Status.IMPACT] * 4)
    assert_array_equal(solution.steps[1:5], 0)
    assert np.isnan(solution.states[1:5]).all()
    assert_allclose(solution.t_stop[5:8], list(IMPACTS.values()), atol=1e-3)
    assert_array_equal(solution.states[0], clean.states[0])
    assert alone(CIRCLE, 1, np.nan).status == Status.INVALID


def test_max_steps_and_min_radius():
    options = {"max_steps": 10, "min_radius": 0.0}
    solution = alone(CIRCLE, 600, DAY, **options)
    assert (solution.status, solution.steps) == (Status.MAX_STEPS, 10)
    assert 600 < solution.t_stop < DAY
    assert_array_equal(np.isnan(solution.states[:2, 0]), [False, True])
    assert alone([6778, 0, 0, 0, 5, 0], 500, **options).status == Status.OK


def test_the_defaults_carry_a_year():
    end = alone(CIRCLE, 5415 * PERIOD)
    assert end.status == Status.OK
    assert miss(end.states, CIRCLE) < 1e-3


def test_new_values_do_not_recompile(caplog):
    states, times = batch(orbits()["low"]), np.full(4, DAY)
    jaxfg.propagate(states, times)
    truth = by_heyoka(states[0], DAY, 2)
    with jax.log_compiles():
        errors = [
            miss(jaxfg.propagate(states, times, method=jaxfg.FG(tol)).states, truth)
            for tol in (1e-7, 1e-10, 1e-13)
        ]
        jaxfg.propagate(states * 1.1, -times, jaxfg.Body(4e5, 6000, [2e-3]))
    assert not caplog.records
    assert errors[0] > 10 * errors[1] > 100 * errors[2]


def test_nested_vmap_over_parameters_and_times():
    def run(mu, t, tol):
        return jaxfg.propagate(
            CIRCLE * jnp.array([1, 1, 1, 1, (mu / MU) ** 0.5, 1]),
            t,
            jaxfg.Body(mu, 1.0),
            method=jaxfg.FG(tol, 8),
        )

    mus, times, tols = (
        MU * np.linspace(1, 2, 4),
        np.array([-900, 0, 60, 4000, 1.0]),
        np.array([1e-13] * 4 + [-1]),
    )
    solution = jax.jit(jax.vmap(jax.vmap(run, (None, 0, 0)), (0, None, None)))(mus, times, tols)
    assert_allclose(
        solution.states[:, :4, 1], 7000 * np.sin(np.outer(np.sqrt(mus / 7000**3), times[:4])), atol=MM
    )
    assert_array_equal(solution.status[:, 4], Status.INVALID)


def test_float64_off():
    with jax.enable_x64(False):
        with pytest.raises(RuntimeError, match=r"jaxfg\.configure\(\)"):
            jaxfg.propagate(CIRCLE, 60.0)
        end = jaxfg.propagate(CIRCLE, PERIOD, TWO_BODY, method=jaxfg.FG(order=8), dtype=jnp.float32).states
    assert end.dtype == jnp.float32
    assert miss(end, CIRCLE) < 0.1


def test_empty_shapes():
    assert jax.eval_shape(jaxfg.propagate, CIRCLE, np.zeros(0)).states.shape == (0, 6)
    assert jaxfg.propagate(np.zeros((0, 6)), np.ones(3)).states.shape == (0, 3, 6)


@pytest.mark.parametrize(
    ("call", "words"),
    [
        (lambda: jaxfg.propagate(CIRCLE[:5], 1.0), "6 numbers"),
        (lambda: jaxfg.propagate(CIRCLE, np.ones((2, 2))), "vmap"),
        (lambda: jaxfg.propagate(CIRCLE, "1d"), "real numbers"),
        (lambda: jaxfg.propagate(CIRCLE, 1.0, jaxfg.FG()), "keyword"),
        (lambda: jaxfg.propagate(CIRCLE, 1.0, method=jaxfg.FG), "instance"),
        (lambda: jaxfg.propagate(CIRCLE, 1.0, max_steps=0), "max_steps"),
        (lambda: jaxfg.propagate(CIRCLE, 1.0, min_radius=-1), "min_radius"),
        (lambda: jaxfg.propagate(CIRCLE, 1.0, dtype=jnp.float16), "dtype"),
        (lambda: jaxfg.FG(order=1), "order"),
        (lambda: jaxfg.FG(tol=0), "tol"),
        (lambda: jaxfg.Body(-1, 1), "mu"),
        (lambda: jaxfg.Body(1, 1, 1e-3), r"\(j2,\)"),
        (lambda: jaxfg.earth(121), "degree"),
        (lambda: jaxfg.Burns([1.0, 2.0], [0, 0, 1]), "delta_v"),
    ],
)
@pytest.mark.quick
def test_mistakes_raise_at_once(call, words):
    with pytest.raises((ValueError, TypeError), match=words):
        call()


def test_a_chain_of_brief_calls_keeps_a_days_accuracy():
    """Under `jit`, a constant time of a minute gets a lower order."""
    states, model = (
        jaxfg.from_elements(
            jaxfg.Elements(6700.0 * np.array([1, 1.1, 1.7]), np.array([0, 0.1, 0.7]), 1.0, 0, 0, 0)
        ),
        jaxfg.earth(),
    )

    def call(state, _):
        return jaxfg.propagate(state, 60.0, model).states, None

    ends = jax.jit(lambda states: jax.lax.scan(call, states, length=1440)[0])(states)
    for state, end in zip(np.asarray(states), ends, strict=True):
        assert miss(end, by_heyoka(state, DAY, 2)) < MM
