"""Mean element sets, TLE and OMM, brought to one instant by SGP4."""

import datetime
import json
import math
import re
from typing import NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS, WGS72, Satrec, SatrecArray

from jaxfg.frames import Epoch
from jaxfg.io import _ccsds
from jaxfg.io._ccsds import Fields, Record
from jaxfg.io._states import States
from jaxfg.io._tables import Table, key
from jaxfg.io._text import LineError, at_line, lines_of

_SGP4_ZERO = 33281  # The modified Julian date from which SGP4 counts.
_CATALOGUE = r"([A-Z\d ][\d ]{3}\d)"
_ANGLE = r"[ \d]{3}\.\d{4}"
_EXPONENTIAL = r"[-+ ][ \d]{5}[-+ ]\d"
_LINES = {
    "1": re.compile(
        rf"1 {_CATALOGUE}. .{{8}} \d\d[ \d]{{3}}\.\d{{8}} [-+ 0]\.\d{{8}} {_EXPONENTIAL} {_EXPONENTIAL} . [ \d]{{4}}\d",
        re.ASCII,
    ),
    "2": re.compile(
        rf"2 {_CATALOGUE} {_ANGLE} {_ANGLE} [ \d]{{7}} {_ANGLE} {_ANGLE} [ \d]\d\.\d{{8}}[ \d]{{5}}\d",
        re.ASCII,
    ),
}
_ELEMENT_LINE = re.compile(r"^[ \t]*[12][ \t]+[A-Za-z]?\d+[A-Za-z]?[ \t].*\d\.\d{4}", re.MULTILINE)


class ElementSet(NamedTuple):
    id: str
    name: str
    epoch: Epoch
    satellite: Satrec


def is_tle(text: str) -> bool:
    return bool(
        re.search(
            r"^[ \t]*1[ \t]+[A-Za-z]?\d+[A-Za-z ]\s.{0,12}\d\d[ \d]{3}[.,]\d{8}", text[:20000], re.MULTILINE
        )
    )


def is_omm_table(text: str) -> bool:
    return "mean_motion" in key(text[:5000])


def _checked_line(line: int, content: str, which: str) -> str:
    content = content.strip().upper().replace(",", ".")
    if content[:1] != which:
        raise LineError(line, f"expected line {which} of an element set, not {content[:20]!r}")
    if len(content) < 69:
        raise LineError(
            line,
            f"a TLE line has 69 columns, and this has {len(content)}: it is cut, or its spaces were changed",
        )
    if not _LINES[which].match(content):
        raise LineError(line, "a field of this TLE line is corrupt or out of its columns")
    checksum = sum(int(c) if c in "0123456789" else c == "-" for c in content[:68]) % 10
    if checksum != int(content[68]):
        raise LineError(line, f"the checksum is {content[68]}, and the line adds up to {checksum}")
    return content[:69]


def read_tle(text: str) -> list[ElementSet]:
    sets: list[ElementSet] = []
    lines, name = iter([pair for pair in lines_of(text) if not pair[1].startswith("#")]), None
    for line, content in lines:
        if not _ELEMENT_LINE.match(content):
            if name is not None and sets:  # Only above the first set can it be a title.
                raise LineError(line, f"expected line 1 of {name[1][:24]!r}, not {content[:24]!r}")
            name = line, content.strip().removeprefix("0 ").strip()
            continue
        first = _checked_line(line, content, "1")
        next_line, content = next(lines, (line, "the end of the file"))
        second = _checked_line(next_line, content, "2")
        if first[2:7] != second[2:7]:
            raise LineError(
                next_line, f"this line is of object {second[2:7]}, and the one before of {first[2:7]}"
            )
        with at_line(line):
            satellite = Satrec.twoline2rv(first, second, WGS72)
            days, fraction = divmod(float(first[20:32]), 1)
            if not 1 <= days <= 366:
                raise ValueError(f"a year has no day {days:.0f}")
            date = datetime.date(1957 + (int(first[18:20]) - 57) % 100, 1, 1) + datetime.timedelta(days - 1)
            epoch = Epoch._from_calendar(date, round(fraction * 86400, 6), "UTC")
        sets.append(ElementSet(str(satellite.satnum), name[1] if name else "", epoch, satellite))
        name = None
    if name is not None:
        raise LineError(name[0], f"{name[1][:24]!r} has no element set: the file is cut short")
    return sets


