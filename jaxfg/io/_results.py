"""Writing a propagation's results as they arrive, a few objects at a time."""

import contextlib
import csv
import dataclasses
import itertools
import os
import shutil
import tempfile
import zipfile
from collections.abc import Iterable, Iterator
from typing import IO, NamedTuple

import numpy as np

from jaxfg._interface import STATE_COLUMNS
from jaxfg.frames import Epoch
from jaxfg.io.ccsds import COVARIANCE_KEYS, oem
from jaxfg.io.records import Ephemeris
from jaxfg.io.text import Path, guarded, whole_file
from jaxfg.propagation import Status

FORMAT_VERSION = 1


class Heading(NamedTuple):
    """What is known before the propagation."""

    ids: list[str]
    names: list[str]
    times: np.ndarray
    epoch: Epoch | None
    frame: str
    frame_of_epoch: bool  # Whether the axes are held as they were at the epoch.
    model: str
    has_geodetic: bool = False
    has_covariances: bool = False

    @property
    def stamp(self) -> str:
        return self.epoch.isoformat() if self.epoch else ""


class Chunk(NamedTuple):
    """The results of the next few objects."""

    states: np.ndarray
    status: np.ndarray
    t_stop: np.ndarray
    geodetic: np.ndarray
    """Latitude and longitude in degrees and height in km on the last axis, which is empty unless they are wanted."""
    covariances: np.ndarray
    """`(6, 6)` on the last axes, or `(0, 0)` if no object has one."""


def _objects(
    heading: Heading, chunks: Iterable[Chunk]
) -> Iterator[tuple[str, str, np.ndarray, int, np.ndarray, np.ndarray]]:
    rows = itertools.chain.from_iterable(
        zip(c.states, c.status, c.geodetic, c.covariances, strict=True) for c in chunks
    )
    for id_, name, row in zip(heading.ids, heading.names, rows, strict=True):
        yield id_, name, *row


@contextlib.contextmanager
def _streamed(archive: zipfile.ZipFile, name: str, heading: Heading, *each: int) -> Iterator[IO[bytes]]:
    with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
        shape = (len(heading.ids), len(heading.times), *each)
        np.lib.format.write_array_header_1_0(entry, {"descr": "<f8", "fortran_order": False, "shape": shape})
        yield entry


def write_npz(path: Path, heading: Heading, chunks: Iterable[Chunk]) -> None:
    extras = {"geodetic": (3,), "covariances": (6, 6)}
    with (
        whole_file(path, binary=True) as file,
        zipfile.ZipFile(file, "w") as archive,
        contextlib.ExitStack() as stack,
    ):
        # An archive takes one entry at a time, so the others wait in files of their own.
        wanted, folder = (
            (name for name in extras if getattr(heading, f"has_{name}")),
            os.path.dirname(file.name),
        )
        waiting, endings = (
            {name: stack.enter_context(tempfile.TemporaryFile(dir=folder)) for name in wanted},
            [],
        )
        with _streamed(archive, "states", heading, 6) as entry:
            for chunk in chunks:
                entry.write(np.ascontiguousarray(chunk.states, "<f8").data.cast("B"))
                for name, spare in waiting.items():
                    spare.write(getattr(chunk, name).astype("<f8").tobytes())
                endings.append((chunk.status, chunk.t_stop))
        for name, spare in waiting.items():
            with _streamed(archive, name, heading, *extras[name]) as entry:
                spare.seek(0)
                shutil.copyfileobj(spare, entry)
        status, t_stop = map(np.concatenate, zip(*endings, strict=True))
        others = heading._asdict() | {
            "epoch": heading.stamp,
            "time_scale": "UTC",
            "status": status,
            "t_stop": t_stop,
        }
        del others["has_geodetic"], others["has_covariances"]
        for name, value in (others | {"format_version": FORMAT_VERSION}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(value), allow_pickle=False)


def write_csv(path: Path, heading: Heading, chunks: Iterable[Chunk]) -> None:
    names = ["id", "name", "time_s", *STATE_COLUMNS, "status", "epoch_utc", "frame", "format_version"]
    if heading.has_geodetic:
        names += "latitude_deg", "longitude_deg", "height_km"
    if heading.has_covariances:
        names += map(str.lower, COVARIANCE_KEYS)
    with whole_file(path) as file:
        table = csv.writer(file, lineterminator="\n")
        table.writerow(names)
        for id_, name, states, status, geodetic, covariances in _objects(heading, chunks):
            before = guarded(id_), guarded(name)
            after = Status(status).name, heading.stamp, heading.frame, FORMAT_VERSION
            extras = np.hstack([geodetic, covariances[:, *np.tril_indices(covariances.shape[1])]])
            rows = zip(np.column_stack([heading.times, states]).tolist(), extras.tolist(), strict=True)
            table.writerows((*before, *row, *after, *more) for row, more in rows)


def write_oem(path: Path, heading: Heading, chunks: Iterable[Chunk]) -> None:
    """An OEM has no NaN, so a failed object has its states up to the failure, and a comment."""
    epoch, order = heading.epoch, np.argsort(heading.times)
    assert epoch is not None

    def ephemerides() -> Iterator[tuple[str, Ephemeris | None, str]]:
        for id_, name, states, status, _, covariances in _objects(heading, chunks):
            rows = order[np.isfinite(states[order, 0])]
            part = Ephemeris(
                epoch, heading.times[rows], states[rows, :3], states[rows, 3:], heading.frame, name
            )
            if heading.has_covariances:
                part = dataclasses.replace(part, covariance_times=part.times, covariances=covariances[rows])
            yield (
                id_,
                part if len(rows) else None,
                f"ended with status {Status(status).name}" if status else "",
            )

    with whole_file(path) as file:
        oem.write(file, ephemerides(), f"Model: {heading.model}")
