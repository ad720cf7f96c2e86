"""General relativity's correction to the central body's gravity."""

import jax.numpy as jnp
from jax import Array

from jaxfg.forces._force import BuiltIn
from jaxfg.forces._now import Now
from jaxfg.frames import LIGHT


class Relativity(BuiltIn):
    """The Schwarzschild term, as in equation 10.12 of the IERS Conventions (2010)."""

    def __call__(self, now: Now) -> Array:
        r, v = now.state[:3], now.state[3:]
        inverse = jnp.sqrt(1 / jnp.sum(r * r))
        bracket = (4 * now.body.mu * inverse - jnp.sum(v * v)) * r + 4 * jnp.sum(r * v) * v
        return now.body.mu / LIGHT**2 * inverse**3 * bracket

    def _centres(self) -> None:
        return None
