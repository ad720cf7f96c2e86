"""What a station measures. Each model maps the GCRF state at the time of reception, and a `Site`."""

import math
from typing import Any, ClassVar

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._interface import EARTH_CENTRE, require
from jaxfg._tracing import standard_promotion
from jaxfg.bodies import MU, earth
from jaxfg.frames import LIGHT, SPIN, Site, rotate, unit

_SCALE_HEIGHT = 8.0  # km, of the air above a station.
_SUBSTEP = 15.0  # s, within a Doppler count.


def _downlink(state: Array, site: Site) -> tuple[Array, Array]:
    """The satellite's state when the signal left it, and the signal's travel time."""
    require(EARTH_CENTRE, "A station's measurement")
    r, v = state[:3], state[3:]
    a, delay = -MU * r / jnp.linalg.norm(r) ** 3, jnp.zeros((), state.dtype)
    for _ in range(3):  # Each turn gains a factor of v / c.
        delay = jnp.linalg.norm(r - v * delay + a * delay**2 / 2 - site.state[:3]) / LIGHT
    return jnp.concatenate([r - v * delay + a * delay**2 / 2, v - a * delay]), delay


def _uplink(satellite: Array, down: Array, site: Site) -> tuple[Array, Array]:
    """The station's state when it sent the signal, and the signal's travel time."""
    r, v = site.state[:3], site.state[3:]
    a, up = _spun(v), down
    for _ in range(2):
        ago = up + down
        station = jnp.concatenate([r - v * ago + a * ago**2 / 2, v - a * ago])
        up = jnp.linalg.norm(satellite[:3] - station[:3]) / LIGHT
    return station, up


def _direction(state: Array, site: Site) -> Array:
    return unit(_downlink(state, site)[0][:3] - site.state[:3])


def _angles(x: Array, y: Array, z: Array) -> Array:
    return jnp.stack([jnp.arctan2(y, x) % (2 * jnp.pi), jnp.arctan2(z, jnp.hypot(x, y))])


def _spun(vectors: Array) -> Array:
    """The rate of `(..., 3)` vectors that are fixed to the Earth."""
    return SPIN * jnp.stack([-vectors[..., 1], vectors[..., 0], 0 * vectors[..., 2]], axis=-1)


def _troposphere(line: Array, up: Array, height: Array) -> Array:
    """The extra path in km along a line of sight."""
    return (
        2.4e-3 * jnp.exp(-height / _SCALE_HEIGHT) * 1.001 / jnp.sqrt(0.002001 + jnp.sum(up * unit(line)) ** 2)
    )


class Range(eqx.Module):
    """The distance in km: the signal's path, or half of it if `two_way`.

    The troposphere adds 2.4 m at the zenith at sea level, mapped as by Black and Eisner.
    """

    two_way: bool = eqx.field(static=True, default=True)
    troposphere: bool = eqx.field(static=True, default=True)

    @standard_promotion
    def __call__(self, state: Array, site: Site) -> Array:
        satellite, down = _downlink(state, site)
        distance = LIGHT * ((down + _uplink(satellite, down, site)[1]) / 2 if self.two_way else down)
        if self.troposphere:
            distance += _troposphere(satellite[:3] - site.state[:3], site.axes[2], site.height)
        return distance[None]


class RangeRate(eqx.Module):
    """The rate in km/s at which `Range` grows with the time of reception."""

    two_way: bool = eqx.field(static=True, default=True)
    troposphere: bool = eqx.field(static=True, default=True)

    @standard_promotion
    def __call__(self, state: Array, site: Site) -> Array:
        def leg(sender: Array, receiver: Array) -> Array:
            line = unit(sender[:3] - receiver[:3])
            return jnp.sum(line * (sender[3:] - receiver[3:])) / (1 + jnp.sum(line * sender[3:]) / LIGHT)

        satellite, down = _downlink(state, site)
        rate = leg(satellite, site.state)
        if self.two_way:
            rate = (rate + leg(_uplink(satellite, down, site)[0], satellite) * (1 - rate / LIGHT)) / 2
        if self.troposphere:
            (line, line_rate), up = (satellite - site.state).reshape(2, 3), site.axes[2]
            rate += jax.jvp(
                lambda line, up: _troposphere(line, up, site.height), (line, up), (line_rate, _spun(up))
            )[1]
        return rate[None]


