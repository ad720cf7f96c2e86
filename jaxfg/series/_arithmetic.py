"""Arithmetic on truncated power series, in two forms that run the same recurrences.

`Unrolled` holds a series as a tuple of scalars, and writes out every operation: fast inside a
kernel, but its size grows as the order squared. `Looped` holds it as an array and loops over the
order: it compiles at any size, and can be differentiated. In both, coefficients that have not been
put yet count as zero, so that `quotient[k] = numerator[k] - product(divisor, quotient, k)`
divides by a series that starts with 1.
"""

import functools
import operator
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg import _backend

Carry = TypeVar("Carry")

_WRITTEN_TERMS = 18  # A longer polynomial is summed in a loop, which compiles sooner.
# From the positions, velocities and accelerations at 0 and 1 to the powers of the quintic through them.
QUINTIC = np.linalg.inv(
    [
        np.polynomial.polynomial.polyval(x, np.polynomial.polynomial.polyder(np.eye(6), k))
        for k in range(3)
        for x in (0, 1)
    ]
)


@jax.tree_util.register_pytree_node_class
class Vector:
    """A short vector held as separate scalars, for unrolled arithmetic."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = tuple(parts)

    def __getitem__(self, index: int) -> Any:
        return self.parts[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(a + b for a, b in zip(self, other, strict=True))

    def __mul__(self, factor: Any) -> "Vector":
        return Vector(a * factor for a in self)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> "Vector":
        return cls(parts)


def as_array(series: Any) -> Array:
    """Stack a list of `Vector`s into an array. An array passes through."""
    if isinstance(series, list):
        leaves = jax.tree.leaves(series)
        return jnp.stack(leaves).reshape(len(series), -1, *leaves[0].shape)
    return series


def total(terms: Iterable[Any]) -> Any:
    """The sum, without `sum`'s extra addition of zero."""
    terms = list(terms)
    return functools.reduce(operator.add, terms) if terms else 0.0


def dot(a: Any, b: Any) -> Array:
    """The scalar product of the first three components."""
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


