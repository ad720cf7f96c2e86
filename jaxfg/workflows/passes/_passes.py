"""When a file's objects are above a site's horizon."""

import dataclasses
import math
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from jaxfg._interface import checks, hints, summaries
from jaxfg.frames import DAY, Epoch, Station, checked_epoch, iso_times, position_and_axes, sun_and_moon
from jaxfg.io import Ephemeris, Path, States, read_orbits
from jaxfg.workflows._progress import progress
from jaxfg.workflows.orbits import BY_INPUT, ModelChoice, OrbitSource, default_start, source_of, with_defaults
from jaxfg.workflows.passes._sky_tracks import LONGEST_GAP, Observer, PassColumns, SkyTracks

_DUSK = math.radians(-6)  # The Sun's elevation at the end of civil twilight.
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
        sources: Where the orbits come from, and under which model, in words.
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
    sources: str = ""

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
        return summaries.summary(
            "Passes", {"passes": counts, "from": repr(self.epoch), "problems": len(self.problems)}
        )


def _observer(station: Station, mask: float, epoch: Epoch, times: np.ndarray) -> Observer:
    """At these times, and just inside each dusk and dawn."""
    position, axes = position_and_axes(station.tree_flatten()[0])

    def darkness(sun: np.ndarray) -> np.ndarray:
        return math.sin(_DUSK) - sun @ axes[2] / np.linalg.norm(sun, axis=1)

    depth = darkness(sun_and_moon(epoch, times)[0])
    (i,) = np.nonzero(np.diff(depth > 0))
    twilights = (
        times[i] + np.diff(times)[i] * depth[i] / (depth[i] - depth[i + 1]) + np.where(depth[i] > 0, -2, 2)
    )
    times = np.union1d(times, twilights[(times[i] < twilights) & (twilights < times[i + 1])])
    sun = sun_and_moon(epoch, times)[0]
    return Observer(position, axes, mask, times, sun, darkness(sun) > 0)


def _skies(
    source: OrbitSource, duration: float, observer_at: Callable[[np.ndarray], Observer]
) -> Iterator[tuple[np.ndarray, SkyTracks]]:
    """The indices of a few objects at a time, and how they are seen."""
    even = np.linspace(0, duration, math.ceil(duration / LONGEST_GAP) + 1)

    def observer_around(breaks: np.ndarray) -> Observer:
        """A sample on each side of a burn, a failure or a segment's end keeps it out of the polynomials."""
        sides = breaks.clip(0, duration)[..., None] + [-1e-3, 1e-3]
        return observer_at(np.union1d(even, sides.clip(0, duration)))

    observer, count = observer_around(source.breaks), len(source.labels)
    size = source.batch_size(len(observer.times))
    with progress(count, count <= size or size == 1) as bar:
        for first in range(0, count, size):
            rows = np.arange(first, min(first + size, count))
            states = source.states(observer.times, "ITRF", rows)
            ends = np.array([source.failures.get(i, np.inf) for i in rows.tolist()])
            fails = (ends > 0) & (ends < duration)
            yield rows[~fails], SkyTracks(observer, states[~fails] if fails.any() else states)
            # An object that fails is sampled again, up to its last moment.
            for row, end in zip(rows[fails, None], ends[fails], strict=True):
                own = observer_around(np.append(source.breaks, end))
                yield row, SkyTracks(own, source.states(own.times, "ITRF", row))
            bar.update(len(rows))


def _tracks(sky: SkyTracks, found: PassColumns, count: int) -> list[np.ndarray | None]:
    tracks: list[np.ndarray | None] = [None] * len(found.member)
    for i in np.argsort(found.first, kind="stable")[:count]:
        times = np.linspace(found.first[i] + 1e-6, found.last[i], _TRACK_POINTS)
        tracks[i] = sky.directions(np.full(_TRACK_POINTS, found.member[i]), times)
    return tracks


def find_passes(
    source: Path | States | dict[str, Ephemeris],
    station: Station,
    model: ModelChoice = BY_INPUT,
    *,
    start: Epoch | None = None,
    duration: float = DAY,
    mask: float = _TEN_DEGREES,
    frame: str | None = None,
    tracks: int = 12,
) -> Passes:
    """The passes of a file's objects over a station, as `jaxfg passes` finds them.

    Element sets follow SGP4, ephemerides are interpolated, and states are propagated under `model`, which by
    default is the precise one.

    Args:
        source: A file that `io.read_states` takes, or what that or `io.read_ephemeris` gave.
        start: By default the file's own epoch. It is also that of states that have none.
        duration: Seconds, up to a year.
        mask: The elevation mask, in radians.
        frame: That of states that name none.
        tracks: For how many passes to keep the track across the sky.
    """
    duration = float(checks.scalar("duration", duration, positive=True))
    mask = float(checks.scalar("mask", mask))
    if not isinstance(station, Station):
        raise TypeError(f"station must be a jaxfg.estimation.Station, not {station!r}.")
    hints.check_angle("The mask", mask, math.pi / 2)
    orbits = source if isinstance(source, States | dict) else read_orbits(source, frame)
    epoch = default_start(orbits, "a pass") if start is None else checked_epoch(start)
    (orbits,) = with_defaults([orbits], epoch, frame, model)
    count = len(orbits.ids if isinstance(orbits, States) else orbits)
    if duration > _LONGEST or count * duration > _MOST_OBJECT_DAYS * DAY:
        raise ValueError(
            f"the span may be a year at most, and {_MOST_OBJECT_DAYS:,} days for all objects together"
        )

    objects, parts, paths = source_of(orbits, epoch, duration, model, "a pass"), [], []
    for rows, sky in _skies(objects, duration, lambda times: _observer(station, mask, epoch, times)):
        if len(rows):
            found = sky.passes()
            parts.append(found._replace(member=rows[found.member]))
            paths += _tracks(sky, found, tracks)
    columns = PassColumns(*map(np.concatenate, zip(*parts, strict=True)))
    order = np.lexsort((columns.member, columns.first))
    ids, names = np.array([label[:2] for label in objects.labels], object)[columns.member[order]].T
    kept = [path for i in order[:tracks] if (path := paths[i]) is not None]
    problems = {objects.labels[i].id: reason for i, reason in objects.problems.items()}
    by_pass: Any = [column[order] for column in columns[3:]]
    return Passes(epoch, ids, names, *by_pass, problems=problems, tracks=kept, sources=objects.description)  # type: ignore[misc]
