"""Propagating all of a file's objects, a few at a time."""

import collections
from collections.abc import Iterator
from pathlib import PurePath
from typing import NamedTuple

import numpy as np
from numpy.typing import ArrayLike
from tqdm import tqdm

from jaxfg.bodies import Elements, from_elements
from jaxfg.frames import Epoch, checked_frame, transform
from jaxfg.io import Chunk, Heading, Path, States, results
from jaxfg.propagation import MAX_STEPS, propagate
from jaxfg.workflows._models import ModelChoice

WRITERS = {".npz": results.write_npz, ".csv": results.write_csv, ".oem": results.write_oem}
_CHUNK_STATES = 10**6  # Held in memory at once: 48 MB.
_J2 = ModelChoice("j2")


class Propagated(NamedTuple):
    """What `propagate_states` keeps in memory.

    Attributes:
        heading: The objects' `ids` and `names`, the `times`, the `epoch`, the `frame` and the `model`.
        ends: Each object's last `states` `(N, 6)`, its `status` and its `t_stop`.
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


def _frames(given: States, is_full: bool, frame: str | None, kind: str, tracks: int) -> tuple[str, str, str]:
    """The frames of the input, of the propagation and of the output."""
    needs = {
        "the full model": is_full,
        "another frame": frame,
        "a ground track": tracks,
        "an OEM": kind == ".oem",
        "ITRF input": given.frame == "ITRF",
    }
    need = next((name for name, wanted in needs.items() if wanted), None)
    if need and not (given.frame and given.epoch):
        raise ValueError(
            f"{need} needs the states' {'frame (--input-frame)' if given.epoch else 'epoch (--epoch)'}"
        )
    source = given.frame or "unspecified"
    working = "GCRF" if is_full or source == "ITRF" else source
    default = "GCRF" if kind == ".oem" and working == "TEME" else working
    return source, working, checked_frame(frame) if frame else default


def propagate_states(
    given: States,
    times: ArrayLike,
    model: ModelChoice = _J2,
    *,
    frame: str | None = None,
    output: Path | None = None,
    tracks: int = 0,
) -> Propagated:
    """Propagate what `io.read_states` gave, as `jaxfg propagate` does, and stream the states to a file.

    Args:
        times: `(T,)` seconds from the states' epoch, in order.
        frame: Of the results. The default is that of the propagation.
        output: A `.npz`, `.csv` or `.oem` file.
        tracks: How many objects' ground tracks to keep.
    """
    times, epoch, count = np.asarray(times, float), given.epoch, len(given.ids)
    kind = PurePath(output).suffix.lower() if output else ""
    if output and kind not in WRITERS:
        raise ValueError(f"{output}: the name must end with {' or '.join(WRITERS)}")
    is_full = model._body() is None
    source, working, target = _frames(given, is_full, frame, kind, tracks)
    dynamics, description = model._built(epoch, times[-1])
    # A zonal model keeps TEME's axes as they are at the epoch, since they are nearest to the true pole.
    held = working == "TEME" and target == "TEME" and not frame
    heading = Heading(given.ids, given.names, times, epoch, target, held, description)

    def converted(states: np.ndarray, frame: str) -> np.ndarray:
        if frame == working and (held or frame != "TEME"):
            return states
        assert epoch is not None
        return np.asarray(
            transform(transform(states, epoch, 0.0, working, "GCRF"), epoch, times, "GCRF", frame)
        )

    starts = given.states
    if epoch and source != working:
        starts = np.asarray(transform(starts, epoch, 0.0, source, working))
    endings: list[Chunk] = []
    kept: list[np.ndarray] = []

    def chunks() -> Iterator[Chunk]:
        # Chunks of one size need one compilation, and short ones keep the progress bar moving.
        most = max(1, min(_CHUNK_STATES // len(times), 128 if is_full else 4096))
        size = -(-count // -(-count // most))
        limit = min(2**30, max(MAX_STEPS, int(abs(times[-1]) / 30)))
        with tqdm(
            total=count, unit="object", delay=2, leave=False, disable=None if count <= size else False
        ) as bar:
            for first in range(0, count, size):
                real = min(size, count - first)
                padded = np.pad(starts[first : first + real], ((0, size - real), (0, 0)), mode="edge")
                solution = propagate(padded, times, dynamics, max_steps=limit)
                states = np.asarray(solution.states)
                if len(kept) < tracks:
                    kept.extend(converted(states[: min(real, tracks - len(kept))], "ITRF"))
                found = converted(states, target), solution.status, solution.t_stop
                chunk = Chunk(*(np.asarray(x)[:real] for x in found))
                endings.append(chunk._replace(states=chunk.states[:, -1].copy()))
                bar.update(real)
                yield chunk

    if output:
        WRITERS[kind](output, heading, chunks())
    else:
        collections.deque(chunks(), maxlen=0)
    return Propagated(heading, Chunk(*map(np.concatenate, zip(*endings, strict=True))), kept)
