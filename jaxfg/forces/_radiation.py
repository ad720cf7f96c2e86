"""Solar radiation pressure, and the Earth's albedo and infrared."""

import functools

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._backend import polynomial
from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks, hints
from jaxfg.forces._force import BuiltIn
from jaxfg.forces._now import Now
from jaxfg.frames import AU

SOLAR_PRESSURE = 4.56e-6  # N/m^2 at 1 au


class RadiationPressure(BuiltIn):
    """Solar radiation pressure on a sphere, in the central body's shadow. `area_to_mass` is Cr A / m, in m^2/kg."""

    area_to_mass: Array

    def __init__(self, area_to_mass: ArrayLike) -> None:
        self.area_to_mass = checks.scalar("area_to_mass", area_to_mass)
        hints.check_area("RadiationPressure", self.area_to_mass, "Cr", (1.0, 2.0))

    def __call__(self, now: Now) -> Array:
        away = (now.state[:3] - now.sun) / AU
        lit = now.sunlight
        return (
            lit
            * (SOLAR_PRESSURE / 1000)
            * now._by_mass(self.area_to_mass)
            * away
            / jnp.linalg.norm(away) ** 3
        )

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


class EarthRadiation(BuiltIn):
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

    def __call__(self, now: Now) -> Array:
        per_r, per_sun = jnp.sqrt(1 / jnp.sum(now.state[:3] ** 2)), jnp.sqrt(1 / jnp.sum(now.sun**2))
        up, to_sun, ratio = now.state[:3] * per_r, now.sun * per_sun, now.body.radius * per_r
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
        return (SOLAR_PRESSURE / 1000) * now._by_mass(self.area_to_mass) * (AU * per_sun * ratio) ** 2 * flux
