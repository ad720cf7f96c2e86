"""Error control for collocation steps: whether to accept one, and how long to make the next.

Errors are measured in velocity, in units of `tol` times the radius times the rate. An error that
is made once, or with a random sign, may be larger than one that is made alike on every step.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import rough_exp2, rough_log2
from jaxfg._tracing import choose
from jaxfg.propagation.stepping._collocation import Collocation
from jaxfg.propagation.stepping._waves import Waves

ACCEPTED, REFINE, REJECTED = 0.0, 1.0, 2.0

# The weight of each estimate. They are set by `experiments/accuracy/integration.py`.
_SMOOTH_TAIL = 0.3  # The Legendre terms of a force, extrapolated to the order of the quadrature.
_WAVES = 4.0  # The error on a field's waves, which has a random sign.
_JUMP = 0.2  # The last terms as they stand, in case they come from a jump or from waves too short to see.
# Near the perigee of an eccentric orbit an error changes the period far more. Those of the quadrature
# then weigh this much more, for each unit by which the squared speed exceeds 1.05 times a circle's.
_PERIGEE = 20.0
_WITHIN = 3e-6  # The position between the nodes.
_SWEEPS = 1e-3  # The change that the last sweep made.
_FIELD_GRADIENT, _ZONAL_GRADIENT = 0.008, 0.1  # Gravity's change over the distance that the path moved.
_STALE, _STALE_BESIDE_FIELD = 30.0, 3.0  # The measured change of the other forces over that distance.

_MOST_SAMPLINGS = 30
_STEPS_A_MEASUREMENT = 32  # The forces' sensitivity is measured again after this many.
_ACCEPTED_ERROR = 4.0  # Steps aim at 1.
# Lengths lie on a ladder, so that close orbits take the same steps and their difference is smooth.
_RUNGS = 16  # To an octave.


class Control(NamedTuple):
    """What error control remembers. All are floats, and none has a derivative."""

    rung: Array
    """The proposed length, on the ladder."""
    samplings: Array
    """How often the forces of this step have been sampled."""
    impulse: Array
    """`(3,)`: the mean of the other forces in the last attempt."""
    path_change: Array
    """How far the path moved in the last attempt, in km."""
    sensitivity: Array
    """The other forces' relative change for each km that the path moves."""
    strength: Array
    """Their size when that was measured."""
    age: Array
    """The steps since then."""


class Evidence(NamedTuple):
    """What an attempt found. The arrays are `(nodes, 3)`."""

    t: Array
    span: Array
    planned: Array
    radius2: Array
    rate: Array
    speed2: Array
    """Over that of a circular orbit."""
    gravity: Array
    field: Array
    others: Array
    path_change: Array
    """The final path less the one along which the forces were sampled."""
    last_sweep: Array
    """The change that it made to the acceleration."""
    waves: Waves
    extra_error: Array | None
    """That of the extra variables, in units of the tolerance."""


def _rung_of(length: Array) -> Array:
    return jnp.floor(rough_log2(length) * _RUNGS + 0.5)


def first(rate: Array) -> Control:
    zero = jnp.zeros_like(rate)
    return Control(_rung_of(0.4 / rate), zero, jnp.zeros(3, rate.dtype), zero, zero, zero, zero)


def proposal(control: Control) -> Array:
    """The length of the next step, in seconds."""
    return rough_exp2(control.rung / _RUNGS)


def _size(vectors: Array) -> Array:
    return abs(vectors[..., 0]) + abs(vectors[..., 1]) + abs(vectors[..., 2])


