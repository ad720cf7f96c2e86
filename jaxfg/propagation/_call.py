"""From a user's arguments to one compiled call on each member."""

import functools
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg import _checks
from jaxfg._config import working_dtype
from jaxfg.propagation import _pytrees
from jaxfg.propagation._burns import Burns
from jaxfg.propagation._devices import over_explicit_axes
from jaxfg.propagation._model import Model, Perturbed, body_of
from jaxfg.propagation._sampling import Problem
from jaxfg.propagation._stepper import Method
from jaxfg.propagation._threads import on_cores
from jaxfg.series._body import Body

# The fewest members that repay a thread of their own.
_MEMBERS_A_THREAD, _PERTURBED_A_THREAD = 1024, 4


def checked_model(model: Any) -> Model:
    """`model`, ready to pass through `jit`."""
    if not isinstance(model, Model):
        raise TypeError(
            f"model must be a Body, such as jaxfg.earth(), or a ForceModel, not {type(model).__name__}. "
            "A method goes in the keyword argument `method`."
        )
    if getattr(body_of(model).mu, "ndim", 0):
        raise ValueError("This model holds a batch of parameters. Map over it with jax.vmap.")
    return model._closed() if isinstance(model, Perturbed) else model


def call(
    task: Callable[[Problem, Burns | None, int], Any],
    state: Any,
    times: Any,
    model: Model,
    method: Method,
    max_steps: int,
    min_radius: Any,
    dtype: Any,
    burns: Burns | None,
) -> Any:
    """Check the arguments, and run `task` on each member of `state`."""
    dtype = working_dtype(dtype)
    state, times = _checks.vectors("state", state, 6), _checks.numbers_of("times", times)
    if times.ndim > 1:
        raise ValueError(
            f"times must be a scalar or have shape (T,), not {times.shape}. "
            "To give each state its own times, use jax.vmap."
        )
    # These lines cost as much as a day of one orbit, and `isinstance` is slow on a module.
    least = _MEMBERS_A_THREAD
    if type(model) is not Body and isinstance(model := checked_model(model), Perturbed):
        model._check_times(times)
        least = _PERTURBED_A_THREAD
    if not issubclass(type(method), Method):
        raise TypeError(f"method must be an instance such as jaxfg.FG() or jaxfg.RK4(10.0), not {method!r}.")
    if burns is not None and not isinstance(burns, Burns):
        raise TypeError(f"burns must be jaxfg.Burns(times, delta_v), not {type(burns).__name__}.")
    if min_radius is not None:
        min_radius = _checks.scalar("min_radius", min_radius, least=0.0)
    arrays, skeleton = _pytrees.split((model, method, min_radius, burns))
    max_steps = _checks.whole("max_steps", max_steps, 1, 2**30)
    return on_cores(_compiled, state, (times, arrays), (task, skeleton, max_steps, dtype), least)


@functools.partial(jax.jit, static_argnums=2)
def _compiled(states: Array, others: tuple[Array, list[Array]], static: Any) -> Any:
    task, skeleton, max_steps, dtype = static

    def run(states: Array, others: tuple[Array, list[Array]]) -> Any:
        states, times, *arrays = _pytrees.cast([states, others[0], *others[1]], dtype)
        model, method, min_radius, burns = skeleton.fill(arrays)
        method._check(checked_model(model) if isinstance(model, Body) else model)
        floor = jax.lax.stop_gradient(body_of(model).radius if min_radius is None else min_radius)

        def member(state: Array) -> Any:
            return task(Problem(state, times, model, method, floor), burns, max_steps)

        batch = states.shape[:-1]
        if not batch:
            return member(states)
        results = jax.vmap(member)(states.reshape(-1, 6))
        return jax.tree.map(lambda x: jnp.reshape(x, batch + x.shape[1:]), results)

    return over_explicit_axes(run, states, others)
