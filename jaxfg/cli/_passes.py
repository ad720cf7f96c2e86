"""`jaxfg passes`."""

import argparse
import contextlib
import functools
import json
import math
import sys
from collections.abc import Iterator
from typing import Any

from jaxfg.cli import _shared
from jaxfg.frames import Epoch, Station
from jaxfg.io import cell, one_line, whole_file
from jaxfg.workflows import Passes, example_states, find_passes, plot_sky, save

FORMAT_VERSION = 1
_PLOTTED = 12


def run(args: argparse.Namespace) -> int:
    kind = _shared.checked_output(args.output, [".csv", ".json"], [args.file])
    if (args.json and kind == ".csv") or (args.csv and kind == ".json"):
        raise ValueError(f"{args.output}: its name contradicts --{'json' if args.json else 'csv'}")
    _shared.check_plot(args.plot)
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
    lines = _as_json if args.json or kind == ".json" else _as_csv if args.csv or kind else _as_text
    with whole_file(args.output) if args.output else contextlib.nullcontext(sys.stdout) as file:
        file.write("\n".join(lines(found)) + "\n")
    if args.output:
        print(f"Wrote {len(found):,} passes to {args.output}")
    if args.plot:
        save(plot_sky(found), args.plot)
    _shared.warn_of_objects(list(found.problems.items()))
    return 0


def _rows(found: Passes) -> tuple[list[str], Iterator[tuple[Any, ...]]]:
    columns = found.columns()
    return [*columns, "format_version"], zip(*(column.tolist() for column in columns.values()), strict=True)


def _degrees(angle: float, missing: str, digits: int = 3) -> str:
    return missing if math.isnan(angle) else f"{angle:.{digits}f}"


def _as_json(found: Passes) -> Iterator[str]:
    (names, rows), quoted = _rows(found), functools.cache(json.dumps)
    template = "{{" + ", ".join(f'"{name}": {{}}' for name in names) + "}}"
    objects = (
        template.format(
            *map(quoted, row[:2]),
            *(f'"{stamp}"' if stamp else "null" for stamp in row[2:5]),
            *(_degrees(angle, "null") for angle in row[5:8]),
            quoted(row[8]),
            FORMAT_VERSION,
        )
        for row in rows
    )
    yield "[\n" + ",\n".join(objects) + "\n]"


def _as_csv(found: Passes) -> Iterator[str]:
    (names, rows), quoted = _rows(found), functools.cache(cell)
    yield ",".join(names)
    for row in rows:
        stamps, angles = (stamp or "" for stamp in row[2:5]), (_degrees(angle, "") for angle in row[5:8])
        yield ",".join([*map(quoted, row[:2]), *stamps, *angles, str(row[8]).lower(), str(FORMAT_VERSION)])


def _as_text(found: Passes) -> Iterator[str]:
    label = functools.cache(lambda id_, name: one_line(f"{id_} {name}"))
    width = max(map(len, map(label, found.ids, found.names)), default=6)
    template = f"{{:{max(width, 6)}}}  {{:19}} {{:>4}}  {{:19}} {{:>5}}  {{:19}} {{:>4}}  {{}}"
    yield f"{len(found):,} passes from {found.epoch.isoformat(digits=0)} UTC, with angles in degrees"
    if len(found):
        yield template.format("object", "rise", "az", "culmination", "el", "set", "az", "visible")
    for id_, name, *stamps, highest, first, last, visible in _rows(found)[1]:
        rise, top, end = (stamp[:19].replace("T", " ") if stamp else "outside the span" for stamp in stamps)
        first, last = _degrees(first, "", 0), _degrees(last, "", 0)
        yield template.format(
            label(id_, name), rise, first, top, f"{highest:.1f}", end, last, "yes" if visible else "no"
        )
