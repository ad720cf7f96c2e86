"""Instants of time."""

import dataclasses
import datetime
import math
import re
from typing import Self, overload

import numpy as np

from jaxfg.frames import _iers
from jaxfg.frames._iers import DAY

SCALES = ("UTC", "TAI", "TT", "GPS", "UT1")
AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "GPS": -19.0}

_MJD_ZERO = datetime.date(1858, 11, 17).toordinal()
_MONTHS = "january february march april may june july august september october november december".split()  # noqa: SIM905
_DATES = (
    r"(?P<year>\d{4})[-/.](?P<month>\d\d?)[-/.](?P<day>\d\d?)",
    r"(?P<year>\d{4})[-/:](?P<ordinal>\d{3})",
    r"(?P<year>\d{4})(?P<month>\d\d)(?P<day>\d\d)",
    r"(?P<year>\d{4})[- ](?P<name>[a-z]{3,9})\.?[- ](?P<day>\d\d?)",
    r"(?P<day>\d\d?)[- ](?P<name>[a-z]{3,9})\.?,?[- ](?P<year>\d{4})",
    r"(?P<name>[a-z]{3,9})\.? (?P<day>\d\d?),? (?P<year>\d{4})",
    r"(?P<day>\d\d?)\.(?P<month>\d\d?)\.(?P<year>\d{4})",
    r"(?P<either>\d\d?)[-/](?P<other>\d\d?)[-/](?P<year>\d{4})",
)
_CLOCK = (
    r"(?:(?:t|:|,? +)(?P<hour>\d\d?):(?P<minute>\d\d)(?::(?P<second>\d\d(?:[.,]\d*)?))? ?(?P<half>[ap]m)?)?"
    r" ?(?P<zone>z|utc|[-+]\d\d:?\d\d)?"
)
_PATTERNS = [re.compile(date + _CLOCK, re.IGNORECASE | re.ASCII) for date in _DATES]


def _checked_scale(scale: str) -> str:
    if not isinstance(scale, str) or scale.upper() not in SCALES:
        raise ValueError(f"The time scale {scale!r} is not supported. Use one of {', '.join(SCALES)}.")
    return scale.upper()


def _utc_day_length(day: int) -> float:
    return DAY + round(_iers.tai_minus_utc(day + 1) - _iers.tai_minus_utc(day, 1.0), 6)


def _ut1_ahead(day: float) -> float:
    _iers.check_covered(np.asarray(day))
    return float(_iers.orientation(np.asarray(day))[2])


def _date(fields: dict[str, str]) -> datetime.date:
    year = int(fields["year"])
    if "ordinal" in fields:
        if not 1 <= int(fields["ordinal"]) <= datetime.date(year, 12, 31).timetuple().tm_yday:
            raise ValueError(f"{year} has no day {fields['ordinal']}")
        return datetime.date(year, 1, 1) + datetime.timedelta(int(fields["ordinal"]) - 1)
    if "either" in fields:
        month, day = sorted((int(fields["either"]), int(fields["other"])))
        if month != day and day <= 12:
            raise ValueError("the day and the month could be either way round, so write YYYY-MM-DD")
        return datetime.date(year, month, day)
    if "name" in fields:
        months = [i for i, name in enumerate(_MONTHS, 1) if name.startswith(fields["name"].lower())]
        if not months:
            raise ValueError(f"{fields['name']!r} is no month")
        return datetime.date(year, months[0], int(fields["day"]))
    return datetime.date(year, int(fields["month"]), int(fields["day"]))


