"""Lambert's problem, in the universal variable z: the squared change of the eccentric anomaly."""

import functools
import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg._config import working_dtype
from jaxfg.bodies import MU
from jaxfg.frames import unit
from jaxfg.propagation import bisect
from jaxfg.solvers import Verdict, first_of, if_ok, not_finite

_POLE = np.array([0.0, 0.0, 1.0])
_STUMPFF = np.array([[(-1) ** k / math.factorial(2 * k + n) for k in range(11, -1, -1)] for n in (2, 3)])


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
    C = 2 * jnp.where(far > 0, jnp.sin(x / 2), jnp.sinh(x / 2)) ** 2 / x**2
    S = jnp.where(far > 0, x - jnp.sin(x), jnp.sinh(x) - x) / x**3
    return jnp.where(near, jnp.polyval(_STUMPFF[0], z), C), jnp.where(near, jnp.polyval(_STUMPFF[1], z), S)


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
    """The two-body arc between two `(3,)` positions. Ends in line with the centre are `DEGENERATE`.

    Args:
        duration: Seconds.
        revolutions: Whole turns on the way. If the time is too short for them, `NO_SOLUTION`.
        high_energy: With whole turns there are two arcs: whether to take the one with the larger orbit.
        normal: The motion is anticlockwise about this vector: by default, prograde.
    """
    dtype = working_dtype()
    named = ("start", start), ("end", end), ("normal", normal)
    r1, r2, axis = (jnp.asarray(_checks.vector(name, x, 3), dtype) for name, x in named)
    turns = _checks.scalar("revolutions", revolutions, least=0.0)
    return _lambert(r1, r2, _checks.scalar("duration", duration, positive=True), mu, turns, high_energy, axis)


@jax.jit
def _lambert(
    r1: Array, r2: Array, duration: Array, mu: Array, turns: Array, high: Array, normal: Array
) -> Transfer:
    size1, size2, cross = jnp.linalg.norm(r1), jnp.linalg.norm(r2), jnp.cross(unit(r1), unit(r2))
    A = (
        jnp.where(cross @ normal >= 0, 1, -1)
        * jnp.sqrt(size1 * size2 / 2)
        * jnp.linalg.norm(unit(r1) + unit(r2))
    )

    def shape(z: Array) -> tuple[Array, Array, Array]:
        C, S = _stumpff(z)
        return size1 + size2 + A * (z * S - 1) / jnp.sqrt(C), C, S

    def late(z: Array) -> Array:
        y, C, S = shape(z)
        safe = jnp.where(y > 0, y, 1)
        return jnp.where(y > 0, (safe / C) ** 1.5 * S + A * jnp.sqrt(safe), 0) / jnp.sqrt(mu) - duration

    search = functools.partial(bisect, halvings=64)
    low, top = (2 * jnp.pi * turns) ** 2, (2 * jnp.pi * (turns + 1)) ** 2
    # With whole turns the time falls to a least value and rises again. Without, it only rises.
    quickest = jnp.where(turns > 0, search(lambda z: jax.grad(late)(z) < 0, low, top), -2000.0)
    roots = jnp.stack(
        [search(lambda z: late(z) < 0, quickest, top), search(lambda z: late(z) > 0, low, quickest)]
    )
    y, C, _ = shape(roots)
    axes = y / (C * roots)
    z = lax.stop_gradient(jnp.where((turns > 0) & ((axes[1] > axes[0]) == high), roots[1], roots[0]))
    z = lax.custom_root(late, z, lambda _, found: found, lambda linear, b: b / linear(jnp.ones_like(b)))

    y = shape(z)[0]
    g = A * jnp.sqrt(y / mu)
    status = first_of(
        (
            not_finite(r1, r2, normal, duration)
            | ~((duration > 0) & (mu > 0) & (turns >= 0) & (turns % 1 == 0)),
            Verdict.INVALID,
        ),
        (jnp.linalg.norm(cross) < 1e-6, Verdict.DEGENERATE),
        (~(abs(late(z)) < 1e-7 * duration), Verdict.NO_SOLUTION),
    )
    return Transfer(
        if_ok(status, (r2 - (1 - y / size1) * r1) / g), if_ok(status, ((1 - y / size2) * r2 - r1) / g), status
    )
