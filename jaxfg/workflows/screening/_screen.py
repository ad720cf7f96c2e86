"""From files to the list of close approaches."""

import concurrent.futures
import dataclasses
import fnmatch
import math
import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from jaxfg import _checks, _tables
from jaxfg._config import cores
from jaxfg.frames import DAY, Epoch, checked_epoch, iso_times
from jaxfg.io import Ephemeris, Orbits, Path, States, read_orbits
from jaxfg.workflows._catalogue import J2, own_epoch, placed, progress
from jaxfg.workflows._models import ModelChoice
from jaxfg.workflows.screening import _minima, _sieve, _sources
from jaxfg.workflows.screening._minima import Minima
from jaxfg.workflows.screening._sources import STEP, STEPS_A_BLOCK, Block, Source

# The span, the days of all objects together, and those of all pairs: the last two take about an hour.
_LONGEST, _MOST_OBJECT_DAYS, _MOST_PAIR_DAYS = 366 * DAY, 5e6, 2e11
_MOST_CANDIDATES = 2e7
_BRIEF = 500_000  # Steps of all objects together, which take a few seconds.
_ROUGH = 0.01  # km: the error of a polynomial from which its object is named.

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
        return _tables.summary("Approaches", lines)


def screen(
    sources: Given | Sequence[Given],
    model: ModelChoice = J2,
    *,
    start: Epoch | None = None,
    duration: float = DAY,
    threshold: float = 5.0,
    primaries: Sequence[str] | None = None,
    frame: str | None = None,
) -> Approaches:
    """Every minimum of the distance between two objects that is under `threshold` km, as `jaxfg screen` finds them.

    Element sets follow SGP4, ephemerides are interpolated, and states are propagated under `model`.

    Args:
        sources: Files that `io.read_states` takes, or what that or `io.read_ephemeris` gave. Kinds may be mixed.
        start: By default the latest of the files' own epochs. It is also that of states that have none.
        duration: Seconds, up to a year.
        primaries: Ids or names, with * as a wildcard, or some of the files. Only pairs with one are screened.
        frame: That of states that name none.
    """
    duration = float(_checks.scalar("duration", duration, positive=True))
    threshold = float(_checks.scalar("threshold", threshold, positive=True))
    given = [sources] if isinstance(sources, str | os.PathLike | States | dict) else list(sources)
    orbits = [one if isinstance(one, States | dict) else read_orbits(one) for one in given]
    if model != J2 and not any(isinstance(one, States) for one in orbits):
        raise ValueError(
            "a model is only for states: element sets follow SGP4, and ephemerides are interpolated"
        )
    counts = [len(one.ids if isinstance(one, States) else one) for one in orbits]
    if sum(counts) < 2:
        raise ValueError(f"screening needs two objects or more, and there are {sum(counts)}")
    _check_size(sum(counts), 0, duration)
    epoch = max(own_epoch(one, "screening") for one in orbits) if start is None else checked_epoch(start)
    opened = [_opened(one, epoch, duration, model, frame) for one in orbits]
    labels = np.array([label for source in opened for label in source.labels], object)
    files = np.repeat([os.fspath(one) if isinstance(one, str | os.PathLike) else "" for one in given], counts)
    is_primary = _chosen(labels, files, [primaries] if isinstance(primaries, str) else primaries)
    _check_size(len(labels), int(is_primary.sum()), duration)

    search = _Search(opened, is_primary, threshold, duration)
    found, unfinished = _minima.across_steps(search.run())
    found = found.rows(np.argsort(found.time, kind="stable"))
    pairs = np.column_stack([found.first, found.second])
    pairs = np.where(is_primary[found.first, None], pairs, pairs[:, ::-1])
    ids = labels[:, 0]
    problems = {
        ids[i]: f"its orbit is only interpolated to {error:.2g} km" for i, error in search.rough.items()
    }
    for source in opened:
        problems |= {source.labels[i][0]: reason for i, reason in source.problems.items()}
    loose = [(ids[i], ids[j], float(t), float(d)) for i, j, t, d, *_ in zip(*unfinished, strict=True)]
    docked = [(ids[i], ids[j]) for i, j in sorted(search.docked)]
    numbers = found.time, found.distance, found.speed
    return Approaches(
        epoch,
        duration,
        threshold,
        len(labels),
        ids[pairs],
        labels[pairs, 1],
        *numbers,
        docked,
        loose,
        problems,
    )


