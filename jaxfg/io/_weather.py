"""CelesTrak's table of space weather, as CSV or as text in fixed columns."""

import datetime
import re
from typing import NamedTuple

import numpy as np

from jaxfg.forces import SpaceWeather
from jaxfg.frames import MJD_ZERO
from jaxfg.io.text import LineError, Path, Table, at_line, instant, lines_of, number, reading

_USUAL_AP = 12.0  # About the mean since 1957. Monthly predictions have no ap.
_LONGEST_GAP = 62  # Days between predictions.
_AP_COLUMNS = [f"ap{k}" for k in range(1, 9)]
_ROW_WIDTH = 130


class _Row(NamedTuple):
    line: int
    day: int
    is_observed: bool
    ap: list[float]
    flux: float
    mean_flux: float


def read_space_weather(path: Path) -> SpaceWeather:
    """CelesTrak's `SW-All` or `SW-Last5Years`, as `.csv` or `.txt`, for `forces.Thermosphere`.

    Monthly predictions are interpolated to days, and get an ap of 12.
    """
    with reading(path) as text:
        is_text = re.search(r"^\s*BEGIN +OBSERVED", text[:20000], re.MULTILINE | re.IGNORECASE)
        return _daily(_text_rows(text) if is_text else _csv_rows(text))


def _csv_rows(text: str) -> list[_Row]:
    wanted = "the columns DATE, AP1 to AP8, F10.7_OBS, F10.7_OBS_CENTER81 and F10.7_DATA_TYPE"
    table = Table(text, lambda keys: "date" in keys and "ap1" in keys, wanted)
    names = ["date", "f10_7_data_type", *_AP_COLUMNS, "f10_7_obs", "f10_7_obs_center81"]
    indices = [column.index for name in names if (column := table.column([name]))]
    if len(indices) < len(names):
        raise LineError(table.line, f"a table of space weather needs {wanted}")
    rows = []
    for line, cells in table.rows:
        date, kind, *ap, flux, mean = (cells[i] for i in indices)
        if kind.upper() not in ("OBS", "INT", "PRD", "PRM"):
            raise LineError(line, f"F10.7_DATA_TYPE is {kind[:20]!r}, and not OBS, INT, PRD or PRM")
        is_observed = kind.upper() in ("OBS", "INT")
        aps = [table.number(cell, "ap", line) if cell or is_observed else _USUAL_AP for cell in ap]
        fluxes = table.number(flux, "F10.7_OBS", line), table.number(mean, "F10.7_OBS_CENTER81", line)
        rows.append(_Row(line, instant(date, "TAI", line)._day, is_observed, aps, *fluxes))
    return rows


def _text_rows(text: str) -> list[_Row]:
    """`MONTHLY_FIT` is a second forecast, which serves only the days that no other section reaches."""
    rows: list[_Row] = []
    fitted: list[_Row] = []
    section = ""
    for line, content in lines_of(text):
        words = content.upper().split()
        if words[0] in ("BEGIN", "END"):
            section = words[-1] if words[0] == "BEGIN" else ""
        elif section and not words[0].startswith("#"):
            (fitted if section == "MONTHLY_FIT" else rows).append(
                _text_row(line, content.strip(), section == "OBSERVED")
            )
    if section or not rows:
        raise LineError(
            line, f"END {section} is missing: the file is cut short" if section else "there are no rows"
        )
    last = max(row.day for row in rows)
    return rows + [row for row in fitted if row.day > last]


def _text_row(line: int, content: str, is_observed: bool) -> _Row:
    if len(content) != _ROW_WIDTH:
        raise LineError(line, f"a row has {_ROW_WIDTH} columns, and this has {len(content)}")
    date = [int(number(content[start:end], "the date", line)) for start, end in ((0, 4), (4, 7), (7, 10))]
    cells = [content[i : i + 4].strip() for i in range(46, 78, 4)]
    ap = [number(cell, "ap", line) if cell or is_observed else _USUAL_AP for cell in cells]
    flux, mean = (number(content[i : i + 6], "F10.7", line) for i in (112, 118))
    with at_line(line):
        return _Row(line, datetime.date(*date).toordinal() - MJD_ZERO, is_observed, ap, flux, mean)


def _daily(rows: list[_Row]) -> SpaceWeather:
    rows = sorted(rows, key=lambda row: row.day)
    for before, row in zip([None, *rows], rows, strict=False):
        if not (min(row.ap) >= 0 and max(row.ap) <= 400 and 0 < row.flux < 2000 and 0 < row.mean_flux < 500):
            raise LineError(row.line, "an ap is outside 0 to 400, or a flux is out of range")
        if before and not 1 <= row.day - before.day <= (1 if row.is_observed else _LONGEST_GAP):
            raise LineError(row.line, "this day is given twice, or the day before it is missing")
    given = np.array([row.day for row in rows])
    days, ap = np.arange(given[0], given[-1] + 1), np.full((given[-1] - given[0] + 1, 8), _USUAL_AP)
    ap[given - given[0]] = [row.ap for row in rows]
    flux, mean = (np.interp(days, given, column) for column in np.transpose([row[-2:] for row in rows]))
    last_observed = max((row.day for row in rows if row.is_observed), default=rows[0].day - 1)
    return SpaceWeather(rows[0].day, last_observed, ap, flux, mean)
