"""From a user's arguments to one compiled call on each member."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks, hints, states_about
from jaxfg._runtime import working_dtype
from jaxfg._tracing import pytrees, standard_promotion
from jaxfg.propagation._burns import Burns, check_burns
from jaxfg.propagation.batching import Effort, directly, over_explicit_axes
from jaxfg.propagation.derivatives import Budget
from jaxfg.propagation.stepping import (
    FixedStep,
    Method,
    Model,
    Problem,
    body_of,
    centre_of,
    is_perturbed,
    layout_of,
    traced_event,
    with_extra,
)

# The fewest members that repay a thread of their own.
_MEMBERS_A_THREAD, _PERTURBED_A_THREAD = 1024, 32
# Rough seconds for one step: of a lone member, and under other forces.
_STEP, _PERTURBED_STEP = 1e-6, 5e-5


class Task(NamedTuple):
    """What to do for each member, the result's fields with a row for each time, and its relative cost."""

    run: Callable[[Problem, Burns | None, Budget], Any]
    per_time: tuple[str, ...] = ()
    weight: int = 1


def check_model(model: Any) -> None:
    if not issubclass(type(model), Model):  # `isinstance` is slow on a module.
        raise TypeError(
            f"model must be a Body, such as jaxfg.earth(), or a ForceModel, not {type(model).__name__}. "
            "A method goes in the keyword argument `method`."
        )
    if getattr(body_of(model).mu, "ndim", 0):
        raise ValueError("This model holds a batch of parameters. Map over it with jax.vmap.")


def checked_model(model: Any, dtype: Any = float) -> Model:
    """`model`, ready to pass through `jit`."""
    check_model(model)
    return model._traced(dtype) if is_perturbed(model) else model


def with_variables(state: Array, extra: Any, model: Model) -> tuple[Array, Model]:
    """The `(..., 6 + K)` states with a user's `extra` variables, and the model that knows their layout."""
    whole, layout = with_extra(state, extra)
    if is_perturbed(model):
        return whole, model._with_extra(layout)
    if layout:
        raise TypeError("extra needs a ForceModel, whose forces give its rates. A Body has none.")
    return whole, model


@standard_promotion
def call(
    task: Task,
    state: Any,
    times: Any,
    model: Model,
    method: Method,
    max_steps: int,
    min_radius: Any,
    dtype: Any,
    burns: Burns | None,
    extra: Any,
    until: Any = None,
) -> Any:
    """Check the arguments, and run `task` on each member of `state`."""
    dtype = working_dtype(dtype)
    state, times = checks.vectors("state", state, 6), checks.numbers_of("times", times)
    if times.ndim > 1:
        raise ValueError(
            f"times must be a scalar or have shape (T,), not {times.shape}. "
            "To give each state its own times, use jax.vmap."
        )
    check_model(model)
    hints.check_precision(state, dtype)
    hints.check_state(state, body_of(model).mu, body_of(model).radius)
    state, model = with_variables(state, extra, model)
    if is_perturbed(model):
        model._check_times(times)
        model = model._traced(dtype)
    if until is not None:
        with states_about(centre_of(model)):
            until = traced_event(until, layout_of(model), dtype, "until")
    if not issubclass(type(method), Method):
        raise TypeError(f"method must be an instance such as jaxfg.FG() or jaxfg.RK4(10.0), not {method!r}.")
    check_burns(burns)
    if checks.is_traced(state) and not checks.is_traced(times):
        method = method._for_constant_run(body_of(model), np.asarray(times))
    if min_radius is not None:
        min_radius = checks.scalar("min_radius", min_radius, least=0.0)
    arrays, skeleton = pytrees.split((model, method, min_radius, burns, until))
    budget = Budget(checks.whole("max_steps", max_steps, 1, 2**30))
    program = _Program(task, skeleton, budget, dtype)
    if checks.is_traced((state, times, arrays)):
        return _compiled(state, (times, arrays), program)
    return directly(_compiled, state, (times, arrays), program, _effort(task, times, model, method))


def _effort(task: Task, times: Any, model: Model, method: Method) -> Effort:
    body = body_of(model)
    if issubclass(type(method), FixedStep):
        step = float(method.step)  # type: ignore[attr-defined]
    else:
        step = math.sqrt(abs(float(body.radius) ** 3 / float(body.mu))) / 2
    span = float(abs(np.asarray(times)).max(initial=0))
    steps = task.weight * (span / step + times.size / 4 + 10) if step > 0 and math.isfinite(span) else 1e3
    if is_perturbed(model):
        return Effort(steps * _PERTURBED_STEP, _PERTURBED_A_THREAD, task.per_time, may_share=False)
    return Effort(steps * _STEP, _MEMBERS_A_THREAD, task.per_time, may_share=True)


class _Program(NamedTuple):
    """All that a compiled call depends on, beside its arrays' shapes."""

    task: Task
    skeleton: pytrees.Skeleton
    budget: Budget
    dtype: Any


@standard_promotion
def _batch(states: Array, others: tuple[Array, list[Array]], program: _Program) -> Any:
    def run(states: Array, others: tuple[Array, list[Array]]) -> Any:
        states, times, *arrays = pytrees.cast([states, others[0], *others[1]], program.dtype)
        model, method, min_radius, burns, until = program.skeleton.fill(arrays)
        method._check(model)
        model = model._with_fixed_tables() if is_perturbed(model) else model
        floor = jax.lax.stop_gradient(body_of(model).radius if min_radius is None else min_radius)

        def member(state: Array) -> Any:
            return program.task.run(Problem(state, times, model, method, floor, until), burns, program.budget)

        batch = states.shape[:-1]
        if not batch:
            return member(states)
        results = jax.vmap(member)(states.reshape(math.prod(batch), states.shape[-1]))
        return jax.tree.map(lambda x: jnp.reshape(x, batch + x.shape[1:]), results)

    return over_explicit_axes(run, states, others)


_compiled = jax.jit(_batch, static_argnums=2)
