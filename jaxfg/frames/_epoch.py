"""Instants of time."""

import dataclasses
import datetime
import math
import re
from typing import Any, Self, overload

import dateutil.parser
import erfa
import numpy as np

from jaxfg._interface import plain
from jaxfg.frames import _iers
from jaxfg.frames._iers import DAY, MJD_ZERO

SCALES = ("UTC", "TAI", "TT", "GPS", "UT1", "TDB", "TCG", "TCB")
AHEAD_OF_TAI = {"TAI": 0.0, "TT": 32.184, "GPS": -19.0}

_DATE = r"(?P<year>\d{4})(?:[-/.]?(?P<month>\d\d)[-/.]?(?P<day>\d\d)|[-/:]?(?P<ordinal>\d{3}))"
_SECOND = r"(?P<second>\d\d(?:[.,]\d*)?)"
_ZONE = rf" ?(?:z|(?P<scale>{'|'.join(SCALES)}|gpst|gmt)?(?P<zone>[-+]\d\d(?::?\d\d)?)?)"
# The seconds and the time scale are read here in any layout, since dateutil knows no leap second and no nanosecond.
_FORMS = (
    rf"{_DATE}(?:(?:t|:|,? )(?P<hour>\d\d):?(?:(?P<minute>\d\d)(?::?{_SECOND})?)?)?{_ZONE}",
    rf"(?P<layout>[^:]+:\d\d)(?::{_SECOND})?(?P<half> ?[ap]m)?{_ZONE}",
    rf"(?P<layout>[^:]+?)(?: (?P<scale>{'|'.join(SCALES)}))?",
)
_PATTERNS = [re.compile(form, re.IGNORECASE | re.ASCII) for form in _FORMS]
_FILLERS = datetime.datetime(2000, 1, 1), datetime.datetime(2004, 3, 3)
_OTHER_NAMES = {"GPST": "GPS", "GMT": "UTC"}


class _Presumed(str):
    """A time scale that holds unless the text names another."""


PRESUMED_UTC = _Presumed("UTC")


def _minutes_east(fields: dict[str, str]) -> int:
    zone = fields.get("zone", "+0000").replace(":", "")
    if len(zone) == 3 and not fields.keys() & {"hour", "layout"}:
        raise ValueError("a zone in whole hours needs a time of day before it")
    hours, minutes = int(zone[1:3]), int(zone[3:] or 0)
    if hours > 23 or minutes > 59:
        raise ValueError(f"there is no time zone {fields['zone']}")
    return int(zone[0] + "1") * (60 * hours + minutes)


def _checked_scale(scale: str) -> str:
    if not isinstance(scale, str) or scale.upper() not in SCALES:
        raise ValueError(f"The time scale {scale!r} is not supported. Use one of {', '.join(SCALES)}.")
    return scale.upper()


def _utc_day_length(day: int) -> float:
    return DAY + round(_iers.tai_minus_utc(day + 1) - _iers.tai_minus_utc(day, 1.0), 6)


def _ahead_of_tai(scale: str, day: float) -> float:
    """The seconds by which a scale other than UTC is ahead, at a modified Julian date in TAI."""
    if scale in AHEAD_OF_TAI:
        return AHEAD_OF_TAI[scale]
    if scale == "UT1":
        _iers.check_covered(np.asarray(day))
        return float(_iers.orientation(np.asarray(day))[2])
    date = erfa.DJM0 + day, AHEAD_OF_TAI["TT"] / DAY
    if scale != "TCG":
        date = erfa.tttdb(*date, erfa.dtdb(*date, 0.0, 0.0, 0.0, 0.0))
    if scale != "TDB":
        date = erfa.tttcg(*date) if scale == "TCG" else erfa.tdbtcb(*date)
    return float(date[1] * DAY)


def _as_text(moment: Any) -> Any:
    """Another library's instant in ISO form. No library of times is imported."""
    if isinstance(moment, datetime.date):
        return moment.isoformat()
    if isinstance(moment, np.datetime64):
        return np.datetime_as_string(moment.astype(np.promote_types(moment.dtype, "M8[s]")))
    if hasattr(moment, "jd2") and not moment.shape:  # Astropy.
        exact = moment.replicate("isot")
        exact.precision, exact.out_subfmt = 9, "*"
        return f"{exact.value} {moment.scale}"
    return moment