def _tail(values: Array, rule: Collocation) -> tuple[Array, Array, Array]:
    """The size of the values, of their last Legendre terms, and of those extrapolated to twice the degree."""
    count, info = len(values), jnp.finfo(values.dtype)
    rows = rule.terms[[count // 2 - 2, count // 2 - 1, -2, -1]]
    terms = _size(jnp.matmul(rows, values, precision="highest"))
    size = jnp.max(_size(values))
    tail = jnp.maximum(terms[2] + terms[3] - 30 * info.eps * size, 0)
    decay = tail / (jnp.maximum(terms[0] + terms[1], tail) + info.tiny)
    return size, tail, tail * decay**2


def error_of_rates(rates: Array, noise: Array, rule: Collocation) -> Array:
    """For each column of `(nodes, K)` rates, the error that a second of the step adds to its integral."""
    count = len(rates)
    terms = abs(jnp.matmul(rule.terms[[count // 2 - 2, count // 2 - 1, -2, -1]], rates, precision="highest"))
    info = jnp.finfo(rates.dtype)
    tail = jnp.maximum(terms[2] + terms[3] - 30 * info.eps * jnp.max(abs(rates), axis=0) - noise, 0)
    decay = tail / (jnp.maximum(terms[0] + terms[1], tail) + info.tiny)
    return tail * jnp.maximum(_SMOOTH_TAIL * decay**2, _WITHIN)


def error_beyond(share: Array, rule: Collocation) -> Array:
    """An error that keeps steps to a length of which this one is a `share`."""
    return _ACCEPTED_ERROR * jnp.minimum(share, 8) ** (len(rule.nodes) + 4)


def judge(
    control: Control, found: Evidence, rule: Collocation, tol: Array, has_field: bool
) -> tuple[Array, Control]:
    """The verdict on an attempt, and what to remember of it."""
    info, h, radius = jnp.finfo(tol.dtype), abs(found.span), jnp.sqrt(found.radius2)
    gravity, gravity_tail, gravity_error = _tail(found.gravity, rule)
    field_tail = _tail(found.field, rule)[1] if has_field else 0.0
    others, others_tail, others_error = _tail(found.others, rule)
    # Takes an error in the acceleration to units of the tolerance. A force near gravity's size sets
    # a floor, since its own rounding would otherwise keep the step from ever settling.
    scale = h / jnp.maximum(jnp.maximum(tol, info.eps) * radius * found.rate, 300 * info.eps * others * h)

    lever = 1 + _PERIGEE * jnp.clip(found.speed2 - 1.05, 0, 1)
    smooth = lever * (_SMOOTH_TAIL * (gravity_error + others_error) + _WAVES * found.waves.error)
    within = _WITHIN * (gravity_tail + field_tail + others_tail) * h * found.rate
    unresolved = scale * jnp.maximum(jnp.maximum(smooth, within), _JUMP * lever * others_tail)
    if found.extra_error is not None:
        unresolved = jnp.maximum(unresolved, found.extra_error)

    refining = control.samplings > 0
    path_change = jnp.max(_size(found.path_change))
    impulse = jnp.sum(rule.velocity[-1][:, None] * found.others, axis=0)
    measured = _size(impulse - control.impulse) / (others * control.path_change + info.tiny)
    # A measurement can come out small by chance, so an earlier one only fades.
    sensitivity = jnp.where(refining, jnp.maximum(measured, control.sensitivity / 4), control.sensitivity)
    outdated = ~refining & ((control.age >= _STEPS_A_MEASUREMENT) | (others > 3 * control.strength))
    stale = (_STALE_BESIDE_FIELD if has_field else _STALE) * others * sensitivity
    noise = 4 * info.eps * radius
    gradient = stale + (_FIELD_GRADIENT if has_field else _ZONAL_GRADIENT) * found.waves.gradient
    unswept = _SWEEPS * jnp.maximum(jnp.max(_size(found.last_sweep)) - 30 * info.eps * gravity, 0)
    settled = (scale * jnp.maximum(gradient * jnp.maximum(path_change - noise, 0), unswept) <= 1) & ~outdated

    resolved = unresolved <= _ACCEPTED_ERROR
    shortest = 16 * info.eps * jnp.maximum(abs(found.t), 1e-3 / found.rate)
    # The shortest step is always taken. What is wrong then shows as a state that is not finite.
    accepted = (resolved & settled) | ~(h > shortest)
    refine = ~accepted & resolved & (control.samplings < _MOST_SAMPLINGS)
    verdict = jnp.where(accepted, ACCEPTED, jnp.where(refine, REFINE, REJECTED)).astype(tol.dtype)

    # The error grows about as the length to the power of the number of nodes.
    octaves = jnp.clip(-rough_log2(unresolved + 1e-30) / (len(rule.nodes) + 4), -2.5, 1.0)
    laboured = control.samplings > _MOST_SAMPLINGS * 2 / 3
    octaves = jnp.where(laboured, jnp.minimum(octaves, -0.125), octaves)
    octaves = jnp.where(accepted, octaves, jnp.where(resolved | jnp.isnan(unresolved), -1, 1.5 * octaves))
    rung = _rung_of(jnp.maximum(h, shortest / 2)) + jnp.floor(octaves * _RUNGS + 0.5)
    # A step that an edge cut short says nothing against the longer one that was planned.
    keep = refine | (accepted & (h < 0.99 * found.planned) & (octaves >= 0))
    rung = jnp.where(keep, control.rung, rung)

    measuring = refining & jnp.isfinite(sensitivity)
    sensitivity, strength, age = choose(
        measuring, (sensitivity, others, 0.0), (control.sensitivity, control.strength, control.age + 1)
    )
    samplings = jnp.where(refine, control.samplings + 1, 0)
    return verdict, Control(rung, samplings, impulse, path_change, sensitivity, strength, age)
