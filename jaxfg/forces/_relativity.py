"""General relativity's correction to the central body's gravity."""

import jax.numpy as jnp
from jax import Array

from jaxfg.bodies import Body
from jaxfg.forces._force import Force
from jaxfg.frames import LIGHT, Environment


class Relativity(Force):
    """The Schwarzschild term, as in equation 10.12 of the IERS Conventions (2010)."""

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        r, v = state[:3], state[3:]
        inverse = jnp.sqrt(1 / jnp.sum(r * r))
        bracket = (4 * body.mu * inverse - jnp.sum(v * v)) * r + 4 * jnp.sum(r * v) * v
        return body.mu / LIGHT**2 * inverse**3 * bracket

    def _centres(self) -> None:
        return None
