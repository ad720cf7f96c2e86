import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from tests.support import CANONICAL, CIRCLE, DAY, MU, PERIOD, assert_close, by_heyoka, differences, orbits

SCALE = np.outer(1 / CANONICAL, CANONICAL)
QUICK = jaxfg.FG(order=6, tol=1e-12)  # A low order compiles sooner, and takes the same code path.
J2 = float(jaxfg.earth().zonals[0])


@pytest.mark.parametrize("degree", [2, 6])
def test_the_transition_matrix(degree):
    states, times, body = np.array(list(orbits().values())), np.array([DAY, 0.0]), jaxfg.earth(degree)
    result = jaxfg.transition(np.tile(states, (2, 1)), times, body)
    form = np.kron([[0, 1], [-1, 0]], np.eye(3))
    for state, (stm, identity) in zip(states, np.asarray(result.stm), strict=False):
        assert_close(stm * SCALE, by_heyoka(state, DAY, degree, variational=True) * SCALE, 1e-7)
        assert_allclose((stm * SCALE).T @ form @ (stm * SCALE), form, atol=1e-5)
        assert_allclose(identity, np.eye(6), atol=1e-15)
    initial = np.diag(np.arange(1.0, 7))
    assert_close(result.covariance(initial)[0, 0], result.stm[0, 0] @ initial @ result.stm[0, 0].T, 1e-14)


@pytest.mark.slow
def test_matrices_of_a_high_order_need_no_more_steps_allowed_than_its_states():
    state, method = orbits()["low"], jaxfg.FG(order=40)
    steps = int(jaxfg.propagate(state, DAY, method=method).steps)
    result = jaxfg.transition(state, DAY, method=method, max_steps=steps + 1)
    assert_close(result.stm * SCALE, by_heyoka(state, DAY, 2, variational=True) * SCALE, 1e-7)


@pytest.mark.parametrize(
    ("mode", "degree"), [(jax.jacfwd, 6), (jax.jacrev, 2), (jax.jacfwd, 2), (jax.jacrev, 6)]
)
@pytest.mark.slow
def test_jacobians_against_heyoka(mode, degree):
    jacobian = jax.jit(mode(lambda state: jaxfg.propagate(state, DAY, jaxfg.earth(degree)).states))
    for state in orbits().values():
        assert_close(jacobian(state) * SCALE, by_heyoka(state, DAY, degree, variational=True) * SCALE, 1e-7)


def end(x, method=QUICK):
    """The state, from 11 numbers: a state, a time, mu, the radius, J2 and J3."""
    return jaxfg.propagate(x[:6], x[6], jaxfg.Body(x[7], x[8], x[9:]), method=method).states


STEPS = np.array([1e-2] * 3 + [1e-5] * 3 + [1e-2, 1e-1, 1e-1, 1e-7, 1e-7])


def inputs(state, t, zonals=(J2, -2.5e-6)):
    return np.array([*state, t, MU, 6378.137, *zonals])


@pytest.mark.parametrize("mode", [jax.jacfwd, jax.jacrev])
@pytest.mark.slow
def test_first_derivatives_by_everything(mode):
    jacobian, value = jax.jit(mode(end)), jax.jit(end)
    for name in "low", "geostationary", "retrograde equatorial", "on the polar axis":
        x = inputs(orbits()[name], -4000.0)
        assert_close(np.asarray(jacobian(x)) * STEPS, differences(value, x, STEPS) * STEPS, 1e-6)
    assert jacobian(inputs(CIRCLE, PERIOD, (0, 0)))[1, 4] == pytest.approx(-17485.550, abs=1e-3)
    at_zero = jacobian(inputs(CIRCLE, 0.0))
    assert_allclose(at_zero[:, :6], np.eye(6), atol=1e-15)
    assert_allclose(at_zero[:3, 6], CIRCLE[3:], rtol=1e-15)


