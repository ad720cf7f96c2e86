"""`propagate_mean`, against closed forms and against `propagate`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from experiments.accuracy.decades import YEAR, high_errors, lifetime_error
from jaxfg import Elements, Status, forces
from tests.support import DAY

EARTH, EPOCH = jaxfg.earth(), jaxfg.Epoch.parse("2015-01-01")
MU, RADIUS, J2 = float(EARTH.mu), float(EARTH.radius), float(EARTH.zonals[0])


def test_j2_turns_any_orbit_as_a_direct_run_does():
    e, i = np.array([0.0, 0.0, 0.0, 0.1, 0.7]), np.array([0.0, np.pi, 1.7, 0.9, 0.4])
    mean, times = (
        Elements(6900 * (1 + e), e, i, 0.3, 1.0, 0.0),
        np.array([20 * DAY, -20 * DAY, 0.0, 20 * DAY]),
    )
    found = jaxfg.propagate_mean(mean, times)
    assert (found.status == Status.OK).all() and (found.t_stop == 20 * DAY).all() and (found.steps < 40).all()
    assert_allclose(found.a, np.tile(mean.a, (4, 1)).T, atol=0.05)
    assert_allclose(found.i, np.tile(i, (4, 1)).T, atol=1e-4)
    truth = jaxfg.to_mean_elements(jaxfg.propagate(jaxfg.from_mean_elements(mean), times).states)
    # The first order alone would be off by a milliradian.
    assert_allclose(np.angle(np.exp(1j * np.subtract(found.raan, truth.raan)))[2:], 0, atol=5e-5)
    assert_allclose(np.angle(np.exp(1j * np.subtract(found.argp, truth.argp)))[3:], 0, atol=2e-4)


class Brake(forces.Force):
    """Against the velocity, from a time on."""

    size: jax.Array
    start: jax.Array

    def __call__(self, now):
        return jnp.where(now.t > self.start, -self.size, 0) * now.state[3:] / jnp.linalg.norm(now.state[3:])


def braked(size, start, height):
    model = jaxfg.ForceModel(None, [Brake(size, start)], body=jaxfg.earth(0))
    return jaxfg.propagate_mean(
        Elements(RADIUS + height, 0.0, 0.0, 0.0, 0.0, 0.0), np.array([DAY, YEAR]), model
    )


@pytest.mark.slow
def test_the_time_of_a_reentry_and_its_derivatives_in_a_batch():
    def stop(size, start, height):
        found = braked(size, start, height)
        return found.t_stop, found

    heights = np.array([600.0, 100.0, np.nan])
    run = jax.jit(jax.vmap(jax.grad(stop, (0, 1, 2), has_aux=True), (None, None, 0)))
    (by_size, by_start, by_height), found = run(1e-7, 10 * DAY, heights)
    assert found.status.tolist() == [Status.IMPACT, Status.IMPACT, Status.INVALID]
    # On a circle, the speed grows by the braking.
    gain = (MU / (RADIUS + 120)) ** 0.5 - (MU / (RADIUS + 600)) ** 0.5
    assert_allclose(found.t_stop[:2], [10 * DAY + gain / 1e-7, 0], rtol=1e-5)
    assert found.a[0, 0] == pytest.approx(RADIUS + 600) and np.isnan(found.a[0, 1])
    expected = -gain / 1e-14, 1, (MU / (RADIUS + 600) ** 3) ** 0.5 / 2e-7
    assert_allclose([by_size[0], by_start[0], by_height[0]], expected, rtol=2e-3)


@pytest.mark.slow
def test_a_lifetime_and_a_transfer_orbit_against_direct_runs():
    assert abs(lifetime_error(0)[1]) < 0.01
    assert (high_errors("GTO", 0) < [3.0, 0.05, 0.05, 0.05]).all()


def test_a_tesseral_resonance_fails_and_the_orbits_beside_it_do_not():
    model = jaxfg.ForceModel(EPOCH, [forces.Geopotential(4)], span=40 * DAY)
    axes, e = np.array([42164, 26562, 42464, 24400, 6932, 26562]), np.array([0, 0.72, 0, 0.72, 0, 0.3])
    mean = Elements(axes * (1 - e**2), e, np.array([0, 1.1, 0, 0.5, 1.7, 1.0]), 0.0, 4.7, 0.0)
    found = jaxfg.propagate_mean(mean, 30 * DAY, model)
    fails = np.array([True, True, False, False, False, True])
    assert found.status.tolist() == np.where(fails, Status.UNAVERAGEABLE, Status.OK).tolist()
    assert np.isnan(found.a).tolist() == fails.tolist()


class Shaker(forces.Force):
    rate: jax.Array

    def __call__(self, now):
        return 1e-9 * jnp.cos(self.rate * now.t) * jnp.array([1.0, 0, 0])


@pytest.mark.slow
def test_a_force_that_keeps_pace_with_the_orbit_fails_and_so_does_a_brief_burn():
    def run(rate, duration):
        model = jaxfg.ForceModel(None, [Shaker(rate), forces.FiniteBurn(DAY, duration, [0, 1e-9, 0])])
        return jaxfg.propagate_mean(Elements(7000.0, 0.0, 1.0, 0.0, 0.0, 0.0), 30 * DAY, model)

    motion = (MU / 7000**3) ** 0.5
    found = jax.jit(jax.vmap(run))(np.array([1e-6, motion, 1e-6]), np.array([DAY, DAY, 600.0]))
    assert found.status.tolist() == [Status.OK, Status.UNAVERAGEABLE, Status.UNAVERAGEABLE]
    assert found.a[0] - 7000 == pytest.approx(2e-9 * DAY / motion, rel=0.01) and found.t_stop[2] == DAY


def test_bad_input():
    mean = Elements(7000.0, 0.0, 1.0, 0.0, 0.0, 0.0)
    with pytest.raises(TypeError, match="Elements"):
        jaxfg.propagate_mean(np.ones(6), DAY)
    with pytest.raises(ValueError, match="wider `span`"):
        jaxfg.propagate_mean(mean, YEAR, jaxfg.ForceModel(EPOCH))

    def end(level):
        model = jaxfg.ForceModel(None, [lambda t, y: jnp.where(y[2] > level, 1e-9, 0.0) * y[3:]])
        return jaxfg.propagate_mean(mean, DAY, model).a

    with pytest.raises(ValueError, match="Smooth the jump"):
        jax.eval_shape(jax.grad(end), 0.0)


def test_long_tables_agree_with_short_ones():
    times = 300 * DAY + np.array([0.0, 5000.0])
    with jax.numpy_rank_promotion("allow"):
        long, short = (jaxfg.ForceModel(EPOCH, span=days * DAY)._environment(times) for days in (3000, 400))
    assert_allclose(long.to_fixed, short.to_fixed, atol=5e-11)
    assert_allclose(long.sun, short.sun, atol=1, rtol=0)
