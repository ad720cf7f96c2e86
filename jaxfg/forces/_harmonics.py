"""Sums of fully normalised solid spherical harmonics, with no singularity at the poles.

A harmonic of degree n and order m is Q_nm(z, r) (x + i y)^m / r^(2m + 1), where Q is a polynomial in
z / r^2 and 1 / r^2. Its derivative along an axis is a sum of harmonics of degree n + 1 (Cunningham,
1970), so differentiating a field only rearranges its coefficients. Coefficients have the shape
`(..., 2, N + 1, N + 1)`: cosine and sine, n - m, and m. Lengths are in reference radii.
"""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfg._tracing import standard_promotion

_DEGREES_A_BLOCK = 8
# With more coefficients a block is not one kernel on a CPU, and runs several times as long.
_TERMS_A_BLOCK = 50


def _root(numerator: Any, denominator: Any, where: np.ndarray) -> np.ndarray:
    return np.sqrt(np.where(where, numerator, 0) / np.where(where, denominator, 1))


def _indices(size: int) -> tuple[np.ndarray, np.ndarray]:
    above, m = np.indices((size, size))
    return above + m, m


def _arranged(cosines: Array, sines: Array) -> Array:
    """The coefficients of degree 1 and more, from C and S indexed by degree and order."""
    (degrees, orders), (n, m) = cosines.shape, _indices(len(cosines))
    held = (n > 0) & (n < degrees) & (m < orders)
    return jnp.where(held, jnp.stack([cosines, sines])[:, n * held, m * held], 0)


@functools.cache
def _ladder(size: int) -> np.ndarray:
    """`(3, 2, size, size)`: the factors to orders m + 1, m - 1 and m of the next degree."""
    n, m = (index.astype(float) for index in _indices(size))
    ratio, real = (2 * n + 1) / (2 * n + 3), n < size
    up = _root(ratio * (n + m + 1) * (n + m + 2), np.where(m == 0, 2, 4), real)
    down = _root(ratio * (n - m + 1) * (n - m + 2), np.where(m == 1, 2, 4), real & (m > 0))
    level = _root(ratio * (n + m + 1) * (n - m + 1), 1, real)
    return np.stack([up, down, level])[:, None] * np.stack([real, real & (m > 0)])


def _shifted(terms: Array, orders: int) -> Array:
    """`terms` at the next degree and another order, in an array that is one degree larger."""
    margins = [(0, 0, 0)] * (terms.ndim - 2) + [(k, 1 - k, 0) for k in (1 - orders, orders)]
    return lax.pad(terms, jnp.zeros((), terms.dtype), margins)


def gradient(terms: Array) -> Array:
    """`(3, ...)` coefficients of the derivatives along x, y and z, one degree higher."""
    factors = _ladder(terms.shape[-1]).astype(terms.dtype)
    up, down, level = (_shifted(terms * f, m) for f, m in zip(factors, (1, -1, 0), strict=True))
    signs = np.array([1, -1], terms.dtype)[:, None, None]
    return jnp.stack([down - up, jnp.flip(up + down, -3) * signs, -level])


class _Blocks(NamedTuple):
    """The triangle of terms, order by order, cut into blocks of a few degrees. All are `(blocks, degrees)`."""

    above: np.ndarray
    """n - m."""
    m: np.ndarray
    factor: np.ndarray
    """a, in the recurrence Q' = a z Q / r^2 - Q'' / r^2 that starts each order at 1."""
    scale: np.ndarray
    """From that Q to the normalised one, and zero past the highest degree."""


