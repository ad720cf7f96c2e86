"""When a file's objects are above a site's horizon."""

import dataclasses
import math
from collections.abc import Callable, Iterator

import numpy as np

from jaxfg import _checks, _hints, _tables
from jaxfg.frames import (
    DAY,
    SPIN,
    Epoch,
    Station,
    checked_epoch,
    host_rotation,
    iso_times,
    place_and_axes,
    sun_and_moon,
    to_teme,
)
from jaxfg.io import Catalogue, ElementSet, Ephemeris, Path, States, read_orbits
from jaxfg.propagation import Status
from jaxfg.workflows._catalogue import J2, Flight, own_epoch, placed, progress
from jaxfg.workflows._manoeuvres import impulses
from jaxfg.workflows._models import ModelChoice
from jaxfg.workflows._sightings import LONGEST_GAP, Lookout, Sightings, Sky

_DUSK = math.radians(-6)  # The Sun's elevation at the end of civil twilight.
_CHUNK_STATES = 100_000
_LONGEST, _MOST_OBJECT_DAYS = 366 * DAY, 500_000
_TRACK_POINTS = 60
_TEN_DEGREES = math.radians(10)


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Passes:
    """`P` passes over one site, in the order in which they begin.

    Attributes:
        epoch: The start of the span.
        ids: `(P,)`, of the objects; so are `names`.
        rise: `(P,)` seconds from `epoch`, and NaN outside the span; so are `culmination` and `set`.
        max_elevation: `(P,)` radians, within the span. Like the mask it is geometric, with no refraction.
        rise_azimuth: `(P,)` radians from north through east; so is `set_azimuth`.
        visible: `(P,)`, whether at some time the object is sunlit while the Sun is 6 degrees below the horizon.
        problems: By id, why an object's orbit is not known for all of the span.
        tracks: For the first few passes, `(M, 2)` azimuths and elevations.
    """

    epoch: Epoch
    ids: np.ndarray
    names: np.ndarray
    rise: np.ndarray
    culmination: np.ndarray
    set: np.ndarray
    max_elevation: np.ndarray
    rise_azimuth: np.ndarray
    set_azimuth: np.ndarray
    visible: np.ndarray
    problems: dict[str, str]
    tracks: list[np.ndarray]

    def __len__(self) -> int:
        return len(self.ids)

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each pass, for `pandas.DataFrame`, with ISO times in UTC or None, and angles in degrees."""
        times = {name: iso_times(self.epoch, getattr(self, name)) for name in ("rise", "culmination", "set")}
        angles = {
            f"{name}_deg": np.degrees(getattr(self, name))
            for name in ("max_elevation", "rise_azimuth", "set_azimuth")
        }
        return {"id": self.ids, "name": self.names, **times, **angles, "visible": self.visible}

    def __repr__(self) -> str:
        counts = f"{len(self):,} of {len(set(self.ids)):,} objects, {self.visible.sum():,} visible"
        return _tables.summary(
            "Passes", {"passes": counts, "from": repr(self.epoch), "problems": len(self.problems)}
        )


def _lookout(station: Station, mask: float, epoch: Epoch, times: np.ndarray) -> Lookout:
    """At these times, and just inside each dusk and dawn."""
    place, axes = place_and_axes(station.tree_flatten()[0])

    def darkness(sun: np.ndarray) -> np.ndarray:
        return math.sin(_DUSK) - sun @ axes[2] / np.linalg.norm(sun, axis=1)

    depth = darkness(sun_and_moon(epoch, times)[0])
    (i,) = np.nonzero(np.diff(depth > 0))
    twilights = (
        times[i] + np.diff(times)[i] * depth[i] / (depth[i] - depth[i + 1]) + np.where(depth[i] > 0, -2, 2)
    )
    times = np.union1d(times, twilights[(times[i] < twilights) & (twilights < times[i + 1])])
    sun = sun_and_moon(epoch, times)[0]
    return Lookout(place, axes, mask, times, sun, darkness(sun) > 0)


def _even(first: float, last: float) -> np.ndarray:
    return np.linspace(first, last, math.ceil((last - first) / LONGEST_GAP) + 1)


def _to_itrf(turns: np.ndarray, states: np.ndarray) -> np.ndarray:
    """`(N, T, 6)` inertial states, by `(T, 3, 3)` matrices."""
    spin = SPIN * np.array([[0, 1, 0], [-1, 0, 0], [0, 0, 0]])
    return (states.swapaxes(0, 1) @ np.block([[turns, 0 * turns], [spin @ turns, turns]]).mT).swapaxes(0, 1)


class _Survey:
    """Each method gives the `Sky` of a few objects at a time, in order, and notes their `problems`."""

    def __init__(self, epoch: Epoch, duration: float, lookout: Callable[[np.ndarray], Lookout]) -> None:
        self.epoch, self.duration, self.lookout = epoch, duration, lookout
        self.problems: dict[str, str] = {}

    def _lookout_around(self, breaks: np.ndarray) -> Lookout:
        """A sample on each side of a burn, or of a segment's end, keeps it out of the polynomials."""
        edges = np.ravel(breaks.clip(0, self.duration)[..., None] + [-1e-3, 1e-3]).clip(0, self.duration)
        return self.lookout(np.union1d(_even(0, self.duration), edges))

    def of_element_sets(self, sets: list[ElementSet]) -> Iterator[Sky]:
        lookout = self.lookout(_even(0, self.duration))
        times, size = lookout.times, max(1, _CHUNK_STATES // len(lookout.times))
        turns = to_teme("ITRF", self.epoch, times).mT
        with progress(len(sets), len(sets) <= size) as bar:
            for first in range(0, len(sets), size):
                some = sets[first : first + size]
                catalogue = Catalogue(some, self.epoch)
                states = catalogue.states(times)
                self.problems |= {some[i].id: reason for i, reason in catalogue.problems.items()}
                yield Sky(lookout, _to_itrf(turns, states))
                bar.update(len(some))

    def of_ephemerides(self, ephemerides: dict[str, Ephemeris]) -> Iterator[Sky]:
        with progress(len(ephemerides), True) as bar:
            for id_, ephemeris in ephemerides.items():
                offset = self.epoch - ephemeris.epoch
                ends = np.array([ephemeris.times[rows][[0, -1]] for rows in ephemeris.segments])
                lookout = self._lookout_around(ends - offset)
                states = ephemeris.at(lookout.times + offset)
                if np.isnan(states[1:-1]).any():
                    self.problems[id_] = "its ephemeris does not cover all of the span"
                yield Sky(lookout, _to_itrf(host_rotation(self.epoch, lookout.times), states[None]))
                bar.update()

    def of_states(self, given: States, model: ModelChoice) -> Iterator[Sky]:
        offset, first = self.epoch - (given.epoch or self.epoch), 0
        burns = [burn.start for planned in given.manoeuvres.values() for burn in impulses(planned)]
        lookout = self._lookout_around(np.array(burns) - offset)
        flight = Flight(given, lookout.times + offset, model, "a pass")
        for real, solution in flight.solutions():
            for i, status in enumerate(np.asarray(solution.status)[:real], first):
                if status != Status.OK:
                    self.problems[given.ids[i]] = given.problems.get(
                        i, f"its propagation ends with {Status(status).name}"
                    )
            yield Sky(lookout, flight.converted(np.asarray(solution.states), "ITRF")[:real])
            first += real


def _tracks(sky: Sky, found: Sightings, count: int) -> list[np.ndarray | None]:
    tracks: list[np.ndarray | None] = [None] * len(found.member)
    for i in np.argsort(found.first, kind="stable")[:count]:
        times = np.linspace(found.first[i] + 1e-6, found.last[i], _TRACK_POINTS)
        tracks[i] = sky.directions(np.full(_TRACK_POINTS, found.member[i]), times)
    return tracks


def find_passes(
    source: Path | States | dict[str, Ephemeris],
    station: Station,
    model: ModelChoice = J2,
    *,
    start: Epoch | None = None,
    duration: float = DAY,
    mask: float = _TEN_DEGREES,
    frame: str | None = None,
    tracks: int = 12,
) -> Passes:
    """The passes of a file's objects over a station, as `jaxfg passes` finds them.

    Element sets follow SGP4, ephemerides are interpolated, and states are propagated under `model`.

    Args:
        source: A file that `io.read_states` takes, or what that or `io.read_ephemeris` gave.
        start: By default the file's own epoch. It is also that of states that have none.
        duration: Seconds, up to a year.
        mask: The elevation mask, in radians.
        frame: That of states that name none.
        tracks: For how many passes to keep the track across the sky.
    """
    duration, mask = (
        float(_checks.scalar("duration", duration, positive=True)),
        float(_checks.scalar("mask", mask)),
    )
    if not isinstance(station, Station):
        raise TypeError(f"station must be a jaxfg.estimation.Station, not {station!r}.")
    _hints.check_angle("The mask", mask, math.pi / 2)
    orbits = source if isinstance(source, States | dict) else read_orbits(source)
    epoch = own_epoch(orbits, "a pass") if start is None else checked_epoch(start)
    survey = _Survey(epoch, duration, lambda times: _lookout(station, mask, epoch, times))
    if isinstance(orbits, States):
        given = placed(orbits, epoch, frame)
        labels, skies = list(zip(given.ids, given.names, strict=True)), survey.of_states(given, model)
    elif model != J2:
        raise ValueError(
            "a model is only for states: element sets follow SGP4, and ephemerides are interpolated"
        )
    elif isinstance(orbits, dict):
        labels, skies = [(id_, one.name) for id_, one in orbits.items()], survey.of_ephemerides(orbits)
    else:
        labels, skies = [(one.id, one.name) for one in orbits], survey.of_element_sets(orbits)
    if duration > _LONGEST or len(labels) * duration > _MOST_OBJECT_DAYS * DAY:
        raise ValueError(
            f"the span may be a year at most, and {_MOST_OBJECT_DAYS:,} days for all objects together"
        )

    parts, paths, count = [], [], 0
    for sky in skies:
        found = sky.passes()
        parts.append(found._replace(member=found.member + count))
        paths += _tracks(sky, found, tracks)
        count += len(sky.states)
    columns = Sightings(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.argsort(columns.first, kind="stable")
    ids, names = np.array(labels, object)[columns.member[order]].T
    kept = [path for i in order[:tracks] if (path := paths[i]) is not None]
    return Passes(epoch, ids, names, *(column[order] for column in columns[3:]), survey.problems, kept)  # type: ignore[call-arg, arg-type]
