"""Cartesian states at one instant, and the table that holds them."""

import dataclasses
import math
import re
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from jaxfg._interface import summaries
from jaxfg.frames import Epoch
from jaxfg.io.records._frames import FRAMES, about_centre, frame_named, in_usual_frame
from jaxfg.io.text import LineError, Table, at_line, lines_of

_LENGTHS = {"km": 1.0, "m": 1e-3}
_SPEEDS = {
    f"{unit}{per}": scale for unit, scale in _LENGTHS.items() for per in ("_s", "s", "ps", "_per_s", "_sec")
}
COLUMNS = [([a, f"r{a}", f"r_{a}", f"pos_{a}"], _LENGTHS) for a in "xyz"]
COLUMNS += [([f"v{a}", f"v_{a}", f"{a}_dot", f"{a}dot", f"vel_{a}"], _SPEEDS) for a in "xyz"]
TIME_NAMES = "epoch", "time", "date", "datetime", "timestamp"
ID_NAMES = "id", "object_id", "norad_cat_id", "norad_id"
NAME_NAMES = "name", "object_name", "object", "satellite", "sat"
OFFSET_NAMES = "time_s", "t", "t_s", "elapsed_s", "elapsed_time_s", "elapsed_secs", "elapsed_seconds"
FRAME_NAMES = "frame", "ref_frame", "reference_frame", "coordinate_system", "coord_system", "axes"
_CENTRE_NAMES = "center", "centre", "center_name", "centre_name", "central_body", "origin"
# Words in a heading that may change what the numbers mean, and the heading that is understood in its place.
_MEANINGS = {
    "time": r"time|timestamp|epoch|date|m?jd[a-z]*|\w*julian|elapsed|utcg?|tai|tdb|t|seconds|minutes|hours|days",
    "frame": "frame|axes|coord(inate)?s?",
    "center": "cent(er|re|ral)",
    "x_km": "units?",
}
_OF_THE_OBJECT = re.compile("launch|decay|creat|updat|life|period")