def _in_any_layout(text: str) -> datetime.datetime:
    """It is read twice, with other guesses for all that it may leave open."""
    is_year_first, is_dotted = text[:4].isdigit(), bool(re.match(r"\d\d?\.\d\d?\.", text))
    orders = {"dayfirst": is_dotted}, {"dayfirst": not is_year_first, "yearfirst": True}
    one, other = (
        dateutil.parser.parse(text, default=filler, tzinfos=_no_zone, **order)
        for filler, order in zip(_FILLERS, orders, strict=True)
    )
    if one != other or f"{one.year:04}" not in text:
        raise ValueError(
            "a part is missing, or the day and the month could be either way round. Write YYYY-MM-DD"
        )
    return one


def _no_zone(name: str | None, offset: int | None) -> None:
    if offset or name not in (None, "UTC"):
        raise ValueError("give a time zone as +hh:mm, after the time of day")


def _date_and_clock(fields: dict[str, str]) -> tuple[datetime.date, int, int]:
    """The day, the hour and the minute."""
    if "layout" in fields:
        moment = _in_any_layout(fields["layout"] + fields.get("half", ""))
        return moment.date(), moment.hour, moment.minute
    year, clock = int(fields["year"]), (int(fields.get("hour", 0)), int(fields.get("minute", 0)))
    if "ordinal" not in fields:
        return datetime.date(year, int(fields["month"]), int(fields["day"])), *clock
    date = datetime.date(year, 1, 1) + datetime.timedelta(int(fields["ordinal"]) - 1)
    if date.year != year:
        raise ValueError(f"{year} has no day {fields['ordinal']}")
    return date, *clock


