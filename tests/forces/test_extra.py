"""Variables beside the orbit, and the public interface of forces."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from experiments.accuracy.extra_variables import CASES, errors_of
from experiments.low_thrust import GTO_TO_GEO, LeastTime, transfer
from jaxfg import Status, estimation, forces

EPOCH = jaxfg.Epoch.parse("2024-03-20T06:00:00")
LOW = np.array([6900.0, 0, 0, 0, 5.4, 5.4])
MASS, EXHAUST = {"mass": 500.0}, 300 * 9.80665
TIMES = np.array([4000.0, -1500.0, 0.0, 700.0])


def forward(now):
    return now.state[3:] / jnp.linalg.norm(now.state[3:])


class Budget(forces.Force):
    """Adds up the velocity that a thrust of 1 N gives."""

    def rates(self, now):
        return {"gained": 1e-3 / now.extra["mass"]}


def thrusting(thrust=1.0, steering=forward):
    return jaxfg.ForceModel(None, [forces.Thruster(thrust, 300.0, steering), Budget()])


BOTH = MASS | {"gained": 0.0}


@pytest.mark.parametrize("method", [jaxfg.FG(), jaxfg.RK4(5.0), jaxfg.Adams(5.0)])
def test_the_rocket_equation(method):
    found = jaxfg.propagate(LOW, TIMES, thrusting(), extra=BOTH, method=method)
    mass = 500 - TIMES / EXHAUST
    assert_allclose(found.extra["mass"], mass, rtol=1e-12)
    assert_allclose(found.extra["gained"], EXHAUST / 1000 * np.log(500 / mass), rtol=1e-10, atol=1e-16)

    def by_time(t, y):
        return 1e-3 / (500 - t / EXHAUST) * y[3:] / jnp.linalg.norm(y[3:])

    assert_allclose(
        found.states, jaxfg.propagate(LOW, TIMES, jaxfg.ForceModel(None, [by_time])).states, atol=1e-5
    )
    assert found.columns(TIMES)["extra_mass"][0] == found.extra["mass"][0]
    assert thrusting().explain(BOTH).startswith("series")


@pytest.mark.parametrize("name", CASES)
def test_seeded_cases_against_another_integrator(name):
    position_km, relative = errors_of(name, count=1, span=86400.0)
    assert position_km < 1e-6 and relative < 1e-9


def test_each_member_fails_alone_when_its_mass_runs_out():
    states, masses = np.tile(LOW, (3, 1)), np.array([500.0, 1.0, 400.0])
    found = jaxfg.propagate(states, [100.0, 4000.0], thrusting(), extra=BOTH | {"mass": masses})
    assert found.status.tolist() == [Status.OK, Status.INVALID, Status.OK]
    assert found.t_stop[1] == pytest.approx(EXHAUST, abs=0.1)
    assert_allclose(found.extra["mass"][:, 0], masses - 100 / EXHAUST, rtol=1e-12)
    assert np.isnan(found.extra["mass"][1, 1]) and np.isnan(found.states[1, 1]).all()


def test_a_steering_vector_longer_than_one_fails():
    model = thrusting(steering=lambda now: now.state[3:])
    assert jaxfg.propagate(LOW, 100.0, model, extra=BOTH, method=jaxfg.RK4(5.0)).status == Status.INVALID


def test_burns_until_and_events_see_the_variables():
    burns, goal = jaxfg.Burns(500.0, [0, 0.01, 0]), 499.5

    def is_light(t, state, extra):
        return extra["mass"] - goal

    found = jaxfg.propagate(LOW, TIMES, thrusting(), extra=BOTH, burns=burns, until=is_light)
    assert found.status == Status.EVENT and found.t_stop == pytest.approx(0.5 * EXHAUST, abs=1e-6)
    assert found.extra_stop["mass"] == pytest.approx(goal, abs=1e-10) and found.state_stop.shape == (6,)
    path = jaxfg.trajectory(LOW, 3000.0, thrusting(), extra=BOTH, burns=burns)
    assert_allclose(path(700.0), found.states[3], atol=1e-8)
    assert path.extra(700.0)["gained"] == pytest.approx(float(found.extra["gained"][3]), rel=1e-10)
    events = path.events(is_light, max_events=1)
    assert events.times[0] == pytest.approx(0.5 * EXHAUST, abs=1e-6)
    assert events.extra["mass"][0] == pytest.approx(goal, abs=1e-9)


def while_heavy(now):
    return jnp.where(now.extra["mass"] > 499.7, forward(now), 0.0)


def ends(x, model):
    found = jaxfg.propagate(x[:6], 3000.0, model, extra={"gained": x[6], "mass": x[7]})
    return jnp.append(found.states, jnp.stack([found.extra["gained"], found.extra["mass"]]))


def test_the_transition_matrix_across_a_switch_on_the_mass():
    model, x = thrusting(steering=while_heavy), np.append(LOW, [0.0, 500.0])
    found = jaxfg.transition(LOW, 3000.0, model, extra=BOTH)
    assert found.extra["mass"] == pytest.approx(499.7, abs=1e-10)
    steps = np.diag([1e-2] * 3 + [1e-5] * 3 + [1e-3, 1e-3])
    run = jax.jit(jax.vmap(lambda x: ends(x, model)))
    differences = (run(x + steps) - run(x - steps)).T / (2 * np.diag(steps))[None]
    assert_allclose(found.stm, differences, rtol=2e-5, atol=2e-6)


class Steered(forces.Force):
    """Enough weights for the reverse sweep, and a variable that is stiff while it stays zero."""

    weights: jax.Array

    def __call__(self, now):
        return 1e-6 * (now.extra[0] + now.extra[1]) * forward(now)

    def rates(self, now):
        return jnp.stack([1e-3 * (jnp.mean(self.weights) - now.extra[0]), -now.extra[1] / 30])


@pytest.mark.slow
def test_the_reverse_sweep():
    def end(weights, extra):
        return jaxfg.propagate(LOW, 2000.0, jaxfg.ForceModel(None, [Steered(weights)]), extra=extra).states[1]

    compiled = jax.jit(end)

    def run(weights, extra):
        return float(compiled(weights, extra))

    weights, extra = jnp.ones(40), jnp.zeros(2)
    by_weights, by_extra = jax.jit(jax.grad(end, (0, 1)))(weights, extra)
    assert by_weights.sum() == pytest.approx(
        (run(1.01 * weights, extra) - run(0.99 * weights, extra)) / 0.02, 1e-6
    )
    for step, derivative in zip(0.1 * np.eye(2), by_extra, strict=True):
        assert derivative == pytest.approx((run(weights, step) - run(weights, -step)) / 0.2, rel=1e-5)


@pytest.mark.slow
def test_the_quickest_way_from_gto_to_geo():
    hours, mass, iterations = transfer(GTO_TO_GEO * (1 + 0.01 * np.array([1, -1, 1, -1, 1, -1, 1])))
    assert hours == pytest.approx(141.227, abs=1e-3) and mass == pytest.approx(1344.06, abs=0.01)
    assert iterations < 40
    extra = {"mass": 1500.0, "costates": GTO_TO_GEO[:6]}
    assert jaxfg.ForceModel(None, [LeastTime(6.0, 19.5)]).explain(extra).startswith("series")


class Battery(forces.Force):
    def rates(self, now):
        return {"lit": jnp.where(now.sunlight > 0, 1.0, 0.0), "charge": now.sunlight}


def test_a_force_reads_the_sunlight_and_compares_it():
    model = jaxfg.ForceModel(EPOCH, [Battery()], span=86400.0)
    path = jaxfg.trajectory(LOW, 12000.0, model, extra={"lit": 0.0, "charge": 0.0})
    edges = np.asarray(path.events(jaxfg.events.eclipse(EPOCH, "umbra", span=86400.0), max_events=4).times)
    found = path.extra(12000.0)
    assert found["lit"] == pytest.approx(12000 - np.sum(edges[1::2] - edges[::2]), abs=1e-3)
    assert 10 < found["lit"] - found["charge"] < 40  # Half of four penumbras.


class Pulse(forces.Force):
    settings: dict = eqx.field(static=True)

    def __call__(self, now):
        return jnp.where((now.t > 1000) & (now.t < 1001), self.settings["size"], 0.0) * jnp.ones(3)


class Doubled(forces.FiniteBurn):
    def __call__(self, now):
        return 2 * super().__call__(now)


def test_a_subclass_gets_the_care_of_a_function():
    def end(force):
        return jaxfg.propagate(LOW, 3000.0, jaxfg.ForceModel(None, [force])).states

    expected = end(forces.FiniteBurn(1000.0, 1.0, [2e-3] * 3, "GCRF"))
    assert_allclose(end(Doubled(1000.0, 1.0, [1e-3] * 3, "GCRF")), expected, atol=1e-6)
    model = jaxfg.ForceModel(None, [Pulse({"size": 1e-3})])
    before = model.acceleration(1000.5, LOW)
    model.forces[0].settings["size"] = 2e-3
    assert_allclose(model.acceleration(1000.5, LOW) - before, 1e-3)
    assert_allclose(jaxfg.propagate(LOW, 3000.0, model).states, expected, atol=1e-6)


class ToTheEarth(forces.Force):
    def __call__(self, now):
        return 1e-9 * (now.earth - now.moon) + 1e-12 * now.to_fixed[2] * now.body.mu


def test_what_a_force_reads_about_either_centre():
    def own(centre, state):
        plain, model = (
            jaxfg.ForceModel(EPOCH, some, centre=centre, span=10.0) for some in ([], [ToTheEarth()])
        )
        return np.asarray(model.acceleration(0.0, state) - plain.acceleration(0.0, state))

    assert_allclose(own("Moon", LOW), own("Earth", LOW), atol=4e-7)
    assert 3.5e-4 < np.linalg.norm(own("Moon", LOW)) < 4.1e-4


class Leak(forces.Force):
    def rates(self, now):
        return {"mass": -0.05}


def test_drag_and_sunlight_feel_the_falling_mass():
    def heavier(t, position, sun):
        return 1e-11 / (1 - 1e-4 * t)

    leaking = jaxfg.ForceModel(
        EPOCH, [forces.Drag(0.02, lambda t, r, sun: 1e-11 + 0 * t), Leak()], span=6000.0
    )
    plain = jaxfg.ForceModel(EPOCH, [forces.Drag(0.02, heavier)], span=6000.0)
    found = jaxfg.propagate(LOW, 5000.0, leaking, extra=MASS)
    assert_allclose(found.states, jaxfg.propagate(LOW, 5000.0, plain).states, atol=1e-6)


class Rated(forces.Force):
    result: object = eqx.field(static=True)

    def rates(self, now):
        return self.result


class ToTheSun(forces.Force):
    def __call__(self, now):
        return 1e-20 * now.sun


@pytest.mark.parametrize(
    ("force", "extra", "words"),
    [
        (Rated({"fuel": 1.0}), MASS, "'fuel', which was not given"),
        (Rated({"fuel": 1.0}), None, "no extra= was given"),
        (Rated({"mass": (1.0, 2.0)}), MASS, r"shape \(2,\) for 'mass'"),
        (Rated((1.0,)), MASS, "extra is a dict"),
        (forces.Thruster(1.0, 300.0, forward), None, "needs a mass"),
        (forces.Thruster(1.0, 300.0, forward), {"fuel": 1.0}, "needs a mass"),
        (forces.Thruster(1.0, 300.0, forward), {"mass": 0.0}, "above zero"),
        (forces.Thruster(1.0, 300.0, forward), {"mass": [1.0, 2.0]}, "one number"),
        (forces.Thruster(1.0, 300.0, lambda now: 1.0), MASS, "steering"),
        (ToTheSun(), None, "now.sun, which needs a date"),
        (forces.Force(), None, "defines neither"),
    ],
)
def test_bad_input(force, extra, words):
    with pytest.raises((ValueError, TypeError), match=words):
        jaxfg.propagate(LOW, 1.0, jaxfg.ForceModel(None, [force]), extra=extra)


@pytest.mark.slow
def test_the_fit_and_the_filter_find_the_mass():
    times, model = np.linspace(0, 12000, 41), jaxfg.ForceModel(None, [forces.Thruster(1.0, 300.0, forward)])
    truth = jaxfg.propagate(LOW, times, model, extra=MASS)
    seen = np.asarray(truth.states)[:, :3] + np.random.default_rng(0).normal(0, 0.01, (41, 3))
    data, guess = estimation.Measurements(estimation.position, times, seen, 0.01), {"mass": 502.0}
    sigmas = np.array([0.1] * 3 + [1e-4] * 3 + [5.0])
    result = estimation.fit(LOW, data, model, extra=guess, fit_extra=["mass"], prior=sigmas)
    assert result.converged and abs(result.extra["mass"] - 500) < 3 * result.sigma[6] < 0.3
    assert estimation.fit(LOW, data, model, extra=MASS).estimate.shape == (6,)

    run = estimation.kalman_filter(LOW, np.diag(sigmas**2), data, model, extra=guess)
    assert run.status == estimation.Verdict.OK
    assert run.extra["mass"][-1] + 12000 / EXHAUST == pytest.approx(
        float(result.extra["mass"]), abs=0.5 * float(result.sigma[6])
    )
    assert_allclose(run.covariances[-1, :6, :6], result.predict(12000.0).covariances, rtol=0.05, atol=1e-9)
