"""The rotations between frames: IAU 2006/2000A, with the IERS's daily corrections."""

import erfa
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._backend import cos_sin
from jaxfg.frames import _iers
from jaxfg.frames._epoch import AHEAD_OF_TAI, Epoch
from jaxfg.frames._table import SPACING, Table, checked_span, julian, thinned
from jaxfg.frames._waves import summed

FRAMES = ("GCRF", "EME2000", "TEME", "ITRF", "MOON_ICRF", "MOON_PA", "MOON_ME")
SPIN = 2 * np.pi * 1.00273781191135448 / _iers.DAY  # rad/s, the rate of the Earth rotation angle.
# WGS 84
EQUATORIAL_RADIUS = 6378.137
FLATTENING = 1 / 298.257223563

_NUTATION_DAYS = 1.5  # Between the points of a long table, which then has the pole within 10 microarcseconds.

BIAS = erfa.bp06(erfa.DJ00, 0.0)[0]  # From GCRF to EME2000.


def checked_frame(frame: object) -> str:
    if not isinstance(frame, str) or frame.upper() not in FRAMES:
        raise ValueError(f"The frame {frame!r} is not supported. Use one of {', '.join(FRAMES)}.")
    return frame.upper()


def _days(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    return epoch._day + julian(epoch, times)[1]


def check_orientation(epoch: Epoch, times: np.ndarray) -> None:
    """Warn if the Earth's orientation is not known well at these seconds from `epoch`."""
    _iers.check_covered(_days(epoch, times))


def pole(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(2, T)`: x and y of the pole, in radians."""
    return _iers.orientation(_days(epoch, times)).T[:2]


def mean_pole(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(2, T)`: the secular pole of the IERS Conventions, as updated in 2018, in radians."""
    years = (_days(epoch, times) - erfa.DJM00) / erfa.DJY
    return np.array([55.0 + 1.677 * years, 320.5 + 3.460 * years]) * erfa.DMAS2R


def orientation_table(epoch: Epoch, first: float, last: float, subdaily: bool = False) -> Table:
    """Rows of: precession and nutation (9), polar motion (9), the rotation angle less `SPIN` times
    the time, and the angle from the celestial intermediate origin to TEME's equinox."""

    def rows(times: np.ndarray) -> np.ndarray:
        parameters = _iers.orientation(_days(epoch, times))
        if subdaily:
            parameters[:, :3] += summed("orientation", epoch, times).real
        xp, yp, ut1_ahead, dx, dy = parameters.T
        tt, ut1 = julian(epoch, times + AHEAD_OF_TAI["TT"]), julian(epoch, times + ut1_ahead)
        x, y, s = thinned(lambda dates: np.column_stack(erfa.xys06a(*dates)), tt, _NUTATION_DAYS).T
        celestial, polar = erfa.c2ixys(x + dx, y + dy, s), erfa.pom00(xp, yp, erfa.sp00(*tt))
        angle = erfa.era00(*julian(epoch, np.zeros(()))) + SPIN * ut1_ahead
        equinox = erfa.anpm(erfa.era00(*ut1) - erfa.gmst82(*ut1))
        return np.column_stack([celestial.reshape(-1, 9), polar.reshape(-1, 9), angle, equinox])

    return Table.of(rows, first, last, SPACING / 4 if subdaily else SPACING)


def host_rotation(epoch: Epoch, times: np.ndarray, frame: str = "ITRF", subdaily: bool = False) -> np.ndarray:
    """`(T, 3, 3)` matrices from GCRF to ITRF or TEME, with nothing to compile."""
    span = checked_span((times.min(), times.max()) if times.size else 0.0)
    rows = orientation_table(epoch, *span, subdaily).on_host(times)
    celestial, polar = rows[:, :9].reshape(-1, 3, 3), rows[:, 9:18].reshape(-1, 3, 3)
    if frame == "TEME":
        return erfa.rz(rows[:, 19], celestial)
    check_orientation(epoch, times)
    return polar @ erfa.rz(rows[:, 18] + SPIN * times, celestial)


def to_teme(frame: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, 3, 3)` matrices from any frame to TEME, with nothing to compile."""
    if frame == "TEME":
        return np.broadcast_to(np.eye(3), (len(times), 3, 3))
    from_gcrf = host_rotation(epoch, times) if frame == "ITRF" else BIAS if frame == "EME2000" else np.eye(3)
    return host_rotation(epoch, times, "TEME") @ from_gcrf.mT


def true_or_mean_of_date(frame: str, epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """`(T, 3, 3)` matrices from GCRF to "TOD" or "MOD", the true or the mean equator and equinox of date."""
    tt = julian(epoch, times + AHEAD_OF_TAI["TT"])
    return erfa.pnm06a(*tt) if frame == "TOD" else erfa.pmat06(*tt)


def rotate(matrix: Array, vector: Array) -> Array:
    """`matrix @ vector`, written so that XLA fuses it instead of calling a library."""
    return jnp.sum(matrix * vector[..., None, :], axis=-1)


def _rotated(angle: Array, matrix: Array) -> Array:
    c, s = cos_sin(angle)
    return jnp.stack([c * matrix[0] + s * matrix[1], c * matrix[1] - s * matrix[0], matrix[2]])


def from_gcrf(frame: str, table: Table, t: Array) -> Array:
    """The matrix that takes a GCRF vector to `frame` at one time."""
    if frame in ("GCRF", "EME2000"):
        return jnp.asarray(np.eye(3) if frame == "GCRF" else BIAS, t.dtype)
    row = table(t)
    return _rotated(row[19], row[:9].reshape(3, 3)) if frame == "TEME" else to_itrf(row, t)


def to_itrf(row: Array, t: Array) -> Array:
    """The matrix from GCRF to ITRF, given the row of an `orientation_table` at time `t`."""
    celestial, polar = row[:9].reshape(3, 3), row[9:18].reshape(3, 3)
    return rotate(_rotated(row[18] + SPIN * t, celestial).T, polar)


def geodetic_height(position: Array) -> Array:
    """The height in km above WGS 84 of `(..., 3)` ITRF positions, within a metre, smooth at the poles."""
    r = jnp.linalg.norm(position, axis=-1)
    s2, f = (position[..., 2] / r) ** 2, FLATTENING
    return r - EQUATORIAL_RADIUS * (1 - f * s2 - f * f * s2 * (1 - s2) * (2 * EQUATORIAL_RADIUS / r - 0.5))
