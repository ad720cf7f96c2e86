"""`jaxfg passes`."""

import argparse
import functools
import math
from collections.abc import Iterator

from jaxfg.cli import _listing, _shared
from jaxfg.frames import Epoch, Station
from jaxfg.io import one_line
from jaxfg.workflows import Passes, example_states, find_passes, plot_sky, save

FORMAT_VERSION = 1
_PLOTTED = 12


def run(args: argparse.Namespace) -> int:
    form = _listing.chosen_form(args)
    (latitude, longitude, metres), start = args.site, Epoch.parse(args.start) if args.start else None
    found = find_passes(
        args.file or example_states(start),
        Station(math.radians(latitude), math.radians(longitude), metres / 1000),
        _shared.chosen_model(args),
        start=start,
        duration=args.duration,
        mask=math.radians(args.mask),
        frame=args.input_frame,
        tracks=_PLOTTED if args.plot else 0,
    )
    with _listing.destination(args.output, f"{len(found):,} passes", found.sources) as file:
        if form:
            _listing.write_records(file, form, found.columns(), FORMAT_VERSION, 3)
        else:
            print(*_as_text(found), sep="\n", file=file)
    if args.plot:
        save(plot_sky(found), args.plot)
    _shared.warn_of_objects(list(found.problems.items()))
    return 0


def _degrees(angle: float) -> str:
    return "" if math.isnan(angle) else f"{angle:.0f}"


def _as_text(found: Passes) -> Iterator[str]:
    label = functools.cache(lambda id_, name: one_line(f"{id_} {name}"))
    width = max(map(len, map(label, found.ids, found.names)), default=6)
    template = f"{{:{max(width, 6)}}}  {{:19}} {{:>4}}  {{:19}} {{:>5}}  {{:19}} {{:>4}}  {{}}"
    yield f"{len(found):,} passes from {found.epoch.isoformat(digits=0)} UTC, with angles in degrees"
    if len(found):
        yield template.format("object", "rise", "az", "culmination", "el", "set", "az", "visible")
    for id_, name, *stamps, highest, first, last, visible in zip(*found.columns().values(), strict=True):
        rise, top, end = (stamp[:19].replace("T", " ") if stamp else "outside the span" for stamp in stamps)
        first, last = _degrees(first), _degrees(last)
        yield template.format(
            label(id_, name), rise, first, top, f"{highest:.1f}", end, last, "yes" if visible else "no"
        )
