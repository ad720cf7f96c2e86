"""Cartesian states at one instant: from an OPM, or from a table."""

import dataclasses
import math
import re
from collections.abc import Sequence

import numpy as np

from jaxfg.frames import Epoch, checked_frame
from jaxfg.io import _ccsds
from jaxfg.io._tables import Table
from jaxfg.io._text import LineError, at_line, lines_of

_LENGTHS = {"km": 1.0, "m": 1e-3}
_SPEEDS = {
    f"{unit}{per}": scale for unit, scale in _LENGTHS.items() for per in ("_s", "s", "ps", "_per_s", "_sec")
}
_COLUMNS = [([a, f"r{a}", f"r_{a}", f"pos_{a}"], _LENGTHS) for a in "xyz"]
_COLUMNS += [([f"v{a}", f"v_{a}", f"{a}_dot", f"{a}dot", f"vel_{a}"], _SPEEDS) for a in "xyz"]


@dataclasses.dataclass(frozen=True, eq=False)
class States:
    """`N` objects at one instant.

    Attributes:
        ids: Catalogue numbers, other identifiers, or row numbers from 1.
        names: Their names, which may be empty.
        states: `(N, 6)` km and km/s. An object that has no state keeps a row of NaN.
        epoch: The instant, or None if a table does not say.
        frame: "GCRF", "EME2000", "TEME" or "ITRF", or None if a table does not say.
        problems: Why a row is NaN, by its index.
    """

    ids: list[str]
    names: list[str]
    states: np.ndarray
    epoch: Epoch | None
    frame: str | None
    problems: dict[int, str] = dataclasses.field(default_factory=dict)


def check_kilometres(state: Sequence[float] | np.ndarray, line: int) -> None:
    """Raise if a state about the Earth is plainly in metres."""
    r, v = math.hypot(*state[:3]), math.hypot(*state[3:])
    if r > 6e6 or v > 200:
        raise LineError(
            line,
            f"a radius of {r:.6g} and a speed of {v:.6g} look like metres. States must be in km and km/s",
        )


def _shared(values: Sequence[object], lines: Sequence[int], what: str) -> None:
    for value, line in zip(values, lines, strict=True):
        if value != values[0]:
            raise LineError(line, f"this {what} differs from the first. States in one file must share theirs")


def read_opm(text: str) -> States:
    messages = []
    for records in _ccsds.messages(text, "OPM"):
        if burn := next((record for record in records if record.key.startswith("MAN_")), None):
            raise LineError(
                burn.line, f"manoeuvres ({burn.key}) are not supported. Remove them, and use jaxfg.Burns"
            )
        fields = _ccsds.Fields(records, records[-1].line)
        fields.frame()
        check_kilometres(fields.state(), fields.line_of("X"))
        messages.append(fields)
    epochs, frames = [f.epoch("EPOCH", f.scale()) for f in messages], [f.frame() for f in messages]
    _shared(list(zip(epochs, frames, strict=True)), [f.line_of("EPOCH") for f in messages], "epoch or frame")
    ids = [f.text("OBJECT_ID", "") or f.text("OBJECT_NAME") for f in messages]
    return States(
        ids,
        [f.text("OBJECT_NAME", "") for f in messages],
        np.array([f.state() for f in messages]),
        epochs[0],
        frames[0],
    )


def _is_header(keys: list[str]) -> bool:
    return sum(any(re.match(rf"({'|'.join(names)})(_|$)", key) for key in keys) for names, _ in _COLUMNS) >= 4


def _bare_header(text: str) -> str | None:
    """The header to put over a table of nothing but six numbers a row."""
    first = next((content.strip() for _, content in lines_of(text) if not content.startswith("#")), "")
    for delimiter in ";\t, ":
        cells = first.split(None if delimiter == " " else delimiter)
        if len(cells) == 6 and all(
            re.fullmatch(r"\s*([-+.,\d]+([edED][-+]?\d+)?|nan)\s*", cell) for cell in cells
        ):
            return delimiter.join(names[0] for names, _ in _COLUMNS)
    return None


def read_table(text: str) -> States:
    wanted = "the columns x, y, z, vx, vy and vz, and this is no TLE, OMM, OPM, OEM or SP3 file"
    table = Table(text, _is_header, wanted, _bare_header(text))
    columns = []
    for names, units in _COLUMNS:
        if (column := table.column(names, units)) is None:
            raise LineError(
                table.line,
                f"there is no column {names[0]}, in {'km/s or m/s' if units is _SPEEDS else 'km or m'}",
            )
        columns.append((names[0], column))

    lines, states = [line for line, _ in table.rows], np.full((len(table.rows), 6), np.nan)
    for state, (line, cells) in zip(states, table.rows, strict=True):
        for i, (name, (index, scale)) in enumerate(columns):
            if cells[index].lower() != "nan":
                state[i] = scale * table.number(cells[index], name, line)
        check_kilometres(state, line)

    def texts(*names: str) -> list[str] | None:
        column = table.column(names)
        return None if column is None else [cells[column.index] for _, cells in table.rows]

    epoch = frame = None
    if offsets := texts("time_s", "t", "t_s"):
        with_time = (
            line
            for offset, line in zip(offsets, lines, strict=True)
            if table.number(offset, "the time", line)
        )
        if line := next(with_time, 0):
            raise LineError(line, "this row has a time of its own. Give one row for each object, at time 0")
    if dated := table.times("epoch", "time", "date", "datetime"):
        _shared(dated, lines, "epoch")
        epoch = dated[0]
    if frames := texts("frame", "ref_frame"):
        _shared([name.upper() for name in frames], lines, "frame")
        with at_line(lines[0]):
            frame = checked_frame(frames[0].upper().replace("J2000", "EME2000"))
    labels = texts("name", "object_name", "object", "satellite", "sat")
    blank = [""] * len(lines)
    given = zip(texts("id", "object_id", "norad_cat_id", "norad_id") or blank, labels or blank, strict=True)
    ids = [own or label or str(i) for i, (own, label) in enumerate(given, 1)]
    problems = {int(i): "its state is NaN in the file" for i in np.flatnonzero(np.isnan(states).any(axis=1))}
    return States(ids, labels or blank, states, epoch, frame, problems)
