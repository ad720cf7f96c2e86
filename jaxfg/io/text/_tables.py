"""Tables as spreadsheets and people save them."""

import contextlib
import csv
import functools
import io
import itertools
import re
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any, NamedTuple

from jaxfg.frames import PRESUMED_UTC, SCALES, Epoch
from jaxfg.io.text._text import LineError, at_line, julian_instant, number
from jaxfg.io.text._writing import unguarded

_DELIMITERS = (",", ";", "\t", "|", " ")
_HEADER_WITHIN = 40  # Lines of title allowed above the header.
_GROUPED = {mark: re.compile(rf"[-+]?[1-9]\d?\d?(?:[{mark}]\d\d\d)+") for mark in ",. '"}
_UNIT = re.compile(r"|k?m(_s|s|ps)?|s|deg|degrees|rad|utcg?|tai|tt|gps|ut1|tdb")
_SCALE_NAMES = "time_system", "time_scale", "timesystem", "timescale", "time_sys", "time_ref", "time_standard"

_JULIAN = re.compile(
    rf"(?:(?:time|epoch|date)_)?(m?jd|(?:modified_)?julian_date)_?({'|'.join(SCALES).lower()})?"
)

Units = Mapping[str, float]


def key(heading: str) -> str:
    """A heading in lower case, with underscores for all but its letters and digits."""
    return re.sub(r"[^a-z0-9]+", "_", heading.lower().replace("°", " deg")).strip("_")


class Column(NamedTuple):
    index: int  # type: ignore[assignment]
    scale: float


