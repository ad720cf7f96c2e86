"""Sunlight's pressure, and the Earth's shadow."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg.forces._force import Force
from jaxfg.frames._sky import AU, Surroundings
from jaxfg.series._body import Body

_PRESSURE = 4.56e-6  # N/m^2 at 1 au
_SUN_RADIUS = 695700.0  # km


def _discs(sun: Array, radius: Array, r: Array) -> tuple[Array, Array, Array]:
    """Seen from `r`: the angular radii of the Sun and of the Earth, and the angle between them."""
    to_sun = sun - r
    across = jnp.sum(jnp.cross(r, to_sun) ** 2)
    apart = jnp.arctan2(jnp.sqrt(jnp.maximum(across, 1e-6)), -jnp.sum(r * to_sun))
    earth = jnp.arcsin(jnp.minimum(radius / jnp.linalg.norm(r), 1 - 1e-7))
    return jnp.arcsin(_SUN_RADIUS / jnp.linalg.norm(to_sun)), earth, apart


def shadow_edges(sun: Array, radius: Array, r: Array) -> list[Array]:
    """Angles that are negative inside the penumbra's cone, and inside the umbra's."""
    a, b, c = _discs(sun, radius, r)
    return [c - (a + b), c - abs(b - a)]


def sunlight(sun: Array, radius: Array, r: Array) -> Array:
    """The fraction of the Sun's disc that a spherical Earth leaves in view."""
    a, b, c = _discs(sun, radius, r)
    # Heron's formula, for the triangle of the discs' centres and a crossing of their rims.
    heron = (a + b + c) * (a + b - c) * (c + a - b) * (c + b - a)
    partial = heron > 0
    kite = jnp.sqrt(jnp.where(partial, heron, 1))
    lens = (
        a * a * jnp.arctan2(kite, c * c + a * a - b * b)
        + b * b * jnp.arctan2(kite, c * c + b * b - a * a)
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

    def _switches(self, around: Surroundings, body: Body, state: Array) -> list[Array]:
        return shadow_edges(around.sun, body.radius, state[:3])
