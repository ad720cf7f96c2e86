import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfg._backend import rough_exp2, rough_log2

pytestmark = pytest.mark.quick


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_rough_logarithms(dtype):
    powers = np.random.default_rng(0).uniform(-119, 119, 2000).astype(dtype)
    assert_allclose(jax.jit(rough_log2)(2**powers), powers, atol=0.05)
    assert_allclose(jax.jit(rough_exp2)(powers), 2**powers, rtol=0.004)


@pytest.mark.parametrize("dtype", [np.float32, np.float64])
def test_a_users_arctangents_are_right_under_jaxfgs_flags(dtype):
    y = np.append(np.random.default_rng(0).normal(size=1000), [0.0, np.inf, np.nan]).astype(dtype)
    for function in jnp.arctan, lambda y: jnp.arctan2(y, 1.0), lambda y: jax.lax.atan2(y, dtype(1)):
        assert_allclose(jax.jit(function)(y), np.arctan(y), rtol=4 * np.finfo(dtype).eps)
    assert_allclose(jax.lax.atan2(dtype(-1), y), np.arctan2(-1, y), rtol=4 * np.finfo(dtype).eps)
    assert_allclose(jnp.arctan(y[:9] + 0.5j), np.arctan(y[:9] + 0.5j), rtol=1e-5)
