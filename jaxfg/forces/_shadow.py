"""The central body's shadow."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import upper_angle
from jaxfg._tracing import xp

_SUN_RADIUS = 695700.0  # km
# Of the sunlight at an edge between zones, so that a comparison with 0 or 1 changes right there.
_STEP = 1e-9


class _Discs(NamedTuple):
    """Seen from the satellite: the Sun's and the Earth's angular radii and the angle between their
    centres, each as a sine and a cosine."""

    sun: tuple[Array, Array]
    earth: tuple[Array, Array]
    apart: tuple[Array, Array]

    @classmethod
    def seen_from(cls, r: Array, sun: Array, radius: Array) -> "_Discs":
        to_sun = sun - r
        per_sun, per_earth = xp.sqrt(1 / xp.sum(to_sun**2, axis=-1)), xp.sqrt(1 / xp.sum(r**2, axis=-1))
        a, b = _SUN_RADIUS * per_sun, xp.minimum(radius * per_earth, 1 - 1e-7)
        across = xp.sqrt(xp.maximum(xp.sum(xp.cross(r, to_sun) ** 2, axis=-1), 1e-6))
        apart = across * per_sun * per_earth, -xp.sum(r * to_sun, axis=-1) * per_sun * per_earth
        return cls((a, xp.sqrt(1 - a * a)), (b, xp.sqrt(1 - b * b)), apart)


def shadow_edges(sun: Array, radius: Array, r: Array) -> list[Array]:
    """Smooth values that are negative inside the penumbra's cone, and inside the umbra's."""
    (sin_a, cos_a), (sin_b, cos_b), (_, cos_c) = _Discs.seen_from(r, sun, radius)
    return [cos_a * cos_b - sin_a * sin_b - cos_c, cos_a * cos_b + sin_a * sin_b - cos_c]


def sunlight(sun: Array, radius: Array, r: Array) -> Array:
    """The fraction of the Sun's disc that a spherical body leaves in view."""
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


def shadow_by_zones(sun: Array, radius: Array, r: Array) -> Array:
    """`(4,)`: the sunlight, its value within the inner cone, and the two `shadow_edges`."""
    a, b, _ = (upper_angle(*pair) for pair in _Discs.seen_from(r, sun, radius))
    return jnp.stack(
        [sunlight(sun, radius, r), 1 - jnp.minimum(b / a, 1) ** 2, *shadow_edges(sun, radius, r)]
    )


def sunlight_by_zones(shadow: Array) -> Array:
    """The sunlight, with a comparison for each edge of the shadow."""
    lit, darkest, outer, inner = shadow
    return jnp.where(outer > 0, 1, jnp.where(inner < 0, darkest, _STEP + lit * (1 - 2 * _STEP)))
