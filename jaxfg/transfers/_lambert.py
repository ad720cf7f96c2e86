"""Lambert's problem, in the universal variable z: the squared change of the eccentric anomaly."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._runtime import working_dtype
from jaxfg._tracing import implicit_root, standard_promotion
from jaxfg.bodies import MU
from jaxfg.frames import unit
from jaxfg.propagation import bisect
from jaxfg.solvers import Verdict, first_of, if_ok, not_finite

_POLE = np.array([0.0, 0.0, 1.0])
_STUMPFF = np.array([[(-1) ** k / math.factorial(2 * k + n) for k in range(11, -1, -1)] for n in (2, 3)])
_IN_LINE = 1e-6  # Radians.
_IN_PLANE = 1e-9


class Transfer(NamedTuple):
    """The `(3,)` velocities at `departure` and on `arrival`, in km/s, and a `Verdict` as `status`."""

    departure: Array
    arrival: Array
    status: Array


def _stumpff(z: Array) -> tuple[Array, Array]:
    """C and S, by their series near zero."""
    near = abs(z) < 1
    far = jnp.where(near, 1, z)
    x = jnp.sqrt(abs(far))
    open_x = jnp.where(far > 0, 1, x)  # After many turns sinh would overflow, and spoil the derivative.
    C = 2 * jnp.where(far > 0, jnp.sin(x / 2), jnp.sinh(open_x / 2)) ** 2 / x**2
    S = jnp.where(far > 0, x - jnp.sin(x), jnp.sinh(open_x) - x) / x**3
    return jnp.where(near, jnp.polyval(_STUMPFF[0], z), C), jnp.where(near, jnp.polyval(_STUMPFF[1], z), S)


@standard_promotion
def lambert(
    start: ArrayLike,
    end: ArrayLike,
    duration: ArrayLike,
    mu: ArrayLike = MU,
    *,
    revolutions: ArrayLike = 0,
    high_energy: ArrayLike = False,
    normal: ArrayLike = _POLE,
) -> Transfer:
    """Solve Lambert's problem: the two-body arc between two `(3,)` positions.

    The motion is anticlockwise about `normal`. If that lies in the plane of the two positions, as the
    default does for a polar orbit, the arc goes the short way. A 180-degree transfer has no unique
    plane, so pass `normal` to choose one. Other ends in line with the centre are `DEGENERATE`.

    Args:
        duration: Seconds.
        revolutions: Complete revolutions on the way. If the time is too short for them, `NO_SOLUTION`.
        high_energy: With revolutions there are two arcs: whether to take the one with the larger orbit.
        normal: By default the z axis, so that the arc is prograde.
    """
    dtype = working_dtype()
    named = ("start", start), ("end", end), ("normal", normal)
    r1, r2, axis = (jnp.asarray(checks.vector(name, x, 3), dtype) for name, x in named)
    whole_revolutions = checks.scalar("revolutions", revolutions, least=0.0)
    time, mu = checks.scalar("duration", duration, positive=True), checks.numbers_of("mu", mu)
    for name, end_ in ("start", r1), ("end", r2):
        hints.check_length(name, end_, mu)
    return _lambert(r1, r2, time, mu, whole_revolutions, high_energy, axis, normal is not _POLE)


def _plane(u1: Array, u2: Array, normal: Array, has_normal: Array) -> tuple[Array, Array, Array, Array]:
    """The unit angular momentum, the cosine and the sine of half the angle swept, and whether there is a plane."""
    cross = jnp.cross(u1, u2)
    is_in_line = jnp.sum(cross**2) < _IN_LINE**2
    given = unit(normal) - (unit(normal) @ u1) * u1
    pole = unit(jnp.where(is_in_line, given, cross))
    pole = jnp.where(pole @ unit(normal) < -_IN_PLANE, -pole, pole)
    half = (jnp.pi - jnp.arctan2(cross @ pole, -u1 @ u2)) / 2
    is_half_turn = has_normal & (u1 @ u2 < 0) & (jnp.sum(given**2) > _IN_LINE**2)
    return pole, jnp.cos(half), jnp.sin(half), ~is_in_line | is_half_turn


@jax.jit
def _lambert(
    r1: Array,
    r2: Array,
    duration: Array,
    mu: Array,
    whole_revolutions: Array,
    high: Array,
    normal: Array,
    has_normal: Array,
) -> Transfer:
    size1, size2, u1, u2 = jnp.linalg.norm(r1), jnp.linalg.norm(r2), unit(r1), unit(r2)
    pole, cosine, sine, has_plane = _plane(u1, u2, normal, has_normal)
    A = jnp.sqrt(2 * size1 * size2) * cosine

    def shape(z: Array) -> tuple[Array, Array, Array]:
        C, S = _stumpff(z)
        return size1 + size2 + A * (z * S - 1) / jnp.sqrt(C), C, S

    def late(z: Array) -> Array:
        y, C, S = shape(z)
        safe = jnp.where(y > 0, y, 1)
        return jnp.where(y > 0, (safe / C) ** 1.5 * S + A * jnp.sqrt(safe), 0) / jnp.sqrt(mu) - duration

    search = functools.partial(bisect, halvings=64)
    low, top = (2 * jnp.pi * whole_revolutions) ** 2, (2 * jnp.pi * (whole_revolutions + 1)) ** 2
    # With whole turns the time falls to a least value and rises again. Without, it only rises.
    quickest = jnp.where(whole_revolutions > 0, search(lambda z: jax.grad(late)(z) < 0, low, top), -2000.0)
    roots = jnp.stack(
        [search(lambda z: late(z) < 0, quickest, top), search(lambda z: late(z) > 0, low, quickest)]
    )
    y, C, _ = shape(roots)
    axes = y / (C * roots)
    z = lax.stop_gradient(
        jnp.where((whole_revolutions > 0) & ((axes[1] > axes[0]) == high), roots[1], roots[0])
    )
    z = implicit_root(late, z)

    # The velocities by their radial and transverse parts, since f and g are singular at half a turn.
    y, C, S = shape(z)
    speed, bend = jnp.sqrt(mu / y), (z * S - 1) / jnp.sqrt(C)
    momentum = speed * jnp.sqrt(2 * size1 * size2) * sine
    departure = speed * (A / size1 + bend) * u1 + momentum / size1 * jnp.cross(pole, u1)
    arrival = -speed * (A / size2 + bend) * u2 + momentum / size2 * jnp.cross(pole, u2)
    status = first_of(
        (
            not_finite(r1, r2, normal, duration)
            | ~((duration > 0) & (mu > 0) & (whole_revolutions >= 0) & (whole_revolutions % 1 == 0)),
            Verdict.INVALID,
        ),
        (~has_plane, Verdict.DEGENERATE),
        (~(abs(late(z)) < 1e-7 * duration), Verdict.NO_SOLUTION),
    )
    return Transfer(if_ok(status, departure), if_ok(status, arrival), status)
