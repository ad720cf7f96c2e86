"""Latitude, longitude and height on WGS 84."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, checks, hints, require
from jaxfg._runtime import working_dtype
from jaxfg._tracing import standard_promotion
from jaxfg.frames._orientation import EQUATORIAL_RADIUS, FLATTENING

_ECCENTRICITY2 = FLATTENING * (2 - FLATTENING)
_POLAR_RADIUS = EQUATORIAL_RADIUS * (1 - FLATTENING)
_CORE = 200.0  # km. Near the centre, several normals of the ellipsoid pass through each point.


@standard_promotion
def to_geodetic(positions: ArrayLike) -> Array:
    """`(..., 3)` latitude and east longitude in radians, and height in km, of `(..., 3)` ITRF positions in km.

    Longitudes run from -pi to pi, and are zero on the axis. Within 200 km of the centre all three are NaN.
    """
    require(EARTH_CENTRE, "to_geodetic")
    return _to_geodetic(jnp.asarray(checks.vectors("positions", positions, 3), working_dtype()))


@jax.jit
def _to_geodetic(positions: Array) -> Array:
    x, y, z = jnp.moveaxis(positions, -1, 0)
    on_axis = (x == 0) & (y == 0)
    x_off_axis = jnp.where(on_axis, 1, x)
    distance = jnp.where(on_axis, x, jnp.hypot(x_off_axis, y))
    across, up = distance * (1 - _ECCENTRICITY2), z  # The direction of the normal.
    for _ in range(4):  # Bowring's iteration. Each turn doubles the digits.
        cosine, sine = jnp.stack([across, up * (1 - FLATTENING)]) / jnp.hypot(across, up * (1 - FLATTENING))
        across = distance - _ECCENTRICITY2 * EQUATORIAL_RADIUS * cosine**3
        up = z + _ECCENTRICITY2 / (1 - _ECCENTRICITY2) * _POLAR_RADIUS * sine**3
    cosine, sine = jnp.stack([across, up]) / jnp.hypot(across, up)
    height = distance * cosine + z * sine - EQUATORIAL_RADIUS * jnp.sqrt(1 - _ECCENTRICITY2 * sine**2)
    coordinates = jnp.stack([jnp.arctan2(up, across), jnp.arctan2(y, x_off_axis), height], axis=-1)
    return jnp.where((distance**2 + z**2 >= _CORE**2)[..., None], coordinates, jnp.nan)


@standard_promotion
def from_geodetic(coordinates: ArrayLike) -> Array:
    """`(..., 3)` ITRF positions in km, from `(..., 3)` latitudes and longitudes in radians, and heights in km."""
    coordinates = checks.vectors("coordinates", coordinates, 3)
    if (known := hints.known(coordinates)) is not None:
        hints.check_angle("The latitude", known[..., 0], np.pi / 2)
        hints.check_angle("The longitude", known[..., 1], 2 * np.pi)
    return _from_geodetic(jnp.asarray(coordinates, working_dtype()))


@jax.jit
def _from_geodetic(coordinates: Array) -> Array:
    return position_and_axes(coordinates, jnp)[0]


def position_and_axes(coordinates: Any, xp: Any = np) -> tuple[Any, Any]:
    """The ITRF position `(..., 3)`, and east, north and up as the rows of `(..., 3, 3)`, in NumPy or JAX."""
    latitude, longitude, height = xp.moveaxis(xp.asarray(coordinates, float), -1, 0)
    sin_lat, cos_lat, sin_lon, cos_lon = (
        xp.sin(latitude),
        xp.cos(latitude),
        xp.sin(longitude),
        xp.cos(longitude),
    )
    east = xp.stack([-sin_lon, cos_lon, 0 * cos_lon], axis=-1)
    up = xp.stack([cos_lat * cos_lon, cos_lat * sin_lon, sin_lat], axis=-1)
    normal = EQUATORIAL_RADIUS / xp.sqrt(1 - _ECCENTRICITY2 * sin_lat**2)
    lengths = xp.stack([normal + height, normal + height, normal * (1 - _ECCENTRICITY2) + height], axis=-1)
    return lengths * up, xp.stack([east, xp.cross(up, east), up], axis=-2)
