"""Leap seconds and Earth orientation parameters, from the installed `astropy-iers-data`."""

import bisect
import datetime
import functools
import re
from pathlib import Path

import astropy_iers_data
import dateutil.parser
import erfa
import numpy as np
from scipy.interpolate import CubicSpline

from jaxfg._interface import hints

MJD_ZERO = datetime.date(1858, 11, 17).toordinal()
DAY = 86400.0
FIRST_UTC_DAY = 36934  # 1960-01-01

_TRUSTED_DAYS = 30  # Of the predictions.


@functools.cache
def _leaps() -> tuple[list[float], list[float]]:
    table = np.loadtxt(astropy_iers_data.IERS_LEAP_SECOND_FILE, usecols=(0, 4))
    return table[:, 0].tolist(), table[:, 1].tolist()


def tai_minus_utc(day: int, fraction: float = 0.0) -> float:
    """TAI - UTC in seconds, on a UTC day given as a modified Julian date."""
    days, offsets = _leaps()
    if day >= days[0]:
        return offsets[bisect.bisect_right(days, day) - 1]
    if day < FIRST_UTC_DAY:
        raise ValueError("UTC is not defined before 1960. Use TAI or TT.")
    return float(erfa.dat(*erfa.jd2cal(erfa.DJM0, day)[:3], min(fraction, 1.0)))


def iso_date(day: float) -> str:
    """A modified Julian date as YYYY-MM-DD."""
    return "{}-{:02}-{:02}".format(*erfa.jd2cal(erfa.DJM0, day))


@functools.cache
def _leaps_expire() -> float:
    text = Path(astropy_iers_data.IERS_LEAP_SECOND_FILE).read_text()
    stated = re.search(r"expires on +(\d+ \w+ \d+)", text)
    if stated is None:
        return np.inf
    return dateutil.parser.parse(stated[1]).toordinal() - MJD_ZERO


def check_leaps_known(day: float) -> None:
    """Warn, once, if a leap second that the table does not know could come before this date."""
    if day > _leaps_expire():
        _warn_once(
            f"The table of leap seconds expired on {iso_date(_leaps_expire())}, so a later UTC may be off by "
            "whole seconds. Upgrade astropy-iers-data for a newer table."
        )


@functools.cache
def _rapid_rows() -> list[str]:
    return Path(astropy_iers_data.IERS_A_FILE).read_text().splitlines()


@functools.cache
def _last_measured() -> float:
    return max(float(line[7:15]) for line in _rapid_rows() if line[57:58] == "I")


@functools.cache
def _series() -> CubicSpline:
    """x and y of the pole, UT1 - TAI, dX and dY, in arcseconds and seconds, by TAI date."""
    rows = np.loadtxt(astropy_iers_data.IERS_B_FILE, usecols=range(4, 10)).tolist()
    columns = (7, 15), (18, 27), (37, 46), (58, 68), (97, 106), (116, 125)
    for line in _rapid_rows():
        if line[58:68].strip() and float(line[7:15]) > rows[-1][0]:
            *plain, dx, dy = (float(line[a:b].strip() or 0) for a, b in columns)
            rows.append([*plain, dx / 1000, dy / 1000])
    table = np.array(rows)
    offsets = np.array([tai_minus_utc(int(day)) for day in table[:, 0]])
    table[:, 3] -= offsets
    return CubicSpline(table[:, 0] + offsets / DAY, table[:, 1:])


@functools.cache
def _warn_once(message: str) -> None:
    hints.warn(message)


def check_covered(days: np.ndarray) -> None:
    """Warn, once, if any of these TAI dates is outside the table, or far into its predictions."""
    first, last = _series().x[[0, -1]]
    if np.any((days < first) | (days > last)):
        _warn_once(
            f"The Earth orientation table covers {iso_date(first)} to {iso_date(last)}. Outside it, polar motion "
            "and UT1 - TAI are held at the nearest values, with no new leap seconds: Earth-fixed positions can "
            "be off by hundreds of metres. Upgrade astropy-iers-data for a longer table."
        )
    elif np.any(days > _last_measured() + _TRUSTED_DAYS):
        _warn_once(
            f"The Earth's orientation is measured up to {iso_date(_last_measured())}, and only predicted after "
            "that: Earth-fixed positions can be off by metres after a month, and by tens of metres after a "
            "year. Upgrade astropy-iers-data for a newer table."
        )


def orientation(days: np.ndarray) -> np.ndarray:
    """`(..., 5)` x, y, UT1 - TAI, dX and dY, in radians and seconds, at modified Julian dates in TAI."""
    series = _series()
    return series(np.clip(days, *series.x[[0, -1]])) * [erfa.DAS2R, erfa.DAS2R, 1, erfa.DAS2R, erfa.DAS2R]
