"""What one satellite measures of another. Each model maps `(2, 6)` states at the time of reception.

The first satellite receives the signal. It comes from the second, or if `two_way`, from the first by way of the second.
"""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, checks, hints, require
from jaxfg._tracing import Module, standard_promotion
from jaxfg.bodies import MU
from jaxfg.frames import LIGHT


class _Crosslink(Module):
    two_way: bool = eqx.field(static=True)
    mu: Array
    _has_earths_mu: bool = eqx.field(static=True)

    def __init__(self, two_way: bool = False, mu: ArrayLike = MU) -> None:
        self.two_way, self.mu = bool(two_way), checks.scalar("mu", mu, positive=True)
        self._has_earths_mu = hints.known(self.mu) is not None and hints.is_earth(self.mu)

    def _range(self, states: Array, later: Array | float = 0.0) -> Array:
        """That of a signal which is received a short time `later`."""
        if self._has_earths_mu:
            require(EARTH_CENTRE, "A crosslink with the Earth's mu, which is the default,")
        if jnp.shape(states) != (2, 6):
            raise ValueError("A crosslink needs two states. Give its Measurements (M, 2) orbits.")
        accelerations = -self.mu * states[:, :3] / jnp.linalg.norm(states[:, :3], axis=1, keepdims=True) ** 3

        def position(satellite: int, t: Array | float) -> Array:
            return states[satellite, :3] + t * (states[satellite, 3:] + t / 2 * accelerations[satellite])

        def light_time(sender: int, arrival: Array | float) -> Array:
            there, delay = position(1 - sender, arrival), jnp.zeros(())
            for _ in range(3):  # Each iteration gains a factor of v / c.
                delay = jnp.linalg.norm(position(sender, arrival - delay) - there) / LIGHT
            return delay

        back = light_time(1, later)
        return LIGHT * ((back + light_time(0, later - back)) / 2 if self.two_way else back)


class CrosslinkRange(_Crosslink):
    """The distance in km between two satellites, with light time: the signal's path, or half of it if `two_way`.

    During the light time the satellites move under `mu` alone. In low Earth orbit, leaving out J2 costs a two-way
    link of 30,000 km up to 0.2 mm, and its rate 1 mm/s. The first falls as the square of the length, and the second
    as the length.
    """

    @standard_promotion
    def __call__(self, states: Array, context: Any = None) -> Array:
        return self._range(jnp.asarray(states))[None]


class CrosslinkRangeRate(_Crosslink):
    """The rate in km/s at which `CrosslinkRange` grows with the time of reception."""

    @standard_promotion
    def __call__(self, states: Array, context: Any = None) -> Array:
        return jax.jvp(lambda later: self._range(jnp.asarray(states), later), (0.0,), (1.0,))[1][None]
