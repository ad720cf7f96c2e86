"""Solar radiation pressure, the Earth's albedo and infrared, and the central body's shadow."""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._backend import polynomial, upper_angle
from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks, hints
from jaxfg._tracing import xp
from jaxfg.bodies import Body
from jaxfg.forces._force import Force
from jaxfg.frames import AU, Environment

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


class RadiationPressure(Force):
    """Solar radiation pressure on a sphere, in the central body's shadow. `area_to_mass` is Cr A / m, in m^2/kg."""

    area_to_mass: Array

    def __init__(self, area_to_mass: ArrayLike) -> None:
        self.area_to_mass = checks.scalar("area_to_mass", area_to_mass)
        hints.check_area("RadiationPressure", self.area_to_mass, "Cr", (1.0, 2.0))

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        away = (state[:3] - environment.sun) / AU
        lit = sunlight(environment.sun, body.radius, state[:3])
        return lit * (_PRESSURE / 1000) * self.area_to_mass * away / jnp.linalg.norm(away) ** 3

    def _feels_shadow(self) -> bool:
        return True

    def _centres(self) -> tuple[Centre, ...]:
        return EARTH_CENTRE, MOON_CENTRE


# max(cos, 0) in Legendre's polynomials of degree 0, 1, 2 and 4: the sunlight on the ground.
_DAYLIGHT = {0: 1 / 4, 1: 1 / 2, 2: 5 / 16, 4: -3 / 32}


@functools.cache
def _views() -> np.ndarray:
    """`(powers, degrees, 2)`: the upward and the sideways flux from a Lambertian sphere that shines as one of
    Legendre's polynomials, over (radius / r)^2, in powers of 2 * sqrt(1 - radius / r) - 1."""
    nodes = np.polynomial.chebyshev.chebpts1(40)
    ratio = 1 - ((nodes[:, None] + 1) / 2) ** 2
    x, weights = np.polynomial.legendre.leggauss(64)
    limb = np.arcsin(ratio)
    nadir = limb * np.sin(np.pi / 4 * (x + 1))  # Close together near the limb, where the view changes fast.
    weights = weights * limb * np.pi / 4 * np.cos(np.pi / 4 * (x + 1)) * 2 * np.sin(nadir) / ratio**2
    central = np.arcsin(np.sin(nadir) / ratio) - nadir
    columns = []
    for degree in _DAYLIGHT:
        legendre = np.polynomial.Legendre.basis(degree)
        upward = np.cos(nadir) * legendre(np.cos(central))
        sideways = (
            np.sin(nadir)
            * np.sin(central)
            * legendre.deriv()(np.cos(central))
            / max(degree * (degree + 1), 1)
        )
        columns += [np.sum(weights * upward, axis=1), np.sum(weights * sideways, axis=1)]
    return np.polynomial.polynomial.polyfit(nodes, np.transpose(columns), 6).reshape(-1, len(_DAYLIGHT), 2)


class EarthRadiation(Force):
    """The pressure of the Earth's albedo and infrared on a sphere. The Earth is uniform and Lambertian.

    Args:
        area_to_mass: Cr A / m, in m^2/kg.
        albedo: The share of sunlight that is reflected.
        emissivity: The infrared that leaves, as a share of the mean sunlight that arrives.
    """

    area_to_mass: Array
    albedo: Array
    emissivity: Array

    def __init__(self, area_to_mass: ArrayLike, albedo: ArrayLike = 0.3, emissivity: ArrayLike = 0.7) -> None:
        self.area_to_mass = checks.scalar("area_to_mass", area_to_mass)
        self.albedo, self.emissivity = (
            checks.scalar("albedo", albedo),
            checks.scalar("emissivity", emissivity),
        )

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        per_r, per_sun = jnp.sqrt(1 / jnp.sum(state[:3] ** 2)), jnp.sqrt(1 / jnp.sum(environment.sun**2))
        up, to_sun, ratio = state[:3] * per_r, environment.sun * per_sun, body.radius * per_r
        cosine, height = jnp.sum(up * to_sun), 2 * jnp.sqrt(jnp.maximum(1 - ratio, 1e-4)) - 1
        upward = sideways = jnp.zeros_like(cosine)
        for (degree, share), views in zip(_DAYLIGHT.items(), _views().transpose(1, 2, 0), strict=True):
            legendre = share * np.polynomial.Legendre.basis(degree).convert(kind=np.polynomial.Polynomial)
            upward += polynomial(views[0].tolist(), height) * polynomial(legendre.coef.tolist(), cosine)
            sideways += polynomial(views[1].tolist(), height) * polynomial(
                legendre.deriv().coef.tolist(), cosine
            )
        flux = (self.albedo * upward + self.emissivity / 4) * up - self.albedo * sideways * (
            to_sun - cosine * up
        )
        return (_PRESSURE / 1000) * self.area_to_mass * (AU * per_sun * ratio) ** 2 * flux
