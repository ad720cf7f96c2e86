"""`jaxfg screen`."""

import argparse
import sys
from collections.abc import Iterator

from jaxfg.cli import _listing, _shared
from jaxfg.frames import Epoch
from jaxfg.io import one_line
from jaxfg.workflows import Approaches, example_constellation, plot_approaches, save, screen

FORMAT_VERSION = 1


def run(args: argparse.Namespace) -> int:
    form = _listing.chosen_form(args)
    start = Epoch.parse(args.start) if args.start else None
    if not args.files:
        print("This example is made up: 200 satellites in one shell.", file=sys.stderr)
    found = screen(
        args.files or example_constellation(start),
        _shared.chosen_model(args),
        start=start,
        duration=args.duration,
        threshold=args.threshold,
        primaries=args.primary,
        frame=args.input_frame,
    )
    with _listing.destination(args.output, f"{len(found):,} close approaches", found.sources) as file:
        if form:
            _listing.write_records(file, form, found.columns(), FORMAT_VERSION, 6)
        else:
            print(*_as_text(found), sep="\n", file=file)
    if args.plot:
        save(plot_approaches(found), args.plot)
    for line in _remarks(found):
        print(f"jaxfg: warning: {one_line(line)}", file=sys.stderr)
    return 0


def _remarks(found: Approaches) -> Iterator[str]:
    """Every object and pair that the list does not speak for, with a line for each cause."""
    if found.docked:
        pairs = ", ".join(f"{first} and {second}" for first, second in found.docked)
        yield f"{len(found.docked):,} pairs are docked or share an orbit, and are not listed: {pairs}"
    if found.duplicates:
        twice = ", ".join(dict.fromkeys(first for first, _ in found.duplicates))
        yield f"these objects are given twice, and are not listed against themselves: {twice}"
    if found.unfinished:
        pairs = ", ".join(f"{a} and {b} ({km:.3f} km at {t:.0f} s)" for a, b, t, km in found.unfinished)
        count = len(found.unfinished)
        yield f"{count:,} pairs are close at an end of the span or of an orbit, and closest beyond it: {pairs}"
    by_reason: dict[str, list[str]] = {}
    for id_, reason in found.problems.items():
        by_reason.setdefault(reason, []).append(id_)
    for reason, ids in sorted(by_reason.items()):
        yield f"object{'s' if len(ids) > 1 else ''} {', '.join(ids)}: {reason}"


def _as_text(found: Approaches) -> Iterator[str]:
    pairs = zip(found.ids.tolist(), found.names.tolist(), strict=True)
    labels = [[one_line(f"{id_} {name}") for id_, name in zip(*pair, strict=True)] for pair in pairs]
    width = max((len(first) for first, _ in labels), default=0)
    yield (
        f"{len(found):,} close approaches within {found.threshold:g} km among {found.objects:,} objects, "
        f"in {found.duration / 3600:g} h from {found.epoch.isoformat(digits=0)} UTC"
    )
    if len(found):
        yield f"{'closest approach, UTC':23} {'miss, km':>9} {'speed, km/s':>12}  {'first':{width}}  second"
    for (first, second), tca, distance, speed in zip(
        labels, found.columns()["tca"], found.distance, found.speed, strict=True
    ):
        yield f"{tca.replace('T', ' ')} {distance:9.3f} {speed:12.3f}  {first:{max(width, 5)}}  {second}"
