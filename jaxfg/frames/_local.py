"""Axes that move with an orbit."""

import jax
import jax.numpy as jnp
from jax import Array


def unit(vector: Array) -> Array:
    """`vector` over its length, and zero for a zero vector."""
    square = jnp.sum(vector * vector, axis=-1, keepdims=True)
    return vector / jnp.sqrt(jnp.where(square > 0, square, 1))


@jax.jit
def orbit_axes(state: Array) -> Array:
    """`(..., 3, 3)` with the radial, along-track and cross-track unit vectors as rows."""
    radial, normal = unit(state[..., :3]), unit(jnp.cross(state[..., :3], state[..., 3:]))
    return jnp.stack([radial, jnp.cross(normal, radial), normal], axis=-2)
