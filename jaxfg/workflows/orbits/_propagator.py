"""Propagating a file's states under the model that was chosen, or that they call for, a batch at a time."""

from collections.abc import Iterator
from typing import Any

import jax
import numpy as np

from jaxfg._interface import MOON_CENTRE, centre_of_frame, hints
from jaxfg._runtime import padded, room_for_members, room_for_times
from jaxfg._tracing import replaced
from jaxfg.estimation import NoCovarianceError, Steered, predict
from jaxfg.forces import ForceModel, lowest_height, propagate_alone, with_areas
from jaxfg.frames import DAY, transform
from jaxfg.io import Catalogue, States
from jaxfg.propagation import MAX_STEPS, Burns, Model, Solution, Status, propagate, shifted
from jaxfg.workflows.orbits._manoeuvres import as_burns, with_falling_mass
from jaxfg.workflows.orbits._models import J2, ModelChoice

_BATCH_STATES = 10**6  # Held in memory at once: 48 MB.
_FEW = 8  # So few objects in a large field are as fast one by one, and that compiles sooner.
_YEAR = 365.25 * DAY
_MOST_YEARS, _MOST_DATED_YEARS = 1000, 100
_LOOKS = 24  # SGP4's orbits rise again after a decay, so that is sought at this many times at least.


def _most_in_memory(times: int) -> int:
    return max(1, _BATCH_STATES // (room_for_times(times) if times > 1 else 1))


class Sgp4:
    """The objects that came from element sets, with what a `Propagator` offers for writing them."""

    frame, description = "TEME", "SGP4"

    def __init__(self, given: States) -> None:
        assert given.epoch is not None
        sets, self.epoch = given._sets_by_row(), given.epoch
        self.places = {row: place for place, row in enumerate(sets)}
        self.catalogue = Catalogue([*sets.values()], given.epoch)

    def in_frame(self, states: np.ndarray, times: np.ndarray, frame: str) -> np.ndarray:
        return states if frame == "TEME" else np.asarray(transform(states, self.epoch, times, "TEME", frame))

    def batch_size(self, objects: int, times: int) -> int:
        return min(_most_in_memory(times), objects)

    def solutions(self, times: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Solution]]:
        size = self.batch_size(len(rows), len(times))
        for some in np.split(rows, range(size, len(rows), size)):
            places = np.array([self.places[row] for row in some.tolist()])
            if len(times) < _LOOKS:
                self.catalogue.states(np.linspace(0, times[abs(times).argmax()], _LOOKS), places)
            states, ends = self.catalogue.states(times, places), self.catalogue.ends[places]
            has_failed, has_decayed = np.isnan(states[..., 0]).any(axis=1), np.isfinite(ends)
            status = np.select([~has_failed, has_decayed], [Status.OK, Status.IMPACT], Status.INVALID)
            t_stop = np.select([~has_failed, has_decayed], [times[-1], ends], 0.0)
            outcome: Any = states, status.astype(np.int32), np.zeros(len(some), np.int32), t_stop
            yield some, Solution(*outcome)


