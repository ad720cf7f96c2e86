"""CCSDS orbit ephemeris messages."""

import collections
import dataclasses
import datetime
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np
from scipy.interpolate import KroghInterpolator

from jaxfg.frames import Epoch
from jaxfg.io.ccsds import _covariances, _syntax
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import Ephemeris, check_kilometres, joined
from jaxfg.io.text import (
    Keywords,
    LineError,
    Path,
    check_last_number,
    in_ascii,
    instant,
    name_key,
    number,
    whole_file,
)

_KEYWORDS = Keywords(
    honoured=f"{_syntax.METADATA} {_syntax.COVARIANCE} (USEABLE_)?(START|STOP)_TIME EPOCH [XYZ](_DOT)?",
    harmless=f"{_syntax.HEADER} INTERPOLATION(_DEGREE)? [XYZ]_DDOT",
    refused={"USABLE_.*": "the standard spells it USEABLE"},
)
_NO_NAME = re.compile(r"|UNKNOWN|UNK|N/?A|NONE|NULL|TB[DA]|[-0?]+A?", re.IGNORECASE)


def read(text: str) -> dict[str, Ephemeris]:
    messages = _syntax.messages(text, "OEM")
    _KEYWORDS.check(_syntax.keywords_of(messages))
    groups: dict[tuple[str, str, str], list[list[Ephemeris]]] = {}
    for message in messages:
        for meta, records in _syntax.segments(message):
            is_last = not _syntax.is_xml(text[:100]) and records[-1:] == messages[-1][-1:]
            segment = _segment(meta, records, text, is_last)
            id_ = meta.text("OBJECT_ID", "") or meta.text("OBJECT_NAME")
            has_id = not _NO_NAME.fullmatch(id_)
            objects = groups.setdefault((id_, segment.centre, "" if has_id else name_key(segment.name)), [])
            own = (
                parts for parts in objects if all(_is_same_object(has_id, segment, parts[i]) for i in (0, -1))
            )
            if (parts := next(own, None)) is None:
                objects.append(parts := [])
            parts.append(segment)
    listed = [(key[0], parts) for key, objects in groups.items() for parts in objects]
    counts = collections.Counter(id_ for id_, _ in listed)
    labels = _Labels(id_ for id_, count in counts.items() if count == 1)
    return {
        id_ if counts[id_] == 1 else labels.new(parts[0].name or id_): joined(parts) for id_, parts in listed
    }


class _Labels:
    """Labels that differ from each other and from those that are `taken`, by a number after them if need be."""

    def __init__(self, taken: Iterable[str] = ()) -> None:
        self.uses = collections.Counter(taken)

    def new(self, wanted: str) -> str:
        label = wanted
        while self.uses[label]:
            self.uses[wanted] += 1
            label = f"{wanted} {self.uses[wanted]}"
        self.uses[label] += 1
        return label


def _is_same_object(has_id: bool, one: Ephemeris, other: Ephemeris) -> bool:
    """Whether two segments with one id are of one object, by where they are at one time."""
    times = other.times + (other.epoch - one.epoch)
    if has_id and name_key(one.name) == name_key(other.name) and times[0] != one.times[0]:
        return True  # Only namesakes that were propagated together start together.
    if times[0] > one.times[-1] or times[-1] < one.times[0] or one.frame != other.frame:
        return True
    shared = max(times[0], one.times[0])
    i, j = abs(one.times - shared).argmin(), abs(times - shared).argmin()
    reach = 1000 + 12 * abs(one.times[i] - times[j])  # km. Two predictions of one orbit are no further apart.
    return bool(np.linalg.norm(one.positions[i] - other.positions[j]) < reach)