@dataclasses.dataclass(frozen=True, order=True, repr=False)
class Epoch:
    """An instant, kept to 1e-11 s. Make one with `Epoch.parse`.

    `b - a` is the elapsed SI seconds, and `a + seconds` is another instant. An epoch lives on the
    host: JAX code works in seconds from one.
    """

    _day: int  # The modified Julian date in TAI.
    _seconds: float

    @classmethod
    def parse(cls, text: str, scale: str = "UTC") -> Self:
        """Read `2024-02-16T12:00:00.5`, `2024-047T12:00:00Z`, `16 Feb 2024 12:00` and the like.

        `scale` is "UTC", "TAI", "TT", "GPS" or "UT1".
        """
        scale = _checked_scale(scale)
        if not isinstance(text, str):
            raise TypeError(f"Epoch.parse needs text such as '2024-02-16T12:00:00', not {text!r}.")
        tidy = " ".join(text.split())
        match = next(filter(None, (pattern.fullmatch(tidy) for pattern in _PATTERNS)), None)
        try:
            if match is None:
                raise ValueError("write it as YYYY-MM-DDThh:mm:ss or YYYY-DDDThh:mm:ss")
            return cls._from_fields({k: v for k, v in match.groupdict().items() if v}, scale)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{text[:60]!r} is not a valid {scale} date: {error}") from None

    @classmethod
    def _from_fields(cls, fields: dict[str, str], scale: str) -> Self:
        hour, minute = int(fields.get("hour", 0)), int(fields.get("minute", 0))
        second = float(fields.get("second", "0").replace(",", "."))
        if "half" in fields:
            if not 1 <= hour <= 12:
                raise ValueError("with AM or PM the hour runs from 1 to 12")
            hour = hour % 12 + 12 * (fields["half"].lower() == "pm")
        if (hour > 23 and (hour, minute, second) != (24, 0, 0)) or minute > 59:
            raise ValueError("the hour or the minute is out of range")
        zone = fields.get("zone", "").replace(":", "")
        east = int(zone[0] + "1") * (60 * int(zone[1:3]) + int(zone[3:])) if zone[:1] in ("+", "-") else 0
        days, minutes = divmod(60 * hour + minute - east, 1440)
        date = _date(fields) + datetime.timedelta(days)
        leap = (
            _utc_day_length(date.toordinal() - _MJD_ZERO) - DAY if scale == "UTC" and minutes == 1439 else 0
        )
        if second >= 60 + leap:
            raise ValueError("that minute has no leap second")
        return cls._from_calendar(date, 60 * minutes + second, scale)

    @classmethod
    def _from_calendar(cls, date: datetime.date, seconds: float, scale: str) -> Self:
        day = date.toordinal() - _MJD_ZERO
        if scale == "UTC":
            ahead = -_iers.tai_minus_utc(day, seconds / DAY)
        elif scale == "UT1":
            ahead = _ut1_ahead(day + (seconds - _ut1_ahead(day + seconds / DAY)) / DAY)
        else:
            ahead = AHEAD_OF_TAI[scale]
        return cls(day, 0.0) + (seconds - ahead)

    def _calendar(self, scale: str) -> tuple[int, float]:
        """The modified Julian day, and the seconds into it, in `scale`."""
        if scale != "UTC":
            later = self + (
                _ut1_ahead(self._day + self._seconds / DAY) if scale == "UT1" else AHEAD_OF_TAI[scale]
            )
            return later._day, later._seconds
        seconds = self._seconds - _iers.tai_minus_utc(self._day, self._seconds / DAY)
        if seconds >= 0:
            return self._day, seconds
        return self._day - 1, self._seconds + DAY - _iers.tai_minus_utc(self._day - 1, 1.0)

    def isoformat(self, scale: str = "UTC", digits: int = 6) -> str:
        """`YYYY-MM-DDThh:mm:ss.ffffff` in `scale`, with `digits` decimals."""
        scale = _checked_scale(scale)
        day, seconds = self._calendar(scale)
        ticks, per_second = round(seconds * 10**digits), 10**digits
        if ticks >= round((_utc_day_length(day) if scale == "UTC" else DAY) * per_second):
            day, ticks = day + 1, 0
        minutes = min(ticks // (60 * per_second), 1439)
        second, fraction = divmod(ticks - minutes * 60 * per_second, per_second)
        clock = f"{minutes // 60:02}:{minutes % 60:02}:{second:02}" + (
            f".{fraction:0{digits}}" if digits else ""
        )
        return f"{datetime.date.fromordinal(day + _MJD_ZERO)}T{clock}"

    def __repr__(self) -> str:
        scale = "UTC" if self._day > 41317 else "TAI"
        return f"Epoch.parse({self.isoformat(scale)!r}, {scale!r})"

    def __add__(self, seconds: float) -> Self:
        if not math.isfinite(seconds):
            raise ValueError(f"Cannot add {seconds} seconds to an epoch.")
        days, rest = divmod(float(seconds), DAY)
        carry, rest = divmod(self._seconds + rest, DAY)
        return type(self)(self._day + int(days + carry), rest)

    @overload
    def __sub__(self, other: "Epoch") -> float: ...
    @overload
    def __sub__(self, other: float) -> Self: ...
    def __sub__(self, other: "Epoch | float") -> "float | Self":
        if isinstance(other, Epoch):
            return (self._day - other._day) * DAY + (self._seconds - other._seconds)
        return self + -other


def checked_epoch(epoch: object) -> Epoch:
    if not isinstance(epoch, Epoch):
        raise TypeError(f"epoch must be an Epoch, such as jaxfg.Epoch.parse('2024-02-16'), not {epoch!r}.")
    return epoch
