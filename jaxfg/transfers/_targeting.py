"""Transfers under any model: a two-body arc, corrected with the transition matrix."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import Indices, standard_promotion
from jaxfg.frames import unit
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, body_of, checked_model, propagate
from jaxfg.solvers import Point, Rows, Rules, Verdict, first_of, if_ok, not_finite, solve
from jaxfg.transfers._lambert import Transfer, lambert

_CLOSE = 1e-6  # km: a transfer that misses by more has not converged.
_PLANE_WEIGHT = 1.0  # Turning the plane by a radian counts as a miss of this many `_CLOSE`.


@standard_promotion
def target(
    state: ArrayLike,
    position: ArrayLike,
    duration: ArrayLike,
    model: Model = EARTH,
    *,
    revolutions: ArrayLike = 0,
    guess: ArrayLike | None = None,
    method: Method = EXACT,
) -> Transfer:
    """The velocity that takes `state` `(6,)` to `position` `(3,)` in `duration` seconds.

    The search starts from the velocity `guess`, or else from the Lambert arc with that many `revolutions`
    that needs the least delta-v. It goes round the way that `state` does, and a 180-degree transfer starts
    in the plane of that orbit. An arc through the body is `NO_SOLUTION`.
    """
    dtype, model = working_dtype(), checked_model(model)
    y, aim = (
        jnp.asarray(checks.vector("state", state, 6), dtype),
        jnp.asarray(checks.vector("position", position, 3), dtype),
    )
    time, status = (
        jnp.asarray(checks.scalar("duration", duration, positive=True), dtype),
        jnp.int32(Verdict.OK),
    )
    if guess is None:
        ends, mu, normal = lax.stop_gradient(((y[:3], aim, time), body_of(model).mu, jnp.cross(y[:3], y[3:])))
        low, high = (
            lambert(*ends, mu, revolutions=revolutions, high_energy=h, normal=normal) for h in (False, True)
        )
        cheaper = jnp.linalg.norm(high.departure - y[3:]) < jnp.linalg.norm(low.departure - y[3:])
        guess, status = jnp.where(cheaper, high.departure, low.departure), low.status
    return _correct(
        y[:3],
        aim,
        time,
        jnp.asarray(checks.vector("guess", guess, 3), dtype),
        status,
        model,
        method,
    )


@eqx.filter_jit
def _correct(
    start: Array,
    aim: Array,
    time: Array,
    guess: Array,
    status: Array,
    model: Model,
    method: Method,
) -> Transfer:
    guess = lax.stop_gradient(guess)
    across = unit(jnp.cross(lax.stop_gradient(start), guess))

    def velocity_of(x: Array, start: Array, across: Array) -> Array:
        """From the radial speed, the level speed, and the angle by which the plane is turned about the radius."""
        up = unit(start)
        level = unit(jnp.cross(across, up))
        return x[0] * up + x[1] * (jnp.cos(x[2]) * level + jnp.sin(x[2]) * jnp.cross(up, level))

    def miss(data: Any, x: Array) -> Array:
        start, across, aim, time, model, method = data
        state = jnp.concatenate([start, velocity_of(x, start, across)])
        # On the way to the answer, an arc may pass underground.
        end = propagate(state, time, model, method=method, min_radius=0.0, max_steps=10**5).states
        # At half a turn every plane may do. The last row then keeps that of the guess, and is else too weak to matter.
        return jnp.append((end[:3] - aim) / _CLOSE, x[2] * _PLANE_WEIGHT)

    # A guess straight up or down has no plane of its own.
    spare = unit(jnp.cross(lax.stop_gradient(start), jnp.eye(3)[jnp.argmin(abs(start))]))
    across = jnp.where(jnp.any(across != 0), across, spare)
    first = jnp.array([guess @ unit(start), jnp.linalg.norm(jnp.cross(unit(start), guess)), 0])
    rows = Rows(jnp.ones(4, bool), Indices(np.full(4, -1)), Indices(np.zeros((4, 2))))
    data = start, across, aim, time, model, method
    found = solve(
        lambda x, data: Point.by_autodiff(functools.partial(miss, data), x), Rules(rows, 60), first, data
    )
    velocity = velocity_of(found.minimum.x, start, across)
    end = propagate(jnp.concatenate([start, velocity]), time, model, method=method).states
    flown = first_of(
        (not_finite(end), Verdict.NO_SOLUTION),
        (jnp.linalg.norm(end[:3] - aim) > _CLOSE, Verdict.NOT_CONVERGED),
    )
    for later in found.status, flown:
        status = jnp.where(status == Verdict.OK, later, status)
    return Transfer(if_ok(status, velocity), if_ok(status, end[3:]), status)


@standard_promotion
def rendezvous(
    chaser: ArrayLike,
    goal: ArrayLike,
    duration: ArrayLike,
    model: Model = EARTH,
    *,
    revolutions: ArrayLike = 0,
    method: Method = EXACT,
) -> tuple[Burns, Array]:
    """Two burns, now and after `duration`, that bring `chaser` to rest beside `goal`, and a `Verdict`.

    Both are `(6,)` states at time zero. The other arguments are those of `target`.
    """
    start = jnp.asarray(checks.vector("chaser", chaser, 6))
    meeting = propagate(checks.vector("goal", goal, 6), duration, model, method=method).states
    arc = target(start, meeting[:3], duration, model, revolutions=revolutions, method=method)
    return Burns(
        jnp.array([0.0, duration]), jnp.stack([arc.departure - start[3:], meeting[3:] - arc.arrival])
    ), arc.status
