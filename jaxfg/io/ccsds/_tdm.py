"""CCSDS tracking data messages."""

import collections
import itertools
import math
import warnings
from collections.abc import Iterator
from typing import Any

import erfa
import numpy as np

from jaxfg.frames import BIAS, LIGHT, Epoch
from jaxfg.io.ccsds import _syntax
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import Reading, Track, from_gcrf, track_of
from jaxfg.io.text import Keywords, LineError, instant, number

_FARTHEST = 2e6  # km. A modulus beyond this hides no Earth satellite's range.
_LONGEST_COUNT = 86400.0  # s
_USED = "RANGE", "DOPPLER_INSTANTANEOUS", "DOPPLER_INTEGRATED", "ANGLE_1", "ANGLE_2"
# Of the header and the metadata. Data of any kind that is not `_USED` is counted in a warning.
_KEYWORDS = Keywords(
    honoured=r"TIME_SYSTEM PARTICIPANT_\d MODE PATH TIMETAG_REF INTEGRATION_(INTERVAL|REF) RANGE_(MODULUS|UNITS) "
    r"ANGLE_TYPE REFERENCE_FRAME (TRANSMIT|RECEIVE)_DELAY_\d DATA_QUALITY CORRECTIONS_APPLIED "
    r"CORRECTION_(ANGLE_[12]|DOPPLER|RANGE|ABERRATION_(YEARLY|DIURNAL))",
    harmless=rf"{_syntax.HEADER} TRACK_ID DATA_TYPES (START|STOP)_TIME PATH_[12] EPHEMERIS_NAME(_\d)? RANGE_MODE "
    r"(TRANSMIT|RECEIVE)_BAND TURNAROUND_(NUMERATOR|DENOMINATOR) FREQ_OFFSET INTERPOLATION(_DEGREE)? "
    r"DOPPLER_COUNT_(BIAS|SCALE|ROLLOVER) CORRECTION_(MAG|RCS|RECEIVE|TRANSMIT)",
    refused={"CORRECTION_.*": "it is no correction that the standard defines"},
)


def read(text: str, whole_path: bool) -> list[Track]:
    tracks: list[Track] = []
    unused: collections.Counter[str] = collections.Counter()
    described: list[list[Record]] = []
    for message in _syntax.messages(text, "TDM"):
        described.append(list(itertools.takewhile(lambda record: record.key != "META_START", message)))
        for meta, records in _syntax.segments(message):
            described.append(list(meta.records.values()))
            data = _readings(meta, records)
            if meta.text("ANGLE_TYPE", "").upper() in ("XEYN", "XSYE"):
                data = {
                    f"{k} ({meta.text('ANGLE_TYPE')})" if k.startswith("ANGLE") else k: v
                    for k, v in data.items()
                }
            unused.update({key: len(rows) for key, rows in data.items() if key not in _USED})
            if data.keys() & set(_USED):
                tracks += _Segment(meta, data).tracks(whole_path)
    _KEYWORDS.check(_syntax.keywords_of(described))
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


