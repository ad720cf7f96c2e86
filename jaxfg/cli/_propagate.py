"""`jaxfg propagate`."""

import argparse

import numpy as np

from jaxfg.cli import _setup, _shared
from jaxfg.frames import Epoch, checked_frame
from jaxfg.io import Chunk, Heading, States, one_line, states_at
from jaxfg.propagation import Status
from jaxfg.workflows import WRITERS, example_states, plot_ground_tracks, propagate_states, save

_PLOTTED = 8


def _given(args: argparse.Namespace) -> States:
    epoch = Epoch.parse(args.epoch) if args.epoch else None
    frame = checked_frame(args.input_frame) if args.input_frame else None
    return states_at(args.file, epoch, frame) if args.file else example_states(epoch)


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args, list(WRITERS))
    given = _given(args)
    model = _shared.chosen_model(args)
    step = args.step if kind or args.plot else abs(args.duration) or 1.0
    times = _shared.output_times(args.duration, step, len(given.ids), args.output)
    tracks = _PLOTTED if args.plot else 0
    with _setup.device_for(len(given.ids)):
        result = propagate_states(
            given, times, model, frame=args.frame, output=args.output, tracks=tracks, geodetic=args.geodetic
        )
    if args.plot:
        save(plot_ground_tracks(result), args.plot)
    _report(args, result.heading, given, result.ends)
    return 0


def _report(args: argparse.Namespace, heading: Heading, given: States, ends: Chunk) -> None:
    frame = heading.frame + (" (axes of the epoch)" if heading.frame_of_epoch else "")
    print(
        f"{args.file or 'Built-in example'}: {len(heading.ids):,} objects over {args.duration:g} s, "
        f"model {heading.model}"
    )
    print(f"Epoch {heading.stamp + ' UTC' if heading.epoch else 'unspecified'}, frame {frame}")
    if given.manoeuvres:
        print(f"Manoeuvres in the file, which are flown: {sum(map(len, given.manoeuvres.values()))}")
    if args.output:
        print(f"Wrote {len(heading.times):,} times to {args.output}")
    else:
        width = max(len(one_line(name)) for name in heading.ids)
        print(
            f"{'id':{width}}",
            *(f"{name:>14}" for name in ("x km", "y km", "z km", "vx km/s", "vy km/s", "vz km/s")),
            *(f"{name:>14}" for name in ("latitude deg", "longitude deg", "height km") if args.geodetic),
            "status",
        )
        for name, row, status in zip(
            heading.ids, np.hstack([ends.states, ends.geodetic]), ends.status, strict=True
        ):
            numbers = (f"{x:14.9f}" if 3 <= i < 6 else f"{x:14.6f}" for i, x in enumerate(row))
            print(f"{one_line(name):{width}}", *numbers, Status(status).name)
    for name, covariance in zip(heading.ids, ends.covariances, strict=True):
        if covariance.size and np.isfinite(covariance).all():
            position, velocity = np.sqrt(np.diag(covariance).reshape(2, 3).sum(axis=1))
            print(
                f"Sigma of {one_line(name)} at the end, with no process noise: {position:.4g} km, {velocity:.4g} km/s"
            )
    print(
        "Status:",
        ", ".join(f"{np.sum(ends.status == s):,} {s.name}" for s in Status if np.any(ends.status == s)),
    )
    failed = np.flatnonzero(ends.status).tolist()
    reasons = {i: f"{Status(ends.status[i]).name} at {ends.t_stop[i]:.3f} s" for i in failed} | given.problems
    _shared.warn_of_objects([(heading.ids[i], reasons[i]) for i in failed])
