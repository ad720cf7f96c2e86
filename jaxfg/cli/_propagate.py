"""`jaxfg propagate`."""

import argparse
import collections
import sys
from collections.abc import Iterator

import numpy as np
from tqdm import tqdm

from jaxfg.cli import _plots, _shared
from jaxfg.forces._presets import full_earth
from jaxfg.frames._epoch import Epoch
from jaxfg.frames._orientation import checked_frame
from jaxfg.frames._transform import transform
from jaxfg.io import States, _results, read_states
from jaxfg.io._results import Chunk, Heading
from jaxfg.io._writing import one_line
from jaxfg.propagation._model import Model
from jaxfg.propagation._propagate import MAX_STEPS, propagate
from jaxfg.propagation._solution import Status
from jaxfg.series._elements import Elements, from_elements

_WRITERS = {".npz": _results.write_npz, ".csv": _results.write_csv, ".oem": _results.write_oem}
_CHUNK_STATES = 10**6  # Held in memory at once: 48 MB.
_PLOTTED = 8


def _example(epoch: Epoch | None) -> States:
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


def _frames(args: argparse.Namespace, given: States, kind: str) -> tuple[str, str, str]:
    """The frames of the input, of the propagation and of the output."""
    if given.frame and args.input_frame and checked_frame(args.input_frame) != given.frame:
        raise ValueError(f"{args.file}: its frame is {given.frame}, not {args.input_frame}")
    source = given.frame or (args.input_frame and checked_frame(args.input_frame))
    needs = {
        "--model full": args.model == "full",
        "--frame": args.frame,
        "--plot": args.plot,
        "an OEM": kind == ".oem",
    }
    need = next(
        (name for name, wanted in needs.items() if wanted), "ITRF input" if source == "ITRF" else None
    )
    if need and not (source and given.epoch):
        raise ValueError(
            f"{args.file}: {need} needs the states' {'--input-frame' if given.epoch else '--epoch'}"
        )
    source = source or "unspecified"
    working = "GCRF" if args.model == "full" or source == "ITRF" else source
    default = "GCRF" if kind == ".oem" and working == "TEME" else working
    return source, working, checked_frame(args.frame) if args.frame else default


def _model(args: argparse.Namespace, epoch: Epoch | None) -> tuple[Model, str]:
    if (body := _shared.zonal_body(args)) is not None:
        return body, {0: "two-body", 1: "J2"}.get(len(body.zonals), f"J2 to J{len(body.zonals) + 1}")
    assert epoch is not None
    field = _shared.field(args)
    degree = min(70, len(field.cosines) - 1 if field else 70) if args.degree is None else args.degree
    areas = {name: getattr(args, name) for name in ("drag", "radiation") if getattr(args, name) is not None}
    return full_earth(epoch, degree, field=field, span=args.duration, **areas), f"full, {degree}x{degree}"


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args.output, list(_WRITERS), [args.file])
    _plots.check(args.plot)
    epoch = Epoch.parse(args.epoch) if args.epoch else None
    given = read_states(args.file, epoch) if args.file else _example(epoch)
    epoch, count = given.epoch, len(given.ids)
    source, working, target = _frames(args, given, kind)
    model, description = _model(args, epoch)
    step = args.step if kind or args.plot else abs(args.duration) or 1.0
    times = _shared.output_times(args.duration, step, count, args.output)
    # A zonal model keeps TEME's axes as they are at the epoch, since they are nearest to the true pole.
    held = working == "TEME" and target == "TEME" and not args.frame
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
    tracks: list[np.ndarray] = []

    def chunks() -> Iterator[Chunk]:
        # Chunks of one size need one compilation, and short ones keep the progress bar moving.
        most = max(1, min(_CHUNK_STATES // len(times), 16 if args.model == "full" else 4096))
        size = -(-count // -(-count // most))
        limit = min(2**30, max(MAX_STEPS, int(abs(args.duration) / 30)))
        with tqdm(
            total=count, unit="object", delay=2, leave=False, disable=None if count <= size else False
        ) as bar:
            for first in range(0, count, size):
                real = min(size, count - first)
                padded = np.pad(
                    starts[first : first + real], ((0, size - real), (0, 0)), constant_values=np.nan
                )
                solution = propagate(padded, times, model, max_steps=limit)
                states = np.asarray(solution.states)
                if args.plot and len(tracks) < _PLOTTED:
                    tracks.extend(converted(states[: min(real, _PLOTTED - len(tracks))], "ITRF"))
                results = converted(states, target), solution.status, solution.t_stop
                chunk = Chunk(*(np.asarray(x)[:real] for x in results))
                endings.append(chunk._replace(states=chunk.states[:, -1].copy()))
                bar.update(real)
                yield chunk

    if kind:
        _WRITERS[kind](args.output, heading, chunks())
    else:
        collections.deque(chunks(), maxlen=0)
    if args.plot:
        _plots.ground_tracks(args.plot, heading, tracks)
    _report(args, heading, given, Chunk(*map(np.concatenate, zip(*endings, strict=True))))
    return 0


def _report(args: argparse.Namespace, heading: Heading, given: States, ends: Chunk) -> None:
    frame = heading.frame + (" (axes of the epoch)" if heading.frame_of_epoch else "")
    print(
        f"{args.file or 'Built-in example'}: {len(heading.ids):,} objects over {args.duration:g} s, "
        f"model {heading.model}"
    )
    print(f"Epoch {heading.stamp + ' UTC' if heading.epoch else 'unspecified'}, frame {frame}")
    if args.output:
        print(f"Wrote {len(heading.times):,} times to {args.output}")
    else:
        width = max(len(one_line(name)) for name in heading.ids)
        print(
            f"{'id':{width}}",
            *(f"{name:>14}" for name in ("x km", "y km", "z km", "vx km/s", "vy km/s", "vz km/s")),
            "status",
        )
        for name, state, status in zip(heading.ids, ends.states, ends.status, strict=True):
            numbers = (f"{x:14.6f}" if i < 3 else f"{x:14.9f}" for i, x in enumerate(state))
            print(f"{one_line(name):{width}}", *numbers, Status(status).name)
    print(
        "Status:",
        ", ".join(f"{np.sum(ends.status == s):,} {s.name}" for s in Status if np.any(ends.status == s)),
    )
    failed = np.flatnonzero(ends.status).tolist()
    for i in failed[:5]:
        why = given.problems.get(i, f"{Status(ends.status[i]).name} at {ends.t_stop[i]:.3f} s")
        print(f"jaxfg: warning: object {one_line(heading.ids[i])}: {why}", file=sys.stderr)
    if len(failed) > 5:
        print(f"jaxfg: warning: {len(failed) - 5:,} more objects failed", file=sys.stderr)
