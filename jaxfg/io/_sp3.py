"""SP3 precise orbits, versions a to d."""

import collections
import datetime
import re
import warnings
from typing import NamedTuple

import numpy as np

from jaxfg.frames import Epoch
from jaxfg.io.gnss import TIME_SYSTEMS, antex, clocks, satellite_id
from jaxfg.io.records import Ephemeris, frame_named
from jaxfg.io.text import Keywords, LineError, at_line, lines_of, number

_FIRST_LINE = re.compile(r"^#[a-z ][PV ]\d{4} ", re.IGNORECASE | re.MULTILINE)
_SCALES = TIME_SYSTEMS | {"CCC": ("GPS", 0)}
_EARTH_FIXED = re.compile(r"ITR|IT\d|IG[SBC]|WGS|SLR|ECF|ECEF|DPOD|PZ|GTRF|IER|UNDEF|CGCS|BDCS|JGS|$")
_COORDINATE = re.compile(r" *[-+]?\d*[.,](\d+)", re.ASCII)
# What is done with each kind of line, by its first characters.
_KEYWORDS = Keywords(honoured=r"#[A-D]? \+ %C \* P V EOF", harmless=r"## \+\+ %F %I /\* %/ EP EV")
_VELOCITY_UNITS = (1e-4, 1e-3, 1.0)  # dm/s as the standard says, and m/s and km/s as some agencies write.
_UNKNOWN = 999999
_FLAGS = {
    "clock event": (75, "E"),
    "predicted clock": (76, "P"),
    "manoeuvre": (79, "M"),
    "predicted": (80, "P"),
}

Rows = dict[str, dict[int, list[float]]]  # By satellite and epoch.


def is_sp3(text: str) -> bool:
    return bool(_FIRST_LINE.search(text[:2000]))


def read(text: str) -> dict[str, Ephemeris]:
    lines = lines_of(text)
    lines = lines[next(i for i, (_, content) in enumerate(lines) if _FIRST_LINE.match(content)) :]
    body = next((i for i, (_, content) in enumerate(lines) if content[0] == "*"), None)
    if body is None:
        raise LineError(lines[-1][0], "the file ends before its first epoch")
    count, frame, scale, satellites = _header(lines[:body])
    epochs, positions, velocities, manoeuvres, has_eof = _records(lines[body:], scale)
    if len(epochs) != count:
        mismatch = f"the header announces {count} epochs, and there are {len(epochs)}"
        if not has_eof:
            raise LineError(lines[-1][0], mismatch)
        warnings.warn(f"In an SP3 file {mismatch}.", stacklevel=3)
    if unlisted := [name for name in positions if name not in satellites]:
        warnings.warn(
            f"The SP3 header does not list {', '.join(unlisted)}, whose records are left out.", stacklevel=3
        )
    for rows in () if has_eof else (positions, velocities):
        now, before = (sum(len(epochs) - back in row for row in rows.values()) for back in (1, 2))
        if now < (before if len(epochs) > 1 else len(satellites) * (rows is positions)):
            raise LineError(lines[-1][0], "the file ends in the middle of its last epoch")

    times, result = np.array([epoch - epochs[0] for epoch in epochs]), {}
    for name in satellites:
        known = [i for i, r in positions[name].items() if any(r) and max(map(abs, r)) < _UNKNOWN]
        if known:
            r, v = (
                np.array([positions[name][i] for i in known]),
                [velocities[name].get(i, [0.0] * 3) for i in known],
            )
            with at_line(lines[0][0]):
                speeds = _in_km_per_s(name, times[known], r, np.array(v)) if all(map(any, v)) else None
            cuts = sorted({0, len(known), *np.searchsorted(known, manoeuvres[name]).tolist()})
            segments = tuple(map(slice, cuts, cuts[1:])) if len(cuts) > 2 else (slice(None),)
            result[name] = Ephemeris(epochs[0], times[known], r, speeds, frame, segments=segments)
    if not result:
        raise LineError(lines[-1][0], "every position is marked as missing")
    if empty := [name for name in satellites if name not in result]:
        warnings.warn(f"The SP3 file has no position at all for {', '.join(empty)}.", stacklevel=3)
    return result


