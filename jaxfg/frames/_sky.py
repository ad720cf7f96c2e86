"""Where the Sun and the Moon are, and how the Earth is turned."""

import functools
from typing import NamedTuple

import equinox as eqx
import erfa
import jax
import numpy as np
from jax import Array

from jaxfg.frames._epoch import AHEAD_OF_TAI, Epoch
from jaxfg.frames._iers import DAY
from jaxfg.frames._orientation import orientation_table, to_itrf
from jaxfg.frames._table import Table, julian

AU = erfa.DAU / 1000  # km


class Surroundings(NamedTuple):
    """What the forces need at one time. Positions are geocentric, in km, in GCRF."""

    t: Array
    to_itrf: Array
    sun: Array
    moon: Array


class Sky(eqx.Module):
    """The tables behind `Surroundings`."""

    orientation: Table
    bodies: Table

    def __call__(self, times: Array) -> Surroundings:
        """The surroundings at `(M,)` times that span at most `SPACING`, along a leading axis."""
        turn = jax.vmap(to_itrf)(self.orientation.at(times), times)
        return Surroundings(times, turn, self.bodies.at(times, slice(3)), self.bodies.at(times, slice(3, 6)))


@functools.lru_cache(maxsize=8)
def sky(epoch: Epoch, first: float, last: float) -> Sky:
    """The tables from `first` to `last` seconds after `epoch`."""

    def bodies(times: np.ndarray) -> np.ndarray:
        tt = julian(epoch, times + AHEAD_OF_TAI["TT"])
        return AU * np.hstack([-erfa.epv00(*tt)[0]["p"], erfa.moon98(*tt)["p"]])

    return Sky(orientation_table(epoch, first, last), Table.of(bodies, first, last))


def earth_velocity(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, 3)` km/s, about the solar system's barycentre."""
    return erfa.epv00(*julian(epoch, times + AHEAD_OF_TAI["TT"]))[1]["v"] * (AU / DAY)