class Unrolled:
    """Series as tuples of scalars, with Python loops."""

    def series(self, *first: Any) -> Any:
        return first

    def several(self, count: int) -> Any:
        return [()] * count

    def put(self, series: Any, k: Any, value: Any) -> Any:
        return (*series[:k], value)

    def product(self, a: Any, b: Any, k: Any) -> Any:
        """Coefficient `k` of `a b`."""
        known = range(max(0, k + 1 - len(b)), min(k + 1, len(a)))
        # The newest coefficients come last, so the processor can sum the rest while it waits.
        return total(a[j] * b[k - j] for j in sorted(known, key=lambda j: max(j, k - j)))

    def square(self, a: Any, k: Any) -> Any:
        """Coefficient `k` of `a a`, in half the multiplications."""
        pairs = [a[j] * a[k - j] for j in reversed(range(max(0, k + 1 - len(a)), (k + 1) // 2))]
        middle = [a[k // 2] * a[k // 2]] if k % 2 == 0 and k // 2 < len(a) else []
        return total([2 * total(pairs), *middle] if pairs else middle)

    def term(self, series: Any, k: Any, count: int) -> Any:
        """Coefficient `k` of the series cut to `count` terms."""
        # Adding a negative zero compiles to nothing.
        return series[k] if k < min(count, len(series)) else -0.0

    def reaches(self, k: Any, count: float) -> bool:
        """Whether `k` may be among the first `count` orders."""
        return k < count

    def if_below(self, k: Any, count: int, then: Any, otherwise: Any) -> Any:
        return then if k < count else otherwise

    def scaled(self, series: Any, factor: Any) -> Any:
        return tuple(term * factor for term in series)

    def plus(self, series: Any, first: Sequence[Any]) -> Any:
        """The series with these added to its first terms."""
        return (*map(operator.add, series, first), *series[len(first) :])

    def differentiated(self, series: Any) -> Any:
        return tuple(term * k for k, term in enumerate(series) if k)

    def side_by_side(self, function: Callable[..., Any], count: int, *args: Any) -> list[Vector]:
        """`count` terms of the three series `function(*args)`, for each entry of the arrays in `args`."""
        return self.vectors(*function(*args))[:count]

    def number(self, k: Any) -> Any:
        return k

    def if_zero(self, k: Any, then: Any, otherwise: Any) -> Any:
        return then if k == 0 else otherwise

    def repeat(self, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        for k in range(count):
            carry = body(k, carry)
        return carry

    def scan(self, body: Callable[..., Any], carry: Carry, *rows: Any) -> tuple[Carry, Any]:
        """`body(carry, index, *row) -> carry, result` down the rows."""
        results = []
        for index, row in enumerate(zip(*rows, strict=True)):
            carry, result = body(carry, index, *row)
            results.append(result)
        return carry, results

    def vectors(self, *components: Sequence[Any]) -> Any:
        """The vector series with these components."""
        return [Vector(parts) for parts in zip(*components, strict=True)]

    def vector(self, array: Array) -> Any:
        """A one-dimensional array, in the form that the recurrences take."""
        return Vector(array)


@jax.jit
def _product(a: Array, b: Array, k: Array) -> Array:
    reverse = lax.pad(lax.rev(b, [0]), jnp.zeros((), b.dtype), [(0, len(b), 0)])
    return jnp.sum(
        a * lax.dynamic_slice_in_dim(reverse, len(b) - 1 - k, len(b), allow_negative_indices=False)
    )


class Looped:
    """Series as arrays of `size` coefficients, with compiled loops. See `Unrolled` for the methods."""

    def __init__(self, size: int, dtype: Any) -> None:
        self.size, self.dtype = size, dtype

    def series(self, *first: Any) -> Any:
        return jnp.array([*first, *[0.0] * (self.size - len(first))], self.dtype)

    def several(self, count: int) -> Any:
        return jnp.zeros((count, self.size), self.dtype)

    def put(self, series: Any, k: Any, value: Any) -> Any:
        return lax.dynamic_update_index_in_dim(series, value, k, 0, allow_negative_indices=False)

    def product(self, a: Any, b: Any, k: Any) -> Any:
        return _product(a, b, k)

    def square(self, a: Any, k: Any) -> Any:
        return _product(a, a, k)

    def term(self, series: Any, k: Any, count: int) -> Any:
        return self.if_below(k, count, series[k], 0.0)

    def reaches(self, k: Any, count: float) -> bool:
        return True

    def if_below(self, k: Any, count: int, then: Any, otherwise: Any) -> Any:
        return jnp.where(k < count, then, otherwise)

    def scaled(self, series: Any, factor: Any) -> Any:
        return series * factor

    def plus(self, series: Any, first: Sequence[Any]) -> Any:
        return series + self.series(*first)

    def differentiated(self, series: Any) -> Any:
        return jnp.pad(series[1:] * np.arange(1, self.size, dtype=self.dtype), (0, 1))

    def side_by_side(self, function: Callable[..., Any], count: int, *args: Any) -> Any:
        return jnp.stack(jax.vmap(function, out_axes=-1)(*args), axis=1)[:count]

    def number(self, k: Any) -> Any:
        return k.astype(self.dtype)

    def if_zero(self, k: Any, then: Any, otherwise: Any) -> Any:
        return jnp.where(k == 0, then, otherwise)

    def repeat(self, count: int, body: Callable[[Any, Carry], Carry], carry: Carry) -> Carry:
        return lax.fori_loop(0, count, body, carry)

    def scan(self, body: Callable[..., Any], carry: Carry, *rows: Any) -> tuple[Carry, Any]:
        count = len(rows[0])
        carry = jax.tree.map(lambda x: jnp.asarray(x, self.dtype), carry)
        steps = (jnp.arange(count), *rows)
        return lax.scan(lambda c, row: body(c, *row), carry, steps, unroll=count <= 1)

    def vectors(self, *components: Sequence[Any]) -> Any:
        return jnp.stack([jnp.asarray(c) for c in components], axis=1)

    def vector(self, array: Array) -> Any:
        return array


Arithmetic = Unrolled | Looped


def arithmetic(order: int, dtype: Any, products: int) -> Arithmetic:
    """The faster form for a recurrence to `order` that makes about `products` multiplications."""
    return Unrolled() if products <= _backend.current().unroll_limit else Looped(order + 1, dtype)


def horner(coefficients: Any, tau: Any) -> tuple[Any, Any]:
    """The value and the slope at `tau` of a polynomial of degree 1 or more."""
    if not isinstance(coefficients, list) and len(coefficients) > _WRITTEN_TERMS:

        def descend(sums: Any, term: Array) -> tuple[Any, None]:
            return (sums[0] * tau + term, sums[1] * tau + sums[0]), None

        zero = jnp.zeros(jnp.broadcast_shapes(coefficients.shape[1:], jnp.shape(tau)), coefficients.dtype)
        return lax.scan(descend, (zero, zero), coefficients[::-1])[0]
    derivative = coefficients[-1]
    value = derivative * tau + coefficients[-2]
    for k in range(len(coefficients) - 3, -1, -1):
        value, derivative = value * tau + coefficients[k], derivative * tau + value
    return value, derivative
