"""Impulsive burns: a propagation as a chain of arcs between them."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg.propagation.stepping import Outcome, Problem, Status, choose, merge, shifted


class Burns(eqx.Module):
    """Impulsive manoeuvres: instant changes of velocity, in the frame of the state.

    A sample at a burn's own time includes the burn. The initial state includes the burns before
    time zero, which a backward run undoes, and not one at zero itself.

    Args:
        times: `(K,)` seconds, in any order, or one time.
        delta_v: `(K, 3)` km/s, or `(3,)`.
    """

    times: Array
    delta_v: Array

    def __init__(self, times: ArrayLike, delta_v: ArrayLike) -> None:
        when, change = _checks.numbers_of("times", times), _checks.numbers_of("delta_v", delta_v)
        change = _checks.vectors("delta_v", change.reshape(0, 3) if change.shape == (0,) else change, 3)
        if when.ndim > 1 or change.shape[:-1] != when.shape:
            raise ValueError(
                f"Burns needs (K,) times and (K, 3) delta_v, not {when.shape} and {change.shape}. "
                "To give each orbit its own burns, use jax.vmap."
            )
        self.times, self.delta_v = when.reshape(-1), change.reshape(-1, 3)


def check_burns(burns: Any) -> None:
    if burns is None:
        return
    if not isinstance(burns, Burns):
        raise TypeError(f"burns must be jaxfg.Burns(times, delta_v), not {type(burns).__name__}.")
    if burns.times.ndim != 1 or burns.delta_v.ndim != 2:
        raise ValueError("This holds a batch of burns. Map over it with jax.vmap.")


def chain(
    run: Callable[[Problem, Array, Array], tuple[Array, Outcome, Any]], problem: Problem, burns: Burns
) -> tuple[Array, Outcome, Any]:
    """The states and outcome of `problem` with `burns`, and a stack of `run`'s further results.

    `run(arc, start, times)` is given each arc, its start, and its times counted from zero.
    """
    times, dtype = problem.times, problem.state.dtype
    finite = (
        jnp.all(jnp.isfinite(times))
        & jnp.all(jnp.isfinite(burns.times))
        & jnp.all(jnp.isfinite(burns.delta_v))
    )
    initial, zero = jnp.where(finite, problem.state, jnp.nan), jnp.zeros((), dtype)
    # Each arc ends at a burn, but for the last one in each direction. The backward arcs come first.
    ends = jnp.concatenate([burns.times, jnp.array([-jnp.inf, jnp.inf], dtype)])
    kicks = jnp.pad(burns.delta_v, ((0, 2), (3, 0)))
    order = jnp.lexsort((abs(lax.stop_gradient(ends)), ends >= 0))

    first = initial, zero, problem.until and problem.until.side, jnp.array(True)

    def follow(carry: Any, arc: tuple[Array, Array]) -> tuple[Any, Any]:
        (state, start, side, alive, rows, before), (end, kick) = carry, arc
        forward = end >= 0
        own = alive & jnp.where(forward, (start <= times) & (times < end), (end <= times) & (times < start))
        onward = alive & jnp.where(forward, jnp.max(times) >= end, jnp.min(times) < end)
        absolute = jnp.append(jnp.where(own, times, start), jnp.where(onward, end, start))
        part = problem._replace(state=state, times=absolute - start, model=shifted(problem.model, start))
        if problem.until:
            part = part._replace(until=problem.until._replace(zero=start, side=side))
        states, outcome, more = run(part, start, absolute)

        ran = alive & (onward | jnp.any(own) | ~finite)
        farthest = absolute[jnp.argmax(abs(absolute))]
        t_stop = jnp.where(outcome.status == Status.OK, farthest, start + outcome.t_stop)
        side, outcome = outcome.side, Outcome(outcome.status, outcome.steps * ran, lax.stop_gradient(t_stop))
        rows = jnp.where(own[:, None], states[:-1], rows)
        state, start = choose(onward, (states[-1] + jnp.where(forward, kick, -kick), end), (state, start))
        alive = onward & (outcome.status == Status.OK)
        onset = choose(end == -jnp.inf, first, (state, start, side, alive))
        return (*onset, rows, merge(before, outcome, ran)), more

    rows = jnp.full((len(times), 6), jnp.nan, dtype)
    carry = (*first, rows, Outcome(jnp.int32(Status.OK), jnp.int32(0), zero))
    (*_, rows, outcome), more = lax.scan(follow, carry, (ends[order], kicks[order]))
    return rows, outcome, more
