"""The derivatives of a least-squares solution, from the condition that the cost's gradient vanishes there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _pytrees
from jaxfg._autodiff import implicit_root
from jaxfg._promotion import standard_promotion
from jaxfg.solvers._linear import Point


class Minimum(NamedTuple):
    """What is kept of a solution.

    Attributes:
        spread: A root of the covariance.
        gain: From changes of the residuals to those of `x`, if it was asked for.
    """

    x: Array
    residuals: Array
    extra: Array
    extra_jacobian: Array
    spread: Array
    gain: Array | None

    @classmethod
    def at(cls, point: Point, spread: Array, used_jacobian: Array | None) -> "Minimum":
        gain = None if used_jacobian is None else -spread @ (used_jacobian @ spread).T
        return cls(point.x, point.residuals, point.extra, point.extra_jacobian, spread, gain)


def differentiable(
    evaluate: Callable[[Array, Any], Point],
    shaped: Callable[[Point], Point],
    data: Any,
    solved: Minimum,
    used: Array,
) -> Minimum:
    """`solved`, with its derivatives by `data`. Only taking one costs a further evaluation.

    `shaped` applies the loss. If no row is `used`, nothing moves.
    """
    arrays, skeleton = _pytrees.split(data)

    def followed(arrays: list[Array], solved: Minimum, used: Array) -> Minimum:
        data, is_solved, identity = skeleton.fill(arrays), jnp.any(used), jnp.eye(len(solved.x))

        def gradient(x: Array) -> Array:
            point = shaped(evaluate(x, data))
            slope = jnp.where(used, point.residuals, 0) @ jnp.where(used[:, None], point.jacobian, 0)
            return jnp.where(is_solved, slope, x)

        # In this basis the Hessian is near the identity, however weak the geometry.
        basis = jnp.where(is_solved, lax.stop_gradient(solved.spread), identity)

        def divide(linear: Callable[[Array], Array], y: Array) -> Array:
            return basis @ jnp.linalg.solve(jax.vmap(linear)(basis.T) @ basis, y @ basis)

        point = evaluate(implicit_root(gradient, solved.x, divide), data)
        # The columns of `unit` are orthonormal. Saying so again gives the covariance its derivative.
        jacobian = jnp.where(used[:, None], shaped(point).jacobian, 0)
        unit = jacobian @ basis
        root = jnp.linalg.inv(jnp.linalg.cholesky(jnp.where(is_solved, unit.T @ unit, identity))).T
        return Minimum.at(point, basis @ root, None if solved.gain is None else jacobian)

    @jax.custom_jvp
    def given(arrays: list[Array], solved: Minimum, used: Array) -> Minimum:
        return solved

    @standard_promotion
    def rule(primals: Any, tangents: Any) -> Any:
        arrays, solved, used = primals
        moved = _pytrees.nonzero_tangents(tangents[0])
        slopes = _pytrees.jvp_along(lambda arrays: followed(arrays, solved, used), arrays, moved)[1]
        return given(*primals), slopes

    given.defjvp(rule, symbolic_zeros=True)
    return given(arrays, solved, used)
