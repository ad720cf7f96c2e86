"""`jaxfg risk`."""

import argparse
import sys
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfg.cli import _listing, _shared
from jaxfg.cli._flags import with_flags
from jaxfg.io import one_line, write_oem
from jaxfg.workflows import Assessment, assess_messages, example_message, plot_assessments, save

FORMAT_VERSION = 1


def run(args: argparse.Namespace) -> int:
    if _shared.checked_output(args, [".oem"]) and (args.limit is None or len(args.files) > 1):
        raise ValueError("--output writes the orbit after a burn, so it needs --limit and a single message")
    if not args.files:
        print("This example is made up: a satellite and a piece of debris cross 700 km up.", file=sys.stderr)
    results = assess_messages(
        args.files or example_message(),
        radius=args.radius and args.radius / 1000,
        trials=args.monte_carlo,
        limit=args.limit,
        leads=args.lead,
        along_track=args.along_track,
    )
    entries = [*map(_entry, results)]
    print(_listing.as_json(entries) if args.json else "\n\n".join("\n".join(_report(one)) for one in entries))
    for result in results:
        for note in result.notes if args.json else ():
            print(f"jaxfg: warning: {one_line(result.file)}: {note}", file=sys.stderr)
        if result.error:
            print(f"jaxfg: error: {with_flags(one_line(result.error))}", file=sys.stderr)
    if all(result.error for result in results):
        return 1
    if args.output:
        _write_orbit(results[0], args.output)
    if args.plot:
        save(plot_assessments(results), args.plot)
    return 0


def _write_orbit(result: Assessment, path: str) -> None:
    orbit = result.orbit_after_burn()
    assert result.message is not None
    write_oem(path, {result.message.ids[0]: orbit})
    print(
        f"Wrote the orbit after the burn at {orbit.epoch.isoformat(digits=3)} UTC to {path}", file=sys.stderr
    )


def _entry(result: Assessment) -> dict[str, Any]:
    entry: dict[str, Any] = {"file": result.file}
    entry |= dict.fromkeys(["id1", "id2", "name1", "name2", "tca", "distance_km", "speed_km_s", "pc_message"])
    if message := result.message:
        distance, speed = np.linalg.norm(np.diff(message.states, axis=0).reshape(2, 3), axis=1)
        values = (
            *message.ids,
            *message.names,
            message.tca.isoformat(digits=3),
            distance,
            speed,
            message.probability,
        )
        entry |= zip(list(entry)[1:], values, strict=True)
    count = result.monte_carlo
    return entry | {
        "radius_m": result.encounter and round(1000 * float(result.encounter.radius), 9),
        "pc": result.pc,
        "pc_2d": result.pc_2d,
        "pc_2d_trusted": result.is_2d_trusted,
        "monte_carlo": count and {name: value.item() for name, value in count._asdict().items()},
        "burns": result.burns,
        "notes": result.notes,
        "error": result.error and with_flags(result.error),
        "format_version": FORMAT_VERSION,
    }


def _report(entry: dict[str, Any]) -> Iterator[str]:
    yield one_line(entry["file"])
    if entry["tca"]:
        yield "  Objects: " + one_line("{id1} {name1} and {id2} {name2}".format(**entry))
        yield "  Closest approach: {tca} UTC, {distance_km:.3f} km apart at {speed_km_s:.4g} km/s".format(
            **entry
        )
    if entry["pc"] is not None:
        yield "  Probability of collision: {pc:.3e}, for a hard-body radius of {radius_m:g} m".format(**entry)
    for name, key in ("By the 2-D method", "pc_2d"), ("The message's own", "pc_message"):
        if entry[key] is not None:
            yield f"  {name}: {entry[key]:.3e}"
    if count := entry["monte_carlo"]:
        yield "  Monte Carlo: {pc:.3e}, from {low:.3e} to {high:.3e} at 95% ({hits:,} of {trials:,})".format(
            **count
        )
    if entry["burns"]:
        parts = " ".join(f"{name:>9}" for name in ("radial", "in-track", "normal", "Pc after"))
        yield f"  {'Time of the burn, UTC':23} {'lead, h':>8} {'burn, m/s':>10} {parts}"
    for burn in entry["burns"]:
        parts = " ".join(f"{part:9.5f}" for part in burn["delta_v_rtn_m_s"])
        numbers = f"{burn['delta_v_m_s']:10.5f} {parts} {burn['pc']:9.2e}"
        yield f"  {burn['time']} {burn['lead_s'] / 3600:8.2f} {numbers if burn['status'] == 'OK' else burn['status']}"
    yield from (f"  Note: {note}" for note in entry["notes"])
    if entry["error"]:
        yield "  There is no best estimate of the probability."
