"""Keeping a step off the jumps, the kinks and the narrow features of users' forces.

A step holds the modes of their switches, so that the forces are smooth in it. An attempt that runs past a zero of a
margin is made again, to end just short of it. It then lands: a few microseconds at constant acceleration take it
across, and the mode changes. So no node of an accepted step lies beyond a zero.

A jump that comes later by some time leaves the earlier force on for that long, which is its term in a derivative.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._tracing import choose, frozen
from jaxfg.propagation.stepping._margins import Search, search
from jaxfg.propagation.stepping._model import Model, Perturbed, Sides, Switching
from jaxfg.propagation.stepping._status import Status
from jaxfg.propagation.stepping._stepper import Node, exact_step

# In seconds: how far past a zero a landing ends, and from how far before it may start.
_OVERSHOOT, _REACH = 1e-11, 1e-4
_SLOPE_ERROR = 0.01  # The most that a landing allows, relative to the slope.
_SHORTEST = 1e-5  # Seconds. A step of this length may move a watched value by any amount.
# A force chatters if this many landings in a row, beside one for each margin, come at once after the last.
_CHATTER, _AT_ONCE, _CALM = 100, 1e-3, 1.0
_NOISY_KINK = 8  # After this many, a kink whose margin is only rounding is passed over.


class Caution(NamedTuple):
    """What a `Lookout` remembers. All are floats, and none has a derivative.

    Attributes:
        longest: The most seconds that the next attempt may take.
        shortest: Those below which no singular value is watched. They grow while one stays zero, to rounding.
        stalls: The landings in a row that changed no mode, because of rounding.
        chatter: Those that came at once.
    """

    longest: Array
    shortest: Array
    stalls: Array
    chatter: Array


class Landing(NamedTuple):
    """The signed seconds that are added to a step, the index of the margin or else -1, and the modes after."""

    extension: Array
    margin: Array
    modes: Array


class Ruling(NamedTuple):
    """What is to become of an attempt.

    Attributes:
        is_void: It ran past something, and must be made again.
        is_hop: It starts at a zero. It has no length, and only lands.
        extension: As in `Landing`; so is `margin`.
        slack: How far below zero each margin may be and keep its mode. Of two that are zero together only one
            changes at a time, so that each has its own term in a derivative.
        retried: What to remember if the attempt is not accepted, and `accepted` if it is.
    """

    is_void: Array
    is_hop: Array
    extension: Array
    margin: Array
    slack: Array
    retried: Caution
    accepted: Caution


class Lookout(NamedTuple):
    """For one member. The search uses `fixed`, which has no derivative. A jump's term uses `differentiable`."""

    fixed: Switching
    differentiable: Switching | None

    @classmethod
    def of(cls, model: Model, is_differentiated: bool) -> "Lookout | None":
        """None if there is nothing to look out for."""
        if not isinstance(model, Perturbed) or (fixed := frozen(model)._profile().switching) is None:
            return None
        return cls(fixed, model._profile().switching if is_differentiated else None)

    def _overshoot(self, t: Array) -> Array:
        eps = jnp.finfo(t.dtype).eps
        return max(_OVERSHOOT, 1e3 * float(eps)) + 8 * eps * (abs(t) + abs(self.fixed.origin))

    def _reach(self, t: Array) -> Array:
        return jnp.maximum(_REACH, 8 * self._overshoot(t))

    def start(self, state: Array, direction: Array, sides: Sides) -> tuple[Sides, Caution]:
        """A switch at time zero is still to be crossed, so the first modes are those of a moment before."""
        state, zero = lax.stop_gradient(state), jnp.zeros((), state.dtype)
        before = -direction * self._overshoot(zero)
        modes = self.fixed.modes(
            before, state + jnp.pad(state[3:6], (0, len(state) - 3)) * before, sides, None
        )
        caution = Caution(zero + jnp.finfo(state.dtype).max, zero + _SHORTEST, zero, zero)
        return sides._replace(modes=jnp.where(jnp.isnan(modes), 0, modes)), caution

    def examine(
        self,
        caution: Caution,
        times: Array,
        states: Array,
        sides: Sides,
        direction: Array,
        may_land: Array,
        watches: bool,
    ) -> Ruling:
        """Rule on an attempt, from its states at Lobatto's nodes. With `watches`, narrow features void it too."""
        t, length = times[0], direction * (times[-1] - times[0])
        reach, no = self._reach(t), jnp.array(False)
        margins, noise, watched = self.fixed.observed(times, states, sides)
        ruling = Ruling(
            no,
            no,
            0 * t,
            0 * t - 1,
            margins[0],
            caution,
            caution._replace(longest=jnp.finfo(t.dtype).max + 0 * t),
        )
        if watches and watched.size:
            ruling = self._with_watches(ruling, watched, length, reach)
        if margins.size:
            ruling = self._with_margins(ruling, margins, noise, t, length, may_land)
        return ruling._replace(extension=direction * ruling.extension)

    def _with_watches(self, ruling: Ruling, watched: Array, length: Array, reach: Array) -> Ruling:
        least, share = (x.astype(length.dtype) for x in (self.fixed.least, self.fixed.share))
        caution, info = ruling.retried, jnp.finfo(length.dtype)
        watched = jnp.where(jnp.all(jnp.isfinite(watched), axis=0), watched, 1)
        allowed = jnp.maximum(least, share * jnp.min(abs(watched), axis=0))
        excess = (jnp.max(watched, axis=0) - jnp.min(watched, axis=0)) / (allowed + info.tiny)
        is_singular = least == 0
        shortest = jnp.maximum(jnp.where(is_singular, caution.shortest, 0), reach * (_SHORTEST / _REACH))
        is_void = jnp.any((excess > 1) & (length > 1.01 * shortest))

        is_stuck = jnp.any((excess > 1) & is_singular)
        later = jnp.where(is_stuck, 2 * caution.shortest, jnp.maximum(caution.shortest / 2, _SHORTEST))
        suited = length * jnp.clip(0.8 / (excess + info.tiny), 0.125, 1e6)
        retry = jnp.minimum(jnp.min(jnp.maximum(suited, shortest)), caution.longest)
        onward = jnp.min(jnp.maximum(suited, jnp.maximum(shortest, jnp.where(is_singular, later, 0))))
        return ruling._replace(
            is_void=is_void,
            retried=caution._replace(longest=jnp.where(is_void, retry, caution.longest)),
            accepted=caution._replace(
                longest=jnp.where(length > 0, onward, ruling.accepted.longest), shortest=later
            ),
        )

    def _with_margins(
        self, ruling: Ruling, margins: Array, noise: Array, t: Array, length: Array, may_land: Array
    ) -> Ruling:
        caution, reach, on_state = ruling.retried, self._reach(t), self.fixed.on_state
        # A value that sits on its level, as a cosine does in clip(cosine, -1, 1), must not cross it by rounding.
        margins = margins + jnp.where(on_state, noise, 0)
        found = search(margins, self.fixed.is_linear, length, reach)
        is_ignored = (caution.chatter >= _NOISY_KINK) & self.fixed.is_kink & found.is_rough
        zeros = jnp.where(is_ignored | (length <= 0), jnp.inf, found.zero)
        zero, indices = jnp.min(zeros), np.arange(len(on_state), dtype=t.dtype)
        index = jnp.min(jnp.where(zeros == zero, indices, jnp.inf))
        is_first = indices == index

        at_start = zero <= reach
        slopes = jnp.where(at_start, found.slopes[0], found.slopes[1])
        is_sure = jnp.any(is_first & (found.slope_error <= _SLOPE_ERROR * abs(slopes))) | (
            length <= 100 * reach
        )
        is_hop = at_start & is_sure & ~ruling.is_void
        # A hop that is not sure of its slope looks again at a shorter step.
        stop = jnp.minimum(jnp.where(at_start, length / 8, zero - reach / 8), jnp.min(found.dip))
        is_cut = ~is_hop & (at_start | (zero <= length) | (stop < length - reach))
        is_void = ruling.is_void | is_cut
        lands = is_hop | (~is_void & (zero < jnp.inf) & is_sure & may_land)

        overshoot = jnp.minimum(self._overshoot(t) * jnp.exp2(2 * caution.stalls), reach)
        extension = jnp.where(is_hop, zero, zero - length) + overshoot
        slack = jnp.where(
            lands & is_first, -jnp.inf, jnp.where(jnp.isnan(margins[0]), 0, abs(slopes) * reach)
        )
        elapsed = jnp.where(is_hop, 0, length)
        chatter = self._chatter(caution, found, margins[0] <= 1e3 * noise[0], is_first & lands, elapsed)
        return Ruling(
            is_void,
            is_hop,
            jnp.where(lands, extension, 0),
            jnp.where(lands, index, -1),
            slack + jnp.where(on_state & jnp.isfinite(noise[-1]), noise[-1], 0),
            caution._replace(longest=jnp.where(is_cut, jnp.minimum(stop, caution.longest), caution.longest)),
            ruling.accepted._replace(chatter=chatter),
        )

    def _chatter(
        self, caution: Caution, found: Search, on_level: Array, lands_on: Array, elapsed: Array
    ) -> Array:
        """In a sliding motion, each new mode drives the state straight back across the level."""
        at_once = (elapsed < _AT_ONCE) | (on_level & (found.slopes[0] < 0))
        repeats = jnp.any(lands_on & self.fixed.on_state & at_once)
        calmed = jnp.clip(caution.chatter - 1, 0, _NOISY_KINK - 1)
        return jnp.where(repeats, caution.chatter + 1, jnp.where(elapsed >= _CALM, calmed, caution.chatter))

    def landing(
        self, ruling: Ruling, end: Node, acceleration: Array, sides: Sides
    ) -> tuple[Landing, Caution]:
        """How an accepted step goes on from `end`. The `sides` have its modes, and the jump times behind its end."""
        end, acceleration = lax.stop_gradient((end, acceleration))
        if not len(sides.modes):
            return Landing(ruling.extension, ruling.margin, sides.modes), ruling.accepted
        extension = exact_step(end.t, ruling.extension)
        t, r, v, _ = _extended(end, acceleration, extension)
        modes = self.fixed.modes(t, jnp.concatenate([r, v]), sides, ruling.slack)
        is_stalled = (ruling.margin >= 0) & jnp.all(modes == sides.modes)
        stalls = jnp.where(is_stalled, jnp.minimum(ruling.accepted.stalls + 1, 16), 0)
        return Landing(extension, ruling.margin, modes), ruling.accepted._replace(stalls=stalls)

    def landed(self, end: Node, acceleration: Array, landing: Landing, sides: Sides) -> Node:
        """`end`, taken across the zero. Its derivative has the jump's term."""
        if not len(sides.modes):
            return end
        across = _extended(end, acceleration, landing.extension)
        if (switching := self.differentiable) is None:
            return across
        before, after = (jnp.concatenate([node.r, node.v]) for node in (end, across))
        delay = self._delay(switching, end.t, before, acceleration, landing.margin, sides)
        both = (
            jnp.stack([end.t, across.t]),
            jnp.stack([before, after]),
            jnp.stack([sides.modes, landing.modes]),
        )
        earlier, later = jax.vmap(
            lambda t, y, modes: switching.acceleration(t, y, sides._replace(modes=modes))
        )(*both)
        jump = earlier - later
        # The second half gives a kink its second derivative: there the jump grows from zero during the delay.
        jump = jnp.where(landing.margin >= 0, lax.stop_gradient(jump) + jump, 0) / 2
        return across._replace(v=across.v + jump * delay)

    def _delay(
        self, switching: Switching, t: Array, state: Array, acceleration: Array, margin: Array, sides: Sides
    ) -> Array:
        """Zero, with the derivative of the time of the margin's zero, less that of `t`."""
        reach = self._reach(lax.stop_gradient(t))
        offsets = np.array([-1, 0, 1], t.dtype) * exact_step(lax.stop_gradient(t), reach)
        rates = lax.stop_gradient(jnp.concatenate([state[3:6], acceleration]))
        margins = switching.observed(t + offsets, state + offsets[:, None] * rates, sides)[0]
        own = jnp.sum(jnp.where(np.arange(margins.shape[1], dtype=t.dtype) == margin, margins, 0), axis=1)
        earlier, value, later = lax.stop_gradient(own)
        slope = (later - earlier) / (2 * offsets[2])
        # A margin that is far from zero jumped there with another mode, and has no time of its own.
        is_timed = (slope != 0) & (abs(value) <= 100 * reach * abs(slope))
        return jnp.where(is_timed, value - own[1], 0) / jnp.where(is_timed, slope, 1)

    def failure(self, caution: Caution) -> Array:
        """The status of a member whose last step did not end at a finite state."""
        return jnp.where(self._chatters(caution), Status.CHATTER, Status.INVALID)

    def stopped(self, end: Node, caution: Caution) -> Node:
        """`end`, or if the force chatters, a node at which the run fails."""
        return choose(self._chatters(caution), end._replace(t=end.t * jnp.nan), end)

    def _chatters(self, caution: Caution) -> Array:
        return caution.chatter > _CHATTER + len(self.fixed.on_state)


def _extended(node: Node, acceleration: Array, seconds: Array) -> Node:
    r = node.r + (node.v[:3] + acceleration[:3] * (seconds / 2)) * seconds
    return node._replace(t=node.t + seconds, r=r, v=node.v + acceleration * seconds)
