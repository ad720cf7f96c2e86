"""Writing a propagation's results as they arrive, a few objects at a time."""

import itertools
import zipfile
from collections.abc import Iterable, Iterator
from typing import NamedTuple

import numpy as np

from jaxfg.frames import Epoch
from jaxfg.io import _oem
from jaxfg.io._ephemeris import Ephemeris
from jaxfg.io._text import Path
from jaxfg.io._writing import cell, whole_file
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

    @property
    def stamp(self) -> str:
        return self.epoch.isoformat() if self.epoch else ""


class Chunk(NamedTuple):
    """The results of the next few objects."""

    states: np.ndarray
    status: np.ndarray
    t_stop: np.ndarray


def _objects(heading: Heading, chunks: Iterable[Chunk]) -> Iterator[tuple[str, str, np.ndarray, int]]:
    rows = itertools.chain.from_iterable(zip(chunk.states, chunk.status, strict=True) for chunk in chunks)
    for id_, name, (states, status) in zip(heading.ids, heading.names, rows, strict=True):
        yield id_, name, states, status


def write_npz(path: Path, heading: Heading, chunks: Iterable[Chunk]) -> None:
    with whole_file(path, binary=True) as file, zipfile.ZipFile(file, "w") as archive:
        endings = []
        with archive.open("states.npy", "w", force_zip64=True) as entry:
            shape = (len(heading.ids), len(heading.times), 6)
            np.lib.format.write_array_header_1_0(
                entry, {"descr": "<f8", "fortran_order": False, "shape": shape}
            )
            for chunk in chunks:
                entry.write(np.ascontiguousarray(chunk.states, "<f8").data.cast("B"))
                endings.append(chunk[1:])
        status, t_stop = map(np.concatenate, zip(*endings, strict=True))
        others = heading._asdict() | {
            "epoch": heading.stamp,
            "time_scale": "UTC",
            "status": status,
            "t_stop": t_stop,
        }
        for name, value in (others | {"format_version": FORMAT_VERSION}).items():
            with archive.open(f"{name}.npy", "w", force_zip64=True) as entry:
                np.lib.format.write_array(entry, np.asarray(value), allow_pickle=False)


def write_csv(path: Path, heading: Heading, chunks: Iterable[Chunk]) -> None:
    with whole_file(path) as file:
        file.write(
            "id,name,time_s,x_km,y_km,z_km,vx_km_s,vy_km_s,vz_km_s,status,epoch_utc,frame,format_version\n"
        )
        for id_, name, states, status in _objects(heading, chunks):
            before, after = (
                f"{cell(id_)},{cell(name)}",
                f"{Status(status).name},{heading.stamp},{heading.frame},{FORMAT_VERSION}",
            )
            for row in np.column_stack([heading.times, states]).tolist():
                file.write(f"{before},{','.join(map(repr, row))},{after}\n")


def write_oem(path: Path, heading: Heading, chunks: Iterable[Chunk]) -> None:
    """An OEM has no NaN, so a failed object has its states up to the failure, and a comment."""
    epoch, order = heading.epoch, np.argsort(heading.times)
    assert epoch is not None

    def ephemerides() -> Iterator[tuple[str, Ephemeris | None, str]]:
        for id_, name, states, status in _objects(heading, chunks):
            rows = order[np.isfinite(states[order, 0])]
            part = Ephemeris(
                epoch, heading.times[rows], states[rows, :3], states[rows, 3:], heading.frame, name
            )
            yield (
                id_,
                part if len(rows) else None,
                f"ended with status {Status(status).name}" if status else "",
            )

    with whole_file(path) as file:
        _oem.write(file, ephemerides())
