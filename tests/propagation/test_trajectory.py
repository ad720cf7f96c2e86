import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import Status, events
from tests.support import CIRCLE, DAY, MM, MU, PERIOD, TWO_BODY, assert_close, by_heyoka, differences, miss

GRAZING = np.array([42000, 0, 0, 0, 1.615965785234211, 0])


@pytest.fixture(scope="module")
def paths():
    tilted = [7000, 0, 0, 0, 6, 5]
    return jaxfg.trajectory(
        np.array([CIRCLE, GRAZING, [6778, 0, 0, 0, 5, 0], [np.nan] * 6, tilted]), (-100, DAY / 4), TWO_BODY
    )


def member(paths, index):
    return jax.tree.map(lambda x: x[index], paths)


def test_any_time_inside_the_span_and_none_outside(paths):
    times = np.append(np.random.default_rng(0).uniform(-100, DAY / 4, 50), [-100, 0, DAY / 4])
    states = jax.jit(lambda path: path(times))(paths)
    assert_allclose(states[0, :, 1], 7000 * np.sin(2 * np.pi * times / PERIOD), atol=MM)
    assert_array_equal(paths.status, [0, 0, Status.IMPACT, Status.INVALID, 0])
    assert_array_equal(np.isnan(states[2, :, 0]), times > 397.941)
    assert np.isnan(states[3]).all()
    assert np.isnan(paths(np.array([-100.001, DAY / 4 + 0.001, np.nan]))).all()
    assert_allclose(jax.jacrev(member(paths, 0))(0.0)[:3], CIRCLE[3:], atol=1e-9)


def test_two_crossings_in_one_step(paths):
    found = paths.events(events.radius(6700.1), max_events=4)
    assert_allclose(found.times[1], [18901.722, 18912.871, np.nan, np.nan], atol=1e-3)
    assert_array_equal(found.directions[1], [-1, 1, 0, 0])
    assert_array_equal(found.count, [0, 2, 1, 0, 0])


@pytest.mark.parametrize("function", [events.nodes, events.apsides])
def test_a_zero_counts_at_the_end_of_the_span_and_not_at_its_start(function):
    rng = np.random.default_rng(3)
    for _ in range(6):
        states = np.zeros((5, 6))
        states[:, 0], states[:, 4:] = rng.uniform(7000, 7100, 5), rng.uniform(5.4, 5.6, (5, 2))
        for span, count in ((0, 1000), 0), ((-1000, 0), 1):
            found = jaxfg.trajectory(states, span, TWO_BODY, max_steps=256).events(function)
            assert_array_equal(found.count, count)
        assert_allclose(found.times[:, 0], 0, atol=1e-6)


def test_apsides_nodes_and_overflow(paths):
    path, period = member(paths, 4), 2 * np.pi * MU / (2 * MU / 7000 - 61) ** 1.5
    assert_allclose(
        path.events(events.apsides, direction=-1).times[:4], period * np.array([0.5, 1.5, 2.5, np.nan])
    )
    found = path.events(events.nodes, max_events=3)
    assert (found.overflow, found.count, found.status) == (True, 7, jaxfg.Status.OVERFLOW)
    assert_allclose(found.times, [0, period / 2, period], atol=1e-6)


def test_a_direct_call_returns_all_its_events(paths, monkeypatch):
    monkeypatch.setattr("jaxfg.propagation._trajectory._USUAL_EVENTS", 3)
    found = member(paths, 4).events(events.nodes)
    assert (np.isfinite(found.times).sum(), found.status) == (7, jaxfg.Status.OK)


@pytest.mark.slow
def test_derivatives_of_states_and_event_times_through_a_burn():
    def results(x):
        burns = jaxfg.Burns(x[0], jnp.array([0, x[1], 0.5]))
        path = jaxfg.trajectory(CIRCLE, 5000.0, TWO_BODY, method=jaxfg.RK4(50.0), burns=burns)
        return jnp.append(path(x[2]), path.events(lambda t, y: y[1] - x[3], max_events=3).times[:2])

    x, value = np.array([810.0, 0.1, 2020.0, 3000.0]), jax.jit(results)
    assert_close(jax.jit(jax.jacrev(results))(x), differences(value, x, [1e-2, 1e-5, 1e-2, 1e-2]), 1e-6)
    jump = value(np.array([810, 0.1, 810, 0])) - value(np.array([810, 0.1, 810 - 1e-9, 0]))
    assert_allclose(jump[3:6], [0, 0.1, 0.5], atol=1e-7)


def test_too_little_room_is_reported():
    path = jaxfg.trajectory(CIRCLE, (-2000.0, 2000.0), TWO_BODY, method=jaxfg.RK4(100.0), max_steps=30)
    assert path.status == Status.MAX_STEPS
    assert_array_equal(path.span, [-1500, 1500])
    assert miss(path(1500.0), by_heyoka(CIRCLE, 1500, 0)) < 0.1
    with pytest.raises(ValueError, match="order"):
        jaxfg.trajectory(CIRCLE, (5.0, 1.0))