def _rows(records: list[Record], text: str) -> list[tuple[int, str, list[float]]]:
    """Each state's line, time and numbers. Accelerations are passed over."""
    rows, written, covariance = [], [], None
    for i, (key, value, line) in enumerate(records):
        if key.startswith("COVARIANCE_"):
            covariance = line if key == "COVARIANCE_START" else None
        elif covariance or (key and _syntax.is_xml(text[:100]) and key != "STATE_START"):
            continue
        elif key == "STATE_START":
            end = next(
                (j for j in range(i + 1, len(records)) if records[j].key.endswith(("_START", "_STOP"))), None
            )
            fields = Fields(records[i + 1 : end], line)
            rows.append((fields.line_of("EPOCH"), fields.text("EPOCH"), fields.state()))
        else:
            words = re.split(r"[\s;]+", value)
            when, numbers = (
                (" ".join(words[:2]), words[2:]) if ":" in "".join(words[1:2]) else (words[0], words[1:])
            )
            if key or len(numbers) not in (6, 9):
                raise LineError(line, f"expected a time and 6 or 9 numbers, not {(key or value)[:40]!r}")
            rows.append((line, when, [number(word, "a coordinate", line) for word in numbers][:6]))
            written.append(numbers)
    if covariance:
        raise LineError(covariance, "COVARIANCE_STOP is missing")
    if written:
        check_last_number(text, rows[-1][0], written)
    return rows


def _segment(meta: Fields, records: list[Record], text: str, is_last: bool) -> Ephemeris:
    meta.choice("CENTER_NAME", _syntax.CENTRE_NAMES)
    scale, rows = meta.scale(), _rows(records, text)
    if not rows:
        raise LineError(meta.line, "this segment has no states")
    epochs = [instant(when, scale, line) for line, when, _ in rows]
    times, states = np.array([epoch - epochs[0] for epoch in epochs]), np.array([row[2] for row in rows])
    steps = np.diff(times)
    if np.any(steps <= 0):
        raise LineError(
            rows[np.argmax(steps <= 0) + 1][0], "this time is not after the last. A jump needs a new segment"
        )
    # The stated span also covers the covariances, which follow the states.
    dated = [instant(value, scale, line) for key, value, line in records[len(rows) :] if key == "EPOCH"]
    slack = min(steps[[0, -1]].min() / 2, 1.0) if len(steps) else 1e-3
    is_short = meta.epoch("STOP_TIME", scale) - max([epochs[-1], *dated]) > slack
    if is_short and is_last and not records[-1].key:
        raise LineError(
            rows[-1][0],
            f"the states end here, before STOP_TIME {meta.text('STOP_TIME')}: the file is cut short",
        )
    if is_short or min([epochs[0], *dated]) - meta.epoch("START_TIME", scale) > slack:
        warnings.warn(
            f"The OEM's states from line {rows[0][0]} do not fill its START_TIME to STOP_TIME.", stacklevel=2
        )
    check_kilometres(states[0], rows[0][0])
    useable, samples = _useable(meta, epochs[0], times, states)
    samples, frame = meta.converted(samples, epochs[0], useable)
    orbit = Ephemeris(
        epochs[0] + useable[0],
        useable - useable[0],
        samples[:, :3],
        samples[:, 3:],
        frame,
        meta.text("OBJECT_NAME", ""),
    )
    own_times, matrices = [], []
    for fields, matrix in _covariances.blocks_of(records):
        when = fields.epoch("EPOCH", scale)
        state = meta.converted(_state_at(when - epochs[0], times, states)[None], when, np.zeros(1))[0][0]
        own_times.append(when - orbit.epoch)
        matrices.append(_covariances.in_frame_of_state(matrix, fields, meta, when, state, frame))
    return dataclasses.replace(
        orbit, covariance_times=np.array(own_times), covariances=np.reshape(matrices, (-1, 6, 6))
    )


def _state_at(t: float, times: np.ndarray, states: np.ndarray) -> np.ndarray:
    """By Hermite's polynomial through the nearest samples, and NaN outside them all."""
    after = int(np.searchsorted(times, t - 1e-6))
    if after < len(times) and times[after] < t + 1e-6:
        return states[after]
    if after in (0, len(times)):
        return np.full(6, np.nan)
    nearest = np.sort(np.argsort(abs(times - t))[:4])
    curve = KroghInterpolator(np.repeat(times[nearest] - t, 2), states[nearest].reshape(-1, 3))
    return curve.derivatives(0.0, 2).ravel()


