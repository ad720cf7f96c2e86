"""The satellites' antennas in an ANTEX file."""

import re
from typing import NamedTuple

import numpy as np

from jaxfg.frames import Epoch
from jaxfg.io.gnss._headers import epoch_of, label_of
from jaxfg.io.text import LineError, lines_of, number

_MM = 1e-6
_GPS_TIME = "GPS", 0


class Antenna(NamedTuple):
    """One that served a satellite id from `start` to `end`, either of which may be None.

    Attributes:
        nadir_angles: `(A,)` radians.
        offsets: By the number of the frequency band, `(3,)` km from the centre of mass, in the satellite's axes.
        patterns: By the same, the `(A,)` km that are added to the phase. Any change with azimuth is left out.
        model: The IGS's, if it is named.
    """

    satellite: str
    start: Epoch | None
    end: Epoch | None
    nadir_angles: np.ndarray
    offsets: dict[int, np.ndarray]
    patterns: dict[int, np.ndarray]
    model: str


def read(text: str) -> list[Antenna]:
    lines = lines_of(text)
    if not any(label_of(line) == "ANTEX VERSION / SYST" for _, line in lines[:10]):
        raise LineError(1, "expected an ANTEX header")
    antennas, start = list[Antenna](), None
    for index, (n, line) in enumerate(lines):
        label = label_of(line)
        if label == "PCV TYPE / REFANT" and line[0].upper() != "A":
            raise LineError(
                n, "these patterns are relative, and only absolute ones (PCV TYPE A) are supported"
            )
        if label in ("START OF ANTENNA", "END OF ANTENNA"):
            if start is not None and label == "START OF ANTENNA" and not _satellite_of(lines[start:index]):
                start = None  # A receiver's entry is not used, so it need not be whole.
            if (start is None) != (label == "START OF ANTENNA"):
                raise LineError(n, f"{label} is out of place")
            antennas += [] if start is None else _antenna(lines[start:index])
            start = index if start is None else None
    if start is not None or label_of(lines[-1][1]) not in ("END OF ANTENNA", "COMMENT"):
        raise LineError(lines[-1][0], "the file ends in the middle of its header or of an antenna")
    if not antennas:
        raise LineError(lines[-1][0], "the file has no satellite's antenna")
    return antennas


def _numbers(fields: list[str], count: int, name: str, line: int) -> np.ndarray:
    if len(fields) != count:
        raise LineError(line, f"{name} needs {count} numbers, and has {len(fields)}")
    return np.array([number(field, name, line) for field in fields])


def _satellite_of(lines: list[tuple[int, str]]) -> str:
    """The id in an antenna's entry, or nothing if it is a receiver's."""
    for _, line in lines:
        if label_of(line) == "TYPE / SERIAL NO":
            serial = line[20:40].strip().upper()
            return serial if re.fullmatch(r"[A-Z]\d\d", serial) else ""
    raise LineError(lines[0][0], "this antenna has no TYPE / SERIAL NO")


def model_named(text: str) -> str:
    """The IGS's model of antennas, such as "IGS20" for IGS20_2247, or nothing if `text` names none."""
    return match[0] if (match := re.match(r"IGS[\dR]\d", text.strip().upper())) else ""


def _antenna(lines: list[tuple[int, str]]) -> list[Antenna]:
    """A list of one, or an empty one for a receiver's antenna."""
    if not (satellite := _satellite_of(lines)):
        return []
    labelled = {label_of(line): (n, line[:60]) for n, line in lines}
    if "ZEN1 / ZEN2 / DZEN" not in labelled:
        raise LineError(lines[0][0], "this antenna has no ZEN1 / ZEN2 / DZEN")
    n, content = labelled["ZEN1 / ZEN2 / DZEN"]
    first, last, step = _numbers(content.split(), 3, "ZEN1 / ZEN2 / DZEN", n)
    if not 0 <= first < first + step <= last <= 180 or step < 0.01:
        raise LineError(n, "these nadir angles are out of order")
    angles = np.radians(np.arange(first, last + step / 2, step))

    offsets, patterns, band = {}, {}, None
    for n, line in lines:
        label = label_of(line)
        if label in ("START OF FREQUENCY", "END OF FREQUENCY"):
            if band is not None and not (band in offsets and band in patterns):
                raise LineError(n, "this frequency lacks its offset or its pattern")
            band = int(number(line[4:6], "the frequency", n)) if label.startswith("START") else None
        elif band is not None and label == "NORTH / EAST / UP":
            offsets[band] = _MM * _numbers(line[:60].split(), 3, "an offset", n)
        elif band is not None and line[:8].strip().upper() == "NOAZI":
            fields = [line[i : i + 8] for i in range(8, len(line), 8)]
            patterns[band] = _MM * _numbers(fields, len(angles), "a pattern", n)
    if not offsets:
        raise LineError(lines[0][0], f"the antenna of {satellite} has no frequency")
    dates = (labelled.get(label) for label in ("VALID FROM", "VALID UNTIL"))
    start, end = (epoch_of(date[1].split(), _GPS_TIME, date[0]) if date else None for date in dates)
    model = model_named(labelled.get("SINEX CODE", (0, ""))[1])
    return [Antenna(satellite, start, end, angles, offsets, patterns, model)]
