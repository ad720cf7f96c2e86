import time

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfg._backend import qr, rough_exp2, rough_log2
from jaxfg._tracing._promotion import standard_promotion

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


@pytest.mark.parametrize("shape", [(12, 6), (6, 6), (9, 1)])
def test_the_batched_qr_is_lapacks_in_value_and_derivative(shape):
    matrix, change = np.random.default_rng(0).normal(size=(2, *shape)) * np.logspace(0, -6, shape[1])
    ours, theirs = (
        jax.jit(standard_promotion(lambda f=f: jax.jvp(f, (matrix,), (change,))))()
        for f in (qr, jnp.linalg.qr)
    )
    for found, expected in zip(jax.tree.leaves(ours), jax.tree.leaves(theirs), strict=True):
        np.testing.assert_allclose(found, expected, atol=1e-12)
    for reduced in np.zeros(shape), np.triu(matrix):  # These need no reflection.
        q, r = qr(reduced)
        np.testing.assert_allclose(q.T @ q, np.eye(shape[1]), atol=1e-14)
        np.testing.assert_allclose(q @ r, reduced, atol=1e-14)


@pytest.mark.parametrize("shape", [(4, 100, 100), (3, 500, 6, 6)])
def test_many_batches_of_linear_algebra_at_once_come_to_an_end(shape):
    def results(library, x):
        square = x @ x.mT + np.eye(shape[-1]).reshape(*[1] * (x.ndim - 2), *shape[-2:])
        solved, (q, r) = library.linalg.solve(square, x), library.linalg.qr(x)
        return library.linalg.cholesky(square), library.linalg.eigvalsh(square), solved, q @ r

    batches = list(np.random.default_rng(0).normal(size=(4, *shape)))
    run = jax.jit(lambda batches: [results(jnp, x) for x in batches])
    for _ in range(10):
        found = run(batches)
        deadline = time.monotonic() + 120
        while not all(x.is_ready() for x in jax.tree.leaves(found)):
            assert time.monotonic() < deadline
            time.sleep(0.01)
    for ours, theirs in zip(found[-1], results(np, batches[-1]), strict=True):
        assert_allclose(ours, theirs, atol=1e-9)