def _check_size(objects: int, primaries: int, duration: float) -> None:
    days, pairs = duration / DAY, primaries * (objects - (primaries + 1) / 2)
    if duration > _LONGEST or objects * days > _MOST_OBJECT_DAYS or pairs * days > _MOST_PAIR_DAYS:
        raise ValueError(
            f"{objects:,} objects for {days:g} days are too much. The span may be a year, with "
            f"{_MOST_OBJECT_DAYS:.0e} days for all objects together and {_MOST_PAIR_DAYS:.0e} for all pairs"
        )


def _opened(orbits: Orbits, epoch: Epoch, duration: float, model: ModelChoice, frame: str | None) -> Source:
    if isinstance(orbits, States):
        return _sources.Propagated(placed(orbits, epoch, frame), epoch, duration, model)
    if isinstance(orbits, dict):
        return _sources.Ephemerides(orbits, epoch)
    return _sources.ElementSets(orbits, epoch, duration)


def _chosen(labels: np.ndarray, files: np.ndarray, patterns: Sequence[Any] | None) -> np.ndarray:
    chosen = np.full(len(labels), not patterns)
    for pattern in patterns or ():
        text = os.fspath(pattern) if isinstance(pattern, os.PathLike) else str(pattern)
        wanted = text.strip().upper()
        wanted = wanted.lstrip("0") if wanted.isdigit() and wanted not in labels else wanted
        matches = (files == text) | [
            any(word == wanted or fnmatch.fnmatchcase(word, wanted) for word in map(str.upper, label))
            for label in labels
        ]
        if not matches.any():
            raise ValueError(f"no object, and no file, is named {text}")
        chosen |= matches
    return chosen


class _Search:
    """Goes through the span a block of steps at a time, so that its memory does not grow."""

    def __init__(
        self, sources: list[Source], is_primary: np.ndarray, threshold: float, duration: float
    ) -> None:
        self.sources, self.is_primary, self.threshold = sources, is_primary, threshold
        breaks = np.concatenate([source.breaks for source in sources])
        even = np.linspace(0, duration, math.ceil(duration / STEP) + 1)
        edges = np.union1d(even, breaks[(breaks > 0) & (breaks < duration - 1e-4)])
        self.edges = edges[np.diff(edges, prepend=-1) > 1e-5]
        self.docked: set[tuple[int, int]] = set()
        self.rough: dict[int, float] = {}

    def run(self) -> Minima:
        steps, found = len(self.edges) - 1, []
        is_brief = steps * len(self.is_primary) < _BRIEF
        with concurrent.futures.ThreadPoolExecutor(cores()) as pool, progress(steps, is_brief, "step") as bar:
            running: list[concurrent.futures.Future[Minima]] = []
            for first in range(0, steps + STEPS_A_BLOCK, STEPS_A_BLOCK):
                edges = self.edges[first : first + STEPS_A_BLOCK + 1]
                # The next block is sampled while the last is still searched.
                blocks = [source.block(edges) for source in self.sources if len(edges) > 1]
                for future in running:
                    found.append(future.result())
                    bar.update()
                running = [
                    pool.submit(self._step, blocks, k, edges[k : k + 2]) for k in range(len(edges) - 1)
                ]
        return Minima.joined(found)

    def _step(self, blocks: list[Block], number: int, ends: np.ndarray) -> Minima:
        own = [block(number) for block in blocks]
        terms = own[0] if len(own) == 1 else np.concatenate(own, axis=1)
        errors = _sources.error_of(terms)
        self.rough |= {
            i: max(errors[i], self.rough.get(i, 0)) for i in np.flatnonzero(errors > _ROUGH).tolist()
        }
        parts, count = [np.zeros((2, 0), int)], 0
        for pairs in _sieve.candidates(terms, errors, self.is_primary, self.threshold):
            parts.append(pairs)
            if (count := count + pairs.shape[1]) * (len(self.edges) - 1) > _MOST_CANDIDATES:
                raise ValueError(
                    f"within {self.threshold:g} km there would be over {_MOST_CANDIDATES:.0e} pairs to look at. "
                    "Use a smaller threshold, a shorter span, or primaries"
                )
        found = []
        for pairs in np.array_split(np.hstack(parts), count // 20_000 + 1, axis=1):
            minima, docked = _minima.in_step(terms, pairs, ends, self.threshold)
            found.append(minima)
            self.docked.update(zip(*docked.tolist(), strict=True))
        return Minima.joined(found)
