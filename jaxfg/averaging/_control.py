"""How long a step of a mean orbit may be, and when averaging does not hold."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg.averaging._rates import AveragedModel
from jaxfg.averaging._resonance import resonates
from jaxfg.averaging._revolution import length, states_on
from jaxfg.averaging._step import Precession, Shape, Step, in_plane
from jaxfg.frames import DAY
from jaxfg.propagation import Sides

# Steps are this long over a power of two. It is no multiple of a day, whose waves would otherwise look steady.
LONGEST = 8 * 2**0.5 * DAY
_NEAR, _LOW_STEP, _HIGH_STEP = (
    2.0,
    LONGEST / 2,
    LONGEST / 4,
)  # Beyond so many radii, the Moon's fortnight counts.
_MOST_PRECESSION, _MOST_CHANGE = 0.7, 0.01  # In a step: radians, and the share of the orbit's size and shape.
_AIRLESS, _PERIGEE_SHARE, _LEAST_FALL = (
    90.0,
    0.04,
    1.0,
)  # A step may fall by a quarter of the air's scale height.
_CURVATURE, _NEGLIGIBLE = 0.05, 1e-8  # Of an unknown force's rates in a step, and of the orbit.
# Revolutions. A force that needs shorter steps changes as fast as the satellite goes round.
SHORTEST_TURNS = 0.3
_FEWEST_TURNS = 2.0  # Between two jumps of a force.
_STRONGEST = 0.05  # The share of the orbit that the forces may change in one revolution.
_NEAREST_PARTNER = 0.4  # The apogee, over the distance of the Moon or the Earth.
_NUDGE = 1e-3  # s past a jump.


def _relative(change: Array, orbit: Array) -> Array:
    return jnp.maximum(length(change[0]) / length(orbit[0]), length(change[1]))


def longest_step(model: AveragedModel, orbit: Array) -> Array:
    precession, is_low = (
        Precession.of(orbit, model.body),
        Shape.of(orbit, model.body.mu).axis < _NEAR * model.body.radius,
    )
    turning = jnp.maximum(abs(precession.node), abs(precession.perigee))
    longest = jnp.minimum(jnp.where(is_low, _LOW_STEP, _HIGH_STEP), _MOST_PRECESSION / (turning + 1e-30))
    return LONGEST * jnp.exp2(jnp.floor(jnp.log2(longest / LONGEST) + 1e-9))


def shares_of_allowed(model: AveragedModel, step: Step) -> tuple[Array, Array]:
    """The step's length over what the orbit's change allows, and over what the pace of the unknown forces does."""
    end = step.own(jnp.ones(()))
    before, after = (Shape.of(orbit, model.body.mu) for orbit in (step.start, end))
    share = (
        jnp.maximum(_relative(end - step.start, step.start), abs(after.axis / before.axis - 1)) / _MOST_CHANGE
    )
    if model.weather.forces:
        allowed = jnp.maximum(_PERIGEE_SHARE * (before.perigee - model.body.radius - _AIRLESS), _LEAST_FALL)
        share = jnp.maximum(share, abs(after.perigee - before.perigee) / allowed)
    first, second, third, last = step.stages.unknown
    gross = _relative(jnp.max(step.stages.unknown_gross, axis=0), step.start)
    twist = third - second - 2 * step.aside * (last - first)
    curvature = _relative(first - second - third + last, step.start) + 4 * _relative(twist, step.start)
    return share, jnp.sqrt(curvature / (_CURVATURE * gross + _NEGLIGIBLE / abs(step.h)))


def is_averageable(model: AveragedModel, step: Step) -> Array:
    shape = Shape.of(step.start, model.body.mu)
    holds = _relative(step.stages.gross[0], step.start) * 2 * np.pi / shape.motion < _STRONGEST
    if obstacle := model.model._obstacle():
        holds &= 2 * shape.axis - shape.perigee < _NEAREST_PARTNER * obstacle.orbit[0]
    if model.tesserals is not None:
        holds &= ~resonates(model.tesserals, step.stages.states[0], shape.axis)
    return holds


class Piece(NamedTuple):
    """The time of the next jump of a force, and whether it comes so soon after the last that it is a burn."""

    end: Array
    is_brief: Array

    @classmethod
    def around(cls, model: AveragedModel, t: Array, orbit: Array, direction: Array) -> "Piece":
        now = lax.stop_gradient(t) + direction * _NUDGE
        times = direction * jnp.concatenate([model.model._jump_times(), _switch_times(model, now, orbit)])
        is_ahead = times > direction * now
        end = jnp.min(jnp.where(is_ahead, times, jnp.inf), initial=jnp.inf)
        start = jnp.max(jnp.where(times <= direction * now, times, 0), initial=0)
        turns = (end - start) * Shape.of(orbit, model.body.mu).motion / (2 * np.pi)
        return cls(direction * end, turns < _FEWEST_TURNS)


def _switch_times(model: AveragedModel, t: Array, orbit: Array) -> Array:
    """Those of users' comparisons with the time, which are linear in it."""
    switching = model.model._switching()
    if (
        switching is None
        or not (timed := switching.is_linear & ~switching.is_kink & ~switching.on_state).any()
    ):
        return jnp.zeros(0)
    state = lax.stop_gradient(states_on(orbit, in_plane(orbit[0] / length(orbit[0])), model.body.mu))
    sides = Sides((model.model._jump_times() <= t).astype(t.dtype), jnp.zeros(0))
    sides = sides._replace(modes=switching.modes(t, state, sides, None))
    now, later = switching.observed(t + np.array([0, 100.0]), jnp.stack([state, state]), sides)[0][:, timed]
    moves = jnp.isfinite(now) & (later != now)
    return jnp.where(moves, t + 100 * jnp.where(moves, now, 0) / jnp.where(moves, now - later, 1), jnp.nan)
