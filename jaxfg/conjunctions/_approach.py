"""The closest approach of two orbits."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import implicit_root, pytrees, standard_promotion
from jaxfg.propagation import EARTH, EXACT, Method, Model, body_of, checked_model, propagate
from jaxfg.solvers import Verdict, first_of, if_ok, not_finite

_MOST_STEPS = 60
_LONGEST = 0.25  # Radians of the orbit, for one step of the search.
_SETTLED = 1e-7  # km of relative motion. The noise of an integration is about that.


class Approach(NamedTuple):
    """A closest approach. Unless `status` is `OK`, all else is NaN.

    Attributes:
        time: The time of closest approach, in seconds.
        distance: The miss distance, in km.
        speed: The relative speed, in km/s.
        states: `(2, 6)`, those of both objects at that time.
        status: A `Verdict`. It is `DEGENERATE` if the distance has no minimum, as for docked objects.
    """

    time: Array
    distance: Array
    speed: Array
    states: Array
    status: Array


@standard_promotion
def closest_approach(
    first: ArrayLike,
    second: ArrayLike,
    model: Model | tuple[Model, Model] = EARTH,
    *,
    near: ArrayLike = 0.0,
    method: Method = EXACT,
) -> Approach:
    """The minimum of the distance between two orbits that is downhill from the time `near`.

    To find all of them, use `workflows.screen`. For many pairs, use `jax.vmap`.

    Args:
        first: A `(6,)` state at time zero; so is `second`.
        model: As in `propagate`, or one for each object.
        near: Seconds. Within a fifth of a revolution is close enough for orbits that cross.
        method: As in `propagate`.
    """
    states = jnp.stack([checks.vector("first", first, 6), checks.vector("second", second, 6)])
    given = model if isinstance(model, tuple | list) else [model]
    if len(given) > 2:
        raise ValueError(f"Give one model, or one for each of the two objects, not {len(given)}.")
    models = tuple(map(checked_model, given))
    return _closest(states.astype(working_dtype()), models, checks.scalar("near", near), method)


class _Iterate(NamedTuple):
    time: Array
    step: Array
    is_flat: ArrayLike
    is_going: ArrayLike
    iterations: ArrayLike


def _states_at(inputs: Any, t: Array) -> Array:
    states, models, method = inputs
    if len(models) == 1:
        return propagate(states, t, models[0], method=method).states
    return jnp.stack(
        [propagate(y, t, model, method=method).states for y, model in zip(states, models, strict=True)]
    )


def _range_times_rate(states: Array) -> Array:
    """Half the rate of the squared distance."""
    r, v = (states[1] - states[0]).reshape(2, 3)
    return r @ v


@eqx.filter_jit
def _closest(states: Array, models: Any, near: Array, method: Method) -> Approach:
    fixed = pytrees.frozen((states, models, method))

    def newton(now: _Iterate) -> _Iterate:
        t = now.time + now.step
        pair = _states_at(fixed, t)
        r, v = (pair[1] - pair[0]).reshape(2, 3)
        accelerations = body_of(fixed[1][0]).acceleration(t, pair)
        curvature = v @ v + r @ (accelerations[1] - accelerations[0])
        radian = jnp.linalg.norm(pair[0, :3]) / jnp.linalg.norm(pair[0, 3:])  # In seconds.
        # Where the distance curves downward, Newton's step would lead to a maximum.
        downhill = jnp.where(r @ v > 0, -jnp.inf, jnp.inf)
        step = jnp.where(curvature > 0, -(r @ v) / curvature, downhill)
        step = jnp.clip(step, -_LONGEST * radian, _LONGEST * radian) + 0 * curvature
        is_flat = abs(curvature) * radian**2 + abs(r @ v) * radian < _SETTLED * (
            jnp.linalg.norm(r) + _SETTLED
        )
        is_large = (abs(step) * jnp.sqrt(abs(curvature)) > _SETTLED) & (abs(step) > 1e-14 * abs(t))
        return _Iterate(t, step, is_flat, is_large & ~is_flat, now.iterations + 1)

    start = _Iterate(lax.stop_gradient(near).astype(states.dtype), jnp.zeros(()), False, True, 0)
    t, step, is_flat, is_going, _ = lax.while_loop(
        lambda now: jnp.logical_and(now.is_going, jnp.less(now.iterations, _MOST_STEPS)), newton, start
    )
    inputs = states, models, method
    time = implicit_root(lambda t: _range_times_rate(_states_at(inputs, t)), t + step)
    there = _states_at(inputs, time)
    status = first_of(
        (not_finite(there), Verdict.INVALID), (is_flat, Verdict.DEGENERATE), (is_going, Verdict.NOT_CONVERGED)
    )
    distance, speed = jnp.linalg.norm((there[1] - there[0]).reshape(2, 3), axis=1)
    time, distance, speed, there = (if_ok(status, x) for x in (time, distance, speed, there))
    return Approach(time, distance, speed, there, status)
