"""Propagation under force models."""

import equinox as eqx
import jax
import jax.flatten_util
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfg
from experiments.accuracy.truth import by_dop853
from jaxfg import forces
from tests.support import CANONICAL, CIRCLE, EPOCH, MM, assert_close, differences, miss, orbits


@pytest.mark.exhaustive
def test_a_finite_burn_with_every_method():
    def end(x, method, t=2000.0):
        model = jaxfg.ForceModel(EPOCH, [forces.FiniteBurn(x[0], x[1], jnp.array([0, x[2], 1e-5]))])
        return jaxfg.propagate(CIRCLE, t, model, method=method).states

    x, exact = np.array([303.0, 404.0, 1e-4]), jaxfg.FG()
    model = jaxfg.ForceModel(EPOCH, [forces.FiniteBurn(303, 404, [0, 1e-4, 1e-5])])
    truth = by_dop853(model, CIRCLE, 2000, [303, 707])
    for method in exact, jaxfg.RK4(2.0), jaxfg.Adams(2.0):
        assert miss(end(x, method), truth) < MM
    assert miss(jaxfg.propagate(truth, -2000.0, model.shifted(2000.0)).states, CIRCLE) < MM
    steps = np.array([0.1, 0.1, 1e-8])
    expected = differences(lambda x: end(x, exact), x, steps)
    assert_close(np.asarray(jax.jacrev(end)(x, exact)) * steps, expected * steps, 1e-6)
    assert np.isnan(jax.jit(lambda x: end(x, exact))(x * [1, -1, 1])).all()


def test_with_a_date_the_zonals_are_about_the_true_pole():
    state = orbits()["low"]
    field = jaxfg.ForceModel(EPOCH, [forces.Geopotential(2, 0)]).acceleration(5000.0, state)
    dated, undated = (jaxfg.ForceModel(epoch).acceleration(5000.0, state) for epoch in (EPOCH, None))
    assert_close(dated, field, 1e-14)
    assert_close(undated, jaxfg.earth().acceleration(0.0, state), 1e-15)
    assert miss(dated, undated) > 1e-9
    mars = jaxfg.Body(42828.4, 3396.0, [1.96e-3])  # Its pole stays the z axis, even if its mu is traced.
    of_mars = jax.jit(lambda body: jaxfg.ForceModel(EPOCH, body=body).acceleration(0.0, state))(mars)
    assert_close(of_mars, mars.acceleration(0.0, state), 1e-15)


@pytest.mark.quick
def test_a_model_with_no_date_takes_only_forces_that_need_none():
    model = jaxfg.ForceModel(
        None, [forces.FiniteBurn(0, 1, [0, 0, 1]), forces.Empirical(), forces.Relativity()]
    )
    for force in forces.Sun(), forces.Drag(0.02), forces.Geopotential(2), forces.Empirical(axes="DYB"):
        with pytest.raises(ValueError, match=f"need a date.*{type(force).__name__}"):
            model.plus(force)
    with pytest.raises(ValueError, match="needs a model with an epoch"):
        jaxfg.ForceModel(None, subdaily=True)
    jax.eval_shape(lambda: jaxfg.propagate(CIRCLE, 1e9, model))  # It has no tables to run out of.


@pytest.mark.slow
def test_gradients_by_a_neural_force_and_a_closed_over_value():
    network = eqx.nn.MLP(6, 3, 27, 2, jnp.tanh, key=jax.random.key(0))
    weights, rebuild = jax.flatten_util.ravel_pytree(eqx.filter(network, eqx.is_array))
    assert len(weights) > 1000

    def loss(weights):
        net = eqx.combine(rebuild(weights), network)
        model = jaxfg.ForceModel(EPOCH, [lambda t, y: 1e-7 * net(y / CANONICAL)])
        return jnp.sum(jaxfg.propagate(CIRCLE, jnp.array([6000, -500.0]), model).states[:, :3])

    gradient, value = jax.jit(jax.grad(loss))(weights), jax.jit(loss)
    for move in np.random.default_rng(0).normal(size=(3, len(weights))) * 1e-4:
        assert float(gradient @ move) == pytest.approx(
            float(value(weights + move) - value(weights - move)) / 2, rel=1e-4
        )


@pytest.mark.exhaustive
def test_parameters_under_vmap_and_jacfwd_and_another_epoch(caplog):
    def end(x, epoch=EPOCH):
        model = jaxfg.full_earth(epoch, 4, drag=x[0], radiation=x[1])
        model = eqx.tree_at(lambda m: m.forces[0].sines, model, model.forces[0].sines + x[2] * 1e-6)
        return jaxfg.propagate(orbits()["low"], 6000.0, model).states

    x = np.array([0.02, 0.02, 0.0])
    plus, minus = np.split(jax.vmap(end)(x + 1e-3 * np.vstack([np.eye(3), -np.eye(3)] * 2))[:6], 2)
    for column, expected in zip(jax.jacfwd(end)(x).T, (plus - minus) / 2e-3, strict=True):
        assert_close(column, expected, 1e-2)
    later = EPOCH + 1e7
    first = jax.vmap(end)(np.tile(x, (12, 1)))
    with jax.log_compiles():
        second = jax.vmap(lambda x: end(x, later))(np.tile(x, (12, 1)))
    assert not caplog.records
    assert miss(first, second) > 1e-3
