"""A table of objects' positions or states against time, such as a GNSS receiver's fixes."""

import collections
import warnings

import numpy as np

from jaxfg._interface import centre_of_frame
from jaxfg.frames import SPIN, Epoch, checked_frame
from jaxfg.io.records._ephemeris import Ephemeris
from jaxfg.io.records._frames import frame_named, in_usual_frame
from jaxfg.io.records._states import (
    COLUMNS,
    FRAME_NAMES,
    ID_NAMES,
    NAME_NAMES,
    OFFSET_NAMES,
    TIME_NAMES,
    check_kilometres,
    check_shared,
    check_understood,
    has_columns,
    with_centre_column,
)
from jaxfg.io.text import LineError, Table, name_key

_WANTED = "the columns time, x, y and z, and this is no TLE, OMM, OPM, OEM or SP3 file"
_ENERGY_STEP = 0.02  # Of the potential. One orbit's energy changes by far less from a row to the next.


def _epochs(table: Table) -> list[Epoch] | None:
    """The rows' instants. A column `time_s` counts from a date that stays the same, or repeats dates that change."""
    epochs, texts = table.times(*TIME_NAMES), table.texts(*OFFSET_NAMES)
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


def _rows_by_object(table: Table) -> dict[str, np.ndarray]:
    """By the id as it is first spelled. An object without one goes by its name."""
    blank = [""] * len(table.rows)
    pairs = zip(table.texts(*ID_NAMES) or blank, table.texts(*NAME_NAMES) or blank, strict=True)
    spellings: dict[str, str] = {}
    rows = collections.defaultdict(list)
    for row, (id_, name) in enumerate(pairs):
        rows[spellings.setdefault(name_key(id_ or name), id_ or name)].append(row)
    return {id_: np.array(own) for id_, own in rows.items()}


def has_samples(text: str) -> bool:
    """Whether a table has positions alone, or gives an object at several times. If not, it is of one instant."""
    try:
        table = Table(text, lambda keys: has_columns(keys, 3), _WANTED, keeps_bad_rows=True)
    except LineError:
        return False
    epochs = table.times(*TIME_NAMES)
    if epochs is None:
        return False
    if not has_columns(table.keys):
        return True
    stamps = list(zip(epochs, table.texts(*OFFSET_NAMES) or epochs, strict=True))
    return any(len({stamps[i] for i in rows if epochs[i]}) > 1 for rows in _rows_by_object(table).values())


def _frame(table: Table, given: str | None) -> str:
    lines, stated = [line for line, _ in table.rows], [*map(frame_named, table.texts(*FRAME_NAMES) or [])]
    check_shared(stated, lines[: len(stated)], "frame")
    if stated and (stated[0] is None or (given and checked_frame(given) != stated[0])):
        raise LineError(lines[0], f"its frame is not {given or 'GCRF, EME2000, TEME or ITRF'}")
    if not (frame := stated[0] if stated else given):
        raise LineError(table.line, "the positions need a frame: add a column frame, or give `frame`")
    return frame if stated else checked_frame(frame)


def _values(table: Table) -> np.ndarray:
    """`(rows, 3)` or `(rows, 6)`. A row that is all NaN, as after a failure, stays so."""
    columns = [column for names, units in COLUMNS if (column := table.column(names, units))]
    if len(columns) not in (3, 6) or not all(table.column(*one) for one in COLUMNS[:3]):
        raise LineError(table.line, "a table of positions needs the columns time, x, y and z, in km or m")
    values = np.full((len(table.rows), len(columns)), np.nan)
    for row, (line, cells) in zip(values, table.rows, strict=True):
        if any(cells[i].lower() != "nan" for i, _ in columns):
            row[:] = [scale * table.number(cells[i], table.keys[i], line) for i, scale in columns]
            check_kilometres(row, line)
    return values


def _is_one_orbit(states: np.ndarray, frame: str) -> bool:
    r, v = states[:, :3], states[:, 3:] + np.cross([0, 0, SPIN * (frame == "ITRF")], states[:, :3])
    potential = centre_of_frame(frame).mu / np.maximum(np.linalg.norm(r, axis=1), 1)
    energy = np.sum(v * v, axis=1) / 2 - potential
    return len(states) < 2 or bool(np.median(abs(np.diff(energy)) / potential[1:]) < _ENERGY_STEP)


def read_positions_table(text: str, frame: str | None) -> dict[str, Ephemeris]:
    """Of a table that `has_samples`. `frame` serves one that names none."""
    table = Table(text, lambda keys: has_columns(keys, 3), _WANTED)
    epochs, lines = _epochs(table) or [], np.array([line for line, _ in table.rows])
    check_understood(table, has_time=True)
    values, frame = with_centre_column(table, _values(table), _frame(table, frame))
    times, has_velocities = np.array([t - epochs[0] for t in epochs]), values.shape[1] == 6
    states = values if has_velocities else np.pad(values, ((0, 0), (0, 3)))
    states, frame = in_usual_frame(states, str(frame), epochs[0], times)
    names, found, empty = table.texts(*NAME_NAMES) or [""] * len(lines), {}, []
    for id_, own in _rows_by_object(table).items():
        own = own[np.isfinite(states[own, 0])]
        if not len(rows := own[np.argsort(times[own], kind="stable")]):
            empty.append(id_)
            continue
        is_repeat = np.diff(times[rows]) == 0
        if len(clashes := np.flatnonzero(is_repeat & np.diff(states[rows, :3], axis=0).any(axis=1))):
            raise LineError(lines[rows[clashes[0] + 1]], "this time is given twice, with different positions")
        rows = rows[np.append(True, ~is_repeat)]
        if has_velocities and not id_ and not _is_one_orbit(states[rows], frame):
            raise LineError(
                table.line, "these rows are of several orbits. Give them a column id, and one epoch"
            )
        velocities = states[rows, 3:] if has_velocities else None
        found[id_] = Ephemeris(
            epochs[0], times[rows], states[rows, :3], velocities, frame, names[rows[0]], lines=lines[rows]
        )
    if not found:
        raise LineError(table.line, "no row has a position")
    if empty:
        warnings.warn(f"The table has no position at all for {', '.join(empty)}.", stacklevel=3)
    return found
