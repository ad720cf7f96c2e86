"""Where the Sun, the Earth and the Moon are, and how the central body is turned."""

import functools

import equinox as eqx
import jax
import numpy as np
from jax import Array

from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks
from jaxfg.frames import _iers
from jaxfg.frames._epoch import Epoch
from jaxfg.frames._moon import check_lunar_orientation, lunar_orientation_table
from jaxfg.frames._orientation import host_rotation, orientation_table, to_itrf
from jaxfg.frames._planets import Source, body_positions
from jaxfg.frames._table import Dated, Table

# km^3/s^2, from JPL's DE430.
SUN_MU = 132712440041.9394
MOON_MU = MOON_CENTRE.mu


class Environment(eqx.Module):
    """What the forces need at one time. Positions are from the `centre`, in km, in ICRF axes.

    Attributes:
        to_fixed: The rotation to the axes that are fixed to the centre: ITRF, or the Moon's principal axes.
        partner: The Moon's position if the centre is the Earth, and else the Earth's.
    """

    t: Array
    to_fixed: Array
    sun: Array
    partner: Array
    centre: Centre = eqx.field(static=True)


def _bodies(
    epoch: Epoch, span: tuple[float, float], ephemeris: Source, centre: Centre = EARTH_CENTRE
) -> Table:
    def rows(times: np.ndarray) -> np.ndarray:
        sun, moon = np.hsplit(body_positions(("Sun", "Moon"), epoch, times, ephemeris), 2)
        return np.hstack([sun, moon] if centre == EARTH_CENTRE else [sun - moon, -moon])

    return Table.of(rows, *span)


class EnvironmentTables(Dated):
    """The tables behind `Environment`."""

    orientation: Table
    bodies: Table
    centre: Centre = eqx.field(static=True)

    def __init__(
        self, epoch: Epoch, span: tuple[float, float], subdaily: bool, ephemeris: Source, centre: Centre
    ) -> None:
        super().__init__(epoch, span)
        self.centre, self.bodies = centre, _bodies(epoch, span, ephemeris, centre)
        if centre == EARTH_CENTRE:
            self.orientation = orientation_table(epoch, *span, subdaily)
        else:
            self.orientation = lunar_orientation_table(epoch, *span)

    def __call__(self, times: Array) -> Environment:
        """The environment at `(M,)` times that span at most `SPACING`, along a leading axis."""
        rows = self.orientation.at(times)
        rotation = jax.vmap(to_itrf)(rows, times) if self.centre == EARTH_CENTRE else rows.reshape(-1, 3, 3)
        sun, partner = self.bodies.at(times, slice(3)), self.bodies.at(times, slice(3, 6))
        return Environment(times, rotation, sun, partner, self.centre)

    def check_times(self, times: np.ndarray) -> None:
        if not checks.is_traced(self.origin):
            check = _iers.check_covered if self.centre == EARTH_CENTRE else check_lunar_orientation
            check(np.asarray(self.origin) + times / _iers.DAY)


@functools.lru_cache(maxsize=8)
def environment_tables(
    epoch: Epoch,
    first: float,
    last: float,
    subdaily: bool = False,
    ephemeris: Source = None,
    centre: Centre = EARTH_CENTRE,
) -> EnvironmentTables:
    """The tables from `first` to `last` seconds after `epoch`."""
    return EnvironmentTables(epoch, (first, last), subdaily, ephemeris, centre)


def sun_and_moon(epoch: Epoch, times: np.ndarray, rotation: np.ndarray | None = None) -> np.ndarray:
    """`(2, T, 3)` km in ITRF, on the host. `rotation` is the `host_rotation` at those times, if it is at hand."""
    span = (times.min(), times.max()) if times.size else (0.0, 0.0)
    inertial = _bodies(epoch, span, None).on_host(times).reshape(-1, 2, 3)
    return np.einsum("tij,tbj->bti", host_rotation(epoch, times) if rotation is None else rotation, inertial)
