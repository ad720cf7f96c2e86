"""Ready-made functions for `Trajectory.events`."""

from collections.abc import Callable

import jax.numpy as jnp
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxfg import _checks

__all__ = ["apsides", "nodes", "radius"]


def apsides(t: Array, state: Array) -> Array:
    """Rises through zero at periapsis, and falls at apoapsis."""
    return jnp.sum(state[:3] * state[3:])


def nodes(t: Array, state: Array) -> Array:
    """Rises through zero at the ascending node, and falls at the descending one."""
    return state[2]


def radius(km: ArrayLike) -> Callable[[Array, Array], Array]:
    """A function that rises through zero where the orbit climbs through this radius."""
    return Partial(_above, _checks.scalar("The radius", km, positive=True))


def _above(km: Array, t: Array, state: Array) -> Array:
    return jnp.linalg.norm(state[:3]) - km
