"""Forecasts of solar and geomagnetic activity, in the form of NASA's MSAFE tables."""

import re
from typing import NamedTuple

import numpy as np

from jaxfg.io.text import LineError, Path, lines_of, number, reading

_ROW = re.compile(r"\s*(\d{4}[.,]\d+)\s+[A-Za-z]{3,9}\s+(.*)")
_J2000 = 51544  # The modified Julian date on which the year 2000 began.
_LONGEST_GAP = 0.2  # Years. The rows are a month apart.


class SolarForecast(NamedTuple):
    """Smoothed indices for each of `M` months, at `P` percentiles.

    Attributes:
        days: `(M,)` modified Julian dates.
        percentiles: `(P,)`, increasing.
        flux: `(M, P)`, F10.7 in solar flux units. `ap` is alike.
    """

    days: np.ndarray
    percentiles: np.ndarray
    flux: np.ndarray
    ap: np.ndarray


def read_solar_forecast(path: Path) -> SolarForecast:
    """A table of the Marshall Solar Activity Future Estimation, with F10.7 and Ap by month and percentile."""
    with reading(path) as text:
        percentiles: list[float] = []
        rows: list[list[float]] = []
        for line, content in lines_of(text):
            if row := _ROW.fullmatch(content):
                rows.append(_checked_row(row[1], row[2].split(), len(percentiles), rows, line))
            elif not rows and len(found := re.findall(r"([\d.,]+) *%", content)) > 1:
                percentiles = [number(one, "a percentile", line) for one in found]
                half = percentiles[: len(found) // 2]
                if (
                    percentiles != half * 2
                    or len(set(half)) < max(len(half), 2)
                    or not 0 < min(half) < max(half) < 100
                ):
                    raise LineError(
                        line, "F10.7 and Ap need the same percentiles, two or more, between 0 and 100"
                    )
            elif rows and content.lstrip()[0].isdigit():
                raise LineError(line, "a row needs a year with a fraction, a month's name, and its numbers")
        if len(rows) < 2:
            raise LineError(1, "expected an MSAFE forecast, with a row for each month")
    table, order = np.array(rows), np.argsort(half)
    flux, ap = (columns[:, order] for columns in np.hsplit(table[:, 1:], 2))
    return SolarForecast(_J2000 + (table[:, 0] - 2000) * 365.25, np.array(half)[order], flux, ap)


def _checked_row(
    year: str, cells: list[str], count: int, before: list[list[float]], line: int
) -> list[float]:
    if len(cells) != count:
        raise LineError(line, f"the heading has {count} percentiles, and this row has {len(cells)} numbers")
    when, values = number(year, "the year", line), [number(cell, "an index", line) for cell in cells]
    flux, ap = values[: count // 2], values[count // 2 :]
    if not (50 <= min(flux) <= max(flux) <= 400 and 0 <= min(ap) <= max(ap) <= 100):
        raise LineError(line, "a smoothed F10.7 must be from 50 to 400, and an Ap from 0 to 100")
    if before and not 0 < when - before[-1][0] < _LONGEST_GAP:
        raise LineError(line, "this month is given twice, or the month before it is missing")
    return [when, *values]
