"""A table of one object's positions against time, such as a GNSS receiver's fixes."""

import numpy as np

from jaxfg.frames import Epoch, checked_frame
from jaxfg.io.records._ephemeris import Ephemeris
from jaxfg.io.records._frames import frame_named
from jaxfg.io.records._states import (
    COLUMNS,
    ID_NAMES,
    TIME_NAMES,
    check_kilometres,
    check_shared,
    has_columns,
    with_centre_column,
)
from jaxfg.io.text import LineError, Table

_WANTED = "the columns time, x, y and z, and this is no TLE, OMM, OPM, OEM or SP3 file"


def _epochs(table: Table) -> list[Epoch] | None:
    """The rows' instants. A column `time_s` counts from a date that stays the same, or repeats dates that change."""
    epochs, texts = table.times(*TIME_NAMES), table.texts("time_s")
    if epochs is None or not texts:
        return epochs
    offsets = np.array(
        [table.number(text, "time_s", line) for text, (line, _) in zip(texts, table.rows, strict=True)]
    )
    if len(set(epochs)) == 1:
        return [epochs[0] + offset for offset in offsets]
    if np.ptp(np.array([epoch - epochs[0] for epoch in epochs]) - offsets) < 1e-2:
        return epochs
    raise LineError(
        table.line, "the columns time and time_s both change, and do not agree. Remove one of them"
    )


def read_positions_table(text: str, frame: str | None) -> dict[str, Ephemeris] | None:
    """None if the table is one of states at a single instant. `frame` serves a table that names none."""
    try:
        table = Table(text, lambda keys: has_columns(keys, 3), _WANTED)
    except LineError as fault:
        if "no header" in str(fault):
            return None
        raise
    epochs, lines = _epochs(table), [line for line, _ in table.rows]
    columns = [column for names, units in COLUMNS if (column := table.column(names, units))]
    if len(columns) == 6 and len(set(epochs or [])) < 2:
        return None
    if epochs is None or len(columns) not in (3, 6) or not all(table.column(*one) for one in COLUMNS[:3]):
        raise LineError(table.line, "a table of positions needs the columns time, x, y and z, in km or m")
    values = np.array(
        [
            [scale * table.number(cells[i], table.keys[i], line) for i, scale in columns]
            for line, cells in table.rows
        ]
    )
    for row, line in zip(values, lines, strict=True):
        check_kilometres(row, line)
    stated = [*map(frame_named, table.texts("frame", "ref_frame") or [])]
    check_shared(stated, lines[: len(stated)], "frame")
    if stated and (stated[0] is None or (frame and checked_frame(frame) != stated[0])):
        raise LineError(lines[0], f"its frame is not {frame or 'GCRF, EME2000, TEME or ITRF'}")
    if not (frame := stated[0] if stated else frame):
        raise LineError(table.line, "the positions need a frame: add a column frame, or give --input-frame")
    values, frame = with_centre_column(table, values, frame)
    names = np.array(table.texts("name", "object_name", "object", "satellite", "sat") or [""] * len(lines))
    ids = np.array(table.texts(*ID_NAMES) or names)
    times = np.array([t - epochs[0] for t in epochs])
    found = {}
    for id_ in dict.fromkeys(ids.tolist()):
        rows = np.flatnonzero(ids == id_)[np.argsort(times[ids == id_], kind="stable")]
        has_moved = np.diff(values[rows, :3], axis=0).any(axis=1)
        clashes = np.flatnonzero((np.diff(times[rows]) == 0) & has_moved)
        if len(clashes):
            raise LineError(lines[rows[clashes[0] + 1]], "this time is given twice, with different positions")
        velocities = values[rows, 3:] if len(columns) == 6 else None
        found[id_] = Ephemeris(
            epochs[0],
            times[rows],
            values[rows, :3],
            velocities,
            str(frame),
            str(names[rows[0]]),
            lines=np.array(lines)[rows],
        )
    return found
