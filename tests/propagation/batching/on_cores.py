"""Run by `test_devices.py` in a process of its own, since the devices are fixed when JAX starts."""

import os

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg

jaxfg.configure(cores=2)

QUICK, TIMES = jaxfg.FG(1e-9, order=6), np.linspace(0, 3000, 8)
STATES = np.array([7000, 0, 0, 0, 5.3, 5.3]) + np.random.default_rng(0).normal(0, 0.03, (301, 6))


def ends(states, mu=398600.4415):
    return jaxfg.propagate(states, TIMES, jaxfg.Body(mu, 6378.0, [1e-3]), method=QUICK).states


def pushed(states, weights):
    model = jaxfg.ForceModel(jaxfg.Epoch.parse("2024-01-01"), [lambda t, y: 1e-9 * weights.sum() * y[3:]])
    return jaxfg.propagate(states, 3000.0, model).states.sum()


def fitted(guess, seen):
    data = jaxfg.estimation.Measurements(jaxfg.estimation.position, TIMES, seen[:, :3], 0.01)
    return jaxfg.estimation.fit(guess * 1.00001, data, method=QUICK).state


JOBS = [
    (ends, STATES),
    (jax.grad(lambda states, mu: jax.vmap(ends, (0, None))(states, mu).sum(), (0, 1)), STATES, 4e5),
    (jax.grad(pushed, (0, 1)), STATES[:33], np.ones(40)),
    (jax.vmap(fitted), STATES[:65], np.asarray(ends(STATES[:65]))),
]
shared = []
for function, *args in JOBS:
    shared.append(jax.jit(function)(*args))
    assert len(jax.tree.leaves(shared[-1])[0].devices()) == 2
assert "terminate_timeout" in os.environ["XLA_FLAGS"]
assert len(jax.jit(ends)(STATES[:5]).devices()) == 1
assert_allclose(ends(STATES), shared[0], rtol=0, atol=1e-9)
with pytest.raises(ValueError, match="without_device_put"):
    jax.jit(ends)(jax.device_put(STATES, jax.devices()[0]))
own = jax.NamedSharding(jax.make_mesh((2,), ("mine",)), jax.P("mine"))
assert jax.jit(ends)(jax.device_put(STATES[:300], own)).sharding.spec[0] == "mine"

jaxfg.configure(cores=1)
for (function, *args), expected in zip(JOBS, shared, strict=True):
    for alone, together in zip(*map(jax.tree.leaves, (jax.jit(function)(*args), expected)), strict=True):
        assert len(alone.devices()) == 1
        assert_allclose(together, alone, rtol=1e-9, atol=1e-9)
print("same on two cores")
