"""Sunlight's pressure, and the Earth's shadow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg._backend import upper_angle
from jaxfg.bodies import Body
from jaxfg.forces._force import Force
from jaxfg.frames import AU, Surroundings

_PRESSURE = 4.56e-6  # N/m^2 at 1 au
_SUN_RADIUS = 695700.0  # km


class _Discs(NamedTuple):
    """Seen from the satellite: the Sun's and the Earth's angular radii and the angle between their
    centres, each as a sine and a cosine."""

    sun: tuple[Array, Array]
    earth: tuple[Array, Array]
    apart: tuple[Array, Array]

    @classmethod
    def seen_from(cls, r: Array, sun: Array, radius: Array) -> "_Discs":
        to_sun = sun - r
        per_sun, per_earth = jnp.sqrt(1 / jnp.sum(to_sun**2)), jnp.sqrt(1 / jnp.sum(r**2))
        a, b = _SUN_RADIUS * per_sun, jnp.minimum(radius * per_earth, 1 - 1e-7)
        across = jnp.sqrt(jnp.maximum(jnp.sum(jnp.cross(r, to_sun) ** 2), 1e-6))
        apart = across * per_sun * per_earth, -jnp.sum(r * to_sun) * per_sun * per_earth
        return cls((a, jnp.sqrt(1 - a * a)), (b, jnp.sqrt(1 - b * b)), apart)


def shadow_edges(sun: Array, radius: Array, r: Array) -> list[Array]:
    """Smooth values that are negative inside the penumbra's cone, and inside the umbra's."""
    (sin_a, cos_a), (sin_b, cos_b), (_, cos_c) = _Discs.seen_from(r, sun, radius)
    return [cos_a * cos_b - sin_a * sin_b - cos_c, cos_a * cos_b + sin_a * sin_b - cos_c]


def sunlight(sun: Array, radius: Array, r: Array) -> Array:
    """The fraction of the Sun's disc that a spherical Earth leaves in view."""
    a, b, c = (upper_angle(*pair) for pair in _Discs.seen_from(r, sun, radius))
    # Heron's formula, for the triangle of the discs' centres and a crossing of their rims.
    heron = (a + b + c) * (a + b - c) * (c + a - b) * (c + b - a)
    partial = heron > 0
    kite = jnp.sqrt(jnp.where(partial, heron, 1))
    lens = (
        a * a * upper_angle(kite, c * c + a * a - b * b)
        + b * b * upper_angle(kite, c * c + b * b - a * a)
        - kite / 2
    )
    hidden = jnp.where(partial, lens / jnp.pi, jnp.where(c > jnp.maximum(a, b), 0, jnp.minimum(a, b) ** 2))
    return 1 - hidden / (a * a)


class RadiationPressure(Force):
    """Sunlight on a sphere, with a conical shadow. `area_to_mass` is Cr A / m, in m^2/kg."""

    area_to_mass: Array

    def __init__(self, area_to_mass: ArrayLike) -> None:
        self.area_to_mass = _checks.scalar("area_to_mass", area_to_mass)

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        away = (state[:3] - around.sun) / AU
        lit = sunlight(around.sun, body.radius, state[:3])
        return lit * (_PRESSURE / 1000) * self.area_to_mass * away / jnp.linalg.norm(away) ** 3

    def _feels_shadow(self) -> bool:
        return True
