"""Propagating all of a file's objects, a few at a time."""

import collections
from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfg._interface import MOON_CENTRE, centre_of_frame, checks
from jaxfg.frames import checked_frame, to_geodetic
from jaxfg.io import Chunk, Heading, Path, States, results
from jaxfg.propagation import Solution
from jaxfg.workflows._progress import progress
from jaxfg.workflows.orbits import BY_INPUT, ModelChoice, Propagator, propagator_of

WRITERS = {".npz": results.write_npz, ".csv": results.write_csv, ".oem": results.write_oem}
_TO_DEGREES = np.array([180 / np.pi, 180 / np.pi, 1])


class Propagated(NamedTuple):
    """What `propagate_states` keeps in memory.

    Attributes:
        heading: The objects' `ids` and `names`, the `times`, the `epoch`, the `frame` and the `model`.
        ends: Each object's last `states` `(N, 6)`, its `status`, `t_stop`, `geodetic` place and `covariances`.
        tracks: The first few objects' `(T, 6)` states in ITRF.
    """

    heading: Heading
    ends: Chunk
    tracks: list[np.ndarray]


def propagate_states(
    given: States,
    times: ArrayLike,
    model: ModelChoice = BY_INPUT,
    *,
    frame: str | None = None,
    output: Path | None = None,
    tracks: int = 0,
    geodetic: bool = False,
) -> Propagated:
    """Propagate what `io.read_states` gave, as `jaxfg propagate` does, and stream the states to a file.

    Args:
        times: `(T,)` seconds from the states' epoch, in order.
        model: By default, element sets follow SGP4, and states with an epoch and a frame the precise model.
            Any other states get J2.
        frame: Of the results. The default is that of the propagation, or with no `model` the states' own if
            it is inertial.
        output: A `.npz`, `.csv` or `.oem` file.
        tracks: How many objects' ground tracks to keep.
        geodetic: Whether to add latitude, longitude and height.
    """
    times = np.atleast_1d(np.asarray(checks.numbers_of("times", times)))
    kind = PurePath(output or "").suffix.lower()
    if output and kind not in WRITERS:
        raise ValueError(f"{output}: the name must end with {' or '.join(WRITERS)}")
    if geodetic and kind == ".oem":
        raise ValueError("an OEM cannot hold latitude, longitude and height. Write a .csv or a .npz")
    if centre_of_frame(given.frame) == MOON_CENTRE and (tracks or geodetic):
        raise ValueError(
            "ground tracks and geodetic coordinates are the Earth's. For the Moon's, use the frame MOON_ME"
        )
    needs = {"another frame": frame, "a ground track": tracks or geodetic, "an OEM": kind == ".oem"}
    propagator = propagator_of(
        given, times, model, next((name for name, wanted in needs.items() if wanted), None)
    )
    own = given.frame if model._is_by_input and given.frame in ("EME2000", "TEME") else propagator.frame
    target = checked_frame(frame) if frame else "GCRF" if kind == ".oem" and own == "TEME" else str(own)
    # A zonal model keeps TEME's axes as they are at the epoch, since they are nearest to the true pole.
    is_held = isinstance(propagator, Propagator) and propagator.frame == target == "TEME" and not frame
    is_held &= not (kind == ".csv" and given.epoch)  # A CSV has no place to say so.
    has_covariances = not np.isnan(given.covariances).all()
    heading = Heading(
        given.ids,
        given.names,
        times,
        given.epoch,
        target,
        is_held,
        propagator.description,
        geodetic,
        has_covariances,
    )
    endings: list[Chunk] = []
    kept: list[np.ndarray] = []

    def covariances_of(rows: np.ndarray) -> np.ndarray:
        if not has_covariances:
            return np.zeros((len(rows), len(times), 0, 0))
        assert isinstance(propagator, Propagator)
        return np.array(
            [propagator.covariances(row, times, None if is_held else target) for row in rows.tolist()]
        )

    def chunk_of(rows: np.ndarray, solution: Solution) -> Chunk:
        """The first members, which are no padding."""
        states, count = np.asarray(solution.states), len(rows)
        if len(kept) < tracks:
            kept.extend(propagator.in_frame(states[: min(count, tracks - len(kept))], times, "ITRF"))
        coordinates = states[..., :0]
        if geodetic:
            coordinates = (
                np.asarray(to_geodetic(propagator.in_frame(states, times, "ITRF")[..., :3])) * _TO_DEGREES
            )
        if not is_held:
            states = propagator.in_frame(states, times, target)
        columns = states, solution.status, solution.t_stop, coordinates, covariances_of(rows)
        return Chunk(*(np.asarray(column)[:count] for column in columns))

    def chunks() -> Iterator[Chunk]:
        total = len(given.ids)
        with progress(total, total <= propagator.batch_size(total, len(times))) as bar:
            for rows, solution in propagator.solutions(times, np.arange(total)):
                chunk = chunk_of(rows, solution)
                last = {
                    name: getattr(chunk, name)[:, -1].copy() for name in ("states", "geodetic", "covariances")
                }
                endings.append(chunk._replace(**last))
                yield chunk
                bar.update(len(rows))

    if output:
        WRITERS[kind](output, heading, chunks())
    else:
        collections.deque(chunks(), maxlen=0)
    return Propagated(heading, Chunk(*map(np.concatenate, zip(*endings, strict=True))), kept)
