"""Stations on the turning Earth."""

import dataclasses
import math
from typing import NamedTuple

import erfa
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg.frames import EQUATORIAL_RADIUS, FLATTENING, Epoch, earth_velocity, transform


class Site(NamedTuple):
    """A station at `M` times, in GCRF: the context of a tracking measurement.

    Attributes:
        state: `(M, 6)` km and km/s.
        axes: `(M, 3, 3)`, with east, north and up as rows.
        earth_velocity: `(M, 3)` km/s about the solar system's barycentre.
        height: `(M,)` km.
    """

    state: Array
    axes: Array
    earth_velocity: Array
    height: Array


@dataclasses.dataclass(frozen=True)
class Station:
    """Geodetic latitude and east longitude in radians, and height in km, on WGS 84."""

    latitude: float
    longitude: float
    height: float = 0.0

    def __post_init__(self) -> None:
        if not (abs(self.latitude) <= math.pi / 2 and abs(self.longitude) <= 2 * math.pi):
            raise ValueError(
                f"A station's angles are in radians, and ({self.latitude}, {self.longitude}) is out of range."
            )
        if not -1 < self.height < 50:
            raise ValueError(f"A station's height is in km, and {self.height} is not near the ground.")

    def at(self, epoch: Epoch, times: ArrayLike) -> Site:
        """The station at `(M,)` seconds from `epoch`. This runs on the host, so call it outside `jit`."""
        if _checks.is_traced(times):
            raise TypeError("Station.at works on the host. Call it outside jit, and pass the Site in.")
        t = np.atleast_1d(np.asarray(_checks.numbers_of("times", times)))
        lat, lon = self.latitude, self.longitude
        east, up = [-np.sin(lon), np.cos(lon), 0], erfa.s2c(lon, lat)
        place = erfa.gd2gce(EQUATORIAL_RADIUS, FLATTENING, lon, lat, self.height)
        fixed = np.pad([place, east, np.cross(up, east), up], ((0, 0), (0, 3)))
        moving = np.asarray(transform(np.repeat(fixed[:, None], len(t), axis=1), epoch, t, "ITRF", "GCRF"))
        axes = moving[1:, :, :3].swapaxes(0, 1)
        return Site(moving[0], axes, earth_velocity(epoch, t), np.full(len(t), float(self.height)))  # type: ignore[arg-type]
