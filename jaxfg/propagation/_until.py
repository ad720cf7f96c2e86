"""A propagation that stops at an event. The stop is found first, and the run to it is then differentiated."""

from collections.abc import Callable
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfg._tracing import implicit_root, pytrees
from jaxfg.propagation._solution import Solution
from jaxfg.propagation.stepping import Outcome, Problem, Status, Until, body_of, level

_GRACE = 1e-8  # Of the time in which the position changes by its own length.


def _condition(problem: Problem, function: Any) -> Until:
    state, body = problem.state, body_of(problem.model)
    r = jnp.linalg.norm(state[:3])
    grace = _GRACE * r / jnp.sqrt(jnp.sum(state[3:6] ** 2) + body.mu / r)
    return Until(function, grace, jnp.zeros_like(r), jnp.zeros_like(r))


def run_until(
    run: Callable[[Problem], tuple[Array, Outcome]],
    run_without_derivative: Any,
    problem: Problem,
    function: Any,
) -> Solution:
    """`run(problem)` up to the first zero of `function`. `run_without_derivative` is `run` with no derivative."""
    fixed, fixed_function = pytrees.frozen((problem, function))
    rows, outcome = run_without_derivative(fixed._replace(until=_condition(fixed, fixed_function)))
    reached, is_event = ~jnp.isnan(rows[..., 0]), outcome.status == Status.EVENT
    again = problem._replace(floor=jnp.zeros_like(problem.floor))

    def residual(t: Array) -> Array:
        # Without an event it solves a harmless equation, so that it puts no NaN into a gradient.
        t_event = jnp.where(is_event, t, 0)
        return jnp.where(is_event, level(function, t_event, run(again._replace(times=t_event))[0]), t)

    t_stop = implicit_root(residual, outcome.t_stop)
    states, _ = run(again._replace(times=jnp.append(jnp.where(reached, problem.times, 0), t_stop)))
    samples = jnp.where(reached[..., None], states[:-1].reshape(rows.shape), jnp.nan)
    return Solution(samples, outcome.status, outcome.steps, t_stop, state_stop=states[-1])