class Manoeuvre(NamedTuple):
    """A planned burn.

    Attributes:
        start: Seconds from the states' epoch; `duration` is 0 for an impulse.
        delta_v: `(3,)` km/s.
        axes: "GCRF", or axes that turn with the orbit: "RTN", "TNW", "NTW", "VNC" or "LVLH".
        masses: The mass before it and after it, over that at the epoch. The thrust and the mass flow are constant.
    """

    start: float
    duration: float
    delta_v: np.ndarray
    axes: str
    masses: tuple[float, float] = (1.0, 1.0)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class States:
    """`N` objects at one instant.

    Attributes:
        ids: Catalogue numbers, other identifiers, or row numbers from 1.
        names: Their names, which may be empty.
        states: `(N, 6)` km and km/s. An object that has no state keeps a row of NaN.
        epoch: The instant, or None if a table does not say.
        frame: One of `jaxfg.transform`'s, or None if a table does not say.
        problems: Why a row is NaN, by its index.
        manoeuvres: An OPM's, by the row's index. `workflows.propagate_states` flies them.
        unnamed: The indices of the rows whose id is only their row number.
        areas: By the row's index, an OPM's "drag" (Cd A / m) and "radiation" (Cr A / m) in m^2/kg, if it has them.
        covariances: `(N, 6, 6)` in the states' frame, and NaN for an object without one.
    """

    ids: list[str]
    names: list[str]
    states: np.ndarray
    epoch: Epoch | None
    frame: str | None
    problems: dict[int, str] = dataclasses.field(default_factory=dict)
    manoeuvres: dict[int, list[Manoeuvre]] = dataclasses.field(default_factory=dict)
    unnamed: frozenset[int] = frozenset()
    areas: dict[int, dict[str, float]] = dataclasses.field(default_factory=dict)
    covariances: Any = None
    _element_sets: dict[tuple, Any] = dataclasses.field(default_factory=dict)

    def __post_init__(self) -> None:
        shape = len(self.ids), 6, 6
        if self.covariances is None or np.isnan(self.covariances).all():
            object.__setattr__(self, "covariances", np.broadcast_to(np.nan, shape))
        elif np.shape(self.covariances) != shape:
            raise ValueError(f"covariances needs shape {shape}, not {np.shape(self.covariances)}.")

    def _key(self, row: int) -> tuple:
        """A state follows its element set only for as long as nobody changes it."""
        return self.ids[row], self.epoch, self.frame, np.asarray(self.states[row]).tobytes()

    def _sets_by_row(self) -> dict[int, Any]:
        rows = range(len(self.ids) if self._element_sets else 0)
        return {
            i: one for i in rows if (one := self._element_sets.get(self._key(i))) and i not in self.manoeuvres
        }

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each object, for `pandas.DataFrame`."""
        problems = [self.problems.get(i, "") for i in range(len(self.ids))]
        labels = {"id": np.array(self.ids, object), "name": np.array(self.names, object)}
        return labels | summaries.state_columns(self.states) | {"problem": np.array(problems, object)}

    def __repr__(self) -> str:
        lines = {
            "objects": f"{len(self.ids):,}: {summaries.first_few(self.ids, 4)}",
            "states": f"{np.shape(self.states)} in km and km/s, in {self.frame or 'an unspecified frame'}",
            "epoch": repr(self.epoch),
            "problems": len(self.problems),
        }
        return summaries.summary("States", lines)


def check_kilometres(state: Sequence[float] | np.ndarray, line: int) -> None:
    """Raise if a state about the Earth is plainly in metres."""
    r, v = math.hypot(*state[:3]), math.hypot(*state[3:])
    if r > 6e6 or v > 200:
        raise LineError(
            line,
            f"a radius of {r:.6g} and a speed of {v:.6g} look like metres. States must be in km and km/s",
        )


def check_shared(values: Sequence[object], lines: Sequence[int], what: str) -> None:
    for value, line in zip(values, lines, strict=True):
        if value != values[0]:
            raise LineError(line, f"this {what} differs from the first. States in one file must share theirs")


def has_columns(keys: list[str], least: int = 4) -> bool:
    """Whether a row's headings name so many of a state's components."""
    return (
        sum(any(re.match(rf"({'|'.join(names)})(_|$)", key) for key in keys) for names, _ in COLUMNS) >= least
    )


def check_understood(table: Table, has_time: bool) -> None:
    """Raise for a column that may give the time, the frame, the centre or the units, where no known one does."""
    stated = {"time": has_time, "frame": table.column(FRAME_NAMES), "center": table.column(_CENTRE_NAMES)}
    for index, heading in enumerate(table.keys):
        cells = {row[index].lower() for _, row in table.rows if index < len(row)}
        if heading in OFFSET_NAMES or _OF_THE_OBJECT.search(heading) or cells <= {"", "km", "km/s"}:
            continue
        for known, words in _MEANINGS.items():
            if not stated.get(known) and re.search(f"(^|_)({words})(_|$)", heading):
                raise LineError(
                    table.line,
                    f"the column {heading[-40:]} may change what the numbers mean, and is not understood. "
                    f"Remove it, or use a heading such as {known}",
                )


def _implied_header(text: str) -> str | None:
    """The header to put over a table of nothing but six numbers a row."""
    first = next((content.strip() for _, content in lines_of(text) if not content.startswith("#")), "")
    for delimiter in ";\t, ":
        cells = first.split(None if delimiter == " " else delimiter)
        if len(cells) == 6 and all(
            re.fullmatch(r"\s*([-+.,\d]+([edED][-+]?\d+)?|nan)\s*", cell) for cell in cells
        ):
            return delimiter.join(names[0] for names, _ in COLUMNS)
    return None


def read_states_table(text: str) -> States:
    wanted = "the columns x, y, z, vx, vy and vz, and this is no TLE, OMM, OPM, OEM or SP3 file"
    table = Table(text, has_columns, wanted, _implied_header(text), keeps_bad_rows=True)
    columns = []
    for names, units in COLUMNS:
        if (column := table.column(names, units)) is None:
            raise LineError(
                table.line,
                f"there is no column {names[0]}, in {'km/s or m/s' if units is _SPEEDS else 'km or m'}",
            )
        columns.append((names[0], column))

    states = np.full((len(table.rows), 6), np.nan)
    for state, (line, cells) in zip(states, table.rows, strict=True):
        with table.row_at_fault(line):
            numbers = [scale * table.number(cells[index], name, line) for name, (index, scale) in columns]
            check_kilometres(numbers, line)
            state[:] = numbers
    epoch, frame = _epoch_and_frame(table)
    check_understood(table, has_time=epoch is not None)
    problems = {i: str(table.faults[line]) for i, (line, _) in enumerate(table.rows) if line in table.faults}
    states[list(problems)] = np.nan
    states, frame = with_centre_column(table, states, frame)
    if frame in ("TOD", "MOD"):
        if epoch is None:
            raise LineError(table.line, f"states in {frame} need a column epoch")
        states, frame = in_usual_frame(states, frame, epoch, np.zeros(1))

    blank = [""] * len(states)
    labels = table.texts(*NAME_NAMES) or blank
    pairs = zip(table.texts(*ID_NAMES) or blank, labels, strict=True)
    stated = [own or label for own, label in pairs]
    ids = [own or str(i) for i, own in enumerate(stated, 1)]
    unnamed = frozenset(i for i, own in enumerate(stated) if not own)
    return States(ids, labels, states, epoch, frame, problems, unnamed=unnamed)


def with_centre_column(table: Table, states: np.ndarray, frame: str | None) -> tuple[np.ndarray, str | None]:
    """The states and their frame, as any column that names the central body makes them."""
    texts = table.texts(*_CENTRE_NAMES) or []
    named = [
        (text.strip().title(), line)
        for text, (line, _) in zip(texts, table.rows, strict=False)
        if text.strip()
    ]
    if not named or (frame is None and all(centre == "Earth" for centre, _ in named)):
        return states, frame
    check_shared([centre for centre, _ in named], [line for _, line in named], "centre")
    with at_line(named[0][1]):
        if frame is None:
            raise ValueError(f"states about the {named[0][0][:40]} need a column frame")
        return about_centre(states, frame, named[0][0])


def _epoch_and_frame(table: Table) -> tuple[Epoch | None, str | None]:
    """Those that the sound rows share. If there is no sound row, the first fault is raised."""
    lines, dated = [line for line, _ in table.rows], table.times(*TIME_NAMES)
    frames, offsets = table.texts(*FRAME_NAMES), table.texts(*OFFSET_NAMES)
    for line, name in zip(lines, frames or (), strict=False):
        if not frame_named(name):
            cause = f"the frame {name[:40]!r} is not supported, only {', '.join(FRAMES)}"
            table.faults.setdefault(line, LineError(line, cause))
    good = [i for i, line in enumerate(lines) if line not in table.faults]
    if not good and not all("nan" in map(str.lower, cells) for _, cells in table.rows):
        raise table.faults[lines[0]]
    for i in good if offsets else ():
        if offsets and table.number(offsets[i], "the time", lines[i]):
            raise LineError(
                lines[i],
                "this row has a time of its own. Give each object one row at time 0, or its samples a column epoch",
            )

    def shared(values: list | None, what: str) -> Any:
        check_shared([values[i] for i in good] if values else [], [lines[i] for i in good if values], what)
        return values[good[0] if good else 0] if values else None

    return shared(dated, "epoch"), shared(frames and list(map(frame_named, frames)), "frame")
