"""CCSDS orbit ephemeris messages."""

import datetime
import itertools
import re
import warnings
from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np
from scipy.interpolate import KroghInterpolator

from jaxfg.frames import Epoch
from jaxfg.io.ccsds import _syntax
from jaxfg.io.ccsds._syntax import Fields, Record
from jaxfg.io.records import Ephemeris, check_kilometres, joined
from jaxfg.io.text import (
    Keywords,
    LineError,
    Path,
    check_last_number,
    instant,
    name_key,
    number,
    one_line,
    whole_file,
)

_KEYWORDS = Keywords(
    honoured=f"{_syntax.METADATA} (USEABLE_)?(START|STOP)_TIME EPOCH [XYZ](_DOT)?",
    harmless=f"{_syntax.HEADER} {_syntax.COVARIANCE} INTERPOLATION(_DEGREE)? [XYZ]_DDOT",
    refused={"USABLE_.*": "the standard spells it USEABLE"},
)
_NO_NAME = re.compile(r"|UNKNOWN|UNK|N/?A|NONE|NULL|TB[DA]|[-0?]+A?", re.IGNORECASE)


def read(text: str) -> dict[str, Ephemeris]:
    messages = _syntax.messages(text, "OEM")
    _KEYWORDS.check(_syntax.keywords_of(messages))
    by_id: dict[str, list[list[Ephemeris]]] = {}
    for message in messages:
        for meta, records in _syntax.segments(message):
            segment = _segment(
                meta,
                records,
                text,
                is_last=not _syntax.is_xml(text[:100]) and records[-1:] == messages[-1][-1:],
            )
            id_ = meta.text("OBJECT_ID", "") or meta.text("OBJECT_NAME")
            objects = by_id.setdefault(id_, [])
            parts = next(
                (parts for parts in objects if all(_is_same_object(id_, segment, p) for p in parts)), None
            )
            if parts is None:
                objects.append(parts := [])
            parts.append(segment)
    found: dict[str, Ephemeris] = {}
    for id_, objects in by_id.items():
        for parts in objects:
            label = id_ if len(objects) == 1 else parts[0].name or id_
            taken = found.keys() | (by_id.keys() - {id_})
            labels = itertools.chain([label], (f"{label} {k}" for k in itertools.count(2)))
            found[next(label for label in labels if label not in taken)] = joined(parts)
    return found


def _is_same_object(id_: str, one: Ephemeris, other: Ephemeris) -> bool:
    """Whether two segments with one id are of one object, by their names and by where they are at one time."""
    if one.centre != other.centre:
        return False
    has_id, is_namesake = not _NO_NAME.fullmatch(id_), name_key(one.name) == name_key(other.name)
    if has_id == is_namesake:
        return has_id
    times = other.times + (other.epoch - one.epoch)
    if times[0] > one.times[-1] or times[-1] < one.times[0] or one.frame != other.frame:
        return True
    shared = max(times[0], one.times[0])
    i, j = abs(one.times - shared).argmin(), abs(times - shared).argmin()
    reach = 1000 + 12 * abs(one.times[i] - times[j])  # km. Two predictions of one orbit are no further apart.
    return bool(np.linalg.norm(one.positions[i] - other.positions[j]) < reach)


def _rows(records: list[Record], text: str) -> list[tuple[int, str, list[float]]]:
    """Each state's line, time and numbers. Accelerations and covariances are passed over."""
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
    times, states = _useable(meta, epochs[0], times, states)
    states, frame = meta.converted(states, epochs[0], times)
    return Ephemeris(
        epochs[0] + times[0],
        times - times[0],
        states[:, :3],
        states[:, 3:],
        frame,
        meta.text("OBJECT_NAME", ""),
    )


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
        nearest = np.sort(np.argsort(abs(times - end))[:4])
        if abs(times[nearest] - end).min() >= 1e-6:
            curve = KroghInterpolator(np.repeat(times[nearest] - end, 2), states[nearest].reshape(-1, 3))
            samples[end] = curve.derivatives(0.0, 2).ravel()
    return np.array(sorted(samples)), np.array([samples[t] for t in sorted(samples)])


def write_oem(path: Path, ephemerides: Mapping[str, Ephemeris]) -> None:
    """Write ephemerides by object id as OEM 2.0 KVN, in UTC. The file is written whole or not at all.

    The standard allows one object in a file. With more, other programs may refuse it.
    """
    with whole_file(path) as file:
        write(file, ((name, ephemeris, "") for name, ephemeris in ephemerides.items()))


def write(file: IO[str], ephemerides: Iterable[tuple[str, Ephemeris | None, str]]) -> None:
    """Each object comes with a remark. That of one without states goes to the next segment, or the end."""
    comments: list[str] = []
    now, written = datetime.datetime.now(datetime.UTC), False
    file.write(f"CCSDS_OEM_VERS = 2.0\nCREATION_DATE = {now:%Y-%m-%dT%H:%M:%S}\nORIGINATOR = jaxfg\n")
    for name, ephemeris, remark in ephemerides:
        comments += [f"COMMENT Object {one_line(name)} {remark}\n"] if remark else []
        if ephemeris is None:
            continue
        states = ephemeris.states(ephemeris.frame)
        for segment in ephemeris.segments:
            times, rows = ephemeris.times[segment], states[segment]
            if not len(times) or not np.all(np.isfinite(rows)) or not np.all(np.diff(times) > 0):
                raise ValueError(
                    f"An OEM needs finite states at increasing times, and {name!r} does not have them."
                )
            stamps = [(ephemeris.epoch + t).isoformat(digits=9) for t in times]
            file.write(
                f"\nMETA_START\n{''.join(comments)}"
                f"OBJECT_NAME = {one_line(ephemeris.name) or one_line(name) or 'UNKNOWN'}\n"
                f"OBJECT_ID = {one_line(name) or 'UNKNOWN'}\nCENTER_NAME = {ephemeris.centre.upper()}\n"
                f"REF_FRAME = {ephemeris.frame.replace('MOON_ICRF', 'ICRF')}\n"
                f"TIME_SYSTEM = UTC\nSTART_TIME = {stamps[0]}\nSTOP_TIME = {stamps[-1]}\nMETA_STOP\n\n"
            )
            for stamp, row in zip(stamps, rows.tolist(), strict=True):
                file.write("{} {:.9f} {:.9f} {:.9f} {:.12f} {:.12f} {:.12f}\n".format(stamp, *row))
            written, comments = True, []
    file.writelines(comments)
    if not written:
        raise ValueError("There are no states to write to the OEM.")
