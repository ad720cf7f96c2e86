"""Patterns of differentiation that the whole package shares."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax


def value_and_jacobian(function: Callable[[Array], Any], x: Array) -> tuple[Any, Any]:
    """`function(x)` and its Jacobian, from one forward-mode pass. The axes of `x` come last in the Jacobian."""
    jacobian, value = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
    return value, jacobian


def implicit_root(residual: Callable[[Array], Array], root: Array) -> Array:
    """`root`, which already solves `residual(root) = 0`, with derivatives by the implicit function theorem.

    The derivatives are by whatever `residual` closes over. Each element of `root` must be the root of its own
    element of the residual, independently of the others.
    """

    def solve_tangent(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    return lax.custom_root(residual, lax.stop_gradient(root), lambda _, found: found, solve_tangent)
