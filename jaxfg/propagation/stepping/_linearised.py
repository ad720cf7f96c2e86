"""The derivative of a collocation step, from the forces linearised at its converged nodes.

The accelerations `a` at the nodes obey a = f(t, r(a), v(a), p), so their tangents obey a linear
equation. It is solved in either mode, and the guesses and sweeps that found `a` need no derivative.
"""

import functools
import math
from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose, pytrees, standard_promotion
from jaxfg.propagation.stepping._collocation import Collocation, apply, collocation
from jaxfg.propagation.stepping._model import Perturbed, Sides, with_acceleration
from jaxfg.series import Vector, total

# Picard's sweeps over the gradient by position: first alone, and then after each use of that by velocity.
_FIRST_SWEEPS, _SWEEPS_AN_ITERATION = 2, 3
_MOST_ITERATIONS = 60
_SOLVED = 2e-8  # The relative error of the accelerations' tangents. That of the states is far smaller.

STIFFEST = 2.0  # The longest step, over the time in which extra variables drive each other by a factor e.

# By the number of the state and the axis of the acceleration, a value at each node.
Gradient = list[list[Array]]


class Interval(NamedTuple):
    """Where a step starts, how long it is, and on which side of each jump of a force it lies.

    As in a `Node`, any extra variables follow the velocity, and their rates follow the accelerations.
    """

    t: Array
    r: Array
    v: Array
    span: Array
    sides: Sides

    def times(self, rule: Collocation) -> Array:
        return self.t + rule.nodes * self.span

    def positions(self, rule: Collocation, accelerations: Array) -> Array:
        """`(nodes, 3)`, under the accelerations `accelerations` at the nodes."""
        return (
            self.r
            + (rule.nodes * self.span)[:, None] * self.v[:3]
            + self.span**2 * apply(rule.position, accelerations[:, :3])
        )

    def velocities(self, rule: Collocation, accelerations: Array) -> Array:
        return self.v + self.span * apply(rule.velocity, accelerations)

    def states(self, rule: Collocation, accelerations: Array) -> Array:
        return jnp.hstack([self.positions(rule, accelerations), self.velocities(rule, accelerations)])

    def end(self, rule: Collocation, accelerations: Array) -> tuple[Array, Array]:
        """The position and the velocity at the last node."""
        r = self.r + self.span * self.v[:3] + self.span**2 * apply(rule.position[-1], accelerations[:, :3])
        return r, self.v + self.span * apply(rule.velocity[-1], accelerations)


def with_implicit_derivative(
    accelerations: Array, model: Perturbed, interval: Interval, is_forward: bool
) -> Array:
    """The converged accelerations `accelerations`, with their derivatives by the model and the interval.

    Unless `is_forward`, the forces are differentiated in reverse mode alone.
    """
    leaves, skeleton = pytrees.split((model, interval))
    return _identity(skeleton, is_forward, lax.stop_gradient(accelerations), leaves)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _identity(
    skeleton: pytrees.Skeleton, is_forward: bool, accelerations: Array, leaves: list[Array]
) -> Array:
    return accelerations


@standard_promotion
def _tangent(skeleton: pytrees.Skeleton, is_forward: bool, primals: Any, tangents: Any) -> Any:
    accelerations, leaves = _identity(skeleton, is_forward, *primals), primals[1]
    rule, active = (
        collocation(len(accelerations), accelerations.dtype),
        pytrees.nonzero_tangents(tangents[1]),
    )
    model, interval = skeleton.fill(leaves)

    def states_of(leaves: list[Array]) -> Array:
        return skeleton.fill(leaves)[1].states(rule, accelerations)

    def accelerations_of(leaves: list[Array]) -> Array:
        model, interval = skeleton.fill(leaves)
        return _accelerations(model, interval, rule, states)

    states, d_states = pytrees.jvp_along(states_of, leaves, active)
    columns = gradient_at_nodes(functools.partial(_accelerations, model, interval, rule), states, is_forward)
    gradient = [list(column.T) for column in columns]
    forcing = _product(gradient, d_states.T)
    # The forces know the start's position and velocity only through the nodes.
    own = {
        i: tangent
        for i, tangent in active.items()
        if leaves[i] is not interval.r and leaves[i] is not interval.v
    }
    if own:
        _, direct = pytrees.jvp_along(accelerations_of, leaves, own)
        forcing += Vector(direct.T)
    by_position = jax.tree.map(lambda entry: entry * interval.span**2, gradient[:3])
    by_velocity = jax.tree.map(lambda entry: entry * interval.span, gradient[3:])
    return accelerations, jnp.stack([*_solved(by_position, by_velocity, rule, forcing)], axis=-1)


