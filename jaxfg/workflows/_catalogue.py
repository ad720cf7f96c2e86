"""Propagating all of a file's objects, a few at a time."""

import collections
import dataclasses
from collections.abc import Iterator
from pathlib import PurePath
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaxfg import _checks
from jaxfg._pytrees import replaced, rounded_up
from jaxfg.bodies import Elements, from_elements
from jaxfg.frames import Epoch, checked_frame, to_geodetic, transform
from jaxfg.io import Chunk, Heading, Orbits, Path, States, latest_epoch, results
from jaxfg.propagation import MAX_STEPS, Burns, Solution, propagate
from jaxfg.workflows._manoeuvres import as_burns
from jaxfg.workflows._models import ModelChoice
from jaxfg.workflows._padding import padded_length, padded_members

WRITERS = {".npz": results.write_npz, ".csv": results.write_csv, ".oem": results.write_oem}
_CHUNK_STATES = 10**6  # Held in memory at once: 48 MB.
_TO_DEGREES = np.array([180 / np.pi, 180 / np.pi, 1])
J2 = ModelChoice("j2")


class Propagated(NamedTuple):
    """What `propagate_states` keeps in memory.

    Attributes:
        heading: The objects' `ids` and `names`, the `times`, the `epoch`, the `frame` and the `model`.
        ends: Each object's last `states` `(N, 6)`, its `status`, its `t_stop` and its `geodetic` place.
        tracks: The first few objects' `(T, 6)` states in ITRF.
    """

    heading: Heading
    ends: Chunk
    tracks: list[np.ndarray]


def example_states(epoch: Epoch | None) -> States:
    orbits = {
        "low": (6798, 0.001, 51.6, 0),
        "sun-synchronous": (7178, 0.001, 98.6, 90),
        "navigation": (26560, 0.005, 55, 0),
        "Molniya": (12033, 0.74, 63.4, 270),
        "geostationary": (42164, 0, 0, 0),
    }
    p, e, i, argp = np.transpose(list(orbits.values()))
    states = np.asarray(from_elements(Elements(p, e, np.radians(i), 0.0, np.radians(argp), 0.0)))
    return States(list(orbits), [""] * len(orbits), states, epoch or Epoch.parse("2025-01-01"), "GCRF")


def example_constellation(epoch: Epoch | None) -> States:
    """Made-up orbits in one shell, 550 km high."""
    count, rng = 200, np.random.default_rng(0)
    inclinations, angles = (
        np.radians(rng.choice([53.0, 70.0, 97.6], count)),
        rng.uniform(0, 2 * np.pi, (3, count)),
    )
    states = np.asarray(from_elements(Elements(6928.0, 2e-4, inclinations, *angles)))
    ids = [str(i) for i in range(1, count + 1)]
    return States(ids, [""] * count, states, epoch or Epoch.parse("2025-01-01"), "GCRF")


def own_epoch(orbits: Orbits, need: str) -> Epoch:
    """Where a span starts by default. `need` names what needs it."""
    if isinstance(orbits, list):
        return latest_epoch(orbits)
    if isinstance(orbits, dict):
        return min(one.epoch for one in orbits.values())
    if orbits.epoch is None:
        raise ValueError(f"{need} needs the states' epoch (--start)")
    return orbits.epoch


def placed(given: States, epoch: Epoch | None, frame: str | None) -> States:
    """The states, with this epoch and this frame if they name none."""
    if frame and given.frame and checked_frame(frame) != given.frame:
        raise ValueError(f"the states' frame is {given.frame}, not {frame}")
    return dataclasses.replace(
        given, epoch=given.epoch or epoch, frame=checked_frame(frame) if frame else given.frame
    )


def progress(total: int, is_brief: bool, unit: str = "object") -> Any:
    """A bar on standard error, which shows after two seconds. Off a terminal it does so only for long work."""
    return tqdm(total=total, unit=unit, delay=2, leave=False, disable=None if is_brief else False)


