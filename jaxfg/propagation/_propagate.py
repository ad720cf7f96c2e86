"""`propagate` and `transition`."""

import functools
from collections.abc import Callable
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike, DTypeLike

from jaxfg._backend import internals
from jaxfg._tracing import frozen, replaced
from jaxfg.bodies import Body, earth
from jaxfg.propagation._burns import Burns, chain
from jaxfg.propagation._call import Task, call
from jaxfg.propagation._crossings import warn_past_tables
from jaxfg.propagation._solution import Solution, Transition
from jaxfg.propagation._until import run_until
from jaxfg.propagation.derivatives import Budget, flow, flow_with_transition
from jaxfg.propagation.stepping import FG, Method, Model, Outcome, Problem, is_perturbed, layout_of

EARTH, EXACT, MAX_STEPS = earth(), FG(), 1_000_000
S = TypeVar("S", bound=Solution)


def propagate(
    state: ArrayLike,
    times: ArrayLike,
    model: Model = EARTH,
    *,
    method: Method = EXACT,
    max_steps: int = MAX_STEPS,
    min_radius: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    burns: Burns | None = None,
    until: Callable[..., ArrayLike] | None = None,
    extra: Any = None,
) -> Solution:
    """Propagate states to other times.

    Args:
        state: `(..., 6)`, km and km/s, in an inertial frame: GCRF with a `ForceModel` that has an epoch.
        times: A scalar or `(T,)`, seconds from the state, in any order and of either sign.
        model: A `Body` or a `ForceModel`. The default is the Earth with J2.
        method: `FG`, `LiFG`, `RK4` or `Adams`.
        max_steps: The steps allowed in each direction, and between burns. Unused ones cost nothing.
        min_radius: The radius in km below which a member stops with `IMPACT`. The default is the
            body's radius, and 0 turns the check off.
        dtype: float64, unless `jnp.float32` is asked for.
        burns: Impulsive burns along the way.
        until: A `function(t, state)`, such as those of `jaxfg.events`. A member stops with `EVENT` where
            it first crosses zero or, if it is a condition, changes. A zero at the start does not count.
            If it has a parameter named `extra`, it is given those variables too.
        extra: The initial values of variables that a `ForceModel`'s forces drive: an array `(..., K)`, or a dict
            such as `{"mass": 500.0}`. An entry whose shape starts with the states' `...` has a value for each member.

    Returns:
        A `Solution`. A member that fails says so in its `status`, and has NaN states from then on.
    """
    task = Task(_solution, ("states", "extra"))
    solution = call(task, state, times, model, method, max_steps, min_radius, dtype, burns, extra, until)
    if until is not None:
        warn_past_tables(until, times, solution.status)
    return solution


def transition(
    state: ArrayLike,
    times: ArrayLike,
    model: Model = EARTH,
    *,
    method: Method = EXACT,
    max_steps: int = MAX_STEPS,
    min_radius: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    burns: Burns | None = None,
    extra: Any = None,
) -> Transition:
    """As `propagate`, and with the state transition matrices `stm` `(..., T, 6, 6)` from time zero."""
    return call(
        Task(_transition, ("states", "extra", "stm"), 6),
        state,
        times,
        model,
        method,
        max_steps,
        min_radius,
        dtype,
        burns,
        extra,
    )


def weighed(problem: Problem) -> Problem:
    """The problem with a model that knows the initial mass, to which its areas over mass belong."""
    return (
        problem._replace(model=problem.model._weighed(problem.state))
        if is_perturbed(problem.model)
        else problem
    )


def states_of(problem: Problem, burns: Burns | None, budget: Budget) -> tuple[Array, Outcome]:
    """One member's states, of shape `(*times.shape, 6 + K)`."""
    problem = weighed(problem)
    shape, flat = problem.times.shape, problem._replace(times=problem.times.reshape(-1))
    if not flat.times.size:
        flat = flat._replace(times=jnp.zeros(1, flat.times.dtype))
    if burns is None:
        rows, outcome = flow(flat, budget)
    else:
        rows, outcome, _ = chain(lambda arc, *_: (*flow(arc, budget), ()), flat, burns)
    return rows[: problem.times.size].reshape(*shape, len(problem.state)), outcome


def _solution(problem: Problem, burns: Burns | None, budget: Budget) -> Solution:
    if problem.until is not None:
        run = functools.partial(states_of, burns=burns, budget=budget)
        run_without_derivative = functools.partial(run, burns=frozen(burns))
        whole = run_until(run, run_without_derivative, problem._replace(until=None), problem.until)
    else:
        states, outcome = states_of(problem, burns, budget)
        whole = Solution(states, outcome.status, outcome.steps, outcome.t_stop)
    return _with_extra_apart(whole, problem.model)


def _with_extra_apart(whole: S, model: Model) -> S:
    if (layout := layout_of(model)) is None:
        return whole
    if (stop := whole.state_stop) is not None:
        whole = replaced(whole, state_stop=stop[:6], extra_stop=layout.split(stop[6:]))
    return replaced(whole, states=whole.states[..., :6], extra=layout.split(whole.states[..., 6:]))


def _transition(problem: Problem, burns: Burns | None, budget: Budget) -> Transition:
    def run(state: Array) -> tuple[Array, tuple[Array, Outcome]]:
        states, outcome = states_of(problem._replace(state=state), burns, budget)
        return states, (states, outcome)

    has_rows = problem.times.ndim == 1 and problem.times.size > 0
    if has_rows and burns is None and isinstance(problem.model, Body) and internals.available():
        states, stm, outcome = flow_with_transition(problem, budget)
    else:
        stm, (states, outcome) = jax.jacfwd(run, has_aux=True)(problem.state)
        stm = jnp.where(jnp.isnan(states)[..., None], jnp.nan, stm)
    whole = Transition(states, outcome.status, outcome.steps, outcome.t_stop, stm=stm)
    return _with_extra_apart(whole, problem.model)
