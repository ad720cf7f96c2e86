"""Impulsive burns: a propagation as a chain of arcs between them."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._tracing import Module, choose
from jaxfg.propagation.stepping import Outcome, Problem, Status, merge, shifted


class Burns(Module):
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
        when, change = checks.numbers_of("times", times), checks.numbers_of("delta_v", delta_v)
        change = checks.vectors("delta_v", change.reshape(0, 3) if change.shape == (0,) else change, 3)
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


class _ArcStart(NamedTuple):
    """Where an arc between burns begins, the sign of `until` just before it, and whether the orbit gets there."""

    state: Array
    time: Array
    side: Array | None
    is_reached: Array


class _Chain(NamedTuple):
    start: _ArcStart
    rows: Array
    outcome: Outcome


def chain(
    run: Callable[[Problem, Array, Array], tuple[Array, Outcome, Any]], problem: Problem, burns: Burns
) -> tuple[Array, Outcome, Any]:
    """The states and outcome of `problem` with `burns`, and a stack of `run`'s further results.

    `run(arc, start, times)` is given each arc, its start, and its times counted from zero.
    """
    times, dtype = problem.times, problem.state.dtype
    is_finite = jnp.all(jnp.isfinite(times)) & jnp.all(jnp.isfinite(burns.times))
    is_finite &= jnp.all(jnp.isfinite(burns.delta_v))
    zero, side = jnp.zeros((), dtype), problem.until.side if problem.until else None
    origin = _ArcStart(jnp.where(is_finite, problem.state, jnp.nan), zero, side, jnp.array(True))
    # Each arc ends at a burn, but for the last one in each direction. The backward arcs come first.
    ends = jnp.concatenate([burns.times, jnp.array([-jnp.inf, jnp.inf], dtype)])
    impulses = jnp.pad(burns.delta_v, ((0, 2), (3, len(problem.state) - 6)))
    order = jnp.lexsort((abs(lax.stop_gradient(ends)), ends >= 0))

    def follow(so_far: _Chain, arc: tuple[Array, Array]) -> tuple[_Chain, Any]:
        (state, start, side, is_reached), (end, impulse) = so_far.start, arc
        is_forward = end >= 0
        is_own = jnp.where(is_forward, (start <= times) & (times < end), (end <= times) & (times < start))
        is_own &= is_reached
        goes_on = is_reached & jnp.where(is_forward, jnp.max(times) >= end, jnp.min(times) < end)
        absolute = jnp.append(jnp.where(is_own, times, start), jnp.where(goes_on, end, start))
        part = problem._replace(state=state, times=absolute - start, model=shifted(problem.model, start))
        if problem.until:
            part = part._replace(until=problem.until._replace(zero=start, side=side))  # type: ignore[arg-type]
        states, outcome, more = run(part, start, absolute)

        has_run = is_reached & (goes_on | jnp.any(is_own) | ~is_finite)
        farthest = absolute[jnp.argmax(abs(absolute))]
        t_stop = jnp.where(outcome.status == Status.OK, farthest, start + outcome.t_stop)
        own_outcome = Outcome(outcome.status, outcome.steps * has_run, lax.stop_gradient(t_stop))
        rows = jnp.where(is_own[:, None], states[:-1], so_far.rows)

        after_burn = states[-1] + jnp.where(is_forward, impulse, -impulse)
        state, start = choose(goes_on, (after_burn, end), (state, start))
        following = _ArcStart(state, start, outcome.side, goes_on & (outcome.status == Status.OK))
        # After the last backward arc, the forward ones begin again at time zero.
        following = choose(end == -jnp.inf, origin, following)
        return _Chain(following, rows, merge(so_far.outcome, own_outcome, has_run)), more

    empty = _Chain(
        origin,
        jnp.full((len(times), len(problem.state)), jnp.nan, dtype),
        Outcome(jnp.int32(Status.OK), jnp.int32(0), zero),
    )
    whole, more = lax.scan(follow, empty, (ends[order], impulses[order]))
    return whole.rows, whole.outcome, more
