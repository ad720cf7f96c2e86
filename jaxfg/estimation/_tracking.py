"""What a station measures. Each model maps the GCRF state at the time of reception, and a `Site`."""

from typing import ClassVar

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfg.bodies import MU
from jaxfg.estimation._stations import Site
from jaxfg.frames import SPIN, rotate, unit

LIGHT = 299792.458  # km/s


def _downlink(state: Array, site: Site) -> tuple[Array, Array]:
    """The satellite's state when the signal left it, and the signal's travel time."""
    r, v = state[:3], state[3:]
    a, delay = -MU * r / jnp.linalg.norm(r) ** 3, jnp.zeros((), state.dtype)
    for _ in range(3):  # Each turn gains a factor of v / c.
        delay = jnp.linalg.norm(r - v * delay + a * delay**2 / 2 - site.state[:3]) / LIGHT
    return jnp.concatenate([r - v * delay + a * delay**2 / 2, v - a * delay]), delay


def _uplink(satellite: Array, down: Array, site: Site) -> tuple[Array, Array]:
    """The station's state when it sent the signal, and the signal's travel time."""
    r, v = site.state[:3], site.state[3:]
    a, up = SPIN * jnp.array([-v[1], v[0], 0]), down
    for _ in range(2):
        ago = up + down
        station = jnp.concatenate([r - v * ago + a * ago**2 / 2, v - a * ago])
        up = jnp.linalg.norm(satellite[:3] - station[:3]) / LIGHT
    return station, up


def _direction(state: Array, site: Site) -> Array:
    return unit(_downlink(state, site)[0][:3] - site.state[:3])


def _angles(x: Array, y: Array, z: Array) -> Array:
    return jnp.stack([jnp.arctan2(y, x) % (2 * jnp.pi), jnp.arctan2(z, jnp.hypot(x, y))])


class Range(eqx.Module):
    """The distance in km: the signal's path, or half of it if `two_way`.

    The troposphere adds 2.4 m at the zenith at sea level, mapped as by Black and Eisner.
    """

    two_way: bool = eqx.field(static=True, default=True)
    troposphere: bool = eqx.field(static=True, default=True)

    def __call__(self, state: Array, site: Site) -> Array:
        satellite, down = _downlink(state, site)
        distance = LIGHT * ((down + _uplink(satellite, down, site)[1]) / 2 if self.two_way else down)
        if self.troposphere:
            sine = jnp.sum(site.axes[2] * _direction(state, site))
            distance += 2.4e-3 * jnp.exp(-site.height / 8.0) * 1.001 / jnp.sqrt(0.002001 + sine**2)
        return distance[None]


class RangeRate(eqx.Module):
    """The rate in km/s at which `Range`, without its troposphere, grows with the time of reception."""

    two_way: bool = eqx.field(static=True, default=True)

    def __call__(self, state: Array, site: Site) -> Array:
        def leg(sender: Array, receiver: Array) -> Array:
            line = unit(sender[:3] - receiver[:3])
            return jnp.sum(line * (sender[3:] - receiver[3:])) / (1 + jnp.sum(line * sender[3:]) / LIGHT)

        satellite, down = _downlink(state, site)
        rate = leg(satellite, site.state)
        if self.two_way:
            rate = (rate + leg(_uplink(satellite, down, site)[0], satellite) * (1 - rate / LIGHT)) / 2
        return rate[None]


class AzEl(eqx.Module):
    """Azimuth, from north through east, and elevation, in radians, with the diurnal aberration.

    `refraction` raises the elevation as a standard atmosphere does, by Saemundsson's formula.
    """

    refraction: bool = eqx.field(static=True, default=True)
    periodic: ClassVar[tuple[int, ...]] = (0,)

    def __call__(self, state: Array, site: Site) -> Array:
        east, north, up = rotate(site.axes, _direction(state, site) + site.state[3:] / LIGHT)
        azimuth, elevation = _angles(north, east, up)
        if self.refraction:
            degrees = jnp.maximum(jnp.degrees(elevation), -1)
            minutes = 1.02 / jnp.tan(jnp.radians(degrees + 10.3 / (degrees + 5.11))) + 0.00193
            elevation += jnp.radians(minutes / 60) * jnp.exp(-site.height / 8.0)
        return jnp.stack([azimuth, elevation])


class RaDec(eqx.Module):
    """Topocentric right ascension and declination in GCRF, in radians.

    With `aberration` they are as measured against a star catalogue, whose stars are displaced by
    the Earth's motion round the Sun while the satellite is not.
    """

    aberration: bool = eqx.field(static=True, default=True)
    periodic: ClassVar[tuple[int, ...]] = (0,)

    def __call__(self, state: Array, site: Site) -> Array:
        direction = _direction(state, site)
        return _angles(*(direction - site.earth_velocity / LIGHT if self.aberration else direction))