def _useable(
    meta: Fields, epoch: Epoch, times: np.ndarray, states: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The samples of the useable span. The padding outside it serves only to interpolate its two ends."""
    keys = "USEABLE_START_TIME", "USEABLE_STOP_TIME"
    ends = [meta.epoch(key, meta.scale()) - epoch if key in meta else times[-i] for i, key in enumerate(keys)]
    first, last = max(ends[0], times[0]), min(ends[1], times[-1])
    if first > last:
        raise LineError(meta.line_of(keys[0]), "the useable span holds none of this segment's states")
    inside = (times > first - 1e-6) & (times < last + 1e-6)
    samples = dict(zip(times[inside], states[inside], strict=True))
    for end in first, last:
        if abs(times - end).min() >= 1e-6:
            samples[end] = _state_at(end, times, states)
    return np.array(sorted(samples)), np.array([samples[t] for t in sorted(samples)])


def write_oem(path: Path, ephemerides: Mapping[str, Ephemeris]) -> None:
    """Write ephemerides by object id as OEM 2.0 KVN, in UTC. The file is written whole or not at all.

    The standard allows one object in a file. With more, other programs may refuse it.
    """
    with whole_file(path) as file:
        write(file, ((name, ephemeris, "") for name, ephemeris in ephemerides.items()))


def write(file: IO[str], ephemerides: Iterable[tuple[str, Ephemeris | None, str]], comment: str = "") -> None:
    """Each object has a remark. No comment may end a message, so that of one without states joins another's."""
    file.write("CCSDS_OEM_VERS = 2.0\n" + (f"COMMENT {comment}\n" if comment else ""))
    file.write(
        f"CREATION_DATE = {datetime.datetime.now(datetime.UTC):%Y-%m-%dT%H:%M:%S}\nORIGINATOR = jaxfg\n"
    )
    labels, comments, waiting = _Labels(), list[str](), None
    for name, ephemeris, remark in ephemerides:
        id_ = labels.new(in_ascii(name) or "UNKNOWN")
        if ephemeris is not None:
            if waiting:
                _write_segments(file, *waiting, comments)
                comments = []
            waiting = id_, ephemeris
        comments += [f"COMMENT Object {id_} {remark}\n"] if remark else []
    if not waiting:
        raise ValueError("There are no states to write to the OEM.")
    _write_segments(file, *waiting, comments)


def _write_segments(file: IO[str], id_: str, ephemeris: Ephemeris, comments: list[str]) -> None:
    states = ephemeris.states(ephemeris.frame)
    for segment, own in zip(ephemeris.segments, ephemeris._covariances_by_segment(), strict=True):
        times, rows = ephemeris.times[segment], states[segment]
        if not len(times) or not np.all(np.isfinite(rows)) or not np.all(np.diff(times) > 0):
            raise ValueError(
                f"An OEM needs finite states at increasing times, and {id_!r} does not have them."
            )
        span = np.append(times, ephemeris.covariance_times[own])
        start, stop, *stamps = (
            (ephemeris.epoch + t).isoformat(digits=9) for t in (span.min(), span.max(), *span)
        )
        file.write(
            f"\nMETA_START\n{''.join(comments)}OBJECT_NAME = {in_ascii(ephemeris.name) or id_}\n"
            f"OBJECT_ID = {id_}\nCENTER_NAME = {ephemeris.centre.upper()}\n"
            f"REF_FRAME = {ephemeris.frame.replace('MOON_ICRF', 'ICRF')}\n"
            f"TIME_SYSTEM = UTC\nSTART_TIME = {start}\nSTOP_TIME = {stop}\nMETA_STOP\n\n"
        )
        for stamp, row in zip(stamps, rows.tolist(), strict=False):
            file.write("{} {:.9f} {:.9f} {:.9f} {:.12f} {:.12f} {:.12f}\n".format(stamp, *row))
        if len(own):
            _write_covariances(file, stamps[len(times) :], ephemeris.covariances[own])
        comments = []


def _write_covariances(file: IO[str], stamps: list[str], matrices: np.ndarray) -> None:
    """With no COV_REF_FRAME, they are in the frame of the states."""
    file.write("\nCOVARIANCE_START\n")
    for stamp, matrix in zip(stamps, matrices.tolist(), strict=True):
        file.write(f"EPOCH = {stamp}\n")
        file.writelines(" ".join(f"{x:.15e}" for x in row[: i + 1]) + "\n" for i, row in enumerate(matrix))
    file.write("COVARIANCE_STOP\n")