class Propagator:
    """A file's objects under one model, which is built for the span of `times`, in seconds from their epoch.

    `need` names what needs their epoch and frame, if anything does.

    Attributes:
        frame: That of the propagation. Its axes stay as they are at the epoch.
        starts: `(N, 6)`, the states in that frame, `now` seconds after the epoch.
    """

    def __init__(self, given: States, times: np.ndarray, model: ModelChoice, need: str | None) -> None:
        self.sgp4 = Sgp4(given) if model._is_by_input and given._sets_by_row() else None
        is_unknown = model._is_by_input and not (given.epoch and given.frame)
        self.given, self.choice = given, J2 if is_unknown else model
        self.centre = centre_of_frame(given.frame)
        self.is_full = self.choice._body() is None or self.centre == MOON_CENTRE
        self._check(times, need)
        self.frame = (
            self.centre.inertial_frame
            if self.is_full or given.frame == "ITRF"
            else given.frame or "unspecified"
        )
        self.starts, self.now = given.states, 0.0
        if given.epoch and given.frame and given.frame != self.frame:
            self.starts = np.asarray(transform(given.states, given.epoch, 0.0, given.frame, self.frame))

        self.span = np.array([times.min(initial=0), times.max(initial=0)])
        height = 0.0 if given.manoeuvres else lowest_height(np.asarray(self.starts), self.centre)
        self.model, self.description = self.choice._built(given.epoch, self.span, self.centre, height)
        self.areas = given.areas if self.choice._body() is None else {}
        if is_unknown:
            self.description += f", since the states have no {'frame' if given.epoch else 'date'}"
        if any(own.keys() - self.choice._areas().keys() for own in self.areas.values()):
            self.description += ", with the file's areas"
        if self.sgp4:
            self.description += ", and SGP4 for element sets"
        self.burns = {index: self._burns(index) for index in given.manoeuvres}

    def _check(self, times: np.ndarray, need: str | None) -> None:
        if self.centre == MOON_CENTRE:
            need = "an orbit about the Moon"
        elif self.is_full:
            need = f"the {self.choice.kind} model"
        elif self.given.frame == "ITRF":
            need = "ITRF input"
        if need and not (self.given.frame and self.given.epoch):
            missing = "`frame`" if self.given.epoch else "`epoch`"
            raise ValueError(f"{need} needs the states' {missing}")
        check_reach(times, is_dated=bool(need))

    def _model_of(self, row: int) -> Model:
        if not isinstance(model := self.model, ForceModel):
            return model
        if row in self.areas:
            model = with_areas(model, self.areas[row] | self.choice._areas())
        return with_falling_mass(model, self.given.manoeuvres.get(row, []))

    def _burns(self, index: int) -> Burns | None:
        if self.given.epoch is None:
            return None
        rotation = np.asarray(
            transform(np.eye(3, 6), self.given.epoch, 0.0, self.centre.inertial_frame, self.frame)
        )[:, :3].T
        return as_burns(
            self.given.manoeuvres[index], self.starts[index], self._model_of(index), rotation, self.span
        )

    def in_frame(self, states: np.ndarray, times: np.ndarray, frame: str) -> np.ndarray:
        """States of the propagation at `times`, in a frame of date."""
        if frame == self.frame and frame != "TEME":
            return states
        epoch = self.given.epoch
        assert epoch is not None
        inertial = transform(states, epoch, 0.0, self.frame, self.centre.inertial_frame)
        return np.asarray(
            transform(
                inertial, epoch, times, self.centre.inertial_frame, frame, ephemeris=self.choice.ephemeris
            )
        )

    def covariances(self, row: int, times: np.ndarray, frame: str | None) -> np.ndarray:
        """`(T, 6, 6)`: an object's own, carried to `times` with no process noise, in `frame` or the propagation's."""
        given, initial = self.given, self.given.covariances[row]
        if np.isnan(initial).any():
            return np.full((len(times), 6, 6), np.nan)
        if given.epoch and given.frame:
            matrix = _linear_part(
                np.asarray(transform(np.eye(7, 6), given.epoch, 0.0, given.frame, self.frame))
            )
            initial = matrix @ initial @ matrix.T
        try:
            found = predict(
                self.starts[row],
                initial,
                times,
                self._model_of(row),
                method=Steered(),
                burns=self.burns.get(row),
            )
        except NoCovarianceError:
            hints.warn(
                f"The covariance of {given.ids[row]} is not positive definite, so it is NaN at other times."
            )
            return np.full((len(times), 6, 6), np.nan)
        if frame is None:
            return np.asarray(found.covariances)
        matrices = _linear_part(
            self.in_frame(np.repeat(np.eye(7, 6)[:, None], len(times), axis=1), times, frame)
        )
        return matrices @ np.asarray(found.covariances) @ matrices.mT

    def batch_size(self, objects: int, times: int) -> int:
        """Batches of a usual size need one compilation, and short ones keep a progress bar moving."""
        if (
            self.burns
            or self.areas
            or self.sgp4
            or not np.isnan(self.given.covariances).all()
            or (self.is_full and objects <= _FEW)
        ):
            return 1
        return min(128 if self.is_full else 4096, _most_in_memory(times), room_for_members(objects))

    def solutions(self, times: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Solution]]:
        """Some of the `rows` at a time, and their solution at `times`, which may have more members as padding."""
        size = self.batch_size(len(self.starts), len(times))
        later = padded(times, room_for_times(len(times)) if len(times) > 1 else 1) - self.now
        max_steps = min(2**30, max(MAX_STEPS, int(abs(self.span).max() / 30)))
        for first in range(0, len(rows), size):
            some = rows[first : first + size]
            if self.sgp4 and some[0] in self.sgp4.places:
                ((_, solution),) = self.sgp4.solutions(times, some)
                yield (
                    some,
                    replaced(
                        solution, states=self.sgp4.in_frame(np.asarray(solution.states), times, self.frame)
                    ),
                )
                continue
            model, burns = self._model_of(int(some[0])), self.burns.get(int(some[0]))
            model = shifted(model, np.array(self.now)) if self.now else model
            if burns is not None:
                burns = replaced(burns, times=burns.times - self.now)
            if size == 1 and self.is_full and burns is None and max_steps == MAX_STEPS:
                alone = propagate_alone(self.starts[some[0]], times - self.now, model)
                solution = jax.tree.map(lambda x: np.asarray(x)[None], alone)
            else:  # A state that is NaN stops at once, and so costs nothing.
                solution = propagate(
                    padded(self.starts[some], size, np.nan), later, model, max_steps=max_steps, burns=burns
                )
            states = np.asarray(solution.states)[:, : len(times)]
            yield some, replaced(solution, states=states, t_stop=np.asarray(solution.t_stop) + self.now)


def _linear_part(images: np.ndarray) -> np.ndarray:
    """`(..., 6, 6)` matrices of a change of frame, from its `(7, ..., 6)` images of the unit states and of zero."""
    return np.moveaxis(images[:6] - images[6], 0, -1)


def check_reach(times: np.ndarray, is_dated: bool) -> None:
    years, most = abs(times).max(initial=0) / _YEAR, _MOST_DATED_YEARS if is_dated else _MOST_YEARS
    if years > most:
        which = "for this model and output" if is_dated else "for any model"
        raise ValueError(f"{years:,.0f} years are too long. The limit is {most:,} {which}")


def propagator_of(
    given: States, times: np.ndarray, model: ModelChoice, need: str | None
) -> Propagator | Sgp4:
    if model._is_by_input and len(given._sets_by_row()) == len(given.ids):
        check_reach(times, is_dated=True)
        return Sgp4(given)
    return Propagator(given, times, model, need)
