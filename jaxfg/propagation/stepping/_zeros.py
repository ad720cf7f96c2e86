"""The zeros of a user's function of `(t, state)`: what counts as one, and the first within a step.

A change of sign counts, even by a jump, with two exceptions. One is a jump against the function's own
trend, as where an angle wraps or a tangent has its pole. The other is noise about a value that stays zero.
"""

import inspect
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose
from jaxfg.functions import Traced, prepared, shaped
from jaxfg.propagation.stepping._impact import first_meeting, on_curve, sampled
from jaxfg.propagation.stepping._layout import Layout
from jaxfg.propagation.stepping._stepper import Polynomial

_STATE_NOISE = 5e-11  # The relative error of a state between the ends of a step.
NOISE_RATE = 1e3  # How many times its own size such noise can change in a radian.
_MOST_WRAPS = 16  # In one step.


def traced_event(function: Any, layout: Layout | None, dtype: Any, what: str) -> Traced:
    """A user's `function(t, state)` as one of the whole vector. One with a parameter `extra` is given that too."""
    if not callable(function):
        raise TypeError(f"{what} must be a function of (t, state), not {function!r}.")
    parameter = inspect.signature(function).parameters.get("extra")
    if parameter and layout is None and parameter.default is parameter.empty:
        raise ValueError(f"{what} has a parameter `extra`, and no extra= was given.")

    def call(function: Any, t: Array, whole: Array) -> Array:
        more = {"extra": layout.split(whole[6:])} if parameter and layout else {}
        return function(t, whole[:6], **more)

    return prepared(function, shaped((), (6 + (layout.size if layout else 0),), dtype=dtype), (), what, call)


def level(function: Any, t: Array, state: Array) -> Array:
    """The function's value as a real number. That of a condition is 1 where it holds, and else -1."""
    value = jnp.asarray(function(t, state))
    if not jnp.issubdtype(value.dtype, jnp.floating):
        value = jnp.where(value > 0, 1, -1)
    return value.astype(state.dtype)


def noise_of(function: Any, t: Array, state: Array) -> Array:
    """How much the errors of a state can change the function's value."""
    derivatives = jax.jacfwd(level, 2)(function, t, state)
    lengths, slopes = (jnp.linalg.norm(x[:6].reshape(2, 3), axis=1) for x in (state, derivatives))
    effect = jnp.sum(lengths * slopes) + jnp.sum(abs(state * derivatives)[6:])
    share = max(_STATE_NOISE, 4 * float(jnp.finfo(state.dtype).eps))
    return jnp.nan_to_num(share * effect, posinf=0)


def is_wrap(side: Array, rate_before: Array, rate_after: Array) -> Array:
    """Whether a function that leaves `side` of zero was heading away from zero, and then heads back."""
    return (side * rate_before > 0) & (side * rate_after > 0)


class Finding(NamedTuple):
    """Whether a step has a zero, when, whether the function is NaN before any, and its sign at the end."""

    meets: Array
    when: Array
    is_broken: Array
    side: Array


class Until(NamedTuple):
    """A `function(t, state)` whose first zero ends the run.

    Attributes:
        grace: A zero this close to time zero does not count.
        zero: The function's time at which this arc starts.
        side: Its sign just before the burn that starts this arc, or 0 if it had none.
    """

    function: Any
    grace: Array
    zero: Array
    side: Array

    def _values(self, times: Array, r: Array, v: Array) -> Array:
        return jax.vmap(level, (None, 0, 1))(self.function, times + self.zero, jnp.concatenate([r, v]))

    def first_zero(self, curve: Polynomial, start: Array, end: Array, side: Array, usable: Array) -> Finding:
        """Search a step. `side` is the function's sign at the end of the one before."""
        length, is_first = end - start, abs(start + self.zero) < self.grace
        low = jnp.where(is_first, jnp.clip(length, -self.grace, self.grace), 0)
        values = sampled(self._values, curve, start, low, length)
        state = jnp.concatenate(on_curve(curve, low[None]))[:, 0]
        noise = noise_of(self.function, start + self.zero, state)
        radians = abs(length) * jnp.linalg.norm(state[3:6]) / jnp.linalg.norm(state[:3])
        is_quiet = jnp.all(abs(values) < noise) & (jnp.ptp(values) < NOISE_RATE * noise * radians)
        # Just after a burn a function that was quiet is zero, give or take rounding.
        opening = jnp.where((side == 0) & ~is_first & (start == 0), self._opening(values), values[0])
        side = jnp.where(is_first | (side == 0), jnp.where(opening < 0, -1, 1), side).astype(length.dtype)
        low = jnp.where(opening == values[0], low, length / (len(values) - 1))
        depths, unknown = -side * values, jnp.isnan(values)
        is_broken = jnp.any(unknown & (jnp.cumsum(depths > 0) == 0))
        depths = jnp.where(unknown, depths[0], depths)
        suspect = usable & ~is_quiet & (jnp.max(depths) + jnp.max(abs(jnp.diff(depths, 2))) > 0)
        meets, elapsed, side = self._past_wraps(curve, start, low, length, side, suspect)
        side = jnp.where(is_quiet | (is_first & (abs(length) <= self.grace)), 0, side)
        return Finding(meets, start + elapsed, usable & is_broken, side)

    def _opening(self, values: Array) -> Array:
        return jnp.where(abs(values[0]) < 1e-6 * abs(values[1]), values[1], values[0])

    def _past_wraps(
        self, curve: Polynomial, start: Array, low: Array, high: Array, side: Array, suspect: Array
    ) -> tuple[Array, Array, Array]:
        """Whether there is a zero from `low` to `high` seconds after `start`, its place, and the sign before."""
        nudge = high * jnp.finfo(high.dtype).eps ** 0.5

        def along(elapsed: Array) -> Array:
            return self._values(start + elapsed, *on_curve(curve, elapsed))

        def look(carry: Any) -> Any:
            is_looking, meets, low, side, wraps_so_far = carry
            found, crossing = first_meeting(lambda *at: -side * self._values(*at), curve, start, low, high)
            around = jnp.stack([crossing - nudge, crossing + nudge])
            derivatives = jax.jvp(along, (around,), (jnp.sign(high) * jnp.ones_like(around),))[1]
            at_burn = (start == 0) & (abs(crossing) < abs(nudge))
            wraps = found & is_wrap(side, *derivatives) & ~at_burn & (wraps_so_far < _MOST_WRAPS)
            now = wraps, found & ~wraps, *choose(wraps, (around[1], -side), (crossing, side))
            return *choose(is_looking, now, (is_looking, meets, low, side)), wraps_so_far + 1

        first = suspect, jnp.array(False), low, side, jnp.int32(0)
        return lax.while_loop(lambda carry: _backend.current().any_member(carry[0]), look, first)[1:4]
