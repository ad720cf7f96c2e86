import jax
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
