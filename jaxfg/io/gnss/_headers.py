"""What the RINEX family of formats has in common: labelled header lines, satellites' ids, and dates."""

import datetime
import functools
import re
from collections.abc import Sequence

from jaxfg.frames import Epoch
from jaxfg.io.text import LineError, at_line

# Each time system as one of ours, and the seconds by which it is behind that.
TIME_SYSTEMS = {name: ("GPS", 0) for name in ("GPS", "GAL", "QZS", "IRN")}
TIME_SYSTEMS |= {"BDT": ("GPS", 14), "UTC": ("UTC", 0), "GLO": ("UTC", 0), "TAI": ("TAI", 0)}
_FIRST_LINE = re.compile(r"^(.{55,})RINEX VERSION / TYPE", re.MULTILINE | re.IGNORECASE)


def kind_of_rinex(text: str) -> str:
    """The letter of a RINEX file's type, such as "O" for observations and "C" for clocks. Empty for other files."""
    found = _FIRST_LINE.search(text[:2000])
    return found[1][20:].strip()[:1].upper() if found else ""


def label_of(line: str) -> str:
    return line[60:].strip().upper()


@functools.lru_cache(maxsize=1024)
def _id_of(text: str) -> str | None:
    match = re.fullmatch(r"([A-Z]?) *(\d+)", text.strip().upper(), re.ASCII)
    return match and f"{match[1] or 'G'}{int(match[2]):02}"


def satellite_id(text: str, line: int) -> str:
    """Such as "G05". One without a letter is of GPS."""
    if not (found := _id_of(text)):
        raise LineError(line, f"{text!r} is no satellite id")
    return found


def time_system(name: str, line: int) -> tuple[str, int]:
    if name.upper() not in TIME_SYSTEMS:
        raise LineError(line, f"the time system {name} is not supported")
    return TIME_SYSTEMS[name.upper()]


def epoch_of(fields: Sequence[str], system: tuple[str, int], line: int) -> Epoch:
    """From the year, which may have two digits, the month, the day, the hour, the minute and the second."""
    with at_line(line):
        try:
            (year, month, day, hour, minute), second = map(int, fields[:5]), float(fields[5])
        except (ValueError, IndexError):
            raise ValueError("an epoch needs a year, month, day, hour, minute and second") from None
        if not (0 <= hour < 24 and 0 <= minute < 60 and 0 <= second < 61):
            raise ValueError("the time of day is out of range")
        date = datetime.date(year + (0 if year >= 100 else 1900 if year >= 80 else 2000), month, day)
        return Epoch._from_calendar(date, 3600 * hour + 60 * minute + second, system[0]) + system[1]
