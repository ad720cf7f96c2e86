"""Accelerations that are given rather than derived: thrust, and empirical terms."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks
from jaxfg._tracing import as_pytree
from jaxfg.forces._force import BuiltIn, Force
from jaxfg.forces._now import Now
from jaxfg.frames import orbit_axes, rotate, unit
from jaxfg.propagation import MASS

_NONE = np.zeros(3)
_STANDARD_GRAVITY = 9.80665  # m/s^2
_FULL_THROTTLE = 1 + 1e-5  # With room for rounding, in float32 too.


def _checked_axes(axes: str, *choices: str) -> str:
    if axes not in choices:
        raise ValueError(f"axes must be {' or '.join(map(repr, choices))}, not {axes!r}.")
    return axes


class FiniteBurn(BuiltIn):
    """A finite burn of constant acceleration. Steps end where it starts and stops.

    Args:
        start: Seconds from the model's epoch, even in a model that was `shifted`.
        duration: Seconds.
        acceleration: `(3,)` km/s^2.
        axes: "RTN" (radial, along-track, cross-track) or "GCRF".
    """

    start: Array
    duration: Array
    acceleration: Array
    axes: str = eqx.field(static=True)

    def __init__(
        self, start: ArrayLike, duration: ArrayLike, acceleration: ArrayLike, axes: str = "RTN"
    ) -> None:
        self.start = checks.scalar("start", start)
        self.duration = checks.scalar("duration", duration, least=0.0)
        self.acceleration = checks.vector("acceleration", acceleration, 3)
        self.axes = _checked_axes(axes, "RTN", "GCRF")

    def __call__(self, now: Now) -> Array:
        started, stopped = now._passed(self._jump_times())
        acceleration = self.acceleration * (started - stopped)
        return rotate(orbit_axes(now.state).T, acceleration) if self.axes == "RTN" else acceleration

    def _centres(self) -> None:
        return None

    def _jump_times(self) -> list[Array]:
        return [self.start, self.start + self.duration]

    def _usable(self) -> Array:
        return jnp.isfinite(self.start) & (self.duration >= 0)


class Thruster(Force):
    """An engine, which uses up `extra["mass"]`, in kg. A member fails with `INVALID` if that reaches zero.

    Args:
        thrust: Newtons, at full throttle.
        isp: The specific impulse, in seconds.
        steering: A function or a module of `now`. It gives the direction of the thrust in the model's inertial frame,
            as a vector whose length from 0 to 1 is the throttle. A longer one fails with `INVALID` too.
    """

    thrust: Array
    isp: Array
    steering: Any

    def __init__(self, thrust: ArrayLike, isp: ArrayLike, steering: Callable[[Now], ArrayLike]) -> None:
        if not callable(steering):
            raise TypeError(f"steering must be a function of now, not {steering!r}.")
        self.thrust, self.isp = (
            checks.scalar("thrust", thrust, least=0.0),
            checks.scalar("isp", isp, positive=True),
        )
        self.steering = as_pytree(steering)

    def _steered(self, now: Now) -> Array:
        if now._mass is None:
            raise ValueError('A Thruster needs a mass in kg, as in extra={"mass": 500.0}.')
        return checks.vector("The result of steering", self.steering(now), 3).astype(now.t.dtype)

    def _throttle(self, now: Now) -> Array:
        return jnp.sqrt(jnp.sum(self._steered(now) ** 2))

    def __call__(self, now: Now) -> Array:
        return self._steered(now) * (self.thrust / 1000 / now._mass)

    def rates(self, now: Now) -> dict[str, Array]:
        return {MASS: self._throttle(now) * (-self.thrust / (self.isp * _STANDARD_GRAVITY))}

    def _limits(self, now: Now) -> list[Array]:
        return [_FULL_THROTTLE - self._throttle(now), self.isp]


class Empirical(BuiltIn):
    """Empirical accelerations: `constant + cosine cos(L) + sine sin(L)`, with L the true longitude.

    Each of the three is `(3,)`, in km/s^2.

    Args:
        axes: "RTN" (radial, along-track, cross-track), or "DYB" (to the Sun, along a navigation
            satellite's panel axis, and normal to both), which acts only in sunlight.
    """

    constant: Array
    cosine: Array
    sine: Array
    axes: str = eqx.field(static=True)

    def __init__(
        self,
        constant: ArrayLike = _NONE,
        cosine: ArrayLike = _NONE,
        sine: ArrayLike = _NONE,
        axes: str = "RTN",
    ) -> None:
        self.constant = checks.vector("constant", constant, 3)
        self.cosine, self.sine = checks.vector("cosine", cosine, 3), checks.vector("sine", sine, 3)
        self.axes = _checked_axes(axes, "RTN", "DYB")

    def __call__(self, now: Now) -> Array:
        axes = up, _, normal = orbit_axes(now.state)
        # The equinoctial longitude, which an equatorial orbit has too. At i = 180 degrees it is from x.
        tilt = up[2] / jnp.maximum(1 + normal[2], 1e-12)
        acceleration = (
            self.constant + self.cosine * (up[0] - normal[0] * tilt) + self.sine * (up[1] - normal[1] * tilt)
        )
        if self.axes == "DYB":
            d = unit(now.sun - now.state[:3])
            y = unit(jnp.cross(d, up))
            axes = jnp.stack([d, y, jnp.cross(d, y)]) * now.sunlight
        return rotate(axes.T, acceleration)

    def _centres(self) -> tuple[Centre, ...] | None:
        return (EARTH_CENTRE, MOON_CENTRE) if self.axes == "DYB" else None

    def _feels_shadow(self) -> bool:
        return self.axes == "DYB"
