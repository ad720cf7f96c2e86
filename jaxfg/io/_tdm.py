"""CCSDS tracking data messages."""

import collections
import warnings
from collections.abc import Iterator

import erfa
import numpy as np

from jaxfg.frames import BIAS, LIGHT, Epoch
from jaxfg.io import _ccsds
from jaxfg.io._ccsds import Fields, Record
from jaxfg.io._text import LineError, instant, number
from jaxfg.io._track import Reading, Track, track_of

# An integrated Doppler count up to this long, in seconds, is taken as the rate at its middle.
_LONGEST_COUNT = 10.0
_FARTHEST = 2e6  # km. A modulus beyond this hides no Earth satellite's range.


def read(text: str) -> list[Track]:
    tracks: list[Track] = []
    unused: collections.Counter[str] = collections.Counter()
    for message in _ccsds.messages(text, "TDM"):
        for meta, records in _ccsds.segments(message):
            tracks += _segment(meta, _readings(meta, records), unused)
    listed = ", ".join(f"{count} {key}" for key, count in unused.items())
    if not tracks:
        raise ValueError(
            f"it has no range, range rate or angles that are supported, only {listed or 'empty segments'}"
        )
    if unused:
        warnings.warn(
            f"The TDM has data of kinds that are not supported, and not used: {listed}.", stacklevel=3
        )
    return tracks


def _readings(meta: Fields, records: list[Record]) -> dict[str, list[Reading]]:
    scale = meta.scale()
    readings: dict[str, list[Reading]] = collections.defaultdict(list)
    if not records or (records[0].key, records[-1].key) != ("DATA_START", "DATA_STOP"):
        raise LineError(
            records[-1].line if records else meta.line,
            "DATA_START or DATA_STOP is missing: the file is cut short",
        )
    for key, value, line in records[1:-1]:
        words = value.partition("[")[0].rsplit(None, 1)
        if not key or len(words) != 2:
            raise LineError(line, f"expected KEY = time value, not {(value or key)[:40]!r}")
        readings[key].append((line, instant(words[0], scale, line), [number(words[1], key, line)]))
    return dict(readings)


def _corrected(meta: Fields, key: str, readings: list[Reading], scale: float = 1.0) -> list[Reading]:
    """A correction is in its measurement's own units, and is added unless it has been already."""
    correction = meta.number(key, default=0.0)
    if correction and meta.choice("CORRECTIONS_APPLIED", ["YES", "NO"]) == "YES":
        correction = 0.0
    return [(line, epoch, [(values[0] + correction) * scale]) for line, epoch, values in readings]


def _refuse_nonzero(meta: Fields, *prefixes: str) -> None:
    for key in meta.records:
        if key.startswith(prefixes) and meta.number(key, default=0.0):
            raise LineError(meta.line_of(key), f"{key} other than 0 is not supported")


def _segment(
    meta: Fields, data: dict[str, list[Reading]], unused: collections.Counter[str]
) -> Iterator[Track]:
    found: list[tuple[str, list[Reading]]] = []
    units = meta.choice("RANGE_UNITS", ["KM", "S"], "KM") if "RANGE" in data else ""
    if meta.text("ANGLE_TYPE", "").upper() in ("XEYN", "XSYE"):
        data = {
            f"{key} ({meta.text('ANGLE_TYPE')})" if key.startswith("ANGLE") else key: rows
            for key, rows in data.items()
        }
    if any(
        key in data for key in ("RANGE", "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED", "ANGLE_1", "ANGLE_2")
    ):
        meta.choice("TIMETAG_REF", ["RECEIVE"], "RECEIVE")
        path = meta.text("PATH").replace(" ", "").split(",")
        two_way = len(path) == 3 and path[0] == path[2]
        if len(path) != 2 and not two_way:
            raise LineError(
                meta.line_of("PATH"), f"PATH = {meta.text('PATH')} is not supported, only one-way and two-way"
            )
        if units:
            _refuse_nonzero(meta, "TRANSMIT_DELAY", "RECEIVE_DELAY")
            if 0 < meta.number("RANGE_MODULUS", default=0.0) * (LIGHT if units == "S" else 1) < _FARTHEST:
                raise LineError(
                    meta.line_of("RANGE_MODULUS"), "ambiguous ranges (RANGE_MODULUS) are not supported"
                )
            # A range in seconds is the time of the whole path.
            found.append(
                (
                    "range",
                    _corrected(
                        meta,
                        "CORRECTION_RANGE",
                        data.pop("RANGE"),
                        LIGHT / (1 + two_way) if units == "S" else 1,
                    ),
                )
            )
        if rates := data.pop("DOPPLER_INSTANTANEOUS", []) + _at_middle(
            meta, data.pop("DOPPLER_INTEGRATED", [])
        ):
            found.append(("range_rate", _corrected(meta, "CORRECTION_DOPPLER", rates)))
        if "ANGLE_1" in data or "ANGLE_2" in data:
            found.append(
                _angles(
                    meta,
                    *(
                        _corrected(meta, f"CORRECTION_{key}", data.pop(key, []))
                        for key in ("ANGLE_1", "ANGLE_2")
                    ),
                )
            )
        for kind, readings in found:
            yield track_of(
                meta.text(f"PARTICIPANT_{path[-2]}"),
                meta.text(f"PARTICIPANT_{path[-1]}"),
                kind,
                two_way,
                readings,
            )
    unused.update({key: len(rows) for key, rows in data.items()})


def _at_middle(meta: Fields, counts: list[Reading]) -> list[Reading]:
    if not counts:
        return []
    interval, shares = meta.number("INTEGRATION_INTERVAL"), {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
    if not 0 <= interval <= _LONGEST_COUNT:
        raise LineError(
            meta.line_of("INTEGRATION_INTERVAL"),
            f"an INTEGRATION_INTERVAL over {_LONGEST_COUNT:g} s is not supported",
        )
    shift = interval * shares[meta.choice("INTEGRATION_REF", shares)]
    return [(line, epoch + shift, values) for line, epoch, values in counts]


def _angles(meta: Fields, first: list[Reading], second: list[Reading]) -> tuple[str, list[Reading]]:
    kind = meta.choice("ANGLE_TYPE", ["AZEL", "RADEC"]).lower()
    if meta.text("CORRECTIONS_APPLIED", "NO").upper() == "NO":
        _refuse_nonzero(meta, "CORRECTION_ABERRATION")
    partners: dict[Epoch, list[Reading]] = collections.defaultdict(list)
    for reading in second:
        partners[reading[1]].append(reading)
    pairs: list[Reading] = []
    for line, epoch, values in first:
        if not partners[epoch]:
            raise LineError(line, "this ANGLE_1 has no ANGLE_2 at the same time")
        pairs.append((line, epoch, [values[0], partners[epoch].pop(0)[2][0]]))
    if lone := [reading for readings in partners.values() for reading in readings]:
        raise LineError(lone[0][0], "this ANGLE_2 has no ANGLE_1 at the same time")
    if kind == "radec" and meta.choice("REFERENCE_FRAME", ["EME2000", "J2000", "ICRF", "GCRF"]) in (
        "EME2000",
        "J2000",
    ):
        pairs = [(line, epoch, _from_eme2000(*values)) for line, epoch, values in pairs]
    return kind, pairs


def _from_eme2000(ra: float, dec: float) -> list[float]:
    if abs(ra) > 360 or abs(dec) > 90:
        return [ra, dec]  # Left for the check of ranges to report.
    ra, dec = np.degrees(erfa.c2s(erfa.s2c(*np.radians([ra, dec])) @ BIAS))
    return [ra % 360, dec]