class Table:
    """The rows under the first line that `is_header` accepts, given its headings' keys.

    `implied` is the header of a table that has none. With `keeps_bad_rows`, a row's own fault is noted in
    `faults`, by its line, unless it shows that the file is cut short.
    """

    def __init__(
        self,
        text: str,
        is_header: Callable[[list[str]], bool],
        wanted: str,
        implied: str | None = None,
        keeps_bad_rows: bool = False,
    ) -> None:
        lines = text.split("\n")
        self.faults: dict[int, LineError] = {}
        self._keeps_bad_rows = keeps_bad_rows
        self._unended_line = len(lines) if lines[-1].strip() else None
        for skipped, line in [(-1, implied)] if implied else enumerate(lines[:_HEADER_WITHIN]):
            for delimiter in _DELIMITERS:
                first = next(_rows(line, delimiter, skipped), None)
                if first and is_header([key(cell) for cell in first[1]]):
                    self.line, self.keys = skipped + 1, [key(cell) for cell in first[1]]
                    self.rows = list(
                        self._checked(_rows("\n".join(lines[skipped + 1 :]), delimiter, skipped + 1))
                    )
                    self._take_units()
                    if not self.rows:
                        raise LineError(self.line, "there are no rows under the header")
                    self._decimal: str | None = None
                    return
        raise LineError(1, f"found no header with {wanted}")

    def _checked(self, rows: Iterator[tuple[int, list[str]]]) -> Iterator[tuple[int, list[str]]]:
        width = max(i for i, name in enumerate(self.keys) if name) + 1
        for line, cells in rows:
            is_comment = cells[0].startswith(("#", "```")) and len(cells) < width
            if is_comment or (key(cells[0]) == self.keys[0] and [key(cell) for cell in cells] == self.keys):
                continue
            if len(cells) < width or any(cells[len(self.keys) :]):
                with self.row_at_fault(line):
                    raise LineError(line, f"this row has {len(cells)} cells, and the header has {width}")
                cells = cells + [""] * (width - len(cells))
            if key(cells[0]) in ("total", "grand_total"):
                raise LineError(
                    line, "this looks like a spreadsheet's row of totals. Remove it, or rename it"
                )
            yield line, cells

    @contextlib.contextmanager
    def row_at_fault(self, line: int) -> Iterator[None]:
        """A fault in this block is that of one row."""
        try:
            yield
        except LineError as fault:
            is_cut = line == self._unended_line and re.search("cells|no value", str(fault))
            if is_cut or not self._keeps_bad_rows:
                raise
            self.faults.setdefault(line, fault)

    def texts(self, *names: str) -> list[str] | None:
        """The cells of the column with one of these names."""
        column = self.column(names)
        return None if column is None else [unguarded(cells[column.index]) for _, cells in self.rows]

    def _take_units(self) -> None:
        """Join a row of units under the header to the headings."""
        units = [key(cell) for cell in self.rows[0][1]] if self.rows else ["none"]
        if all(_UNIT.fullmatch(unit) for unit in units):
            pairs = itertools.zip_longest(self.keys, units[: len(self.keys)], fillvalue="")
            self.keys = [name if name.endswith(f"_{unit}") else key(f"{name} {unit}") for name, unit in pairs]
            del self.rows[0]

    def column(self, names: Sequence[str], units: Units | None = None) -> Column | None:
        """The column with one of these names, which may be followed by one of the `units`."""
        headings = {name: 1.0 for name in names} | {
            f"{n}_{u}": s for n in names for u, s in (units or {}).items()
        }
        found = [i for i, heading in enumerate(self.keys) if heading in headings]
        if len(found) > 1 and (units is not None or self.keys[found[0]] == self.keys[found[1]]):
            raise LineError(self.line, f"two columns hold {names[0]}")
        index = min(found, key=lambda i: list(headings).index(self.keys[i]), default=None)
        return None if index is None else Column(index, headings[self.keys[index]])

    def times(self, *names: str) -> list[Any] | None:
        """The instants in a column of dates. They are in UTC unless its heading or a column names another scale."""
        for scale in SCALES:
            # STK adds a G for Gregorian.
            headings = [f"{name}_{scale.lower()}{suffix}" for suffix in ("", "g") for name in names]
            if column := self.column(headings + ([*names, "utc", "utcg"] if scale == "UTC" else [])):
                in_heading = None if self.keys[column.index] in names else scale
                return self._instants(column.index, in_heading, Epoch.parse)
        for index, heading in enumerate(self.keys):
            if match := _JULIAN.fullmatch(heading):
                parse = functools.partial(julian_instant, is_modified=match[1].startswith("m"))
                return self._instants(index, match[2] and match[2].upper(), parse)
        return None

    def _instants(self, index: int, in_heading: str | None, parse: Callable[[str, str], Epoch]) -> list[Any]:
        parse = functools.lru_cache(None, typed=True)(parse)
        epochs: list[Epoch | None] = [None] * len(self.rows)
        in_rows = self.texts(*_SCALE_NAMES) or [""] * len(self.rows)
        for i, (line, cells) in enumerate(self.rows):
            with self.row_at_fault(line), at_line(line):
                epochs[i] = parse(cells[index], _scale(in_heading, in_rows[i]))
        return epochs

    def number(self, text: str, name: str, line: int) -> float:
        """A cell's number. Whether `7,000` is seven or seven thousand is settled by the other cells."""
        text = text.removeprefix("'")
        whole, mark, fraction = re.fullmatch(r"(.*?)(?:([.,])([^.,]*))?", text, re.DOTALL).groups("")  # type: ignore[union-attr]
        if any(pattern.fullmatch(whole) for other, pattern in _GROUPED.items() if other != mark):
            text = re.sub(r"[,. ']", "", whole) + mark + fraction
        elif mark and _GROUPED[mark].fullmatch(text):
            if not self._decimal_mark() and mark == ",":
                raise LineError(
                    line, f"{name} {text!r} could have a decimal comma or a thousands separator. Use a point"
                )
            if self._decimal_mark() == ("." if mark == "," else ","):
                text = text.replace(mark, "")
        return number(text, name, line)

    def _decimal_mark(self) -> str:
        """The one mark that is plainly decimal in this table, if there is one."""
        if self._decimal is None:
            cells = (cell for _, row in self.rows for cell in row)
            matches = (re.fullmatch(r"[-+]?[\d,.]*([,.])\d+([eEdD][-+]?\d+)?", cell[:100]) for cell in cells)
            marks = {
                m[1] for m in matches if m and m[0].count(m[1]) == 1 and not _GROUPED[m[1]].fullmatch(m[0])
            }
            self._decimal = marks.pop() if len(marks) == 1 else ""
        return self._decimal


def _scale(in_heading: str | None, in_row: str) -> str:
    """The time scale that a date's heading and its row state."""
    stated = {"GPST": "GPS", "TDT": "TT"}.get(in_row.upper(), in_row.upper())
    if stated and stated not in SCALES:
        raise ValueError(
            f"the time_system or time_scale {in_row[:20]!r} is not supported, only {', '.join(SCALES)}"
        )
    if stated and in_heading and stated != in_heading:
        raise ValueError(
            f"the time_system or time_scale is {stated}, and the heading of the times says {in_heading}"
        )
    return stated or in_heading or PRESUMED_UTC


def _rows(text: str, delimiter: str, skipped: int) -> Iterator[tuple[int, list[str]]]:
    source = (line.strip(" \n") + "\n" for line in io.StringIO(text))
    reader = csv.reader(source, delimiter=delimiter, skipinitialspace=True)
    try:
        for cells in reader:
            if any(cell.strip() for cell in cells):
                yield skipped + reader.line_num, [cell.strip() for cell in cells]
    except csv.Error as error:
        raise LineError(skipped + reader.line_num, f"this is not a row of a table ({error})") from None
