"""Derivatives as a Jacobian, which is found with the value and which both modes multiply by.

The inputs are a `Problem`'s leaves, and `indices` are those to differentiate by. Each row of a result
depends on its own time alone, so all the times share one column.
"""

import itertools
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.custom_derivatives import zero_from_primal

from jaxfg import _backend
from jaxfg._tracing import pytrees, standard_promotion
from jaxfg.propagation.derivatives._multilinear import Direction

STATE, TIMES = 0, 1


def widths(leaves: Sequence[Array], indices: Sequence[int]) -> list[int]:
    """The number of columns for each index."""
    return [1 if i == TIMES else leaves[i].size for i in indices]


def direction_of(column: Array, leaves: Sequence[Array], indices: Sequence[int]) -> Direction:
    """The tangents of the leaves for one weight on each column."""
    parts = jnp.split(column, list(itertools.accumulate(widths(leaves, indices)))[:-1])
    return {
        i: jnp.broadcast_to(part, leaves[i].shape) if i == TIMES else part.reshape(leaves[i].shape)
        for i, part in zip(indices, parts, strict=True)
    }


def packed(rows: Array, jacobian: Array) -> Array:
    """`(T, W)` rows, each followed by its part of the `(T, W, columns)` Jacobian."""
    return jnp.hstack([rows, jacobian.reshape(len(rows), -1)])


def with_columns(function: Callable[[list[Array]], Any], leaves: list[Array], indices: Sequence[int]) -> Any:
    """The `packed` rows and the outcome of `function(leaves)`, by tangents that go through its steps."""

    def along(column: Array) -> Any:
        direction = direction_of(column, leaves, indices)
        rows, tangent, outcome = pytrees.jvp_along(function, leaves, direction, has_aux=True)
        return tangent, (rows, outcome)

    with _backend.looped():
        units = jnp.eye(sum(widths(leaves, indices)), dtype=leaves[STATE].dtype)
        jacobian, (rows, outcome) = _backend.current().over_columns(along, units)
    return packed(rows, jacobian), outcome


def masked(rows: Array, values: Array) -> Array:
    """`values`, with zeros in the rows that failed. Its transpose keeps NaN cotangents out too."""
    return jnp.where(jnp.isnan(rows[:, :1]), 0, values)


def multiplied(packed_rows: Array, leaves: list[Array], direction: Direction) -> tuple[Array, Array]:
    """The rows of a `packed` result, and their tangent along `direction`."""
    sizes = widths(leaves, list(direction))
    width = packed_rows.shape[1] // (1 + sum(sizes))
    rows, jacobian = (
        packed_rows[:, :width],
        masked(packed_rows, packed_rows[:, width:]).reshape(len(packed_rows), width, -1),
    )
    parts = jnp.split(jacobian, list(itertools.accumulate(sizes))[:-1], axis=-1)
    terms = [
        part[..., 0] * tangent[:, None]
        if i == TIMES
        else jnp.matmul(part, tangent.ravel(), precision="highest")
        for (i, tangent), part in zip(direction.items(), parts, strict=True)
    ]
    return rows, masked(rows, sum(terms[1:], terms[0]))


def with_rule(function: Callable[[list[Array]], Any], rule: Callable[[list[Array], Direction], Any]) -> Any:
    """`function`, which gives rows and an outcome, with `rule` giving both and the rows' tangent."""
    wrapped = jax.custom_jvp(function)

    @standard_promotion
    def jvp(primals: Any, tangents: Any) -> Any:
        direction = pytrees.nonzero_tangents(tangents[0])
        if not direction:
            result = wrapped(*primals)
            return result, zero_from_primal(result, symbolic_zeros=True)
        rows, outcome, tangent = rule(primals[0], direction)
        return (rows, outcome), (tangent, zero_from_primal(outcome, symbolic_zeros=True))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def by_jacobians_alone(
    function: Callable[[list[Array]], Any],
    check: Callable[[int, Iterable[int]], None],
    earlier: tuple[Any, ...] = (),
) -> Any:
    """`function`, with derivatives of every order in both modes, from JAX's public API and nothing else.

    `check` is as in `Function`, and `earlier` has the indices of each derivative that `function` already is.
    """

    def rule(leaves: list[Array], direction: Direction) -> Any:
        indices = list(direction)
        if earlier:
            check(len(earlier) + 1, itertools.chain(indices, *earlier))
        jacobian = by_jacobians_alone(
            lambda x: with_columns(function, x, indices), check, (*earlier, indices)
        )
        packed_rows, outcome = jacobian(leaves)
        rows, tangent = multiplied(packed_rows, leaves, direction)
        return rows, outcome, tangent

    return with_rule(function, rule)
