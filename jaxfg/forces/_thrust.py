"""Accelerations that are given rather than derived: finite burns, and empirical terms."""

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks
from jaxfg.bodies import Body
from jaxfg.forces._force import Force
from jaxfg.forces._radiation import sunlight
from jaxfg.frames import Environment, orbit_axes, rotate, unit

_NONE = np.zeros(3)


def _checked_axes(axes: str, *choices: str) -> str:
    if axes not in choices:
        raise ValueError(f"axes must be {' or '.join(map(repr, choices))}, not {axes!r}.")
    return axes


class FiniteBurn(Force):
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

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        acceleration = self.acceleration * (sides[0] - sides[1])
        return rotate(orbit_axes(state).T, acceleration) if self.axes == "RTN" else acceleration

    def _centres(self) -> None:
        return None

    def _jump_times(self) -> list[Array]:
        return [self.start, self.start + self.duration]

    def _usable(self) -> Array:
        return jnp.isfinite(self.start) & (self.duration >= 0)


class Empirical(Force):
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

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        axes = up, _, normal = orbit_axes(state)
        # The equinoctial longitude, which an equatorial orbit has too. At i = 180 degrees it is from x.
        tilt = up[2] / jnp.maximum(1 + normal[2], 1e-12)
        acceleration = (
            self.constant + self.cosine * (up[0] - normal[0] * tilt) + self.sine * (up[1] - normal[1] * tilt)
        )
        if self.axes == "DYB":
            d = unit(environment.sun - state[:3])
            y = unit(jnp.cross(d, up))
            axes = jnp.stack([d, y, jnp.cross(d, y)]) * sunlight(environment.sun, body.radius, state[:3])
        return rotate(axes.T, acceleration)

    def _centres(self) -> tuple[Centre, ...] | None:
        return (EARTH_CENTRE, MOON_CENTRE) if self.axes == "DYB" else None

    def _feels_shadow(self) -> bool:
        return self.axes == "DYB"