_identity.defjvp(_tangent, symbolic_zeros=True)


def _accelerations(model: Perturbed, interval: Interval, rule: Collocation, states: Array) -> Array:
    field, others = model._accelerations(model._environment(interval.times(rule)), states, interval.sides)
    return with_acceleration(others, model.body._gravity(states[:, :3]) + field)


def gradient_at_nodes(function: Callable[[Array], Array], inputs: Array, is_forward: bool) -> Array:
    """`(inputs, nodes, results)`. Each node's results depend on its own inputs alone, so one direction serves all."""

    def units(like: Array) -> Array:
        return jnp.broadcast_to(
            jnp.eye(like.shape[1], dtype=like.dtype)[:, None], (like.shape[1], *like.shape)
        )

    if is_forward:
        return jax.vmap(lambda unit: jax.jvp(function, (inputs,), (unit,))[1])(units(inputs))
    results, back = jax.vjp(function, inputs)
    return jax.vmap(back)(units(results))[0].T


def _product(gradient: Gradient, changes: Iterable[Array]) -> Vector:
    columns = (Vector(column) * change for column, change in zip(gradient, changes, strict=True))
    return total(columns)


def _solved(by_position: Gradient, by_velocity: Gradient, rule: Collocation, forcing: Vector) -> Vector:
    """The tangents of the accelerations. Both gradients are in units of the step's length."""

    def through_position(tangent: Vector) -> Vector:
        return _product(by_position, (apply(rule.position, part) for part in tangent.parts[:3]))

    def through_velocity(tangent: Vector) -> Vector:
        return _product(by_velocity, (apply(rule.velocity, part) for part in tangent))

    def transposed(function: Callable[[Vector], Vector]) -> Callable[[Vector], Vector]:
        return lambda cotangent: jax.linear_transpose(function, cotangent)(cotangent)[0]

    stiffness, damping = (_largest(lax.stop_gradient(x)) for x in (by_position, by_velocity))
    if (
        len(by_velocity) > 3
    ):  # Extra variables have units of their own, so only the step's limit bounds their effect.
        damping = jnp.maximum(damping, STIFFEST)
    solve = functools.partial(_picard, stiffness, damping)
    return lax.custom_linear_solve(
        lambda x: x + (through_position(x) + through_velocity(x)) * -1,
        forcing,
        lambda _, b: solve(through_position, through_velocity, b),
        lambda _, b: solve(transposed(through_position), transposed(through_velocity), b),
    )


def _largest(gradient: Gradient) -> Array:
    """About the largest factor by which the orbit's part of the gradient stretches a vector."""
    return jnp.sqrt(jnp.max(total(entry**2 for column in gradient[:3] for entry in column[:3])) / 3)


def _picard(stiffness: Array, damping: Array, by_position: Any, by_velocity: Any, forcing: Vector) -> Vector:
    """Each member iterates until a bound on its error is small. With weak forces that takes one iteration."""

    def swept(x: Vector, held: Vector, count: int) -> Vector:
        for _ in range(count):
            x = held + by_position(x)
        return x

    def remainder(sweeps: int) -> Array:
        return stiffness**sweeps * (1 / math.factorial(2 * sweeps))

    def once(x: Vector) -> Vector:
        return swept(x, forcing + by_velocity(x), _SWEEPS_AN_ITERATION)

    def iterate(carry: tuple[Vector, Array, Array]) -> tuple[Vector, Array, Array]:
        x, error, iterations = carry
        left = jnp.where(
            iterations == 0,
            first_error,
            error * (remainder(_SWEEPS_AN_ITERATION) + damping) / (iterations + 1),
        )
        is_going = error > _SOLVED
        return choose(is_going, once(x), x), jnp.where(is_going, left, 0), iterations + 1

    def is_going(carry: tuple[Vector, Array, Array]) -> Array:
        return _backend.current().any_member(carry[1] > _SOLVED) & (carry[2] < _MOST_ITERATIONS)

    first_error = remainder(_FIRST_SWEEPS + _SWEEPS_AN_ITERATION + 1) + damping * (
        remainder(_FIRST_SWEEPS + 1) + damping
    )
    start = swept(forcing, forcing, _FIRST_SWEEPS), jnp.ones_like(damping), jnp.zeros((), damping.dtype)
    x, error, _ = lax.while_loop(is_going, iterate, start)
    return x * jnp.where(error > _SOLVED, jnp.nan, 1)
