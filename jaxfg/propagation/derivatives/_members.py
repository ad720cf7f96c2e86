"""A member's problem as the batching sees it: how long it will take, and how much it holds."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct

from jaxfg._backend import Workload
from jaxfg._tracing import pytrees
from jaxfg.propagation.batching import over_members
from jaxfg.propagation.stepping import Model, Outcome, Problem, body_of, is_perturbed
from jaxfg.series import dot


class Budget(NamedTuple):
    """What is fixed when a call is compiled: the steps allowed."""

    max_steps: int


def expected_steps(state: Array, times: Array, model: Model) -> Array:
    """A figure that orders members as their step counts do, to about 3%. Its numbers are fitted.

    Near a circle, steps shorten as a high root of the ripples that J2 and e put on the motion.
    """
    r, v, body = state[:3], state[3:6], body_of(model)
    h = jnp.cross(r, v)
    over_a, p = abs(2 / jnp.sqrt(dot(r, r)) - dot(v, v) / body.mu), dot(h, h) / body.mu
    e = jnp.sqrt(abs(1 - p * over_a))
    oblate = jnp.sum(abs(body.zonals[:1])) * (body.radius / p) ** 2
    ripples = oblate * (1.005 - h[2] ** 2 / dot(h, h)) + 0.008 * e
    radians = jnp.max(abs(times)) * jnp.sqrt(body.mu * over_a**3)
    if is_perturbed(model):  # Other forces grow fast toward a low perigee.
        return radians * (1 + e) / p
    return radians * ripples ** (1 / 16) * (1 + 1.6 * e)


def workload_of(problem: Problem, stored: int, columns: int = 0, is_differentiated: bool = False) -> Workload:
    """`columns` is the width of a Jacobian, and `is_differentiated` says that JAX differentiates the steps."""
    points = problem.method._points(problem.model, is_differentiated)
    has_zonal_partials = columns > 0 and not is_differentiated and not is_perturbed(problem.model)
    return Workload(points * (1 + columns // 2), stored, has_zonal_partials)


def on_members(
    run: Callable[[Problem], Any], problem: Problem, shape: tuple[int, ...], workload: Workload
) -> Any:
    """`run`, which gives an array of `shape` and an `Outcome`, on the tuned path for any batch."""
    leaves, skeleton = pytrees.split(problem)
    dtype = problem.state.dtype
    whole, real = ShapeDtypeStruct((), jnp.int32), ShapeDtypeStruct((), dtype)
    return over_members(
        lambda leaves: run(skeleton.fill(leaves)),
        lambda leaves: expected_steps(*skeleton.fill(leaves)[:3]),
        leaves,
        (ShapeDtypeStruct(shape, dtype), Outcome(whole, whole, real, problem.until and real)),  # type: ignore[arg-type]
        workload,
    )
