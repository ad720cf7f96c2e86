"""The Moon's orientation: Cassini's laws, and the physical librations as waves that were fitted to JPL's DE421."""

import functools
from importlib import resources

import erfa
import numpy as np
from scipy.spatial.transform import Rotation

from jaxfg._interface import hints
from jaxfg.frames._epoch import AHEAD_OF_TAI, Epoch
from jaxfg.frames._table import JulianDate, Table, julian

FITTED_YEARS = 1960, 2051
_TILT = np.radians(1.5427)  # Of the Moon's equator to the ecliptic.
# From the principal axes to the mean-Earth axes of DE421 (Williams, Boggs and Folkner, 2008).
TO_MEAN_EARTH = erfa.rx(
    -0.30 * erfa.DAS2R, erfa.ry(-78.56 * erfa.DAS2R, erfa.rz(-67.92 * erfa.DAS2R, np.eye(3)))
)


def centuries(tt: JulianDate) -> np.ndarray:
    return (tt[0] - erfa.DJ00 + tt[1]) / erfa.DJC


def by_cassini(tt: JulianDate) -> np.ndarray:
    """`(T, 3, 3)` matrices from ICRF to the axes of a Moon with no physical libration."""
    at_node = erfa.rz(erfa.faom03(centuries(tt)), erfa.ecm06(*tt))
    return erfa.rz(erfa.faf03(centuries(tt)) + np.pi, erfa.rx(-_TILT, at_node))


def libration_terms(frequencies: np.ndarray, times: np.ndarray) -> np.ndarray:
    """`(T, 2 + 2 F)`: a constant, a trend, and the cosines and the sines. All is in centuries and radians."""
    angles = times[:, None] * frequencies
    return np.column_stack([np.ones_like(times), times, np.cos(angles), np.sin(angles)])


@functools.cache
def _librations() -> tuple[np.ndarray, np.ndarray]:
    with resources.files(__package__).joinpath("librations.npz").open("rb") as file:
        table = np.load(file)
        return table["frequencies"], table["amplitudes"]


def to_principal_axes(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, 3, 3)` matrices from ICRF."""
    tt, (frequencies, amplitudes) = julian(epoch, times + AHEAD_OF_TAI["TT"]), _librations()
    return Rotation.from_rotvec(
        libration_terms(frequencies, centuries(tt)) @ amplitudes
    ).as_matrix() @ by_cassini(tt)


def lunar_orientation_table(epoch: Epoch, first: float, last: float) -> Table:
    return Table.of(lambda times: to_principal_axes(epoch, times).reshape(-1, 9), first, last)


def check_lunar_orientation(days: np.ndarray) -> None:
    """Warn if any of these modified Julian dates is outside the years that were fitted."""
    years = 2000 + (np.asarray(days) - erfa.DJM00) / erfa.DJY
    if np.any((years < FITTED_YEARS[0]) | (years > FITTED_YEARS[1])):
        hints.warn(
            f"The Moon's orientation is within 1 arcsecond only from {FITTED_YEARS[0]} to {FITTED_YEARS[1] - 1}. "
            "Each further arcsecond moves a low orbit by about a metre in a day."
        )
