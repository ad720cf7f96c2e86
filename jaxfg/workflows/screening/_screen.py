"""From files to the list of close approaches."""

import dataclasses
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfg._interface import checks, summaries
from jaxfg.frames import DAY, Epoch, checked_epoch, iso_times
from jaxfg.io import Ephemeris, Path, States, read_orbits
from jaxfg.workflows.orbits import (
    BY_INPUT,
    Label,
    ModelChoice,
    check_about_earth,
    default_start,
    matching,
    source_of,
    with_defaults,
)
from jaxfg.workflows.screening import _minima
from jaxfg.workflows.screening._minima import Minima
from jaxfg.workflows.screening._scan import Scan

# The span, the days of all objects together, and those of all pairs: the last two take about an hour.
_LONGEST, _MOST_OBJECT_DAYS, _MOST_PAIR_DAYS = 366 * DAY, 5e6, 2e11
# Two orbits of one object differ in velocity by no more than this many km/s, and this many for each km between them.
_SAME_SPEED, _SAME_RATE = 0.01, 0.004

Given = Path | States | dict[str, Ephemeris]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Approaches:
    """`P` close approaches, in time order.

    Attributes:
        epoch: The start of the span; `duration` is its seconds, and `threshold` is in km.
        objects: How many objects the files have.
        ids: `(P, 2)`, with a primary first; so are `names`.
        tca: `(P,)`, the times of closest approach in seconds from `epoch`.
        distance: `(P,)` km; `speed` is the relative speed in km/s.
        docked: The ids of pairs that are in one place, as are objects with one element set.
        unfinished: Pairs that are within the threshold where the span or an orbit starts or ends, with their
            minimum beyond it: the two ids, the time and the distance.
        problems: By id, why an object is doubtful or is not screened for all of the span.
        duplicates: The ids of pairs that are one object given twice, whose approaches to itself are left out.
        sources: Where the orbits come from, and under which model, in words.
    """

    epoch: Epoch
    duration: float
    threshold: float
    objects: int
    ids: np.ndarray
    names: np.ndarray
    tca: np.ndarray
    distance: np.ndarray
    speed: np.ndarray
    docked: list[tuple[str, str]]
    unfinished: list[tuple[str, str, float, float]]
    problems: dict[str, str]
    duplicates: list[tuple[str, str]] = dataclasses.field(default_factory=list)
    sources: str = ""

    def __len__(self) -> int:
        return len(self.tca)

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each approach, for `pandas.DataFrame`, with ISO times in UTC."""
        labels = {
            "id1": self.ids[:, 0],
            "id2": self.ids[:, 1],
            "name1": self.names[:, 0],
            "name2": self.names[:, 1],
        }
        return labels | {
            "tca": iso_times(self.epoch, self.tca),
            "distance_km": self.distance,
            "speed_km_s": self.speed,
        }

    def __repr__(self) -> str:
        lines = {
            "approaches": f"{len(self):,} within {self.threshold:g} km, among {self.objects:,} objects",
            "from": repr(self.epoch),
            "docked pairs": len(self.docked),
            "problems": len(self.problems),
        }
        return summaries.summary("Approaches", lines)


def screen(
    sources: Given | Sequence[Given],
    model: ModelChoice = BY_INPUT,
    *,
    start: Epoch | None = None,
    duration: float = DAY,
    threshold: float = 5.0,
    primaries: Sequence[str] | None = None,
    frame: str | None = None,
) -> Approaches:
    """Every minimum of the distance between two objects that is under `threshold` km, as `jaxfg screen` finds them.

    Element sets follow SGP4, ephemerides are interpolated, and states are propagated under `model`, which by
    default is the precise one.

    Args:
        sources: Files that `io.read_states` takes, or what that or `io.read_ephemeris` gave. Kinds may be mixed.
        start: By default the latest of the files' own epochs. It is also that of states that have none.
        duration: Seconds, up to a year.
        primaries: Ids or names, with * as a wildcard, or some of the files. Only pairs with one are screened.
        frame: That of states that name none.
    """
    duration = float(checks.scalar("duration", duration, positive=True))
    threshold = float(checks.scalar("threshold", threshold, positive=True))
    given = [sources] if isinstance(sources, str | os.PathLike | States | dict) else list(sources)
    orbits = [one if isinstance(one, States | dict) else read_orbits(one, frame) for one in given]
    for one in orbits:
        check_about_earth(one, "screening")
    counts = [len(one.ids if isinstance(one, States) else one) for one in orbits]
    if sum(counts) < 2:
        raise ValueError(f"screening needs two objects or more, and there are {sum(counts)}")
    _check_size(sum(counts), 0, duration)
    epoch = max(default_start(one, "screening") for one in orbits) if start is None else checked_epoch(start)
    orbits = with_defaults(orbits, epoch, frame, model)
    opened = [source_of(one, epoch, duration, model, "screening") for one in orbits]
    labels = [label for source in opened for label in source.labels]
    files = np.repeat([os.fspath(one) if isinstance(one, str | os.PathLike) else "" for one in given], counts)
    is_primary = _primaries(labels, files, [primaries] if isinstance(primaries, str) else primaries)
    _check_size(len(labels), int(is_primary.sum()), duration)

    scan = Scan(opened, is_primary, threshold, duration)
    found, unfinished = _minima.across_steps(scan.run())
    duplicates = _duplicates(labels, Minima.joined([found, unfinished]))
    found, unfinished = (_without(some, duplicates) for some in (found, unfinished))
    found = found.rows(np.argsort(found.time, kind="stable"))
    pairs = np.column_stack([found.first, found.second])
    pairs = np.where(is_primary[found.first, None], pairs, pairs[:, ::-1])

    ids, names = np.array([label[:2] for label in labels], object).T
    problems = {
        ids[i]: f"its orbit is only interpolated to {error:.2g} km" for i, error in scan.rough.items()
    }
    for source in opened:
        problems |= {source.labels[i].id: reason for i, reason in (source.cautions | source.problems).items()}
    return Approaches(
        epoch,
        duration,
        threshold,
        objects=len(labels),
        ids=ids[pairs],
        names=names[pairs],
        tca=found.time,
        distance=found.distance,
        speed=found.speed,
        docked=[(ids[i], ids[j]) for i, j in sorted(scan.docked)],
        unfinished=[(ids[i], ids[j], float(t), float(d)) for i, j, t, d, *_ in zip(*unfinished, strict=True)],
        problems=problems,
        duplicates=[(ids[i], ids[j]) for i, j in sorted(duplicates)],
        sources="; ".join(dict.fromkeys(source.description for source in opened)),
    )


def _duplicates(labels: list[Label], found: Minima) -> set[tuple[int, int]]:
    """The pairs that have one label and always fly together. Two files may use one label for different objects."""
    is_together = found.speed < _SAME_SPEED + _SAME_RATE * found.distance
    together, crossing = (
        set(zip(*found.rows(rows)[:2], strict=True)) for rows in (is_together, ~is_together)
    )
    return {(i, j) for i, j in together - crossing if labels[i].is_same_object(labels[j])}


def _without(found: Minima, pairs: set[tuple[int, int]]) -> Minima:
    return found.rows(
        np.array([pair not in pairs for pair in zip(found.first, found.second, strict=True)], bool)
    )


def _check_size(objects: int, primaries: int, duration: float) -> None:
    days, pairs = duration / DAY, primaries * (objects - (primaries + 1) / 2)
    if duration > _LONGEST or objects * days > _MOST_OBJECT_DAYS or pairs * days > _MOST_PAIR_DAYS:
        raise ValueError(
            f"{objects:,} objects for {days:g} days are too much. The span may be a year, with "
            f"{_MOST_OBJECT_DAYS:.0e} days for all objects together and {_MOST_PAIR_DAYS:.0e} for all pairs"
        )


def _primaries(labels: list[Label], files: np.ndarray, patterns: Sequence[Any] | None) -> np.ndarray:
    chosen = np.full(len(labels), not patterns)
    for pattern in patterns or ():
        text = os.fspath(pattern) if isinstance(pattern, os.PathLike) else str(pattern)
        # A list with commas may name files as well as objects.
        has_files = text not in files and any(part in files for part in text.split(","))
        for part in text.split(",") if has_files else [text]:
            matches = files == part
            matches[matching(labels, part)] = True
            if not matches.any():
                raise ValueError(f"no object, and no file, is named {part}")
            chosen |= matches
    return chosen
