"""Users' own functions `f(t, state)` as forces, and what they declare of their jumps."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfg import _checks, _closures, _hints, _pytrees
from jaxfg._closures import Inspection

_TIME, _STATE = 0, 1  # Their indices among a function's inputs.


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


def converted_force(function: Any) -> tuple[Any, Inspection]:
    """A force, checked, and safe to pass through `jit` with all that it declares."""
    force, found = _closures.closure_converted(function, [(), (6,)], (3,), "A force f(t, state)")
    if callable(switches := switches_of(function)):
        switches, own = _closures.closure_converted(switches, [(), (6,)], None, "switches")
        found = found._replace(fingerprint=(found.fingerprint, own.fingerprint))
    if found.captures:
        force = _pytrees.replaced(force, switch_times=switch_times_of(function), switches=switches)
    return force, found


def sampled(function: Any, times: Array, states: Array, sides: Array) -> Array:
    """A force at `(M,)` times and `(M, 6)` states. `sides` says which of its switch times are behind."""
    times = _kept_between(times, switch_times_of(function), sides)
    return jax.vmap(lambda t, state: jnp.asarray(function(t, state), states.dtype))(times, states)


def _kept_between(t: Array, jump_times: list[Array], sides: Array) -> Array:
    """`t`, moved by a rounding error if it must be, to lie on the side of each jump that `sides` says."""
    exact = clamped = lax.stop_gradient(t)
    for i, edge in enumerate(lax.stop_gradient(jump_times)):
        margin = jnp.finfo(t.dtype).eps * 4 * jnp.maximum(abs(edge), 1)
        clamped = jnp.where(
            sides[i] > 0.5, jnp.maximum(clamped, edge + margin), jnp.minimum(clamped, edge - margin)
        )
    return t + (clamped - exact) if jump_times else t


def shifts_of_jumps(function: Any, times: Array, states: Array, accelerations: Array, sides: Array) -> Array:
    """`(M - 1, 3)` zeros, whose derivative is the velocity gained between nodes as the force's jumps move.

    A jump that comes later by some time leaves the earlier force on for that long.
    """

    def levels(t: Array, state: Array) -> Array:
        return jnp.ravel(jnp.asarray(switches_of(function)(t, state), state.dtype))

    def with_rate(t: Array, state: Array, accelerations: Array) -> tuple[Array, Array]:
        return jax.jvp(levels, (t, state), (jnp.ones_like(t), jnp.concatenate([state[3:], accelerations])))

    values, rates = jax.vmap(with_rate)(times, states, accelerations)
    fixed, rates, forces = lax.stop_gradient((values, rates[:-1], sampled(function, times, states, sides)))
    crosses = ((fixed[:-1] > 0) != (fixed[1:] > 0)) & (rates != 0)
    delays = jnp.where(crosses, (fixed - values)[:-1] / jnp.where(crosses, rates, 1), 0)
    return -jnp.diff(forces, axis=0) * jnp.sum(delays, axis=1, keepdims=True)


def warn_of_jumps(
    function: Any, has_tangent: list[bool], shift_has_tangent: bool, follows_switches: bool
) -> None:
    """Warn if a derivative would miss how a force's jumps move. `has_tangent` has a flag for each of its arrays."""
    if (switches := switches_of(function)) is not None:
        if callable(switches) and not follows_switches:
            _hints.warn(
                "Only first derivatives with jaxfg.FG() include the jumps at a force's `switches`. "
                "This derivative leaves them out, and may be wrong."
            )
        return
    arrays, skeleton = _pytrees.split(function)
    t, state = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (6,)))
    jumps = _closures.jumps_in(
        lambda t, y, arrays: jnp.asarray(skeleton.fill(arrays)(t, y)), t, state, arrays
    )
    varied = {2 + i for i, flag in enumerate(has_tangent) if flag}
    if any(_STATE in jump for jump in jumps):
        _hints.warn(
            "A force makes a comparison on the state. If it jumps there, derivatives miss the jump. Give it "
            "`switches`, a function of (t, state) that is zero at its jumps, or `switches = ()` if it has none."
        )
    elif not switch_times_of(function) and any(
        _TIME in j and (j & varied or shift_has_tangent) for j in jumps
    ):
        _hints.warn(
            "A force switches at a time that this derivative moves, and the derivative misses that. "
            "Declare the time in the force's `switch_times`, or `switches = ()` if the force is continuous."
        )