@dataclasses.dataclass(frozen=True, order=True, repr=False)
class Epoch:
    """An instant, kept to 1e-11 s. Make one with `Epoch.parse`.

    `b - a` is the elapsed SI seconds, and `a + seconds` is another instant. An epoch lives on the
    host: JAX code works in seconds from one.
    """

    _day: int  # The modified Julian date in TAI.
    _seconds: float
    __array_ufunc__ = None  # So that NumPy leaves `timedelta64 + epoch` to `__radd__`.

    @classmethod
    def parse(cls, text: Any, scale: str = PRESUMED_UTC) -> Self:
        """Read `2024-02-16T12:00:00.5`, `2024-047T12:00:00Z`, `16 Feb 2024 12:00` and the like.

        `scale` is "UTC", "TAI", "TT", "GPS", "UT1", "TDB", "TCG" or "TCB". The text may name it instead, as
        in `2024-02-16T12:00:00 TAI`. If both do, they must agree.

        It also takes a `datetime` or a `date`, NumPy's `datetime64`, and Astropy's `Time` with its own scale.
        """
        text = _as_text(text)
        is_given, scale = not isinstance(scale, _Presumed), _checked_scale(scale)
        if not isinstance(text, str):
            raise TypeError(
                f"Epoch.parse needs text such as '2024-02-16T12:00:00', or one date, not {text!r}."
            )
        tidy = " ".join(text.split())
        match = next(filter(None, (pattern.fullmatch(tidy) for pattern in _PATTERNS)), None)
        try:
            if match is None:
                raise ValueError("write it as YYYY-MM-DDThh:mm:ss or YYYY-DDDThh:mm:ss")
            fields = {name: value for name, value in match.groupdict().items() if value}
            named = fields.get("scale", scale).upper()
            named = _OTHER_NAMES.get(named, named)
            if is_given and named != scale:
                raise ValueError(f"it says that it is in {named}")
            return cls._from_fields(fields, named)
        except (ValueError, OverflowError) as error:
            raise ValueError(f"{text[:60]!r} is not a valid {scale} date: {error}") from None

    @classmethod
    def _from_fields(cls, fields: dict[str, str], scale: str) -> Self:
        date, hour, minute = _date_and_clock(fields)
        second = float(fields.get("second", "0").replace(",", "."))
        if (hour > 23 and (hour, minute, second) != (24, 0, 0)) or minute > 59:
            raise ValueError("the hour or the minute is out of range")
        days, minutes = divmod(60 * hour + minute - _minutes_east(fields), 1440)
        date += datetime.timedelta(days)
        leap = _utc_day_length(date.toordinal() - MJD_ZERO) - DAY if scale == "UTC" and minutes == 1439 else 0
        if second >= 60 + leap:
            raise ValueError("that minute has no leap second")
        return cls._from_calendar(date, 60 * minutes + second, scale)

    @classmethod
    def _from_calendar(cls, date: datetime.date, seconds: float, scale: str) -> Self:
        day = date.toordinal() - MJD_ZERO
        if scale == "UTC":
            _iers.check_leaps_known(day)
            ahead = -_iers.tai_minus_utc(day, seconds / DAY)
        else:
            ahead = _ahead_of_tai(scale, day + (seconds - _ahead_of_tai(scale, day + seconds / DAY)) / DAY)
        return cls(day, 0.0) + (seconds - ahead)

    def _calendar(self, scale: str) -> tuple[int, float]:
        """The modified Julian day, and the seconds into it, in `scale`."""
        if scale != "UTC":
            later = self + _ahead_of_tai(scale, self._day + self._seconds / DAY)
            return later._day, later._seconds
        _iers.check_leaps_known(self._day)
        day, elapsed = self._day, self._seconds
        if elapsed < _iers.tai_minus_utc(day) - 1e-9:
            day, elapsed = day - 1, elapsed + DAY
        # Before 1972 the offset drifts through the day.
        rough = max(elapsed - _iers.tai_minus_utc(day, 0.5), 0.0)
        return day, max(elapsed - _iers.tai_minus_utc(day, rough / DAY), 0.0)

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
        return f"{datetime.date.fromordinal(day + MJD_ZERO)}T{clock}"

    def __repr__(self) -> str:
        scale = "UTC" if self._day > 41317 else "TAI"
        return f"Epoch.parse({self.isoformat(scale)!r}, {scale!r})"

    def __add__(self, seconds: Any) -> Self:
        seconds = plain(seconds)
        if not math.isfinite(seconds):
            raise ValueError(f"Cannot add {seconds} seconds to an epoch.")
        days, rest = divmod(float(seconds), DAY)
        carry, rest = divmod(self._seconds + rest, DAY)
        return type(self)(self._day + int(days + carry), rest)

    __radd__ = __add__

    @overload
    def __sub__(self, other: "Epoch") -> float: ...
    @overload
    def __sub__(self, other: float) -> Self: ...
    def __sub__(self, other: "Epoch | float") -> "float | Self":
        if isinstance(other, Epoch):
            return (self._day - other._day) * DAY + (self._seconds - other._seconds)
        return self + -plain(other)


def checked_epoch(epoch: object) -> Epoch:
    if not isinstance(epoch, Epoch):
        raise TypeError(f"epoch must be an Epoch, such as jaxfg.Epoch.parse('2024-02-16'), not {epoch!r}.")
    return epoch


def iso_times(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """ISO times in UTC to the millisecond, with None for NaN."""
    known, stamps = np.isfinite(times), np.full(len(times), None, object)
    earliest = math.floor(times[known].min(initial=0))
    epoch, times = epoch + earliest, times - earliest
    span = round(float(times[known].max(initial=0)))
    start, end = ((epoch + t).isoformat() for t in (0, span))
    if (
        ":60." not in start + end
        and abs((np.datetime64(end) - np.datetime64(start)) / np.timedelta64(1, "s") - span) < 1e-4
    ):
        stamps[known] = np.datetime_as_string(
            np.datetime64(start) + (times[known] * 1e6 + 500).astype("m8[us]"), "ms"
        )
    else:  # NumPy knows no leap second.
        stamps[known] = [(epoch + t).isoformat(digits=3) for t in times[known]]
    return stamps


def time_columns(times: np.ndarray, epoch: Epoch | None) -> dict[str, np.ndarray]:
    """For a table: the seconds, and with an epoch their dates in UTC."""
    return (
        {"time_s": times}
        if epoch is None
        else {"time_s": times, "utc": iso_times(checked_epoch(epoch), times)}
    )
