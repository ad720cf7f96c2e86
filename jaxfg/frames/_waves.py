"""Sums of tidal waves, from the tables of the IERS Conventions (2010). All of this runs on the host."""

import functools
from importlib import resources

import erfa
import numpy as np

from jaxfg.frames import _iers
from jaxfg.frames._epoch import AHEAD_OF_TAI, Epoch
from jaxfg.frames._table import julian


@functools.cache
def wave_tables() -> dict[str, np.ndarray]:
    """For each `name`: the waves' complex amplitudes, and as `name_waves` the multiples that make their angles."""
    with resources.files(__package__).joinpath("waves.npz").open("rb") as file:
        return dict(np.load(file))


def phases(name: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, waves)`: exp(i angle) for each wave of a table, at seconds from `epoch`."""
    tt = julian(epoch, times + AHEAD_OF_TAI["TT"])
    ut1_ahead = _iers.orientation(epoch._day + tt[1])[:, 2]
    sidereal = erfa.gmst06(*julian(epoch, times + ut1_ahead), *tt)
    centuries = (tt[0] - erfa.DJ00 + tt[1]) / erfa.DJC
    delaunay = [angle(centuries) for angle in (erfa.fal03, erfa.falp03, erfa.faf03, erfa.fad03, erfa.faom03)]
    return np.exp(1j * np.column_stack([sidereal + np.pi, *delaunay]) @ wave_tables()[f"{name}_waves"].T)


def summed(name: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, ...)`: the complex sum of a table's waves."""
    return np.tensordot(phases(name, epoch, times), wave_tables()[name], 1)
