"""Sums of fully normalised solid spherical harmonics, with no singularity at the poles.

A harmonic of degree n and order m is Q_nm(z, r) (x + i y)^m / r^(2m + 1), where Q is a polynomial in
z / r^2 and 1 / r^2. Its derivative along an axis is a sum of harmonics of degree n + 1 (Cunningham,
1970), so differentiating a field only rearranges its coefficients. Coefficients have the shape
`(..., 2, N + 1, N + 1)`: cosine and sine, degree, order. Lengths are in reference radii.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero


def _root(numerator: Any, denominator: Any, where: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(where, numerator, 0) / np.where(where, denominator, 1))


@functools.cache
def _recurrence(size: int) -> np.ndarray:
    """`(size, 3, size)`: the factors of Q at the last two degrees, and the sectoral term."""
    n, m = np.indices((size, size), float)
    last = _root((2 * n - 1) * (2 * n + 1), (n - m) * (n + m), m < n)
    before = _root((2 * n + 1) * (n + m - 1) * (n - m - 1), (2 * n - 3) * (n + m) * (n - m), m < n - 1)
    k = np.arange(1, size)
    sectoral = np.cumprod(np.append(1, np.sqrt((2 * k + 1) / (2 * k) * np.where(k == 1, 2, 1))))
    return np.stack([last, before, np.diag(sectoral)], axis=1)


@functools.cache
def _ladder(size: int) -> np.ndarray:
    """`(3, 2, size, size)`: the factors to orders m + 1, m - 1 and m of the next degree."""
    n, m = np.indices((size, size), float)
    ratio, real = (2 * n + 1) / (2 * n + 3), m <= n
    up = _root(ratio * (n + m + 1) * (n + m + 2), np.where(m == 0, 2, 4), real)
    down = _root(ratio * (n - m + 1) * (n - m + 2), np.where(m == 1, 2, 4), real & (m > 0))
    level = _root(ratio * (n + m + 1) * (n - m + 1), 1, real)
    return np.stack([up, down, level])[:, None] * np.stack([real, real & (m > 0)])


def _placed(terms: Array, degrees: tuple[int, int], orders: tuple[int, int]) -> Array:
    margins = [(0, 0, 0)] * (terms.ndim - 2) + [(*degrees, 0), (*orders, 0)]
    return lax.pad(terms, jnp.zeros((), terms.dtype), margins)


def gradient(terms: Array) -> Array:
    """`(3, ...)` coefficients of the derivatives along x, y and z, one degree higher."""
    factors = _ladder(terms.shape[-1]).astype(terms.dtype)
    up, down, level = (_placed(terms * f, (1, 0), (m, 1 - m)) for f, m in zip(factors, (1, -1, 0), strict=True))
    return jnp.stack([down - up, jnp.flip(up + down, -3) * np.array([1, -1], terms.dtype)[:, None, None], -level])


@jax.custom_jvp
def evaluate(terms: Array, position: Array) -> Array:
    """The sums `(...)` at one position."""
    size, inverse2 = terms.shape[-1], 1 / jnp.sum(position**2)
    x, y, z = position * inverse2

    def next_degree(carry: tuple[Array, Array], factors: Array) -> tuple[tuple[Array, Array], Array]:
        Q = factors[0] * z * carry[0] - factors[1] * inverse2 * carry[1] + factors[2]
        return (Q, carry[0]), Q

    zero = jnp.zeros(size, terms.dtype)
    _, Q = lax.scan(next_degree, (zero, zero), _recurrence(size).astype(terms.dtype), unroll=2)
    steps = jnp.where(jnp.arange(size) == 0, jnp.sqrt(inverse2), lax.complex(x, y))
    powers = lax.associative_scan(jnp.multiply, steps)
    harmonics = Q * jnp.stack([powers.real, powers.imag])[:, None]
    return jnp.tensordot(terms, harmonics, 3, precision="highest")


def _evaluate_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (terms, position), (d_terms, d_position) = primals, tangents
    if isinstance(d_position, SymbolicZero):
        return evaluate(terms, position), evaluate.fun(d_terms, position)
    both = evaluate(jnp.concatenate([_placed(terms, (0, 1), (0, 1))[None], gradient(terms)]), position)
    tangent = sum(both[1 + i] * d_position[i] for i in range(3))
    if not isinstance(d_terms, SymbolicZero):
        tangent += evaluate.fun(d_terms, position)
    return both[0], tangent


evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)