def read_omm(text: str) -> list[ElementSet]:
    return [_from_fields(Fields(records, records[-1].line)) for records in _ccsds.messages(text, "OMM")]


def read_omm_table(text: str) -> list[ElementSet]:
    table = Table(text, lambda keys: "mean_motion" in keys and len(keys) > 6, "the columns of an OMM")
    return [
        _from_fields(
            Fields(
                (Record(k.upper(), cell, line) for k, cell in zip(table.keys, cells, strict=False) if k), line
            )
        )
        for line, cells in table.rows
    ]


def read_omm_json(text: str) -> list[ElementSet]:
    try:
        content = json.loads(text, object_pairs_hook=tuple, parse_float=str, parse_int=str)
    except json.JSONDecodeError as error:
        raise LineError(error.lineno, f"the JSON is cut short or corrupt: {error.msg}") from None
    except RecursionError:
        raise LineError(1, "the JSON is nested too deeply") from None
    objects, sets, line, place = content if isinstance(content, list) else [content], [], 1, 0
    if not objects or not all(isinstance(pairs, tuple) for pairs in objects):
        raise LineError(1, "expected a list of OMM objects")
    for pairs in objects:
        start = max(text.find("{", place), place)
        line, place = line + text.count("\n", place, start), start + 1
        sets.append(
            _from_fields(
                Fields(
                    (
                        Record(key(k).upper(), str(v).strip(), line)
                        for k, v in pairs
                        if v is not None and key(k)
                    ),
                    line,
                )
            )
        )
    return sets


def _from_fields(fields: Fields) -> ElementSet:
    fields.choice("MEAN_ELEMENT_THEORY", ["SGP4", "SGP/SGP4"], "SGP4")
    fields.choice("CENTER_NAME", ["EARTH"], "EARTH")
    fields.choice("REF_FRAME", ["TEME"], "TEME")
    epoch = fields.epoch("EPOCH", fields.scale("UTC"))
    angles = ("ARG_OF_PERICENTER", "INCLINATION", "MEAN_ANOMALY", "RA_OF_ASC_NODE")
    argp, i, anomaly, raan = (math.radians(fields.number(name, "deg")) for name in angles)
    motion, e = fields.number("MEAN_MOTION", "rev/day"), fields.number("ECCENTRICITY")
    if not (0 < motion < 20 and 0 <= e < 1 and 0 <= i <= math.pi):
        raise LineError(
            fields.line_of("MEAN_MOTION"), "MEAN_MOTION, ECCENTRICITY or INCLINATION is out of range"
        )
    day, seconds = epoch._calendar("UTC")
    satellite = Satrec()
    # SGP4 does not use the mean motion's derivatives, and its catalogue number is only a label.
    satellite.sgp4init(
        WGS72, "i", 0, day - _SGP4_ZERO + seconds / 86400, fields.number("BSTAR"), 0.0, 0.0, e, argp, i, anomaly,
        motion * math.tau / 1440, raan,
    )  # fmt: skip
    satellite.jdsatepoch, satellite.jdsatepochF = 2400000.5 + day, seconds / 86400  # It rounds its own.
    name = fields.text("OBJECT_NAME", "")
    number = (
        fields.text("NORAD_CAT_ID", "") or fields.text("OBJECT_ID", "") or name or fields.text("NORAD_CAT_ID")
    )
    return ElementSet(re.sub(r"^0*(\d+)([.,]0+)?$", r"\1", number), name, epoch, satellite)


def at_one_epoch(sets: list[ElementSet], epoch: Epoch | None) -> States:
    """The osculating TEME states at `epoch`, by default the latest of the sets'."""
    epoch = epoch or max(one.epoch for one in sets)
    day, seconds = epoch._calendar("UTC")
    satellites = SatrecArray([one.satellite for one in sets])
    errors, r, v = satellites.sgp4(np.array([2400000.5 + day]), np.array([seconds / 86400]))
    states = np.hstack([r[:, 0], v[:, 0]])
    failed = np.flatnonzero((errors[:, 0] != 0) | ~np.isfinite(states).all(axis=1))
    states[failed] = np.nan
    problems = {int(i): f"SGP4: {SGP4_ERRORS.get(errors[i, 0], 'no finite state')}" for i in failed}
    return States([one.id for one in sets], [one.name for one in sets], states, epoch, "TEME", problems)
