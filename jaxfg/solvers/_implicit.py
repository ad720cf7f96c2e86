"""The derivatives of a least-squares solution, from the condition that the cost's gradient vanishes there."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._tracing import choose, implicit_root, is_on_host, pytrees, standard_promotion, xp
from jaxfg.solvers._linear import Covariance
from jaxfg.solvers._problem import Anchor, Point


class Minimum(NamedTuple):
    """What is kept of a solution.

    Attributes:
        last_step: From the last point that was evaluated to `x`. The `residuals` include it, and `extra` does not.
        sensitivity: `(unknowns, C)`, the partials of `x` by the considered parameters.
    """

    x: Array
    residuals: Array
    last_step: Array
    extra: Any
    covariance: Covariance
    sensitivity: Array


def sensitivity_at(point: Point, used: Array, covariance: Covariance) -> Array:
    """`Minimum.sensitivity`, for a point under the loss."""
    if not point.considered.size:
        return xp.zeros((len(point.x), 0))
    jacobian = point.jacobian.weighted(used)
    considered = xp.where(used[:, None], point.considered, 0)

    def of_column(column: Array) -> Array:
        return -covariance.times(jacobian.transposed_times(column))

    return (
        xp.column_stack([*map(of_column, considered.T)])
        if is_on_host()
        else jax.vmap(of_column, 1, 1)(considered)
    )


def differentiable(
    evaluate: Callable[[Array, Any], Point],
    under_loss: Callable[[Point], Point],
    data: Any,
    solved: Minimum,
    used: Array,
    held: Array,
) -> Minimum:
    """`solved`, with its derivatives by `data`. Only taking one costs a further evaluation.

    `held` has the weights that hold unknowns without data in place. If no row is `used`, nothing moves.
    """
    arrays, skeleton = pytrees.split(data)

    def followed(arrays: list[Array], solved: Minimum, used: Array, held: Array) -> Minimum:
        data, is_solved = skeleton.fill(arrays), jnp.any(used)
        covariance = choose(is_solved, lax.stop_gradient(solved.covariance), solved.covariance.unit())
        anchor = Anchor(jnp.where(is_solved, held, 1), jnp.zeros_like(held))

        def gradient(x: Array) -> Array:
            point = under_loss(evaluate(x, data))
            of_rows = point.jacobian.weighted(used).transposed_times(jnp.where(used, point.residuals, 0))
            return of_rows + anchor.weights**2 * (x - solved.x)

        point = evaluate(implicit_root(gradient, solved.x, covariance.solve_hessian), data)
        shaped = under_loss(point)
        covariance = covariance.differentiable(shaped.jacobian.weighted(used), anchor)
        sensitivity = sensitivity_at(shaped, used, covariance)
        return Minimum(
            point.x, point.residuals, jnp.zeros_like(point.x), point.extra, covariance, sensitivity
        )

    @jax.custom_jvp
    def given(arrays: list[Array], solved: Minimum, used: Array, held: Array) -> Minimum:
        return solved

    @standard_promotion
    def rule(primals: Any, tangents: Any) -> Any:
        arrays, *others = primals
        active = pytrees.nonzero_tangents(tangents[0])
        return given(*primals), pytrees.jvp_along(lambda arrays: followed(arrays, *others), arrays, active)[1]

    given.defjvp(rule, symbolic_zeros=True)
    return given(arrays, solved, used, held)
