"""`jaxfg lifetime`."""

import argparse
from collections.abc import Iterator
from typing import Any

import numpy as np

from jaxfg.cli import _listing, _shared
from jaxfg.cli._flags import with_flags
from jaxfg.frames import DAY, Epoch
from jaxfg.io import FileError, one_line, read_solar_forecast, read_space_weather
from jaxfg.workflows import Lifetime, example_states, plot_lifetimes, predict_lifetimes, save

FORMAT_VERSION = 1
_RULES = 5, 25  # Years.
_SOURCES = {
    "given": "as given",
    "file": "from the file",
    "fitted": "fitted to its element sets",
    "usual": "a usual value, since it is above the air",
}


def run(args: argparse.Namespace) -> int:
    _shared.checked_output(args, [])
    epoch = Epoch.parse(args.epoch) if args.epoch else None
    try:
        results = predict_lifetimes(
            args.file or example_states(epoch),
            drag=0.02 if args.drag is None and not args.file else args.drag,
            radiation=args.radiation,
            weather=read_space_weather(args.space_weather) if args.space_weather else None,
            forecast=read_solar_forecast(args.forecast) if args.forecast else None,
            years=args.years,
            epoch=epoch,
            satellite=args.sat or (None if args.file else "low"),
            frame=args.input_frame,
        )
    except ValueError as error:
        is_named = isinstance(error, FileError) or not args.file
        raise ValueError(str(error) if is_named else f"{args.file}: {error}") from None
    if all(one.error for one in results):
        raise ValueError(f"{args.file}: object {one_line(results[0].id)}: {results[0].error}")
    entries = [*map(_entry, results)]
    reports = ("\n".join(_report(entry)) for entry in entries if not entry["error"])
    print(_listing.as_json(entries) if args.json else "\n\n".join(reports))
    _shared.warn_of_objects([(entry["id"], entry["error"]) for entry in entries if entry["error"]])
    if args.plot:
        save(plot_lifetimes(results), args.plot)
    return 0


def _in_utc(date: Epoch, result: Lifetime) -> str:
    """With no later leap seconds, of which no table can know."""
    assert result.epoch is not None
    return str(
        np.datetime64(result.epoch.isoformat(digits=0)) + np.timedelta64(round(date - result.epoch), "s")
    )


def _entry(result: Lifetime) -> dict[str, Any]:
    names = "epoch", "reentry", "earliest", "latest"
    dates = zip(names, (result.epoch, result.reentry, *result.range), strict=True)
    entry: dict[str, Any] = {"id": result.id, "name": result.name}
    entry |= {name: date and _in_utc(date, result) for name, date in dates}
    entry["lifetime_years"] = (
        result.reentry and result.epoch and (result.reentry - result.epoch) / (365.25 * DAY)
    )
    entry["years_followed"] = result.span / (365.25 * DAY)
    for years in _RULES:
        probability = result.probability(years)
        entry[f"probability_{years}_years"] = probability
        entry[f"meets_{years}_year_rule"] = None if probability is None else probability > 0.5
    return entry | {
        "drag_m2_kg": result.drag,
        "drag_source": result.source,
        "error": result.error and with_flags(result.error),
        "format_version": FORMAT_VERSION,
    }


def _report(entry: dict[str, Any]) -> Iterator[str]:
    yield one_line("{id} {name}".format(**entry)) + f", from {entry['epoch'][:10]}"
    yield f"  Cd A / m: {entry['drag_m2_kg']:.3g} m^2/kg, {_SOURCES[entry['drag_source']]}"
    beyond = f"over {entry['years_followed']:g} years"
    if entry["reentry"]:
        yield f"  Re-entry: {entry['reentry'][:10]}, after {entry['lifetime_years']:.3g} years"
    else:
        yield f"  It stays up for {beyond}"
    if entry["earliest"]:
        yield f"  Range: {entry['earliest'][:10]} to {entry['latest'][:10] if entry['latest'] else beyond}"
    for years in _RULES:
        if (probability := entry[f"probability_{years}_years"]) is not None:
            verdict = "met" if entry[f"meets_{years}_year_rule"] else "not met"
            yield f"  The {years}-year rule is {verdict}: it is down by then in {probability:.0%} of the futures"