def test_gradients_of_a_batch_with_failed_members():
    def loss(mu, states, times):
        def one(state, t):
            solution = jaxfg.propagate(state, t, jaxfg.Body(mu, 6378.137), method=QUICK)
            return jnp.where(solution.status == 0, jnp.sum(solution.states**2 * jnp.arange(6.0)), 0)

        return jnp.sum(jax.vmap(one)(states, times))

    gradient = jax.jit(jax.grad(loss, (0, 1, 2)))
    states = np.array([CIRCLE] * 3 + [[np.nan] * 6, [6778, 0, 0, 0, 5, 0], [0.0] * 6] * 3)
    times = np.array([0, 60, DAY] + [DAY] * 9)
    by_mu, by_states, by_times = jax.device_get(gradient(MU, states, times))
    assert_array_equal(by_states[3:], 0)
    assert_array_equal(by_times[3:], 0)
    singles = [gradient(MU, np.tile(CIRCLE, (12, 1)), np.full(12, t)) for t in times[:3]]
    assert by_mu == pytest.approx(sum(float(single[0]) for single in singles) / 12, rel=1e-12)
    assert_allclose(by_states[:3], [single[1][0] for single in singles], rtol=1e-12)
    rate = (MU / 7000**3) ** 0.5
    assert by_times[1] == pytest.approx(7000**2 * rate * (1 - rate**2) * np.sin(2 * rate * 60), rel=1e-7)


@pytest.mark.slow
@pytest.mark.parametrize("outer", [jax.jacfwd, jax.jacrev])
def test_second_derivatives(outer):
    gradient = jax.grad(lambda x: end(x)[0] ** 2)
    x, scale = inputs(orbits()["on the polar axis"], 2000.0), np.outer(STEPS, STEPS)
    hessian = jax.jit(outer(gradient))(x)
    assert_close(hessian * scale, differences(jax.jit(gradient), x, STEPS) * scale, 1e-6)


@pytest.mark.exhaustive
@pytest.mark.parametrize("method", [jaxfg.LiFG(100.0), jaxfg.RK4(100.0), jaxfg.Adams(100.0)], ids=type)
def test_fixed_step_methods_in_both_modes(method):
    # 36 steps at most make chunks of 6, so the reverse sweep crosses several of them.
    def states(x):
        times = x[6] * jnp.array([1, -0.41, 0, 0.33, 0.335])
        return jaxfg.propagate(
            x[:6], times, jaxfg.Body(x[7], x[8], x[9:]), method=method, max_steps=36
        ).states

    x, steps = inputs(orbits()["low"], 2345.0, [J2]), STEPS[:10]
    forward = jax.jit(jax.jacfwd(states))(x)
    assert_close(np.asarray(forward) * steps, differences(jax.jit(states), x, steps) * steps, 1e-6)
    assert_close(np.asarray(jax.jit(jax.jacrev(states))(x)) * steps, np.asarray(forward) * steps, 1e-11)


@pytest.mark.slow
def test_second_derivatives_of_a_fixed_step_method_with_a_failed_member():
    def loss(x):
        states = jnp.stack([CIRCLE, jnp.full(6, jnp.nan), jnp.array([6778, 0, 0, 0, 5.0, 0])])
        solution = jaxfg.propagate(states, x[1], jaxfg.Body(x[0], 6378.137), method=jaxfg.RK4(50.0))
        return jnp.sum(jnp.where(solution.status == 0, solution.states[:, 0] ** 2, 0))

    x, steps = np.array([MU, 1010.0]), np.array([1.0, 1e-2])
    assert_allclose(jax.jit(jax.hessian(loss))(x), differences(jax.jit(jax.grad(loss)), x, steps), rtol=1e-6)


@pytest.mark.slow
def test_burns():
    method, times = jaxfg.RK4(5.0), np.array([3000, -1500, 1001, 500, -100.0])

    def states(x):
        burns = jaxfg.Burns(x[:3], x[3:].reshape(3, 3))
        return jaxfg.propagate(CIRCLE, times, method=method, burns=burns).states

    def hop(state, t, kick=(0, 0, 0)):
        return jaxfg.propagate(state, float(t), method=method).states + np.array([0.0, 0, 0, *kick])

    kicks = np.array([[0.01, 0.02, 0], [0, 0.03, 0.01], [0.02, 0, -0.01]])
    x = np.array([2002, -703, 1001, *kicks.ravel()])
    first = hop(CIRCLE, 1001, kicks[2])
    expected = hop(hop(first, 1001, kicks[0]), 998), hop(hop(CIRCLE, -703, -kicks[1]), -797), first
    assert_allclose(jax.jit(states)(x), [*expected, hop(CIRCLE, 500), hop(CIRCLE, -100)], atol=1e-9)
    x[2] = 902
    assert_close(jax.jit(jax.jacrev(states))(x), differences(jax.jit(states), x, 1e-4), 1e-7)
    x[3:6] = 5, -5, 0  # Stops the satellite, which then falls.
    assert_array_equal(np.isnan(jax.jit(states)(x)[:, 0]), [True, False, False, False, False])
