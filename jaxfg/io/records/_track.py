"""A station's measurements of an object, and the table that holds them."""

import dataclasses
import functools
import warnings
from collections.abc import Sequence
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfg._interface import summaries
from jaxfg.estimation import (
    AtTransmission,
    AzEl,
    CountedDoppler,
    Measurements,
    RaDec,
    Range,
    RangeRate,
    Station,
)
from jaxfg.frames import Epoch
from jaxfg.io.records._stations import DEGREES
from jaxfg.io.text import LineError, Table, is_blank, name_key

_COLUMNS = {
    "range": [(["range"], {"km": 1.0, "m": 1e-3})],
    "range_rate": [(["range_rate", "rangerate"], {"km_s": 1.0, "m_s": 1e-3})],
    "azel": [(["azimuth", "az"], DEGREES), (["elevation", "el"], DEGREES)],
    "radec": [(["ra", "right_ascension"], DEGREES), (["dec", "declination"], DEGREES)],
}
_HEADINGS = {
    "range": ["range_km"],
    "range_rate": ["range_rate_km_s"],
    "azel": ["azimuth_rad", "elevation_rad"],
    "radec": ["ra_rad", "dec_rad"],
}
REFRACTIONS = "radio", "optical", "none"
_TIMES = ("time", "epoch", "date", "datetime")

Reading = tuple[int, Epoch, Sequence[float]]  # The line, the time and the values in km, s and degrees.


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Track:
    """Measurements of one kind, of one object, from one station.

    Attributes:
        object: The object's name, which may be empty; `station` is the station's.
        kind: "range", "range_rate", "azel" or "radec".
        two_way: Whether a range or its rate is the mean of an uplink and a downlink.
        epoch: The instant of time zero.
        times: `(M,)` seconds: at reception unless `at_transmission`, and in the middle of a count.
        values: `(M, 1)` in km or km/s, or `(M, 2)` in radians.
        count: The seconds over which a range rate was counted, or 0.
        at_transmission: Whether the times tell when the signal was sent.
        refraction: Of elevations: "radio", "optical" or "none".
        aberration: Whether the angles still have their aberration in them.
        troposphere: Whether a range or its rate still has the troposphere's delay in it.
    """

    object: str
    station: str
    kind: str
    two_way: bool
    epoch: Epoch
    times: np.ndarray
    values: np.ndarray
    count: float = 0.0
    at_transmission: bool = False
    refraction: str = "optical"
    aberration: bool = True
    troposphere: bool = True

    def measurements(
        self,
        station: Station,
        sigma: ArrayLike,
        epoch: Epoch | None = None,
        *,
        subdaily: bool = False,
        **options: Any,
    ) -> Measurements:
        """These as `Measurements`, with times from `epoch`, by default the track's own."""
        if self.refraction not in REFRACTIONS:
            raise ValueError(f"refraction must be one of {', '.join(REFRACTIONS)}, not {self.refraction!r}.")
        model: Any = {
            "range": Range(self.two_way, self.troposphere),
            "range_rate": (Range if self.count else RangeRate)(self.two_way, self.troposphere),
            "azel": AzEl(self.refraction != "none", self.refraction == "radio", self.aberration),
            "radec": RaDec(self.aberration),
        }[self.kind]
        model = AtTransmission(model, self.two_way) if self.at_transmission else model
        epoch = epoch or self.epoch
        times, at = self.times + (self.epoch - epoch), functools.partial(station.at, epoch, subdaily=subdaily)
        if not self.count:
            return Measurements(model, times, self.values, sigma, at(times), **options)
        ends = at(times - self.count / 2), at(times + self.count / 2)
        return Measurements(CountedDoppler(self.count, model), times, self.values, sigma, ends, **options)

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each time, for `pandas.DataFrame`."""
        labels = {
            name: np.full(len(self.times), getattr(self, name), object) for name in ("object", "station")
        }
        return labels | {"time_s": self.times} | dict(zip(_HEADINGS[self.kind], self.values.T, strict=True))

    def __repr__(self) -> str:
        lines = {
            "values": f"{len(self.times):,} of {' and '.join(_HEADINGS[self.kind])}",
            "epoch": repr(self.epoch),
            "times": f"{summaries.extent(self.times)} s" if len(self.times) else "none",
        }
        return summaries.summary(f"Track of {self.object or 'an object'} from {self.station}", lines)


def with_one_spelling(tracks: list[Track]) -> list[Track]:
    """The tracks, with each station's and each object's name as it is first written."""
    stations: dict[str, str] = {}
    objects: dict[str, str] = {}
    return [
        dataclasses.replace(
            track,
            station=stations.setdefault(name_key(track.station), track.station),
            object=objects.setdefault(name_key(track.object), track.object),
        )
        for track in tracks
    ]


def track_of(
    name: str, station: str, kind: str, two_way: bool, readings: Sequence[Reading], **details: Any
) -> Track:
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
        name,
        station,
        kind,
        two_way,
        epoch,
        times,
        np.radians(values) if values.shape[1] == 2 else values,
        **details,
    )


def read_tracks_table(text: str, whole_path: bool) -> list[Track]:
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

    groups: dict[tuple[str, ...], tuple[tuple[str, str, str], list[Reading]]] = {}
    halves = []
    for (line, cells), epoch in zip(table.rows, epochs, strict=True):
        if not cells[station.index] or not any(cells[i] for i in known):
            raise LineError(line, "this row needs a station, and a range, a range rate or a pair of angles")
        for kind, columns in kinds.items():
            blanks = [is_blank(cells[column.index]) for column in columns]
            if any(blanks):
                halves += [] if all(blanks) else [line]
                continue
            share = 0.5 if whole_path and kind.startswith("range") else 1.0
            values = [share * scale * table.number(cells[i], table.keys[i], line) for i, scale in columns]
            labels = cells[name.index] if name else "", cells[station.index], kind
            groups.setdefault(tuple(map(name_key, labels)), (labels, []))[1].append((line, epoch, values))
    if not groups:
        raise LineError(table.line, "no row has a range, a range rate or a pair of angles")
    if halves:
        warnings.warn(
            f"{len(halves)} angles lack their partner and are left out, first on line {halves[0]}.",
            stacklevel=2,
        )
    return [track_of(*labels, True, readings) for labels, readings in groups.values()]
