"""Where the Sun and the Moon are, and how the Earth is turned."""

import functools
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfg import _checks
from jaxfg.frames import _iers
from jaxfg.frames._epoch import Epoch
from jaxfg.frames._orientation import host_rotation, orientation_table, to_itrf
from jaxfg.frames._planets import Source, body_positions
from jaxfg.frames._table import Dated, Table

# km^3/s^2, from JPL's DE430.
SUN_MU = 132712440041.9394
MOON_MU = 4902.800066


class Environment(NamedTuple):
    """What the forces need at one time. Positions are geocentric, in km, in GCRF."""

    t: Array
    to_itrf: Array
    sun: Array
    moon: Array


def _bodies(epoch: Epoch, span: tuple[float, float], ephemeris: Source) -> Table:
    return Table.of(lambda times: body_positions(("Sun", "Moon"), epoch, times, ephemeris), *span)


class EnvironmentTables(Dated):
    """The tables behind `Environment`."""

    orientation: Table
    bodies: Table

    def __init__(self, epoch: Epoch, span: tuple[float, float], subdaily: bool, ephemeris: Source) -> None:
        super().__init__(epoch, span)
        self.orientation, self.bodies = (
            orientation_table(epoch, *span, subdaily),
            _bodies(epoch, span, ephemeris),
        )

    def __call__(self, times: Array) -> Environment:
        """The surroundings at `(M,)` times that span at most `SPACING`, along a leading axis."""
        rotation = jax.vmap(to_itrf)(self.orientation.at(times), times)
        return Environment(
            times, rotation, self.bodies.at(times, slice(3)), self.bodies.at(times, slice(3, 6))
        )

    def check_times(self, times: np.ndarray) -> None:
        if not _checks.is_traced(self.origin):
            _iers.check_covered(np.asarray(self.origin) + times / _iers.DAY)


@functools.lru_cache(maxsize=8)
def environment_tables(
    epoch: Epoch, first: float, last: float, subdaily: bool = False, ephemeris: Source = None
) -> EnvironmentTables:
    """The tables from `first` to `last` seconds after `epoch`."""
    return EnvironmentTables(epoch, (first, last), subdaily, ephemeris)


def sun_and_moon(epoch: Epoch, times: np.ndarray, rotation: np.ndarray | None = None) -> np.ndarray:
    """`(2, T, 3)` km in ITRF, on the host. `rotation` is the `host_rotation` at those times, if it is at hand."""
    span = (times.min(), times.max()) if times.size else (0.0, 0.0)
    inertial = _bodies(epoch, span, None).on_host(times).reshape(-1, 2, 3)
    return np.einsum("tij,tbj->bti", host_rotation(epoch, times) if rotation is None else rotation, inertial)
