"""Users' own functions `f(t, state)` as forces, and what they declare of their jumps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfg import _backend, _checks, _hints, _pytrees
from jaxfg._backend import Inspection

_TIME, _STATE = 0, 1  # Their places among a function's inputs.


def switch_times_of(function: Any) -> list[Any]:
    """The times at which a force says that it jumps."""
    declared = getattr(function, "switch_times", getattr(getattr(function, "func", None), "switch_times", ()))
    return list(_checks.numbers_of("switch_times", declared).reshape(-1))


def switches_of(function: Any) -> Any:
    """The function of `(t, state)` at whose zeros a force says that it jumps, `()` if it never does, or None."""
    if hasattr(function, "switches") or not hasattr(function, "func"):
        return getattr(function, "switches", None)
    declared = switches_of(function.func)
    return Partial(declared, *function.args, **function.keywords) if callable(declared) else declared


def closed_force(function: Any) -> tuple[Any, Inspection]:
    """A force, checked, and safe to pass through `jit` with all that it declares."""
    force, found = _pytrees.closed(function, [(), (6,)], (3,), "A force f(t, state)")
    if callable(switches := switches_of(function)):
        switches, own = _pytrees.closed(switches, [(), (6,)], None, "switches")
        found = found._replace(fingerprint=(found.fingerprint, own.fingerprint))
    if found.captures:
        force = _pytrees.replaced(force, switch_times=switch_times_of(function), switches=switches)
    return force, found


def sampled(function: Any, times: Array, states: Array, after: Array) -> Array:
    """A force at `(M,)` times and `(M, 6)` states. `after` says which of its switch times are behind."""
    times = _kept_between(times, switch_times_of(function), after)
    return jax.vmap(lambda t, state: jnp.asarray(function(t, state), states.dtype))(times, states)


def _kept_between(t: Array, breaks: list[Array], after: Array) -> Array:
    """`t`, moved by a rounding error if it must be, to lie on the side of each break that `after` says."""
    exact = kept = lax.stop_gradient(t)
    for i, edge in enumerate(lax.stop_gradient(breaks)):
        margin = jnp.finfo(t.dtype).eps * 4 * jnp.maximum(abs(edge), 1)
        kept = jnp.where(after[i] > 0.5, jnp.maximum(kept, edge + margin), jnp.minimum(kept, edge - margin))
    return t + (kept - exact) if breaks else t


def shifts_of_jumps(function: Any, times: Array, states: Array, pull: Array, after: Array) -> Array:
    """`(M - 1, 3)` zeros, whose derivative is the velocity gained between nodes as the force's jumps move.

    A jump that comes later by some time leaves the earlier force on for that long.
    """

    def levels(t: Array, state: Array) -> Array:
        return jnp.ravel(jnp.asarray(switches_of(function)(t, state), state.dtype))

    def with_rate(t: Array, state: Array, pull: Array) -> tuple[Array, Array]:
        return jax.jvp(levels, (t, state), (jnp.ones_like(t), jnp.concatenate([state[3:], pull])))

    values, rates = jax.vmap(with_rate)(times, states, pull)
    fixed, rates, forces = lax.stop_gradient((values, rates[:-1], sampled(function, times, states, after)))
    crosses = ((fixed[:-1] > 0) != (fixed[1:] > 0)) & (rates != 0)
    delays = jnp.where(crosses, (fixed - values)[:-1] / jnp.where(crosses, rates, 1), 0)
    return -jnp.diff(forces, axis=0) * jnp.sum(delays, axis=1, keepdims=True)


def warn_of_jumps(function: Any, moved: list[bool], is_shift_moved: bool, follows_switches: bool) -> None:
    """Warn if a derivative would miss how a force's jumps move. `moved` has a flag for each of its arrays."""
    if (switches := switches_of(function)) is not None:
        if callable(switches) and not follows_switches:
            _hints.warn(
                "Only first derivatives with jaxfg.FG() include the jumps at a force's `switches`. "
                "This derivative leaves them out, and may be wrong."
            )
        return
    arrays, skeleton = _pytrees.split(function)
    t, state = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (6,)))
    jumps = _backend.jumps_in(lambda t, y, arrays: jnp.asarray(skeleton.fill(arrays)(t, y)), t, state, arrays)
    varied = {2 + i for i, flag in enumerate(moved) if flag}
    if any(_STATE in jump for jump in jumps):
        _hints.warn(
            "A force makes a comparison on the state. If it jumps there, derivatives miss the jump. Give it "
            "`switches`, a function of (t, state) that is zero at its jumps, or `switches = ()` if it has none."
        )
    elif not switch_times_of(function) and any(_TIME in j and (j & varied or is_shift_moved) for j in jumps):
        _hints.warn(
            "A force switches at a time that this derivative moves, and the derivative misses that. "
            "Declare the time in the force's `switch_times`, or `switches = ()` if the force is continuous."
        )
