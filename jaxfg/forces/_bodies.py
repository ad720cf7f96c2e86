"""The Sun's and the Moon's gravity, directly and through the tides that they raise."""

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg.bodies import Body
from jaxfg.forces._force import Force
from jaxfg.frames import Surroundings

# km^3/s^2, from JPL's DE430.
_SUN_MU = 132712440041.9394
_MOON_MU = 4902.800066
MOON_RADIUS = 1737.4  # km
MOON_DISTANCES = 354000.0, 409000.0  # km. No point of the Moon is ever nearer or farther.


def _tidal(mu: Array, source: Array, r: Array) -> Array:
    """The pull on the satellite less that on the Earth, in Battin's form, which does not cancel."""
    q = jnp.sum(r * (r - 2 * source)) / jnp.sum(source**2)
    growth = q * (3 + 3 * q + q * q) / (1 + (1 + q) * jnp.sqrt(1 + q))
    return -mu / jnp.linalg.norm(r - source) ** 3 * (r + growth * source)


class Sun(Force):
    """The Sun as a point mass, with `mu` in km^3/s^2."""

    mu: Array

    def __init__(self, mu: ArrayLike = _SUN_MU) -> None:
        self.mu = _checks.scalar("mu", mu)

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        return _tidal(self.mu, around.sun, state[:3])


class Moon(Force):
    """The Moon as a point mass, with `mu` in km^3/s^2. Its position is good to about 10 km."""

    mu: Array

    def __init__(self, mu: ArrayLike = _MOON_MU) -> None:
        self.mu = _checks.scalar("mu", mu)

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        return _tidal(self.mu, around.moon, state[:3])


class SolidTides(Force):
    """The degree-2 tides of an elastic Earth with Love number `k2`. Use it with a tide-free field."""

    k2: Array

    def __init__(self, k2: ArrayLike = 0.3) -> None:
        self.k2 = _checks.scalar("k2", k2)

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        r = jnp.linalg.norm(state[:3])
        up, total = state[:3] / r, jnp.zeros(3, state.dtype)
        for mu, source in ((_SUN_MU, around.sun), (_MOON_MU, around.moon)):
            distance = jnp.linalg.norm(source)
            cosine = jnp.sum(up * source) / distance
            total += mu / distance**3 * ((3 - 15 * cosine**2) * up + 6 * cosine * source / distance)
        return self.k2 / 2 * body.radius * (body.radius / r) ** 4 * total
