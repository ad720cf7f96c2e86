"""CCSDS orbit ephemeris messages."""

import datetime
import re
from collections.abc import Iterable, Mapping
from typing import IO

import numpy as np

from jaxfg.io import _ccsds
from jaxfg.io._ccsds import Fields, Record
from jaxfg.io._ephemeris import Ephemeris, joined
from jaxfg.io._states import check_kilometres
from jaxfg.io._text import LineError, Path, check_last_number, instant, number
from jaxfg.io._writing import one_line, whole_file


def read(text: str) -> dict[str, Ephemeris]:
    parts: dict[str, list[Ephemeris]] = {}
    for message in _ccsds.messages(text, "OEM"):
        for meta, records in _ccsds.segments(message):
            segment = _segment(meta, records, text)
            parts.setdefault(meta.text("OBJECT_ID", "") or meta.text("OBJECT_NAME"), []).append(segment)
    return {name: joined(segments) for name, segments in parts.items()}


def _rows(records: list[Record], text: str) -> list[tuple[int, str, list[float]]]:
    """Each state's line, time and numbers. Accelerations and covariances are passed over."""
    rows, last_column, covariance = [], [], None
    for i, (key, value, line) in enumerate(records):
        if key.startswith("COVARIANCE_"):
            covariance = line if key == "COVARIANCE_START" else None
        elif covariance or (key and _ccsds.is_xml(text[:100]) and key != "STATE_START"):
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
            last_column.append(numbers[-1])
    if covariance:
        raise LineError(covariance, "COVARIANCE_STOP is missing")
    if last_column:
        check_last_number(text, rows[-1][0], last_column)
    return rows


def _segment(meta: Fields, records: list[Record], text: str) -> Ephemeris:
    frame, scale, rows = meta.frame(), meta.scale(), _rows(records, text)
    if not rows:
        raise LineError(meta.line, "this segment has no states")
    epochs = [instant(when, scale, line) for line, when, _ in rows]
    times, states = np.array([epoch - epochs[0] for epoch in epochs]), np.array([row[2] for row in rows])
    steps = np.diff(times)
    if np.any(steps <= 0):
        raise LineError(
            rows[np.argmax(steps <= 0) + 1][0], "this time is not after the last. A jump needs a new segment"
        )
    first, last = (steps[0] / 2, steps[-1] / 2) if len(steps) else (1e-3, 1e-3)
    if meta.epoch("STOP_TIME", scale) - epochs[-1] > min(last, 1.0):
        raise LineError(
            rows[-1][0],
            f"the states end here, before STOP_TIME {meta.text('STOP_TIME')}: the file is cut short",
        )
    if epochs[0] - meta.epoch("START_TIME", scale) > min(first, 1.0):
        raise LineError(
            rows[0][0], f"the states begin here, after START_TIME {meta.text('START_TIME')}: some are missing"
        )
    check_kilometres(states[0], rows[0][0])
    return Ephemeris(epochs[0], times, states[:, :3], states[:, 3:], frame, meta.text("OBJECT_NAME", ""))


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
                f"OBJECT_ID = {one_line(name) or 'UNKNOWN'}\nCENTER_NAME = EARTH\nREF_FRAME = {ephemeris.frame}\n"
                f"TIME_SYSTEM = UTC\nSTART_TIME = {stamps[0]}\nSTOP_TIME = {stamps[-1]}\nMETA_STOP\n\n"
            )
            for stamp, row in zip(stamps, rows.tolist(), strict=True):
                file.write("{} {:.9f} {:.9f} {:.9f} {:.12f} {:.12f} {:.12f}\n".format(stamp, *row))
            written, comments = True, []
    file.writelines(comments)
    if not written:
        raise ValueError("There are no states to write to the OEM.")
