"""Forces that jump, with nothing declared: their values and their derivatives."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfg
from experiments.accuracy.truth import by_dop853
from jaxfg import estimation, forces
from jaxfg._backend import _internals
from tests.backend.test_layouts import forget
from tests.support import CANONICAL, CIRCLE, EPOCH, MM, TWO_BODY, assert_close, differences, miss

LOW = np.array([6878.137, 0, 0, 0, 3.217, 6.899])


def along(state):
    return state[3:] / jnp.linalg.norm(state[3:])


class Thrust(eqx.Module):
    """Two burns, and a thrust above a plane."""

    numbers: jax.Array

    def __call__(self, t, state):
        start, stop, second_start, second_stop, height, first, second, above = self.numbers[:8]
        burns = jnp.where((t > start) & (t < stop), first, 0.0)
        burns += jnp.where((t >= second_start) & (t <= second_stop), second, 0.0)
        return 1e-6 * (burns + jnp.where(state[2] > height, above, 0.0)) * along(state)


def end(x, t=20000.0, **options):
    return jaxfg.propagate(x[:6], t, jaxfg.ForceModel(None, [Thrust(x[6:])]), **options).states


def point(*numbers):
    return np.array([*LOW, *numbers], float)


STEPS = np.repeat([1e-3, 1e-6, 1e-2, 1e-2], [3, 3, 5, 3])
POINTS = {
    "apart": (point(5015, 5035, 7000, 7000.1, 3000, 50, 900, 1), 20000.0),
    "backward": (point(-5035, -5015, -7000.1, -7000, 3000, 50, 900, 1), -20000.0),
    "one starts as the other stops": (point(1000, 1200, 1200, 1500, 6200, 20, 5, 10), 9000.0),
}


@pytest.fixture(scope="module")
def with_jacobian():
    return jax.jit(jax.jacfwd(lambda x, t: (end(x, t),) * 2, has_aux=True))


@pytest.mark.parametrize(
    ("numbers", "column", "x", "derivative"),
    [  # By SciPy's DOP853, told where the jumps are.
        ((5015, 5035, 0, -1, 0, 50, 0, 0), [6, 7], -6776.6957706, -6.185e-4),
        ((0, -1, 0, -1, 6222, 0, 0, 10), [10], -6780.7894828, 2.3336),
        ((0, -1, 0, -1, 3000, 0, 0, 1), [10], -6814.0922968, 7.803e-3),
    ],
)
def test_a_short_burn_and_a_thrust_above_a_plane(with_jacobian, numbers, column, x, derivative):
    jacobian, state = with_jacobian(point(*numbers), 20000.0)
    assert abs(state[0] - x) < MM
    assert np.sum(np.asarray(jacobian)[0, column]) == pytest.approx(derivative, rel=1e-4)


def assert_is_the_jacobian(found, value, x):
    expected = differences(value, x, STEPS)
    for column in range(len(STEPS)):
        assert_close(found[:, column] / CANONICAL, expected[:, column] / CANONICAL, 3e-4)


@pytest.mark.parametrize("name", POINTS)
def test_each_jump_has_its_own_term_in_the_derivatives(with_jacobian, name):
    x, t = POINTS[name]
    assert_is_the_jacobian(with_jacobian(x, t)[0], lambda x: with_jacobian(x, t)[1], x)


def test_a_burn_that_starts_at_zero_has_the_derivative_of_a_later_start(with_jacobian):
    x = point(0, 100, 0, -1, 1e5, 50, 0, 0)
    (jacobian, state), (_, later) = (
        with_jacobian(x + seconds * np.eye(14)[6], 9000.0) for seconds in (0, 1e-3)
    )
    assert_close(jacobian[:, 6], (later - state) / 1e-3, 1e-4)


@pytest.mark.parametrize(
    ("padding", "method"),
    [
        pytest.param(40, jaxfg.FG(), id="adjoint", marks=pytest.mark.slow),
        pytest.param(0, jaxfg.RK4(1.0), id="RK4", marks=pytest.mark.slow),
        pytest.param(40, jaxfg.Adams(0.5), id="Adams, adjoint", marks=pytest.mark.exhaustive),
    ],
)
def test_every_way_to_a_derivative_has_the_jumps(with_jacobian, padding, method):
    ours = jax.jit(jax.jacrev(lambda x, t: (end(x, t, method=method),) * 2, has_aux=True))
    for x, t in POINTS.values():
        (found, state), (expected, truth) = ours(np.pad(x, (0, padding)), t), with_jacobian(x, t)
        assert miss(state, truth) < MM
        for column in range(len(x)):
            assert_close(found[:, column] / CANONICAL, expected[:, column] / CANONICAL, 1e-4)


@pytest.mark.slow
def test_a_batch_has_the_values_of_its_members_and_float32_is_near_them(with_jacobian):
    points = POINTS["apart"][0] + np.random.default_rng(0).normal(size=(16, 14)) * np.repeat(
        [0, 5, 0], [6, 2, 6]
    )
    expected = np.array([with_jacobian(x, 9000.0)[1] for x in points])
    assert miss(jax.jit(jax.vmap(lambda x: end(x, 9000.0)))(points), expected) < 0.1 * MM
    assert miss(end(points[0], 9000.0, dtype=jnp.float32), expected[0]) < 0.1


@pytest.mark.slow
def test_without_jaxs_internals_the_jumps_are_still_found(with_jacobian, monkeypatch):
    x, t = POINTS["apart"]
    expected = with_jacobian(x, t)[0]
    monkeypatch.setitem(_internals.NEEDED, "no_such_name", "jax")
    forget()
    try:
        with pytest.warns(RuntimeWarning, match="plain form"):
            assert_close(jax.jit(jax.jacrev(end))(x, t), expected, 1e-8)
        with pytest.raises(ValueError, match="order 2"):
            jax.eval_shape(jax.hessian(end), x)
        monkeypatch.setattr(_internals, "_graph", lambda closed: closed.no_such_field)
        _internals.can_read.cache_clear()
        with pytest.raises(ValueError, match="this version of JAX"):
            end(x)
    finally:
        monkeypatch.undo()
        _internals.can_read.cache_clear()
        forget()


@pytest.mark.quick
def test_a_second_derivative_that_would_be_wrong_is_refused():
    def hessian(force, padding=0):
        def run(x):
            model = jaxfg.ForceModel(None, [lambda t, y: force(t, y, jnp.sum(x)) * y[3:]])
            return jaxfg.propagate(LOW, 100.0, model).states[0]

        return jax.eval_shape(jax.hessian(run), np.ones(1 + padding))

    network = eqx.nn.MLP(6, "scalar", 16, 1, key=jax.random.key(0))
    for padding in 0, 40:
        with pytest.raises(ValueError, match="a force's jump that it moves"):
            hessian(lambda t, y, x: jnp.where(t > x, 1e-6, 0.0), padding)
    with pytest.raises(ValueError, match="a force's jump that it moves"):
        hessian(lambda t, y, x: x * jnp.sign(y[2]))
    with pytest.raises(ValueError, match="a network's neurons"):
        hessian(lambda t, y, x: x * network(y))
    hessian(lambda t, y, x: jnp.where(t > 50, x, 0.0))  # This jump stays where it is.


@pytest.mark.exhaustive
def test_second_derivatives_through_kinks_and_past_a_jump_that_stays():
    def run(x):
        def force(t, y):
            size = (
                jnp.abs(y[2] / 7000 - x[0])
                + jax.nn.relu(t / 3000 - x[1])
                + jnp.where(t > 500, x[2] ** 2, 0.0)
            )
            return 1e-6 * size * along(y)

        return jaxfg.propagate(LOW, 6000.0, jaxfg.ForceModel(None, [force])).states[1]

    x = np.array([0.3, 1.0, 0.5])
    assert_close(jax.jit(jax.hessian(run))(x), differences(jax.jit(jax.grad(run)), x, 1e-3), 1e-4)


def test_a_force_that_chatters_ends_soon_and_a_kink_on_its_level_does_not():
    @jax.jit
    def run(brake, on_level):
        def force(t, y):
            energy = jnp.sum(y[3:] ** 2) / 2 - TWO_BODY.mu / jnp.linalg.norm(y[:3])
            holding = jnp.where(energy < -28.4714, 1, -1) * brake
            noise = jnp.abs(jnp.sum(y[:3] * y[3:])) + jnp.clip(jnp.linalg.norm(along(y)), -1, 1) - 1
            return (holding + 1e-12 * noise * on_level) * along(y)

        return jaxfg.propagate(
            CIRCLE, np.array([1.0, 86400.0]), jaxfg.ForceModel(None, [force], body=TWO_BODY)
        )

    for brake in 1e-6, 1e-9:
        result = run(brake, 0.0)
        assert result.status == jaxfg.Status.CHATTER and result.steps < 1000
        assert np.isfinite(result.states[0]).all() and np.isnan(result.states[1]).all()
    assert run(0.0, 1.0).status == jaxfg.Status.OK


@pytest.mark.slow
def test_a_branch_that_is_shut_off_costs_no_steps():
    def force(t, y):
        return jnp.where(
            (t > 100) & (t < 101), jnp.where(t % 0.1 < 0.05, 1e-3, 0.0) * jnp.sin(30 * t), 0.0
        ) * along(y)

    model = jaxfg.ForceModel(None, [force])
    result = jaxfg.propagate(CIRCLE, 86400.0, model)
    assert result.steps < 400
    assert miss(result.states, by_dop853(model, CIRCLE, 86400.0, np.linspace(100, 101, 21))) < 10 * MM


@pytest.mark.exhaustive
def test_declarations_still_serve_a_callback_and_do_no_harm_elsewhere():
    def readable(t, y):
        return jnp.where((t > 777.0) & (t < 777.5), 1e-3, 0.0) * along(y)

    def opaque(t, y):
        size = jax.pure_callback(lambda t: 1e-3 * ((t > 777) & (t < 777.5)), t, t, vmap_method="expand_dims")
        return size * along(y)

    readable.switch_times = opaque.switch_times = 777.0, 777.5
    readable.switches = lambda t, y: t - 777.0
    truth = by_dop853(jaxfg.ForceModel(None, [readable]), CIRCLE, 6000.0, [777, 777.5])
    for force in readable, opaque:
        assert miss(jaxfg.propagate(CIRCLE, 6000.0, jaxfg.ForceModel(None, [force])).states, truth) < MM


@pytest.mark.exhaustive
def test_a_storm_in_a_users_density():
    def run(start):
        drag = forces.Drag(0.02, lambda t, r, sun: jnp.where((t > start) & (t < start + 20), 1e-7, 1e-12))
        return jaxfg.propagate(LOW, 9000.0, model := jaxfg.ForceModel(EPOCH, [drag])).states, model

    assert miss(run(5015.0)[0], by_dop853(run(5015.0)[1], LOW, 9000.0, [5015, 5035])) < MM
    jacobian = jax.jit(jax.jacfwd(lambda start: (run(start)[0],) * 2, has_aux=True))
    assert_close(jacobian(5015.0)[0], (jacobian(5016.0)[1] - jacobian(5014.0)[1]) / 2, 1e-4)


@pytest.mark.exhaustive
def test_a_fit_finds_when_a_burn_began_and_gives_the_users_own_force_back():
    class Burn(eqx.Module):
        start: float

        def __call__(self, t, state):
            return jnp.where((t > self.start) & (t < 3100), 5e-5, 0.0) * along(state) * np.ones(3)

    times = np.linspace(0, 9000, 50)
    truth = jaxfg.propagate(LOW, times, jaxfg.ForceModel(None, [Burn(3000.0)])).states
    seen = estimation.Measurements(estimation.position, times, truth[:, :3], 1e-3)
    result = estimation.fit(
        LOW, seen, jaxfg.ForceModel(None, [Burn(3010)]), parameters=lambda m: m.forces[0].start
    )
    assert result.converged and isinstance(result.model.forces[0], Burn)
    assert result.model.forces[0].start == pytest.approx(3000, abs=1e-3)
    assert miss(result.predict(times).states, truth) < 10 * MM
