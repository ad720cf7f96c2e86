"""Short sums in a user's function, such as in a norm. Over many rows XLA hands them to a library, which is slow."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import _internals

_SHORT = 6


def _apply(equation: _internals.Equation, *args: Array) -> list[Array]:
    if equation.name == "jit" and "reduce_sum" in equation.bodies["jaxpr"][0].names():
        return _internals.evaluate(equation.bodies["jaxpr"][0], args, _apply)
    axes: Any = equation.params["axes"] if equation.name == "reduce_sum" else ()
    if len(axes) == 1 and 0 < equation.inputs[0].shape[axes[0]] <= _SHORT:
        return [functools.reduce(lax.add, jnp.unstack(jnp.asarray(args[0]), axis=axes[0]))]
    return equation(*args)


def short_sums_written_out(function: Callable[[], Any]) -> Any:
    """`function()`, which stays as differentiable as it was."""
    if not _internals.available():
        return function()
    graph, tree = _internals.traced(function)
    return jax.tree.unflatten(tree, _internals.evaluate(graph, [], _apply))
