"""One member's states as a differentiable function of all its inputs.

The value comes from the tuned loop, which JAX never sees inside. The exact series about a `Body`
gets its first derivatives from the variational series, as a Jacobian that both modes multiply by.
Every other derivative differentiates the plain steps.
"""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, ShapeDtypeStruct
from jax.custom_derivatives import SymbolicZero, zero_from_primal

from jaxfg._compiler import VARIATIONS_LIMIT, Layout
from jaxfg.propagation import _pytrees
from jaxfg.propagation._adjoint import pull_back
from jaxfg.propagation._batching import over_members
from jaxfg.propagation._driver import Outcome
from jaxfg.propagation._exact import can_unroll
from jaxfg.propagation._methods import FG
from jaxfg.propagation._model import body_of
from jaxfg.propagation._multilinear import Direction, Function, derivative, replaced
from jaxfg.propagation._sampling import Problem, sample
from jaxfg.propagation._stepper import Stepper
from jaxfg.propagation._variations import VariationalSteps
from jaxfg.series._arithmetic import dot
from jaxfg.series._body import Body

# The places of a `Problem`'s leaves when its model is a `Body`.
_STATE, _TIMES, _MU, _RADIUS, _ZONALS = range(5)


def _expected_steps(problem: Problem) -> Array:
    """A figure that orders members as their step counts do, to about 3%. Its numbers are fitted.

    Near a circle, steps shorten as a high root of the ripples that J2 and e put on the motion.
    """
    r, v, body = problem.state[:3], problem.state[3:], body_of(problem.model)
    h = jnp.cross(r, v)
    over_a, p = abs(2 / jnp.sqrt(dot(r, r)) - dot(v, v) / body.mu), dot(h, h) / body.mu
    e = jnp.sqrt(abs(1 - p * over_a))
    oblate = jnp.sum(abs(body.zonals[:1])) * (body.radius / p) ** 2
    ripples = oblate * (1.005 - h[2] ** 2 / dot(h, h)) + 0.008 * e
    turns = jnp.max(abs(problem.times)) * jnp.sqrt(body.mu * over_a**3)
    return turns * ripples ** (1 / 16) * (1 + 1.6 * e)


def on_members(
    run: Callable[[Problem, Layout], Any], problem: Problem, shape: tuple[int, ...], weight: int
) -> Any:
    """`run`, which gives an array of `shape` and an `Outcome`, on the tuned path for any batch."""
    leaves, skeleton = _pytrees.split(problem)
    whole, dtype = ShapeDtypeStruct((), jnp.int32), problem.state.dtype
    return over_members(
        lambda leaves, layout: run(skeleton.fill(leaves), layout),
        lambda leaves: _expected_steps(skeleton.fill(leaves)),
        leaves,
        (ShapeDtypeStruct(shape, dtype), (whole, whole, ShapeDtypeStruct((), dtype))),
        weight,
    )


def _states(problem: Problem, layout: Layout, max_steps: int) -> tuple[Array, Outcome]:
    return sample(problem, problem.method._stepper(problem.model, layout), max_steps)


def _with_rule(function: Callable[[list[Array]], Any], rule: Callable[[list[Array], Direction], Any]) -> Any:
    """`function`, differentiated by `rule`, which gives its value and the first output's tangent."""
    wrapped = jax.custom_jvp(function)

    def jvp(primals: Any, tangents: Any) -> Any:
        direction = {i: t for i, t in enumerate(tangents[0]) if not isinstance(t, SymbolicZero)}
        (rows, outcome), tangent = rule(primals[0], direction)
        return (rows, outcome), (tangent, zero_from_primal(outcome, symbolic_zeros=True))

    wrapped.defjvp(jvp, symbolic_zeros=True)
    return wrapped


def _masked(rows: Array, values: Array) -> Array:
    """`values`, with zeros in the rows that failed. Its transpose keeps NaN cotangents out too."""
    return jnp.where(jnp.isnan(rows[:, :1]), 0, values)


