"""What counts as an event, and that `until` stops at the first of `events`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import Status, events
from tests.support import CIRCLE, DAY, EPOCH, MU, PERIOD, TWO_BODY, miss, orbit

NO_BURN = jaxfg.Burns(1e9, np.zeros(3))
ELLIPSE = orbit(7000, 0.2, 50, nu=3.0)
LONG_PERIOD = PERIOD / 0.8**1.5


def any_of(kind, value, t, state):
    """One function for all kinds of zero, so that they share a compilation."""
    nu, height = jaxfg.to_elements(state, MU).nu, jnp.linalg.norm(state[:3]) - value
    kinds = [
        events.apsides(t, state),
        state[2],
        nu - value,
        jnp.sign(height),
        jnp.tan(nu / 2 - value),
        t - value,
    ]
    return jnp.stack(kinds)[kind.astype(int)]


APSIDES, NODES, ANOMALY, STEP, TANGENT, TIME = range(6)


def both(state, end, kind, value=0.0, burns=NO_BURN):
    """The stop, and the times of the events in the order that the run meets them."""
    function = jax.tree_util.Partial(any_of, np.array(float(kind)), np.array(value))
    stop = jaxfg.propagate(state, end, TWO_BODY, burns=burns, until=function)
    found = jaxfg.trajectory(state, end, TWO_BODY, burns=burns, max_steps=256).events(function)
    return stop, np.asarray(found.times[: found.count])[:: int(np.sign(end))]


def since_perigee(nu, e=0.2):
    eccentric = 2 * np.arctan(np.sqrt((1 - e) / (1 + e)) * np.tan(nu / 2))
    return (eccentric - e * np.sin(eccentric)) / (2 * np.pi) * LONG_PERIOD


@pytest.mark.parametrize("target", [1e-4, 0.5, 3.1, 6.283])
@pytest.mark.parametrize("direction", [1, -1])
def test_the_wrap_of_an_angle_is_no_zero(target, direction):
    stop, times = both(ELLIPSE, direction * LONG_PERIOD, ANOMALY, target)
    expected = (since_perigee(target) - since_perigee(3.0)) % (direction * LONG_PERIOD)
    assert stop.status == Status.EVENT
    assert_allclose([stop.t_stop, *times], [expected] * 2, atol=1e-5)


def test_the_pole_of_a_tangent_is_no_zero():
    stop, times = both(ELLIPSE, LONG_PERIOD, TANGENT, 0.3)
    assert_allclose([stop.t_stop, *times], [(since_perigee(0.6) - since_perigee(3.0)) % LONG_PERIOD] * 2)


@pytest.mark.parametrize("when", [0.0, 1000.0])
def test_a_burn_that_makes_its_own_place_the_perigee(when):
    velocity = np.asarray(jaxfg.propagate(CIRCLE, when, TWO_BODY).states[3:])
    stop, times = both(CIRCLE, 2 * PERIOD, APSIDES, burns=jaxfg.Burns(when, (1.2**0.5 - 1) * velocity))
    assert_allclose([stop.t_stop, times[0]], when + LONG_PERIOD / 2, atol=1e-4)


def test_a_burn_at_time_zero_that_turns_the_trend():
    start = orbit(6800, 0.02, 0, 0, 0, np.pi)
    stop, _ = both(start, 2 * PERIOD, APSIDES, burns=jaxfg.Burns(0.0, 0.1 * start[3:]))
    a = jaxfg.to_elements(start * np.repeat([1, 1.1], 3), MU).a
    assert stop.t_stop == pytest.approx(np.pi * (float(a) ** 3 / MU) ** 0.5)
    start = orbit(7000, 0, 20, 0, 0, 0)
    stop, _ = both(start, PERIOD, NODES, burns=jaxfg.Burns(0.0, [0, 0, -2 * start[5]]))
    assert stop.t_stop == pytest.approx(PERIOD / 2)


def test_a_zero_on_a_burn_or_at_the_end():
    for end, burns in (PERIOD, jaxfg.Burns(600.0, [0, 0.1, 0])), (600.001, NO_BURN):
        stop, times = both(ELLIPSE, end, TIME, 600.0, burns)
        assert_allclose([stop.t_stop, *times], [600, 600], atol=1e-6)


def test_rounding_on_a_circle_is_no_event():
    for state in CIRCLE, orbit(7000, 0, 50), orbit(42164, 0, 10):
        speed = (MU / np.linalg.norm(state[:3])) ** 0.5
        stop, times = both(
            np.append(state[:3], speed * state[3:] / np.linalg.norm(state[3:])), 0.9 * DAY, APSIDES
        )
        assert (stop.status, len(times)) == (Status.OK, 0)
    assert len(both(orbit(7000, 1e-7, 50), 2 * PERIOD, APSIDES)[1]) == 4


def test_a_burn_past_the_end_costs_no_steps():
    for end in PERIOD, -PERIOD:
        stop, _ = both(ELLIPSE, end, TIME, 1e9, jaxfg.Burns(2 * end, np.ones(3)))
        assert stop.steps == pytest.approx(int(jaxfg.propagate(ELLIPSE, end, TWO_BODY).steps), abs=1)


def test_until_stops_at_the_first_event_on_seeded_runs():
    rng, stopped = np.random.default_rng(0), 0
    for _ in range(60):
        state = orbit(rng.uniform(8000, 9000), rng.uniform(0, 0.6), *rng.uniform(0, 3, 4))
        end, kind = rng.choice([-1, 1]) * rng.uniform(2000, 30000), rng.integers(5)
        value = rng.uniform(9000, 12000) if kind == STEP else rng.uniform(0, 6)
        burns = jaxfg.Burns(rng.choice([0, rng.uniform(0, 0.2) * end]), rng.normal(0, 0.1, 3))
        stop, times = both(state, end, kind, value, burns)
        assert stop.status == (Status.EVENT if len(times) else Status.OK)
        assert stop.t_stop == pytest.approx([*times, end][0], abs=1e-4)
        stopped += len(times) > 0
    assert stopped > 30


def test_splitting_a_run_changes_nothing():
    rng = np.random.default_rng(1)
    for _ in range(30):
        end, kick = rng.uniform(-1, 1) * 20000, rng.normal(0, 0.02, 3)
        when, cut = rng.uniform(0, 1, 2) * end
        whole, middle = (
            jaxfg.propagate(ELLIPSE, t, TWO_BODY, burns=jaxfg.Burns(when, kick)).states for t in (end, cut)
        )
        rest = jaxfg.propagate(middle, end - cut, TWO_BODY, burns=jaxfg.Burns(when - cut, kick)).states
        assert miss(whole, rest) < 1e-6


@pytest.fixture(scope="module")
def path():
    return jaxfg.trajectory(ELLIPSE, LONG_PERIOD, TWO_BODY, burns=NO_BURN, max_steps=256)


def test_a_condition_has_its_crossings(path):
    def is_low(t, state):
        return jnp.linalg.norm(state[:3]) < 9000

    exact, found = path.events(events.radius(9000.0)), path.events(is_low)
    assert found.count == 2 and list(found.directions[:2]) == [1, -1]
    assert_allclose(found.times[:2], exact.times[:2])
    stop = jaxfg.propagate(ELLIPSE, LONG_PERIOD, TWO_BODY, method=jaxfg.RK4(5.0), until=is_low)
    assert stop.t_stop == pytest.approx(float(exact.times[0]), abs=1e-3)


@pytest.mark.exhaustive
def test_ready_made_angles_and_the_end_of_their_tables(path):
    found = path.events(events.true_anomaly(-0.1, MU))
    assert_allclose(found.times[: found.count], [(since_perigee(-0.1) - since_perigee(3.0)) % LONG_PERIOD])
    with pytest.warns(RuntimeWarning, match="wider `span`"):
        found = path.events(events.longitude(np.pi, EPOCH, span=1.0))
    assert found.status == Status.INVALID
    found = path.events(events.longitude(np.pi, EPOCH, span=DAY))
    fixed = jaxfg.transform(found.states[0], EPOCH, found.times[0])
    assert found.count == 1 and fixed[0] < 0 and abs(fixed[1]) < 1e-6


def test_methods_and_modules_can_be_jitted(path):
    assert miss(jax.jit(path)(100.0), path(100.0)) < 1e-9
    for function in jaxfg.earth().acceleration, jaxfg.ForceModel(EPOCH).acceleration, events.eclipse(EPOCH):
        assert_allclose(jax.jit(function)(1.0, ELLIPSE), function(1.0, ELLIPSE))


def test_no_burns_and_a_batch_of_them():
    none = jaxfg.propagate(CIRCLE, PERIOD, TWO_BODY, burns=jaxfg.Burns([], []))
    assert miss(none.states, CIRCLE) < 1e-6
    with pytest.raises(ValueError, match="vmap"):
        jaxfg.propagate(CIRCLE, 1.0, burns=jax.vmap(jaxfg.Burns)(np.ones((2, 1)), np.ones((2, 1, 3))))
