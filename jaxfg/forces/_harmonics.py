"""Sums of fully normalised solid spherical harmonics, with no singularity at the poles.

A harmonic of degree n and order m is Q_nm(z, r) (x + i y)^m / r^(2m + 1), where Q is a polynomial in
z / r^2 and 1 / r^2. Its derivative along an axis is a sum of harmonics of degree n + 1 (Cunningham,
1970), so differentiating a field only rearranges its coefficients. Coefficients have the shape
`(..., 2, N + 1, N + 1)`: cosine and sine, n - m, and m. Indexed so, Clenshaw's recurrence over the
degree ends together for all orders. Lengths are in reference radii.
"""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfg._compiler import UNROLLED_DEGREES


def _root(numerator: Any, denominator: Any, where: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(where, numerator, 0) / np.where(where, denominator, 1))


def _indices(size: int) -> tuple[np.ndarray, np.ndarray]:
    above, m = np.indices((size, size))
    return above + m, m


def arranged(cosines: Array, sines: Array) -> Array:
    """The coefficients of degree 1 and more, from C and S indexed by degree and order."""
    (degrees, orders), (n, m) = cosines.shape, _indices(len(cosines))
    held = (n > 0) & (n < degrees) & (m < orders)
    return jnp.where(held, jnp.stack([cosines, sines])[:, n * held, m * held], 0)


@functools.cache
def _recurrence(size: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The factors of Q at degree n in Q at n + 1 and at n + 2, and Q at n = m."""
    n, m = (index.astype(float) for index in _indices(size))
    first = _root((2 * n + 1) * (2 * n + 3), (n - m + 1) * (n + m + 1), n < size)
    second = _root((2 * n + 5) * (n + m + 1) * (n - m + 1), (2 * n + 1) * (n + m + 2) * (n - m + 2), n < size)
    k = np.arange(1, size)
    return first, second, np.cumprod(np.append(1, np.sqrt((2 * k + 1) / (2 * k) * np.where(k == 1, 2, 1))))


@functools.cache
def _ladder(size: int) -> np.ndarray:
    """`(3, 2, size, size)`: the factors to orders m + 1, m - 1 and m of the next degree."""
    n, m = (index.astype(float) for index in _indices(size))
    ratio, real = (2 * n + 1) / (2 * n + 3), n < size
    up = _root(ratio * (n + m + 1) * (n + m + 2), np.where(m == 0, 2, 4), real)
    down = _root(ratio * (n - m + 1) * (n - m + 2), np.where(m == 1, 2, 4), real & (m > 0))
    level = _root(ratio * (n + m + 1) * (n - m + 1), 1, real)
    return np.stack([up, down, level])[:, None] * np.stack([real, real & (m > 0)])


def _moved(terms: Array, degrees: int, orders: int) -> Array:
    """`terms` at a higher degree and another order, in an array that is one degree larger."""
    margins = [(0, 0, 0)] * (terms.ndim - 2) + [(k, 1 - k, 0) for k in (degrees - orders, orders)]
    return lax.pad(terms, jnp.zeros((), terms.dtype), margins)


def gradient(terms: Array) -> Array:
    """`(3, ...)` coefficients of the derivatives along x, y and z, one degree higher."""
    factors = _ladder(terms.shape[-1]).astype(terms.dtype)
    up, down, level = (_moved(terms * f, 1, m) for f, m in zip(factors, (1, -1, 0), strict=True))
    signs = np.array([1, -1], terms.dtype)[:, None, None]
    return jnp.stack([down - up, jnp.flip(up + down, -3) * signs, -level])


def _sums(terms: Array, position: Array) -> Array:
    size, inverse2 = terms.shape[-1], 1 / jnp.sum(position**2)
    x, y, z = position * inverse2
    *factors, sectoral = (a.astype(terms.dtype) for a in _recurrence(size))
    turns = -(-size // UNROLLED_DEGREES)
    margin = (0, turns * UNROLLED_DEGREES - size), (0, 0)
    tables = [jnp.pad(table, margin) for table in factors]
    tables.append(jnp.pad(terms.reshape(-1, size, size), ((0, 0), *margin)))

    def lower(turn: Array, carry: tuple[Array, Array]) -> tuple[Array, Array]:
        for k in range(UNROLLED_DEGREES):
            row = (turns - turn) * UNROLLED_DEGREES - 1 - k
            a, b, term = (
                lax.dynamic_index_in_dim(table, row, table.ndim - 2, False, allow_negative_indices=False)
                for table in tables
            )
            carry = term + z * (a * carry[0]) - inverse2 * (b * carry[1]), carry[0]
        return carry

    zero = jnp.zeros_like(tables[-1][:, 0])
    lumped = lax.fori_loop(0, turns, lower, (zero, zero))[0].reshape(*terms.shape[:-2], size)
    steps = jnp.where(jnp.arange(size) == 0, jnp.sqrt(inverse2), lax.complex(x, y))
    powers = lax.associative_scan(jnp.multiply, steps) * sectoral
    return jnp.sum(lumped[..., 0, :] * powers.real + lumped[..., 1, :] * powers.imag, axis=-1)


@jax.custom_jvp
def evaluate(terms: Array, position: Array) -> Array:
    """The sums `(...)` at one position."""
    return _sums(terms, position)


def _evaluate_jvp(primals: tuple[Array, Array], tangents: Any) -> tuple[Array, Array]:
    (terms, position), (d_terms, d_position) = primals, tangents
    if isinstance(d_position, SymbolicZero):
        return evaluate(terms, position), _sums(d_terms, position)
    both = evaluate(jnp.concatenate([_moved(terms, 0, 0)[None], gradient(terms)]), position)
    tangent = both[1] * d_position[0] + both[2] * d_position[1] + both[3] * d_position[2]
    if not isinstance(d_terms, SymbolicZero):
        tangent += _sums(d_terms, position)
    return both[0], tangent


evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)
