"""Stations on the turning Earth."""

import dataclasses
import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks, plain
from jaxfg._tracing import standard_promotion
from jaxfg.frames._environment import sun_and_moon
from jaxfg.frames._epoch import Epoch, checked_epoch
from jaxfg.frames._geodetic import position_and_axes
from jaxfg.frames._ground_tides import displacement
from jaxfg.frames._orientation import host_rotation
from jaxfg.frames._planets import earth_velocity
from jaxfg.frames._waves import summed

# A station's velocity is a central difference of fourth order, over these seconds.
_OFFSETS, _WEIGHTS = 16 * np.array([0.0, -2, -1, 1, 2]), np.array([0, 1, -8, 8, -1]) / (12 * 16)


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


@jax.tree_util.register_pytree_node_class
@dataclasses.dataclass(frozen=True)
class Station:
    """Geodetic latitude and east longitude in radians, and height in km, on WGS 84. It is a pytree."""

    latitude: Any
    longitude: Any
    height: Any = 0.0

    def __post_init__(self) -> None:
        for name, value in list(vars(self).items()):
            object.__setattr__(self, name, plain(value))
        if checks.is_traced(self):
            return
        if not (abs(self.latitude) <= math.pi / 2 and abs(self.longitude) <= 2 * math.pi):
            raise ValueError(
                f"A station's angles are in radians, and ({self.latitude}, {self.longitude}) is out of range."
            )
        if not -1 < self.height < 50:
            raise ValueError(f"A station's height is in km, and {self.height} is not near the ground.")

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return (self.latitude, self.longitude, self.height), None

    @classmethod
    def tree_unflatten(cls, _: None, values: Any) -> "Station":
        station = object.__new__(cls)
        vars(station).update(zip(("latitude", "longitude", "height"), values, strict=True))
        return station

    @standard_promotion
    def at(self, epoch: Epoch, times: ArrayLike, *, tides: bool = True, subdaily: bool = False) -> Site:
        """The station at `(M,)` seconds from `epoch`. Its coordinates may be traced, but not the times.

        Args:
            tides: Whether it moves with the solid tides, by up to 40 cm, from its tide-free coordinates.
            subdaily: As in `transform`.
        """
        if checks.is_traced(times):
            raise TypeError(
                "Station.at needs times that are known on the host. Call it outside jit, and pass the Site in."
            )
        epoch, t = checked_epoch(epoch), np.atleast_1d(np.asarray(checks.numbers_of("times", times), float))
        xp: Any = jnp if checks.is_traced(self) else np
        position, axes = position_and_axes(self.tree_flatten()[0], xp)
        stencil = np.ravel(np.where(np.isfinite(t), t, 0) + _OFFSETS[:, None])
        rotations = host_rotation(epoch, stencil, subdaily=subdaily)
        if tides:
            position = position + displacement(
                position, sun_and_moon(epoch, stencil, rotations), summed("station", epoch, stencil), xp
            )
        path = xp.sum(rotations * position[..., None], axis=-2).reshape(len(_OFFSETS), -1, 3)
        state = xp.hstack([path[0], xp.tensordot(_WEIGHTS, path, 1)]) + 0 * t[:, None]
        fields: Any = (
            state,
            axes @ rotations[: len(t)],
            earth_velocity(epoch, stencil[: len(t)]),
            xp.full(len(t), 1.0 * self.height),
        )
        return Site(*fields)
