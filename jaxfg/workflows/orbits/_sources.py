"""The states of a file's objects at any times: by SGP4, by interpolation, or by propagation."""

import abc
import dataclasses

import numpy as np

from jaxfg._interface import EARTH_CENTRE, centre_of_frame
from jaxfg.frames import DAY, Epoch, checked_frame, host_rotation, to_teme
from jaxfg.io import Catalogue, ElementSet, Ephemeris, Orbits, States, latest_epoch
from jaxfg.propagation import Status
from jaxfg.workflows.orbits._labels import labels_of
from jaxfg.workflows.orbits._manoeuvres import impulses
from jaxfg.workflows.orbits._models import BY_INPUT, J2, ModelChoice
from jaxfg.workflows.orbits._propagator import Propagator

_BATCH_STATES = 100_000
_STALE = 14 * DAY
_RATE_STEP = 0.5  # s on either side, for the rate at which the Earth turns.


class OrbitSource(abc.ABC):
    """The objects of one file over a span. Times are seconds from `epoch`, where the span starts.

    Attributes:
        breaks: When an orbit is not smooth: at burns, changes of element set, and the ends of segments and gaps.
        failures: By an object's index, the time at which it decays or its propagation fails. `states` finds them.
        problems: By an object's index, why its orbit is not known for all of the span.
        cautions: By an object's index, why its orbit is doubtful.
        description: Where the states come from, in words.
    """

    is_smooth = False
    """Whether the orbits have no short-period terms of a gravity field, so that one polynomial holds for hours."""

    def __init__(self, orbits: Orbits, epoch: Epoch, description: str) -> None:
        self.labels, self.epoch, self.description = labels_of(orbits), epoch, description
        self.breaks = np.zeros(0)
        self.failures: dict[int, float] = {}
        self.problems: dict[int, str] = {}
        self.cautions: dict[int, str] = {}

    @abc.abstractmethod
    def _own_states(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        """`(len(rows), T, 6)` in the source's own inertial axes."""

    def _rotations(self, times: np.ndarray, frame: str) -> np.ndarray | None:
        """`(T, 3, 3)` matrices from those axes to `frame`, or None if they are the same."""
        return host_rotation(self.epoch, times, frame)

    def batch_size(self, times: int) -> int:
        """How many objects are best asked for together, at so many times."""
        return max(1, _BATCH_STATES // times)

    def advance(self) -> None:  # noqa: B027 (Only a propagation has anything to gain.)
        """Promise that no time will be asked for that is before the last call's last."""

    def states(self, times: np.ndarray, frame: str, rows: np.ndarray | None = None) -> np.ndarray:
        """`(N, T, 6)` in "TEME" or "ITRF", of all objects or those at `rows`. NaN marks where there is no orbit."""
        states = self._own_states(times, np.arange(len(self.labels)) if rows is None else rows)
        if (rotations := self._rotations(times, frame)) is None:
            return states
        rates = np.zeros_like(rotations)
        if frame == "ITRF":
            after, before = (
                np.asarray(self._rotations(times + side * _RATE_STEP, frame)) for side in (1, -1)
            )
            rates = (after - before) / (2 * _RATE_STEP)
        matrices = np.block([[rotations, 0 * rotations], [rates, rotations]])
        return (states.swapaxes(0, 1) @ matrices.mT).swapaxes(0, 1)


class _ElementSets(OrbitSource):
    is_smooth = True

    def __init__(self, sets: list[ElementSet], epoch: Epoch, duration: float) -> None:
        super().__init__(sets, epoch, "the element set, under SGP4")
        self.catalogue = Catalogue(sets, epoch)
        self.problems = self.catalogue.problems
        self.breaks = self.catalogue.changes(duration)
        for i, one in enumerate(sets):
            if not one.fault and (farthest := self.catalogue.age(i, duration)) > _STALE:
                self.cautions[i] = f"it is stale: the span reaches {farthest / DAY:.0f} days from its epoch"

    def _own_states(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        states, ends = self.catalogue.states(times, rows), self.catalogue.ends
        self.failures = {i: ends[i] for i in np.flatnonzero(np.isfinite(ends)).tolist()}
        return states

    def _rotations(self, times: np.ndarray, frame: str) -> np.ndarray | None:
        return None if frame == "TEME" else to_teme(frame, self.epoch, times).mT


class _Ephemerides(OrbitSource):
    def __init__(self, ephemerides: dict[str, Ephemeris], epoch: Epoch, duration: float) -> None:
        super().__init__(ephemerides, epoch, "the ephemeris")
        self.ephemerides, self.duration = list(ephemerides.values()), duration
        self.breaks = np.concatenate([one._edges() - (epoch - one.epoch) for one in self.ephemerides])

    def batch_size(self, times: int) -> int:
        return 1

    def _own_states(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        chosen = [self.ephemerides[i] for i in rows]
        states = np.array([one.at(times + (self.epoch - one.epoch)) for one in chosen])
        is_inside = (times > 0) & (times < self.duration)
        for i in rows[np.isnan(states[:, is_inside]).any(axis=(1, 2))].tolist():
            self.problems[i] = "its ephemeris does not cover all of the span"
        return states


class _PropagatedStates(OrbitSource):
    def __init__(self, given: States, epoch: Epoch, duration: float, model: ModelChoice, job: str) -> None:
        self.offset = epoch - (given.epoch or epoch)
        self.propagator = Propagator(given, self.offset + np.array([0, duration]), model, job)
        super().__init__(given, epoch, f"the state, propagated under the model {self.propagator.description}")
        self.problems = dict(given.problems)
        burns = [burn.start for planned in given.manoeuvres.values() for burn in impulses(planned)]
        self.breaks = np.array(burns) - self.offset
        if sgp4 := self.propagator.sgp4:
            self.breaks = np.append(self.breaks, sgp4.catalogue.changes(self.offset + duration) - self.offset)
        assert given.epoch is not None
        # The propagation's axes stay as they are at its epoch.
        gcrf, own = (to_teme(frame, given.epoch, np.zeros(1)) for frame in ("GCRF", self.propagator.frame))
        self.to_gcrf = gcrf.mT @ own
        self.latest = self.propagator.starts, 0.0

    def batch_size(self, times: int) -> int:
        return self.propagator.batch_size(len(self.labels), times)

    def advance(self) -> None:
        # Before the states' epoch an object may not exist yet, so only a later start serves all later times.
        if self.latest[1] > 0:
            self.propagator.starts, self.propagator.now = self.latest

    def _own_states(self, times: np.ndarray, rows: np.ndarray) -> np.ndarray:
        parts = []
        for some, solution in self.propagator.solutions(times + self.offset, rows):
            parts.append(np.asarray(solution.states)[: len(some)])
            endings = zip(some.tolist(), solution.status.tolist(), solution.t_stop.tolist(), strict=False)
            for i, status, t_stop in endings:
                if status != Status.OK and i not in self.problems:
                    self.failures[i] = end = t_stop - self.offset
                    self.problems[i] = (
                        f"its propagation ends with {Status(status).name} after {end / 3600:.1f} h"
                    )
        states = np.concatenate(parts)
        if len(rows) == len(self.labels):
            self.latest = states[:, -1].copy(), times[-1] + self.offset
        return states

    def _rotations(self, times: np.ndarray, frame: str) -> np.ndarray:
        return host_rotation(self.epoch, times, frame) @ self.to_gcrf


def check_about_earth(orbits: Orbits, job: str) -> None:
    parts = [orbits] if isinstance(orbits, States) else orbits.values() if isinstance(orbits, dict) else []
    if any(centre_of_frame(part.frame) != EARTH_CENTRE for part in parts):
        raise ValueError(f"{job} is only for orbits about the Earth, and this file's centre is the Moon")


def source_of(orbits: Orbits, epoch: Epoch, duration: float, model: ModelChoice, job: str) -> OrbitSource:
    """The source for what a reader gave. Only states use the `model`, and `job` names what needs their epoch."""
    check_about_earth(orbits, job)
    if isinstance(orbits, States):
        if model._is_by_input and len(sets := orbits._sets_by_row()) == len(orbits.ids):
            return _ElementSets([*sets.values()], epoch, duration)
        return _PropagatedStates(orbits, epoch, duration, model, job)
    if isinstance(orbits, dict):
        return _Ephemerides(orbits, epoch, duration)
    return _ElementSets(orbits, epoch, duration)


def default_start(orbits: Orbits, job: str) -> Epoch:
    """Where a span starts unless the user says. `job` names what needs it."""
    if isinstance(orbits, list):
        return latest_epoch(orbits)
    if isinstance(orbits, dict):
        return min(one.epoch + one.times.min() for one in orbits.values())
    if orbits.epoch is None:
        raise ValueError(f"{job} needs the states' epoch (`start`)")
    return orbits.epoch


def with_defaults(
    files: list[Orbits], epoch: Epoch | None, frame: str | None, model: ModelChoice
) -> list[Orbits]:
    """The orbits of `files`, with this epoch and this frame for any states that name none.

    If the `model` is more than J2, and there are no states to use it on, that is an error.
    """
    if model not in (BY_INPUT, J2) and not any(isinstance(orbits, States) for orbits in files):
        raise ValueError(
            "a model is only for states: element sets follow SGP4, and ephemerides are interpolated"
        )

    def completed(given: States) -> States:
        if frame and given.frame and checked_frame(frame) != given.frame:
            raise ValueError(f"the states' frame is {given.frame}, not {frame}")
        own_frame = checked_frame(frame) if frame else given.frame
        return dataclasses.replace(given, epoch=given.epoch or epoch, frame=own_frame)

    return [completed(orbits) if isinstance(orbits, States) else orbits for orbits in files]


def one_object(orbits: Orbits, index: int) -> Orbits:
    """Only the object at `index`, in the same form."""
    if isinstance(orbits, list):
        return [orbits[index]]
    if isinstance(orbits, dict):
        return dict([list(orbits.items())[index]])
    rows = slice(index, index + 1)
    return States(
        orbits.ids[rows],
        orbits.names[rows],
        orbits.states[rows],
        orbits.epoch,
        orbits.frame,
        {0: orbits.problems[index]} if index in orbits.problems else {},
        {0: orbits.manoeuvres[index]} if index in orbits.manoeuvres else {},
        frozenset([0] if index in orbits.unnamed else []),
        {0: orbits.areas[index]} if index in orbits.areas else {},
        orbits.covariances[rows],
        orbits._element_sets,
    )
