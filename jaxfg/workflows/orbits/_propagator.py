"""Propagating a file's states under a model chosen by name, a batch at a time."""

from collections.abc import Iterator

import numpy as np

from jaxfg import _hints
from jaxfg._centres import MOON_CENTRE, centre_of_frame
from jaxfg._padding import padded, room_for_members, room_for_times
from jaxfg._pytrees import replaced
from jaxfg.frames import transform
from jaxfg.io import States
from jaxfg.propagation import MAX_STEPS, Burns, Solution, propagate, shifted
from jaxfg.workflows.orbits._manoeuvres import as_burns
from jaxfg.workflows.orbits._models import ModelChoice

_BATCH_STATES = 10**6  # Held in memory at once: 48 MB.


class Propagator:
    """A file's objects under one model, which is built for the span of `times`, in seconds from their epoch.

    `need` names what needs their epoch and frame, if anything does.

    Attributes:
        frame: That of the propagation. Its axes stay as they are at the epoch.
        starts: `(N, 6)`, the states in that frame, `now` seconds after the epoch.
    """

    def __init__(self, given: States, times: np.ndarray, model: ModelChoice, need: str | None) -> None:
        self.centre, self.ephemeris = centre_of_frame(given.frame), model.ephemeris
        self.given, self.is_full = given, model._body() is None or self.centre == MOON_CENTRE
        if self.centre == MOON_CENTRE:
            need = "an orbit about the Moon"
        elif self.is_full:
            need = "the full model"
        elif given.frame == "ITRF":
            need = "ITRF input"
        if need and not (given.frame and given.epoch):
            missing = "frame (--input-frame)" if given.epoch else "epoch (--epoch)"
            raise ValueError(f"{need} needs the states' {missing}")
        self.frame = (
            self.centre.inertial_frame
            if self.is_full or given.frame == "ITRF"
            else given.frame or "unspecified"
        )
        self.span = np.array([times.min(initial=0), times.max(initial=0)])
        self.model, self.description = model._built(given.epoch, self.span, self.centre)
        self.starts, self.now = given.states, 0.0
        if given.epoch and given.frame and given.frame != self.frame:
            self.starts = np.asarray(transform(given.states, given.epoch, 0.0, given.frame, self.frame))
        self.burns = {index: self._burns(index) for index in given.manoeuvres}

    def _burns(self, index: int) -> Burns | None:
        if self.given.epoch is None:
            return None
        rotation = np.asarray(
            transform(np.eye(3, 6), self.given.epoch, 0.0, self.centre.inertial_frame, self.frame)
        )[:, :3].T
        return as_burns(self.given.manoeuvres[index], self.starts[index], self.model, rotation, self.span)

    def in_frame(self, states: np.ndarray, times: np.ndarray, frame: str) -> np.ndarray:
        """States of the propagation at `times`, in a frame of date."""
        if frame == self.frame and frame != "TEME":
            return states
        epoch = self.given.epoch
        assert epoch is not None
        if centre_of_frame(frame) != self.centre and self.ephemeris is None:
            _hints.warn(
                "A change of centre places the Moon only within about 10 km. Give an ephemeris, such as DE440."
            )
        inertial = transform(states, epoch, 0.0, self.frame, self.centre.inertial_frame)
        return np.asarray(
            transform(inertial, epoch, times, self.centre.inertial_frame, frame, ephemeris=self.ephemeris)
        )

    def batch_size(self, objects: int, times: int) -> int:
        """Batches of a usual size need one compilation, and short ones keep a progress bar moving."""
        most = 1 if self.burns else 128 if self.is_full else 4096
        most = max(1, min(_BATCH_STATES // (room_for_times(times) if times > 1 else 1), most))
        return min(most, room_for_members(objects))

    def solutions(self, times: np.ndarray, rows: np.ndarray) -> Iterator[tuple[np.ndarray, Solution]]:
        """Some of the `rows` at a time, and their solution at `times`, which may have more members as padding."""
        size = self.batch_size(len(self.starts), len(times))
        later = padded(times, room_for_times(len(times)) if len(times) > 1 else 1) - self.now
        model = shifted(self.model, np.array(self.now)) if self.now else self.model
        max_steps = min(2**30, max(MAX_STEPS, int(abs(self.span).max() / 30)))
        for first in range(0, len(rows), size):
            some = rows[first : first + size]
            burns = self.burns.get(int(some[0]))
            if burns is not None:
                burns = replaced(burns, times=burns.times - self.now)
            # A state that is NaN stops at once, and so costs nothing.
            solution = propagate(
                padded(self.starts[some], size, np.nan), later, model, max_steps=max_steps, burns=burns
            )
            states = np.asarray(solution.states)[:, : len(times)]
            yield some, replaced(solution, states=states, t_stop=np.asarray(solution.t_stop) + self.now)