def flow(problem: Problem, max_steps: int) -> tuple[Array, Outcome]:
    """The `(T, 6)` states, and how the run ended."""
    leaves, skeleton = _pytrees.split(problem)
    count, weight = len(problem.times), 1 + len(problem.times) // 1000
    plain = Function(
        lambda x: _states(skeleton.fill(x), Layout.PLAIN, max_steps)[0],
        lambda x, places, cotangent: pull_back(
            lambda some: skeleton.fill(replaced(x, places, some)),
            [x[i] for i in places],
            cotangent,
            max_steps,
        ),
        [ShapeDtypeStruct(x.shape, x.dtype) for x in leaves],
        ShapeDtypeStruct((count, 6), problem.state.dtype),
    )
    model, method = problem.model, problem.method
    variational = (
        isinstance(model, Body)
        and isinstance(method, FG)
        and can_unroll(model, method.order, VARIATIONS_LIMIT)
    )

    def value(leaves: list[Array]) -> Any:
        run = functools.partial(_states, max_steps=max_steps)
        return on_members(run, skeleton.fill(leaves), (count, 6), weight)

    def rule(leaves: list[Array], direction: Direction) -> Any:
        if variational:
            return _by_jacobian(plain, skeleton, leaves, direction, max_steps, 2 * weight)
        rows, outcome = differentiable(leaves)
        return (rows, outcome), _masked(rows, derivative(plain, leaves, direction))

    differentiable = _with_rule(value, rule)
    rows, outcome = differentiable(leaves)
    return rows, Outcome(*outcome)


def _by_jacobian(
    plain: Function,
    skeleton: _pytrees.Skeleton,
    leaves: list[Array],
    direction: Direction,
    max_steps: int,
    weight: int,
) -> Any:
    """The value and the tangent of the exact series about a `Body`."""
    state, times, _, radius, zonals = leaves[: _ZONALS + 1]
    by_mu, by_zonals = _MU in direction, len(zonals) > 0 and (_RADIUS in direction or _ZONALS in direction)
    places = [_STATE] + [_MU] * by_mu + [_ZONALS] * by_zonals
    sizes = [leaves[i].size for i in places]
    columns = sum(sizes)

    def stepper(problem: Any) -> Stepper:
        return VariationalSteps(problem.model, problem.method.tol, problem.method.order, by_mu, by_zonals)

    def value(leaves: list[Array]) -> Any:
        shape = (len(times), 6 + 6 * columns)
        return on_members(lambda p, _: sample(p, stepper(p), max_steps), skeleton.fill(leaves), shape, weight)

    def plain_jacobian(leaves: list[Array]) -> Array:
        def column(unit: Array) -> Array:
            parts = jnp.split(unit, [sum(sizes[: k + 1]) for k in range(len(sizes) - 1)])
            return derivative(
                plain, leaves, {i: x.reshape(leaves[i].shape) for i, x in zip(places, parts, strict=True)}
            )

        return jax.vmap(column, out_axes=-1)(jnp.eye(columns, dtype=state.dtype)).reshape(len(times), -1)

    def second(leaves: list[Array], direction: Direction) -> Any:
        rows, outcome = jacobian(leaves)
        moved = list(direction)
        _, bent = jax.jvp(
            lambda some: plain_jacobian(replaced(leaves, moved, some)),
            ([leaves[i] for i in moved],),
            (list(direction.values()),),
        )
        return (rows, outcome), _masked(rows, jnp.hstack([derivative(plain, leaves, direction), bent]))

    jacobian = _with_rule(value, second)
    rows, outcome = jacobian(leaves)
    states, matrix = rows[:, :6], _masked(rows, rows[:, 6:]).reshape(len(times), 6, columns)

    tangents = {i: direction.get(i, jnp.zeros_like(leaves[i])) for i in places}
    if by_zonals and _RADIUS in direction:
        # The radius only enters through J_n radius^n.
        degrees = jnp.arange(2, len(zonals) + 2, dtype=state.dtype)
        tangents[_ZONALS] += degrees * zonals / jnp.where(radius == 0, 1, radius) * direction[_RADIUS]
    tangent = jnp.zeros_like(states)
    if len(places) > 1 or _STATE in direction:
        tangent = jnp.sum(matrix * jnp.concatenate([t.ravel() for t in tangents.values()]), axis=-1)
    if _TIMES in direction:
        safe = jnp.where(jnp.isnan(states), 1, states)
        rates = jnp.hstack([safe[:, 3:], skeleton.fill(leaves).model.acceleration(times, safe)])
        tangent += _masked(rows, rates) * direction[_TIMES][:, None]
    return (states, outcome), _masked(rows, tangent)