class Extras(NamedTuple):
    """What only a navigation satellite's user needs of a file.

    Attributes:
        clocks: Those that are observed; `predicted_clocks` are the others.
        flags: By a name of `_FLAGS` and a satellite, the epoch before each flagged one, and that one.
        antenna_model: The one that the producer used, if the header names it.
    """

    clocks: clocks.Clocks
    predicted_clocks: clocks.Clocks
    flags: dict[tuple[str, str], list[tuple[Epoch, Epoch]]]
    antenna_model: str


def read_extras(text: str) -> Extras:
    """Of a file that `read` accepts."""
    lines = lines_of(text)
    lines = lines[next(i for i, (_, content) in enumerate(lines) if _FIRST_LINE.match(content)) :]
    body = next(i for i, (_, content) in enumerate(lines) if content[0] == "*")
    epochs = _epochs([line for line in lines if line[1][0] == "*"], _header(lines[:body])[2])
    earlier = [epochs[0] + (epochs[0] - epochs[:2][-1]), *epochs]
    rows: dict[bool, dict[str, list]] = {kind: collections.defaultdict(list) for kind in (False, True)}
    flags, index = collections.defaultdict(list), -1
    for line, content in lines[body:]:
        index += content[0] == "*"
        if content[0].upper() != "P":
            continue
        name = satellite_id(content[1:4], line)
        for flag in (flag for flag in _FLAGS if _has_flag(content, flag)):
            flags[flag, name].append((earlier[index], epochs[index]))
        if content[46:60].strip():
            if len(content) < 60:
                raise LineError(line, "this clock is cut short, or its columns are out of place")
            if abs(microseconds := number(content[46:60], "the clock", line)) < _UNKNOWN and microseconds:
                sample = epochs[index] - epochs[0], 1e-6 * microseconds
                rows[_has_flag(content, "predicted clock")][name].append(sample)
    observed, predicted = (
        {name: (epochs[0], np.array(own)[:, 0], np.array(own)[:, 1]) for name, own in table.items()}
        for table in rows.values()
    )
    comments = " ".join(content for _, content in lines[:body])
    return Extras(observed, predicted, dict(flags), antex.model_named(comments.partition("PCV:")[2]))


def _has_flag(record: str, flag: str) -> bool:
    column, letter = _FLAGS[flag]
    return record[column - 1 : column].upper() == letter


def _header(lines: list[tuple[int, str]]) -> tuple[int, str, tuple[str, int], list[str]]:
    line, first = lines[0]
    if first[1].lower() not in " abcd":
        raise LineError(line, f"SP3 version {first[1]!r} is not supported, only a to d")
    system = first[46:51].strip().upper()
    frame = "ITRF" if _EARTH_FIXED.match(system) else frame_named(system)
    if frame not in ("ITRF", "GCRF", "EME2000", "TEME"):
        raise LineError(line, f"the frame {system} is not supported")
    count = int(number(first[32:39], "the number of epochs", line))

    _KEYWORDS.check((content[:2].strip().upper(), n) for n, content in lines)
    lists = [(n, content) for n, content in lines if content.startswith("+") and not content.startswith("++")]
    if not lists:
        raise LineError(line, "the header lists no satellites")
    slots = [(content[i : i + 3], n) for n, content in lists for i in range(9, min(len(content), 60), 3)]
    satellites = [satellite_id(*slot) for slot in slots if slot[0].strip(" 0")]
    if len(set(satellites)) != number(lists[0][1][1:6], "the number of satellites", lists[0][0]):
        announced = lists[0][1][1:6].strip()
        warnings.warn(
            f"An SP3 header announces {announced} satellites, and lists {len(set(satellites))}.", stacklevel=3
        )

    line, content = next(((n, content) for n, content in lines if content[:2].lower() == "%c"), (line, ""))
    scale = content[9:12].strip().upper() or ("GPS" if first[1].lower() in " ab" else "")
    if scale not in _SCALES:
        raise LineError(
            line, f"the time system {scale} is not supported" if scale else "the time system is missing"
        )
    return count, frame, _SCALES[scale], satellites


def _readings(content: str, line: int) -> list[tuple[datetime.date, float]]:
    """The date and the second of the day that an epoch may mean, the plainest first.

    Some programs round up to minute 60 or to hour 24, and may then write the day that begins, or day 0.
    """
    fields = content[1:].split()
    if len(fields) != 6:
        raise LineError(line, "an epoch needs a year, month, day, hour, minute and second")
    year, month, day, hour, minute, second = (number(field, "the epoch", line) for field in fields)
    with at_line(line):
        if not (0 <= hour <= 24 and 0 <= minute <= 60 and 0 <= second < 61):
            raise ValueError("the time of day is out of range")
        start = datetime.datetime(int(year), int(month), int(day) or 1)
        start += datetime.timedelta(hours=hour, minutes=minute)
        shifts = range(-2, 32) if day == 0 else (0, -1) if 60 * hour + minute >= 1440 else (0,)
        seconds = 3600 * start.hour + 60 * start.minute + second
        return [(start.date() + datetime.timedelta(shift), seconds) for shift in shifts]