class _Segment:
    """The data of one segment, on a path that ends at a station."""

    def __init__(self, meta: Fields, data: dict[str, list[Reading]]) -> None:
        meta.choice("MODE", ["SEQUENTIAL"], "SEQUENTIAL")
        self.meta, self.data, self.path = meta, data, meta.text("PATH").replace(" ", "").split(",")
        self.two_way = len(self.path) == 3 and self.path[0] == self.path[2]
        if len(self.path) != 2 and not self.two_way:
            raise LineError(
                meta.line_of("PATH"), f"PATH = {meta.text('PATH')} is not supported, only one-way and two-way"
            )
        if meta.choice("DATA_QUALITY", ["RAW", "VALIDATED", "DEGRADED"], "RAW") == "DEGRADED":
            warnings.warn(
                f"The TDM's DATA_QUALITY is DEGRADED on line {meta.line_of('DATA_QUALITY')}.", stacklevel=2
            )
        self.is_sent = meta.choice("TIMETAG_REF", ["RECEIVE", "TRANSMIT"], "RECEIVE") == "TRANSMIT"
        # The seconds in the electronics at each end of each leg, in the order of the path.
        ends = itertools.chain.from_iterable(
            (f"TRANSMIT_DELAY_{sender}", f"RECEIVE_DELAY_{receiver}")
            for sender, receiver in itertools.pairwise(self.path)
        )
        self.delays = [meta.number(key, "s", default=0.0) for key in ends]
        # From a time tag to the antenna. The satellite is placed in the middle of its own delay.
        aboard = sum(self.delays[1:-1]) / 2
        self.shift = self.delays[0] + aboard if self.is_sent else -self.delays[-1] - aboard

    def tracks(self, whole_path: bool) -> Iterator[Track]:
        if "RANGE" in self.data:
            yield self._ranges(whole_path)
        if "DOPPLER_INSTANTANEOUS" in self.data:
            yield self._track("range_rate", self._rates("DOPPLER_INSTANTANEOUS", whole_path))
        if "DOPPLER_INTEGRATED" in self.data:
            rates = self._centred(self._rates("DOPPLER_INTEGRATED", whole_path), is_counted=True)
            yield self._track("range_rate", rates, count=self.meta.number("INTEGRATION_INTERVAL", "s"))
        if self.data.keys() & {"ANGLE_1", "ANGLE_2"}:
            yield self._angles()

    def _track(self, kind: str, readings: list[Reading], **details: Any) -> Track:
        names = (self.meta.text(f"PARTICIPANT_{number}") for number in self.path[-2:])
        readings = [(line, epoch + self.shift, values) for line, epoch, values in readings]
        return track_of(
            next(names),
            next(names),
            kind,
            self.two_way,
            readings,
            **{"at_transmission": self.is_sent} | details,
        )

    def _is_applied(self) -> bool:
        return self.meta.choice("CORRECTIONS_APPLIED", ["YES", "NO"]) == "YES"

    def _corrected(self, key: str, name: str) -> list[Reading]:
        """A correction is in its measurement's own units, and is added unless it has been already."""
        correction = self.meta.number(f"CORRECTION_{name}", default=0.0)
        correction = 0.0 if correction and self._is_applied() else correction
        return [(line, epoch, [values[0] + correction]) for line, epoch, values in self.data.get(key, [])]

    def _ranges(self, whole_path: bool) -> Track:
        meta, legs = self.meta, 1 + self.two_way
        in_seconds = meta.choice("RANGE_UNITS", ["KM", "S"], "KM") == "S"
        if 0 < meta.number("RANGE_MODULUS", default=0.0) * (LIGHT if in_seconds else 1) < _FARTHEST:
            raise LineError(
                meta.line_of("RANGE_MODULUS"), "ambiguous ranges (RANGE_MODULUS) are not supported"
            )
        # Seconds are always those of the whole path.
        to_path = LIGHT if in_seconds else 1 if whole_path else legs
        readings: list[Reading] = []
        for line, epoch, (value,) in self._corrected("RANGE", "RANGE"):
            path = value * to_path - LIGHT * sum(self.delays)
            readings.append((line, epoch + self.is_sent * path / LIGHT, [path / legs]))
        return self._track("range", self._centred(readings), at_transmission=False)

    def _rates(self, key: str, whole_path: bool) -> list[Reading]:
        share = 0.5 if whole_path and self.two_way else 1.0
        return [(line, epoch, [share * rate]) for line, epoch, (rate,) in self._corrected(key, "DOPPLER")]

    def _centred(self, readings: list[Reading], is_counted: bool = False) -> list[Reading]:
        """With their times in the middle of the integration. Only a count has to state one."""
        meta, to_middle = self.meta, {"START": 0.5, "MIDDLE": 0.0, "END": -0.5}
        interval = meta.number("INTEGRATION_INTERVAL", "s", default=None if is_counted else 0.0)
        if not 0 <= interval <= _LONGEST_COUNT:
            raise LineError(
                meta.line_of("INTEGRATION_INTERVAL"), "INTEGRATION_INTERVAL must be from 0 to a day"
            )
        shift = (
            interval * to_middle[meta.choice("INTEGRATION_REF", to_middle, None if is_counted else "MIDDLE")]
        )
        return [(line, epoch + shift, values) for line, epoch, values in readings]

    def _angles(self) -> Track:
        meta, kind = self.meta, self.meta.choice("ANGLE_TYPE", ["AZEL", "RADEC"]).lower()
        pairs = _paired(*(self._corrected(key, key) for key in ("ANGLE_1", "ANGLE_2")))
        # One number cannot describe an aberration. It only says whether the producer has dealt with it.
        correction = "CORRECTION_ABERRATION_" + ("DIURNAL" if kind == "azel" else "YEARLY")
        is_removed = bool(meta.number(correction, default=0.0)) and self._is_applied()
        if kind == "radec" and (frame := meta.frame("REFERENCE_FRAME")) != "GCRF":
            if frame in ("ITRF", "MOON_PA", "MOON_ME"):
                raise LineError(
                    meta.line_of("REFERENCE_FRAME"),
                    "RADEC with a body-fixed REFERENCE_FRAME is not supported",
                )
            pairs = _in_gcrf(pairs, frame)
        refraction = "optical" if "MAG" in self.data else "radio"
        return self._track(kind, self._centred(pairs), refraction=refraction, aberration=not is_removed)


def _paired(first: list[Reading], second: list[Reading]) -> list[Reading]:
    partners: dict[Epoch, list[Reading]] = collections.defaultdict(list)
    for reading in second:
        partners[reading[1]].append(reading)
    pairs: list[Reading] = []
    for line, epoch, (angle,) in first:
        if not partners[epoch]:
            raise LineError(line, "this ANGLE_1 has no ANGLE_2 at the same time")
        pairs.append((line, epoch, _usual_angles(angle, partners[epoch].pop(0)[2][0])))
    if lone := [reading for readings in partners.values() for reading in readings]:
        raise LineError(lone[0][0], "this ANGLE_2 has no ANGLE_1 at the same time")
    return pairs


def _usual_angles(first: float, second: float) -> list[float]:
    """The same direction, with a second angle within 90 degrees. Wild ones are left for the check of ranges."""
    if not (abs(first) < 370 and -180 <= second < 370):
        return [first, second]
    second -= 360 * (second > 180)
    if abs(second) > 90:  # It is past the zenith, or the pole.
        return [(first + 180) % 360, math.copysign(180, second) - second]
    return [first % 360 if abs(first) >= 360 else first, second]  # A correction may carry it across north.


def _in_gcrf(pairs: list[Reading], frame: str) -> list[Reading]:
    lines, epochs, values = zip(*pairs, strict=True)
    angles, times = np.array(values), np.array([epoch - epochs[0] for epoch in epochs])
    rotation = BIAS if frame == "EME2000" else from_gcrf(frame, epochs[0], times)
    ra, dec = np.degrees(erfa.c2s(erfa.trxp(rotation, erfa.s2c(*np.radians(angles.T)))))
    # These are left for the check of ranges to report.
    is_wild = np.any(abs(angles) > [360, 90], axis=1, keepdims=True)
    return list(zip(lines, epochs, np.where(is_wild, angles, np.column_stack([ra % 360, dec])), strict=True))
