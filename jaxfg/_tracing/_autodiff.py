"""Patterns of differentiation that the whole package shares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.flatten_util import ravel_pytree


def value_and_jacobian(function: Callable[[Any], Any], x: Any) -> tuple[Any, Any]:
    """`function(x)` and its Jacobian, from one forward-mode pass. The axes of `x` come last in the Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def value_and_jacobian_by_columns(function: Callable[[Any], Array], x: Any) -> tuple[Array, Any]:
    """The same for a function that gives a vector, in a loop over the columns.

    Under a long `vmap` that holds the intermediate values of one column at a time, and not of all.
    """
    flat, unravel = ravel_pytree(x)
    value, linear = jax.linearize(lambda flat: function(unravel(flat)), flat)
    columns = lax.map(linear, jnp.eye(len(flat), dtype=flat.dtype))
    return value, jax.vmap(unravel)(columns.T)


def divide_elementwise(linear: Callable[[Array], Array], y: Array) -> Array:
    """The x with `linear(x) = y`, if each element of the result depends on its own element of x alone."""
    return y / linear(jnp.ones_like(y))


def solve_dense(linear: Callable[[Array], Array], y: Array) -> Array:
    """The vector x with `linear(x) = y`."""
    return jnp.linalg.solve(jax.vmap(linear, out_axes=1)(jnp.eye(len(y), dtype=y.dtype)), y)


def implicit_root(
    residual: Callable[[Array], Array], root: Array, solve: Callable[..., Array] = divide_elementwise
) -> Array:
    """`root`, which already solves `residual(root) = 0`, with derivatives by the implicit function theorem.

    The derivatives are by whatever `residual` closes over. `solve(linear, y)` inverts the residual's linearisation.
    """
    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, found: found, solve)