def _epochs(stamps: list[tuple[int, str]], scale: tuple[str, int]) -> list[Epoch]:
    """One that can be read in several ways gets the reading that keeps the epochs' pace."""
    readings = [_readings(content, line) for line, content in stamps]

    def clock(reading: tuple[datetime.date, float]) -> float:
        return reading[0].toordinal() * 86400 + reading[1]

    sure = {i: clock(ways[0]) for i, ways in enumerate(readings) if len(ways) == 1} or {
        0: clock(readings[0][0])
    }
    pace = np.median(np.diff([*sure.values()]) / np.diff([*sure])) if len(sure) > 1 else 0.0
    epochs: list[Epoch] = []
    previous = sure[min(sure)] - pace * (min(sure) + 1)
    for (line, _), ways in zip(stamps, readings, strict=True):
        reading = ways[int(np.argmin([abs(clock(way) - previous - pace) for way in ways]))]
        previous = clock(reading)
        with at_line(line):
            epochs.append(Epoch._from_calendar(*reading, scale[0]) + scale[1])
        if len(epochs) > 1 and epochs[-1] <= epochs[-2]:
            raise LineError(line, "this epoch is not after the last")
    return epochs


def _records(
    lines: list[tuple[int, str]], scale: tuple[str, int]
) -> tuple[list[Epoch], Rows, Rows, dict[str, list[int]], bool]:
    """The epochs, the positions, the velocities, the epochs that follow a manoeuvre, and whether there is an EOF."""
    manoeuvres: dict[str, list[int]] = collections.defaultdict(list)
    epochs: list[tuple[int, str]] = []
    rows: dict[str, Rows] = {kind: collections.defaultdict(dict) for kind in "PV"}
    for line, content in lines:
        kind = content[0].upper()
        if kind == "*":
            epochs.append((line, content))
        elif kind in rows:
            name = satellite_id(content[1:4], line)
            fields = [_COORDINATE.fullmatch(content[i : i + 14]) for i in (4, 18, 32)]
            if len(content) < 46 or not all(fields):
                raise LineError(line, "this record is cut short, or its columns are out of place")
            if len(epochs) - 1 in rows[kind][name]:
                raise LineError(line, f"{name} has two records in one epoch")
            if kind == "P" and _has_flag(content, "manoeuvre"):
                manoeuvres[name].append(len(epochs) - 1)
            rows[kind][name][len(epochs) - 1] = [
                number(content[i : i + 14], "a coordinate", line) for i in (4, 18, 32)
            ]
        elif content.upper() == "EOF":
            if extra := [n for n, after in lines if n > line and after[0] in "#*PV"]:
                raise LineError(extra[0], "there is more after EOF: give joined files one by one")
            return _epochs(epochs, scale), rows["P"], rows["V"], manoeuvres, True
        elif not content.startswith(("EP", "EV", "/*", "%/*")):
            raise LineError(line, f"{content[:20]!r} is no SP3 record")
    return _epochs(epochs, scale), rows["P"], rows["V"], manoeuvres, False


def _in_km_per_s(name: str, times: np.ndarray, r: np.ndarray, v: np.ndarray) -> np.ndarray:
    """The velocities, in whichever unit agrees with the motion between the positions."""
    if len(times) < 2:
        return v * _VELOCITY_UNITS[0]
    chords = np.linalg.norm(np.diff(r, axis=0), axis=1) / np.diff(times)
    ratio = np.median(chords / np.maximum(np.linalg.norm(v[1:] + v[:-1], axis=1) / 2, 1e-30))
    for unit in _VELOCITY_UNITS:
        if 0.4 < ratio / unit < 2.5:
            return v * unit
    if ratio < _VELOCITY_UNITS[0]:  # Samples far apart, between which the orbit doubles back.
        return v * _VELOCITY_UNITS[0]
    raise ValueError(f"the velocities of {name} do not match its positions in any known unit")