class Flight:
    """A file's objects under one model, at `(T,)` times. `need` names what needs their epoch and frame, if any does."""

    def __init__(self, given: States, times: np.ndarray, model: ModelChoice, need: str | None) -> None:
        self.given, self.times, self.is_full = given, times, model._body() is None
        need = "the full model" if self.is_full else "ITRF input" if given.frame == "ITRF" else need
        if need and not (given.frame and given.epoch):
            missing = "frame (--input-frame)" if given.epoch else "epoch (--epoch)"
            raise ValueError(f"{need} needs the states' {missing}")
        self.frame = "GCRF" if self.is_full or given.frame == "ITRF" else given.frame or "unspecified"
        self.span = np.array([times.min(initial=0), times.max(initial=0)])
        self.model, self.description = model._built(given.epoch, self.span)
        self.starts = given.states
        if given.epoch and given.frame and given.frame != self.frame:
            self.starts = np.asarray(transform(given.states, given.epoch, 0.0, given.frame, self.frame))

    def converted(self, states: np.ndarray, frame: str) -> np.ndarray:
        """States of the propagation, whose axes stay as they are at the epoch, in a frame of date."""
        if frame == self.frame and frame != "TEME":
            return states
        epoch = self.given.epoch
        assert epoch is not None
        return np.asarray(
            transform(transform(states, epoch, 0.0, self.frame, "GCRF"), epoch, self.times, "GCRF", frame)
        )

    def _burns(self, index: int) -> Burns | None:
        if index not in self.given.manoeuvres or self.given.epoch is None:
            return None
        turn = np.asarray(transform(np.eye(3, 6), self.given.epoch, 0.0, "GCRF", self.frame))[:, :3].T
        return as_burns(self.given.manoeuvres[index], self.starts[index], self.model, turn, self.span)

    def solutions(self) -> Iterator[tuple[int, Solution]]:
        """The solution for the next few objects, and how many of its members are no padding."""
        # Chunks of a usual size need one compilation, and short ones keep the progress bar moving.
        count, most = len(self.starts), 1 if self.given.manoeuvres else 128 if self.is_full else 4096
        room = padded_length(len(self.times)) if self.is_full else rounded_up(len(self.times))
        times = np.pad(self.times, (0, (room - len(self.times)) * (len(self.times) > 1)), mode="edge")
        most = max(1, min(_CHUNK_STATES // len(times), most))
        size = min(most, padded_members(count) if self.is_full or count < 64 else rounded_up(count))
        limit = min(2**30, max(MAX_STEPS, int(abs(self.span).max() / 30)))
        with progress(count, count <= size) as bar:
            for first in range(0, count, size):
                real = min(size, count - first)
                # A state that is NaN stops at once, and so costs nothing.
                padded = np.pad(
                    self.starts[first : first + real], ((0, size - real), (0, 0)), constant_values=np.nan
                )
                solution = propagate(padded, times, self.model, max_steps=limit, burns=self._burns(first))
                yield real, replaced(solution, states=np.asarray(solution.states)[:, : len(self.times)])
                bar.update(real)


def propagate_states(
    given: States,
    times: ArrayLike,
    model: ModelChoice = J2,
    *,
    frame: str | None = None,
    output: Path | None = None,
    tracks: int = 0,
    geodetic: bool = False,
) -> Propagated:
    """Propagate what `io.read_states` gave, as `jaxfg propagate` does, and stream the states to a file.

    Args:
        times: `(T,)` seconds from the states' epoch, in order.
        frame: Of the results. The default is that of the propagation.
        output: A `.npz`, `.csv` or `.oem` file.
        tracks: How many objects' ground tracks to keep.
        geodetic: Whether to add latitude, longitude and height.
    """
    times, kind = (
        np.atleast_1d(np.asarray(_checks.numbers_of("times", times))),
        PurePath(output or "").suffix.lower(),
    )
    if output and kind not in WRITERS:
        raise ValueError(f"{output}: the name must end with {' or '.join(WRITERS)}")
    if geodetic and kind == ".oem":
        raise ValueError("an OEM cannot hold latitude, longitude and height. Write a .csv or a .npz")
    needs = {"another frame": frame, "a ground track": tracks or geodetic, "an OEM": kind == ".oem"}
    flight = Flight(given, times, model, next((name for name, wanted in needs.items() if wanted), None))
    target = (
        checked_frame(frame)
        if frame
        else "GCRF"
        if kind == ".oem" and flight.frame == "TEME"
        else flight.frame
    )
    # A zonal model keeps TEME's axes as they are at the epoch, since they are nearest to the true pole.
    is_held = flight.frame == target == "TEME" and not frame
    heading = Heading(
        given.ids, given.names, times, given.epoch, target, is_held, flight.description, geodetic
    )
    endings: list[Chunk] = []
    kept: list[np.ndarray] = []

    def chunks() -> Iterator[Chunk]:
        for real, solution in flight.solutions():
            states = np.asarray(solution.states)
            if len(kept) < tracks:
                kept.extend(flight.converted(states[: min(real, tracks - len(kept))], "ITRF"))
            places = states[..., :0]
            if geodetic:
                places = np.asarray(to_geodetic(flight.converted(states, "ITRF")[..., :3])) * _TO_DEGREES
            found = (
                states if is_held else flight.converted(states, target),
                solution.status,
                solution.t_stop,
                places,
            )
            chunk = Chunk(*(np.asarray(x)[:real] for x in found))
            endings.append(
                chunk._replace(states=chunk.states[:, -1].copy(), geodetic=chunk.geodetic[:, -1].copy())
            )
            yield chunk

    if output:
        WRITERS[kind](output, heading, chunks())
    else:
        collections.deque(chunks(), maxlen=0)
    return Propagated(heading, Chunk(*map(np.concatenate, zip(*endings, strict=True))), kept)
