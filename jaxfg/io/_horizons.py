"""Tables of vectors from JPL's Horizons, as CSV."""

import re

import erfa
import numpy as np

from jaxfg.frames import DAY
from jaxfg.io.records import Ephemeris, about_centre
from jaxfg.io.text import LineError, at_line, julian_instant, key, lines_of, number

_AU = erfa.DAU / 1000
_UNITS = {"KM-S": (1.0, 1.0), "KM-D": (1.0, 1 / DAY), "AU-D": (_AU, _AU / DAY)}
_SCALES = {"jdtdb": "TDB", "jdct": "TDB", "jdtt": "TT", "jdut": "UTC"}
_CENTRES = {"EARTH (399)": "Earth", "MOON (301)": "Moon"}
# From ICRF's axes. Horizons turns them by the obliquity of 1976, and by no frame bias.
_AXES = {"ICRF": np.eye(3), "ECLIPTIC OF J2000.0": erfa.rx(84381.448 * erfa.DAS2R, np.eye(3))}
_COLUMNS = "x", "y", "z", "vx", "vy", "vz"

Lines = list[tuple[int, str]]


def is_horizons(text: str) -> bool:
    return bool(re.search(r"^\W*(\$\$SOE|Target body name:)", text[:100_000], re.MULTILINE))


def _stated(header: Lines, label: str) -> tuple[int, str]:
    for line, content in header:
        name, colon, value = content.partition(":")
        if colon and key(name) == key(label):
            return line, value.partition("{")[0].strip(' ",;')
    raise LineError(1, f"the header of this Horizons table lacks its line {label}")


def _choice(header: Lines, label: str, choices: list[str]) -> str:
    line, value = _stated(header, label)
    if value.upper() not in choices:
        raise LineError(line, f"{label} {value[:60]} is not supported, only {', '.join(choices)}")
    return value.upper()


def read(text: str) -> dict[str, Ephemeris]:
    lines = lines_of(text)
    marks = [i for i, (_, content) in enumerate(lines) if content.strip(" ,;") in ("$$SOE", "$$EOE")]
    if len(marks) != 2 or marks[1] == marks[0] + 1:
        raise LineError(lines[-1][0], "expected one table from $$SOE to $$EOE. The file may be cut short")
    header, rows = lines[: marks[0]], lines[marks[0] + 1 : marks[1]]
    line, headings = next((pair for pair in reversed(header) if pair[1].strip("* ,;")), (1, ""))
    keys = [key(heading) for heading in headings.split(",")]
    if keys[0] not in _SCALES or not {*_COLUMNS[:3]} <= {*keys}:
        raise LineError(line, "ask Horizons for a table of vectors in its CSV format (CSV_FORMAT=YES)")
    _choice(header, "Center-site name", ["BODY CENTER", "GEOCENTRIC"])
    _choice(header, "Output type", ["GEOMETRIC CARTESIAN STATES"])
    centre = _CENTRES[_choice(header, "Center body name", [*_CENTRES])]
    units = _UNITS[_choice(header, "Output units", [*_UNITS])]
    axes = _AXES[_choice(header, "Reference frame", [*_AXES])]

    columns = [keys.index(name) for name in _COLUMNS[: 6 if {*_COLUMNS} <= {*keys} else 3]]
    epochs, states = [], np.zeros((len(rows), 6))
    for state, (line, content) in zip(states, rows, strict=True):
        if len(cells := content.split(",")) <= max(columns):
            raise LineError(line, f"this row has {len(cells)} cells, and the header has {len(keys)}")
        with at_line(line):
            epochs.append(julian_instant(cells[0], _SCALES[keys[0]], is_modified=False))
        if len(epochs) > 1 and epochs[-1] <= epochs[-2]:
            raise LineError(line, "this time is not after the last")
        state[: len(columns)] = [number(cells[i], keys[i], line) for i in columns]
    states, frame = about_centre((states.reshape(-1, 2, 3) @ axes).reshape(-1, 6), "GCRF", centre)
    positions, velocities = states[:, :3] * units[0], states[:, 3:] * units[1]
    target = _stated(header, "Target body name")[1]
    name, code = re.fullmatch(r"(.*?)(?: \(spacecraft\))?(?: \((-?\d+)\))?", target).groups()  # type: ignore[union-attr]
    times = np.array([epoch - epochs[0] for epoch in epochs])
    orbit = Ephemeris(epochs[0], times, positions, velocities if len(columns) == 6 else None, frame, name)
    return {code or name: orbit}
