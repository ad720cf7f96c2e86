"""The satellites' clocks in a RINEX clock file, of versions 2 and 3."""

import collections
import re

import numpy as np

from jaxfg.frames import Epoch
from jaxfg.io.gnss._headers import epoch_of, satellite_id, time_system
from jaxfg.io.text import LineError, lines_of, number

# By satellite: an epoch, the `(T,)` seconds from it, and the seconds by which the clock is then ahead.
Clocks = dict[str, tuple[Epoch, np.ndarray, np.ndarray]]
_KINDS = "AS", "AR", "CR", "DR", "MS"
_WHOLE_NUMBER = re.compile(r"[-+]?\d*\.\d+[ed][-+]\d\d+", re.IGNORECASE | re.ASCII)


def read(text: str) -> Clocks:
    lines, system = lines_of(text), time_system("GPS", 1)
    end = next((i for i, (_, line) in enumerate(lines) if "END OF HEADER" in line.upper()), None)
    if end is None:
        raise LineError(lines[-1][0], "the file ends in the middle of its header")
    for n, line in lines[:end]:
        if line.upper().endswith("TIME SYSTEM ID") and line[:60].strip():
            system = time_system(line.split()[0], n)

    epochs: dict[tuple[str, ...], Epoch] = {}
    rows: dict[str, dict[tuple[str, ...], float]] = collections.defaultdict(dict)
    for n, line in lines[end + 1 :]:
        kind, *fields = line.split()
        if kind.upper() not in _KINDS:
            if not all(map(_WHOLE_NUMBER.fullmatch, [kind, *fields])):  # Rates go on a line of their own.
                raise LineError(n, f"{line[:30]!r} is no clock record")
            continue
        if len(fields) < 9 or not all(map(_WHOLE_NUMBER.fullmatch, fields[8:])):
            raise LineError(n, "this record is cut short, or its clock is no number")
        if kind.upper() == "AS":
            if (date := tuple(fields[1:7])) not in epochs:
                epochs[date] = epoch_of(date, system, n)
            rows[satellite_id(fields[0], n)][date] = number(fields[8], "the clock", n)
    if not rows:
        raise LineError(lines[-1][0], "the file has no satellite's clock")

    first = min(epochs.values())
    times = {date: epoch - first for date, epoch in epochs.items()}
    tables = {
        name: np.array(sorted((times[date], value) for date, value in own.items()))
        for name, own in rows.items()
    }
    return {name: (first, table[:, 0], table[:, 1]) for name, table in tables.items()}