@functools.cache
def _blocks(size: int, columns: int) -> _Blocks:
    """For a table with so many `columns` of coefficients."""
    n, m = (index.astype(float) for index in _indices(size))
    first = np.sqrt((2 * n + 1) * (2 * n + 3) / ((n - m + 1) * (n + m + 1)))
    second = np.sqrt((2 * n + 3) * (n + m) * (n - m) / (abs(2 * n - 1) * (n + m + 1) * (n - m + 1)))
    # Rescaling each Q takes the second factor out of the recurrence.
    scale = np.ones((size + 1, size))
    for above in range(1, size):
        scale[above + 1] = second[above] * scale[above - 1]
    k = np.arange(1, size)
    sectoral = np.cumprod(np.append(1, np.sqrt((2 * k + 1) / (2 * k) * np.where(k == 1, 2, 1))))

    length = _DEGREES_A_BLOCK if size > 2 * _DEGREES_A_BLOCK else _DEGREES_A_BLOCK // 2
    length = min(length, max(_TERMS_A_BLOCK // columns, 2))
    starts = np.array([(above, order) for order in range(size) for above in range(0, size - order, length)])
    aboves, orders = np.broadcast_arrays(starts[:, :1] + np.arange(length), starts[:, 1:])
    real = aboves + orders < size
    aboves = aboves * real
    factors = first * scale[:-1] / scale[1:]
    return _Blocks(
        aboves, orders, factors[aboves, orders] * real, (scale[:-1] * sectoral)[aboves, orders] * real
    )


def _table(terms: Array) -> Array:
    """`(blocks, degrees, sums)` coefficients, in the order in which they are used."""
    size = terms.shape[-1]
    columns = terms.reshape(-1, size * size)
    blocks = _blocks(size, len(columns))
    rows = columns.T[blocks.above * size + blocks.m]
    return rows * blocks.scale[..., None].astype(terms.dtype)


def _sums(table: Array, size: int, position: Array) -> Array:
    """The sum of each pair of the table's cosine and sine coefficients, at one position."""
    inverse2 = 1 / jnp.sum(position**2)
    x, y, z = (position[i] * inverse2 for i in range(3))

    def add_degrees(carry: Any, row: Any) -> tuple[Any, None]:
        (q, before, cosine, sine, *totals), (terms, constants) = carry, row
        *factors, new = (constants[k] for k in range(len(constants)))
        # Where a new order begins, (cosine, sine) is multiplied by (x, y), and the recurrence restarts.
        same = 1 - new
        cosine, sine = (
            same * cosine + new * (cosine * x - sine * y),
            same * sine + new * (cosine * y + sine * x),
        )
        q, before = same * q + new, same * before
        lumped: list[Any] = []
        for k in range(len(factors)):
            products = [terms[k, j] * q for j in range(terms.shape[1])]
            lumped = [a + b for a, b in zip(lumped, products, strict=True)] if lumped else products
            q, before = factors[k] * z * q - inverse2 * before, q
        totals = [total + lumped[2 * i] * cosine + lumped[2 * i + 1] * sine for i, total in enumerate(totals)]
        return [q, before, cosine, sine, *totals], None

    blocks, zero = _blocks(size, table.shape[-1]), jnp.zeros_like(inverse2)
    new = np.diff(blocks.m[:, 0], prepend=0)
    start = [zero + 1, zero, jnp.sqrt(inverse2), zero] + [zero] * (table.shape[-1] // 2)
    end, _ = lax.scan(add_degrees, start, (table, np.column_stack([blocks.factor, new]).astype(zero.dtype)))
    return jnp.stack(end[4:])


@jax.custom_jvp
def _evaluate(terms: Array, table: Array, position: Array) -> Array:
    """The sums `(K,)` of `(K, 2, size, size)` terms. `table` is their `_table`, and has no derivative."""
    return _sums(table, terms.shape[-1], position)


def _with_tangent(
    terms: Array, position: Array, tangents: Any, values: Array, jacobian: Callable[[], Array]
) -> Any:
    d_terms, d_position = tangents
    parts = []
    if not isinstance(d_position, SymbolicZero):
        parts += [row * d_position[i] for i, row in enumerate(jacobian())]
    if not isinstance(d_terms, SymbolicZero):
        parts.append(_sums(_table(d_terms), terms.shape[-1], position))
    return values, sum(parts, jnp.zeros_like(values))


@standard_promotion
def _evaluate_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    terms, _, position = primals

    def jacobian() -> Array:
        steeper = gradient(terms).reshape(-1, 2, terms.shape[-1] + 1, terms.shape[-1] + 1)
        return _evaluate(steeper, _table(lax.stop_gradient(steeper)), position).reshape(3, -1)

    return _with_tangent(terms, position, tangents[::2], _evaluate(*primals), jacobian)


_evaluate.defjvp(_evaluate_jvp, symbolic_zeros=True)


class Attraction(NamedTuple):
    """A potential's gradient, and five of its second derivatives, ready to be summed."""

    terms: Array
    table: Array
    hessian: Array
    hessian_table: Array

    @classmethod
    def of(cls, cosines: Array, sines: Array) -> "Attraction":
        """Of the terms of degree 1 and more, from C and S indexed by degree and order."""
        terms = gradient(_arranged(cosines, sines))
        second = gradient(terms)
        hessian = jnp.concatenate([second[0], second[1, 1:]])
        return cls(terms, _table(lax.stop_gradient(terms)), hessian, _table(lax.stop_gradient(hessian)))


@jax.custom_jvp
def attraction(field: Attraction, position: Array) -> Array:
    """The `(3,)` gradient of the potential at one position."""
    return _evaluate(field.terms, field.table, position)


@standard_promotion
def _attraction_jvp(primals: Any, tangents: Any) -> tuple[Array, Array]:
    (field, position), (d_field, d_position) = primals, tangents

    def jacobian() -> Array:
        xx, xy, xz, yy, yz = _evaluate(field.hessian, field.hessian_table, position)
        return jnp.array([[xx, xy, xz], [xy, yy, yz], [xz, yz, -xx - yy]])  # By Laplace's equation.

    # The values are a sum of their own, which a step's linearisation does not need.
    return _with_tangent(field.terms, position, (d_field.terms, d_position), attraction(*primals), jacobian)


attraction.defjvp(_attraction_jvp, symbolic_zeros=True)