class CountedDoppler(eqx.Module):
    """The change of a range over a count of `interval` seconds, divided by that interval, in km/s.

    Its time is the middle of the count, and its context is a pair of `Site`s, at the start and at the end.
    Within the count the satellite moves under J2 alone: in low orbit that is good to 1 mm/s for a minute.
    """

    interval: float = eqx.field(static=True)
    range: Any = Range()

    @standard_promotion
    def __call__(self, state: Array, sites: tuple[Site, Site]) -> Array:
        steps = math.ceil(self.interval / 2 / _SUBSTEP)

        def range_at(sign: Array, site: Site) -> Array:
            h = sign * (self.interval / 2 / steps)
            return self.range(lax.scan(lambda y, _: (_coasted(y, h), None), state, length=steps)[0], site)

        start, end = jax.vmap(range_at)(jnp.array([-1.0, 1.0]), jax.tree.map(lambda *x: jnp.stack(x), *sites))
        return (end - start) / self.interval


def _coasted(state: Array, h: Array) -> Array:
    """The state a few seconds later, by Nystroem's method of fourth order."""
    (r, v), gravity = state.reshape(2, 3), earth()._gravity
    first = gravity(r)
    middle = gravity(r + h / 2 * v + h * h / 8 * first)
    last = gravity(r + h * v + h * h / 2 * middle)
    return jnp.concatenate(
        [r + h * v + h * h / 6 * (first + 2 * middle), v + h / 6 * (first + 4 * middle + last)]
    )


class AtTransmission(eqx.Module):
    """Another tracking `model`, for times that tell when the signal was sent: by the station if `two_way`."""

    model: Any
    two_way: bool = eqx.field(static=True, default=True)

    @property
    def periodic(self) -> tuple[int, ...]:
        return getattr(self.model, "periodic", ())

    @standard_promotion
    def __call__(self, state: Array, site: Site) -> Array:
        def received(delay: Array) -> tuple[Array, Site]:
            r, v = site.state.reshape(2, 3)
            delayed = jnp.concatenate([r + delay * v + delay**2 / 2 * _spun(v), v + delay * _spun(v)])
            return _coasted(state, delay), site._replace(
                state=delayed, axes=site.axes + delay * _spun(site.axes)
            )

        legs = 1 + self.two_way
        rough = legs * jnp.linalg.norm(state[:3] - site.state[:3]) / LIGHT
        return self.model(*received(legs * Range(self.two_way, False)(*received(rough))[0] / LIGHT))


class AzEl(eqx.Module):
    """Azimuth, from north through east, and elevation, in radians.

    Args:
        refraction: Whether a standard atmosphere raises the elevation, by Saemundsson's formula for light.
        radio: Whether the waves are radio, which water vapour bends a further 11 to 20%, as in ITU-R P.834.
        aberration: Whether the angles have the diurnal aberration in them.
    """

    refraction: bool = eqx.field(static=True, default=True)
    radio: bool = eqx.field(static=True, default=False)
    aberration: bool = eqx.field(static=True, default=True)
    periodic: ClassVar[tuple[int, ...]] = (0,)

    @standard_promotion
    def __call__(self, state: Array, site: Site) -> Array:
        east, north, up = rotate(
            site.axes, _direction(state, site) + site.state[3:] * (self.aberration / LIGHT)
        )
        azimuth, elevation = _angles(north, east, up)
        if self.refraction:
            degrees = jnp.maximum(jnp.degrees(elevation), -1)
            minutes = 1.02 / jnp.tan(jnp.radians(degrees + 10.3 / (degrees + 5.11))) + 0.00193
            if self.radio:
                minutes *= 1.113 + 0.087 * jnp.exp(-degrees / 3)
            elevation += jnp.radians(minutes / 60) * jnp.exp(-site.height / _SCALE_HEIGHT)
        return jnp.stack([azimuth, elevation])


class RaDec(eqx.Module):
    """Topocentric right ascension and declination in GCRF, in radians.

    With `aberration` they are as measured against a star catalogue, whose stars are displaced by
    the Earth's motion round the Sun while the satellite is not.
    """

    aberration: bool = eqx.field(static=True, default=True)
    periodic: ClassVar[tuple[int, ...]] = (0,)

    @standard_promotion
    def __call__(self, state: Array, site: Site) -> Array:
        direction = _direction(state, site)
        return _angles(*(direction - site.earth_velocity / LIGHT if self.aberration else direction))
