"""A station's measurements of an object, and the table that holds them."""

import dataclasses
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfg.estimation import AzEl, Measurements, RaDec, Range, RangeRate, Station
from jaxfg.frames import Epoch
from jaxfg.io._stations import DEGREES
from jaxfg.io._tables import Table
from jaxfg.io._text import LineError

_COLUMNS = {
    "range": [(["range"], {"km": 1.0, "m": 1e-3})],
    "range_rate": [(["range_rate", "rangerate"], {"km_s": 1.0, "m_s": 1e-3})],
    "azel": [(["azimuth", "az"], DEGREES), (["elevation", "el"], DEGREES)],
    "radec": [(["ra", "right_ascension"], DEGREES), (["dec", "declination"], DEGREES)],
}
_TIMES = ("time", "epoch", "date", "datetime")

Reading = tuple[int, Epoch, Sequence[float]]  # The line, the time and the values in km, s and degrees.


@dataclasses.dataclass(frozen=True, eq=False)
class Track:
    """Measurements of one kind, of one object, from one station.

    Attributes:
        object: The object's name, which may be empty; `station` is the station's.
        kind: "range", "range_rate", "azel" or "radec".
        two_way: Whether a range or its rate is the mean of an uplink and a downlink.
        epoch: The instant of time zero.
        times: `(M,)` seconds, at reception.
        values: `(M, 1)` in km or km/s, or `(M, 2)` in radians.
    """

    object: str
    station: str
    kind: str
    two_way: bool
    epoch: Epoch
    times: np.ndarray
    values: np.ndarray

    def measurements(
        self, station: Station, sigma: ArrayLike, epoch: Epoch | None = None, **options: Any
    ) -> Measurements:
        """These as `Measurements`, with times from `epoch`, by default the track's own."""
        models = {
            "range": Range(self.two_way),
            "range_rate": RangeRate(self.two_way),
            "azel": AzEl(),
            "radec": RaDec(),
        }
        epoch = epoch or self.epoch
        times = self.times + (self.epoch - epoch)
        return Measurements(models[self.kind], times, self.values, sigma, station.at(epoch, times), **options)  # type: ignore[arg-type]


def track_of(name: str, station: str, kind: str, two_way: bool, readings: Sequence[Reading]) -> Track:
    for line, _, (first, *second) in readings:
        if second and (abs(first) > 360 or abs(second[0]) > 90):
            raise LineError(line, f"the angles {first:g} and {second[0]:g} degrees are out of range")
        if (kind == "range" and not 0 < first < 2e6) or (kind == "range_rate" and abs(first) > 50):
            raise LineError(
                line, f"a {kind.replace('_', ' ')} of {first:g} is out of range. Is it in metres? Use km"
            )
    epoch, values = min(reading[1] for reading in readings), np.array([reading[2] for reading in readings])
    times = np.array([reading[1] - epoch for reading in readings])
    return Track(
        name, station, kind, two_way, epoch, times, np.radians(values) if values.shape[1] == 2 else values
    )


def read_table(text: str) -> list[Track]:
    wanted = "the columns time and station, and this is no TDM, SP3 or OEM file"
    table = Table(text, lambda keys: "station" in keys and len(keys) > 2, wanted)
    epochs, station, name = (
        table.times(*_TIMES),
        table.column(["station"]),
        table.column(["object", "id", "satellite", "sat"]),
    )
    if epochs is None or station is None:
        raise LineError(table.line, "there is no column time")
    kinds = {}
    for kind, headings in _COLUMNS.items():
        columns = [column for heading in headings if (column := table.column(*heading))]
        if 0 < len(columns) < len(headings):
            raise LineError(
                table.line,
                f"{headings[0][0][0]} and {headings[1][0][0]} need a column each, in degrees or rad",
            )
        if columns:
            kinds[kind] = columns
    known = {column.index for columns in kinds.values() for column in columns}
    for index, heading in enumerate(table.keys):
        if index not in known and heading.split("_")[0] in (
            "range",
            "az",
            "azimuth",
            "ra",
            "dec",
            "el",
            "elevation",
        ):
            raise LineError(table.line, f"the column {heading} is not understood. Use km, km_s and deg")

    groups: dict[tuple[str, str, str], list[Reading]] = {}
    for (line, cells), epoch in zip(table.rows, epochs, strict=True):
        present = [kind for kind, columns in kinds.items() if any(cells[column.index] for column in columns)]
        if not present or not cells[station.index]:
            raise LineError(line, "this row needs a station, and a range, a range rate or a pair of angles")
        for kind in present:
            values = [scale * table.number(cells[i], table.keys[i], line) for i, scale in kinds[kind]]
            groups.setdefault((cells[name.index] if name else "", cells[station.index], kind), []).append(
                (line, epoch, values)
            )
    return [track_of(*group, True, readings) for group, readings in groups.items()]
