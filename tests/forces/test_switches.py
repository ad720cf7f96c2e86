"""Derivatives across a force's own jumps are right, or come with a warning."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfg
from tests.support import CANONICAL, EPOCH, assert_close, differences, orbit

START = orbit(7000, 0.01, 50)
PUSH = np.array([3e-6, -1e-6, 2e-6])


class Silent(eqx.Module):
    off: jax.Array
    height: jax.Array

    def __call__(self, t, state):
        return jnp.where((abs(t) < self.off) & (state[2] > self.height), PUSH, 0)


class Declared(Silent):
    def switches(self, t, state):
        return jnp.stack([self.off - abs(t), state[2] - self.height])


def end(x, t, kind=Declared, **options):
    return jaxfg.propagate(x[:6], t, jaxfg.ForceModel(EPOCH, [kind(*x[6:8])]), **options).states / CANONICAL


POINT, STEPS = np.array([*START, 5000.0, 300.0]), np.repeat([1e-2, 1e-5, 1e-1], [3, 3, 2])


@pytest.mark.parametrize(
    "padding", [0, pytest.param(40, marks=pytest.mark.slow)], ids=["jacobian", "adjoint"]
)
def test_declared_switches_give_the_jumps_their_derivatives(padding):
    class Padded(Declared):
        spare: jax.Array

    def run(x, t):
        return end(x, t, lambda *values: Padded(*values, x[0] * jnp.zeros(padding)))

    value, slopes = jax.jit(run), jax.jit(jax.jacrev(run))
    for t in 9000.0, -9000.0:
        expected, found = differences(lambda x, t=t: value(x, t), POINT, STEPS), slopes(POINT, t)
        for column in range(8):
            assert_close(found[:, column], expected[:, column], 1e-4)


def test_an_undeclared_jump_gets_a_warning_only_where_it_matters():
    def timed(off):
        model = jaxfg.ForceModel(EPOCH, [lambda t, y: jnp.where(t < off, PUSH, 0)])
        return jaxfg.propagate(START, 9000.0, model).states

    with pytest.warns(RuntimeWarning, match="switch_times"):
        jax.eval_shape(jax.jacfwd(timed), 5000.0)
    with pytest.warns(RuntimeWarning, match="comparison on the state"):
        jax.eval_shape(jax.jacfwd(lambda x: end(x, 1.0, Silent)), POINT)
    with pytest.warns(RuntimeWarning, match="Only first derivatives"):
        jax.eval_shape(jax.jacfwd(lambda x: end(x, 1.0, method=jaxfg.RK4(1.0))), POINT)

    def smooth(t, y):
        return jnp.where(t < 5000, PUSH, 0) * jax.nn.elu(y[0]) * jnp.interp(y[1], PUSH, PUSH)

    jax.eval_shape(lambda y: jaxfg.transition(y, 1.0, jaxfg.ForceModel(EPOCH, [smooth])), START)
