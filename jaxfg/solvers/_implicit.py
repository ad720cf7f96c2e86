"""The derivatives of a least-squares solution, from the condition that the cost's gradient vanishes there."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.custom_derivatives import SymbolicZero

from jaxfg import _pytrees
from jaxfg._backend import lenient
from jaxfg.solvers._linear import Point


def differentiable(
    evaluate: Callable[[Array, Any], Point],
    shaped: Callable[[Point], Point],
    data: Any,
    solved: Point,
    used: Array,
    spread: Array,
) -> Point:
    """`solved`, with its derivatives by `data`. Only taking one costs a further evaluation.

    `shaped` applies the loss, and `spread` is a root of the covariance. If no row is `used`, nothing moves.
    """
    arrays, skeleton = _pytrees.split(data)

    def followed(arrays: list[Array], x: Array, used: Array, spread: Array) -> Point:
        data, is_solved = skeleton.fill(arrays), jnp.any(used)

        def gradient(x: Array) -> Array:
            point = shaped(evaluate(x, data))
            slope = jnp.where(used, point.residuals, 0) @ jnp.where(used[:, None], point.jacobian, 0)
            return jnp.where(is_solved, slope, x)

        def divide(linear: Callable[[Array], Array], y: Array) -> Array:
            # In this basis the Hessian is near the identity, however weak the geometry.
            basis = jnp.where(is_solved, spread, jnp.eye(len(x)))
            return basis @ jnp.linalg.solve(jax.vmap(linear)(basis.T) @ basis, y @ basis)

        return evaluate(lax.custom_root(gradient, x, lambda _, found: found, divide), data)

    @jax.custom_jvp
    def given(arrays: list[Array], solved: Point, used: Array, spread: Array) -> Point:
        return solved

    @lenient
    def rule(primals: Any, tangents: Any) -> Any:
        arrays, (x, *_), used, spread = primals
        moved = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        moved = {i: t for i, t in moved.items() if t.dtype != jax.dtypes.float0}

        def of_moved(values: dict[int, Array]) -> Point:
            return followed([values.get(i, array) for i, array in enumerate(arrays)], x, used, spread)

        return given(*primals), jax.jvp(of_moved, ({i: arrays[i] for i in moved},), (moved,))[1]

    given.defjvp(rule, symbolic_zeros=True)
    return given(arrays, solved, used, spread)
