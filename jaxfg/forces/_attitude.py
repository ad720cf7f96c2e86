"""Attitude laws. Each gives the `(3, 3)` matrix whose rows are the body's axes in the inertial frame."""

from collections.abc import Callable

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg.forces._now import Now
from jaxfg.frames import unit


def _axes(z: Array, along_y: Array) -> Array:
    y = unit(along_y)
    return jnp.stack([jnp.cross(y, z), y, z])


def _nadir(now: Now) -> Array:
    """z points to the centre, and x along the track."""
    z = -unit(now.state[:3])
    return _axes(z, jnp.cross(z, now.state[3:]))


def _sun_pointing(now: Now) -> Array:
    """z points to the Sun, and x as near to the frame's north as it can."""
    z = unit(now.sun - now.state[:3])
    return _axes(z, jnp.cross(z, np.array([0, 0, 1], z.dtype)))


def _yaw_steering(now: Now) -> Array:
    """z points to the centre, y is normal to the Sun, and the Sun is on the side of +x, as the IGS has it."""
    z = -unit(now.state[:3])
    return _axes(z, jnp.cross(z, now.sun - now.state[:3]))


LAWS: dict[str, Callable[[Now], Array]] = {"nadir": _nadir, "sun": _sun_pointing, "yaw": _yaw_steering}
