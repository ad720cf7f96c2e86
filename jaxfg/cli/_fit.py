"""`jaxfg fit`."""

import argparse
import collections
import dataclasses
import fnmatch
import sys
from typing import TypeVar

import numpy as np

from jaxfg.cli import _fitted, _plots, _shared
from jaxfg.cli._fit_ephemerides import fit_ephemerides
from jaxfg.cli._fit_tracking import fit_tracking, station_key
from jaxfg.estimation import Verdict
from jaxfg.forces._presets import full_earth
from jaxfg.frames._epoch import Epoch
from jaxfg.io import Ephemeris, Track, read_ephemeris, read_tracking, write_oem
from jaxfg.io._read import holds_ephemerides
from jaxfg.propagation._propagate import propagate
from jaxfg.series._elements import Elements, from_elements

T = TypeVar("T")

_SIMULATED = "This example is simulated: a navigation satellite under the full model, with 5 cm of noise."


def _example(args: argparse.Namespace) -> dict[str, list[Ephemeris]]:
    epoch, times = Epoch.parse("2025-01-01"), _shared.output_times(args.arc + args.predict, 900.0, 1, None)
    state = from_elements(Elements(26560.0, 0.005, np.radians(55), 1.0, 0.0, 0.0))
    truth = np.asarray(propagate(state, times, full_earth(epoch, 12, radiation=0.025, span=times[-1])).states)
    noise = np.random.default_rng(0).normal(0, 5e-5, (len(times), 3))
    return {"simulated": [Ephemeris(epoch, times, truth[:, :3] + noise, None, "GCRF")]}


def _selected(satellites: dict[str, T], wanted: list[str] | None) -> dict[str, T]:
    chosen: dict[str, T] = {}
    for pattern in [part.strip() for text in wanted or ["*"] for part in text.split(",")]:
        names = [n for n in satellites if n == pattern or fnmatch.fnmatchcase(n.upper(), pattern.upper())]
        if not names:
            raise ValueError(f"the files have no satellite {pattern}. They have {', '.join(satellites)}")
        chosen |= {name: satellites[name] for name in names}
    return chosen


def _merged(tracks: list[Track]) -> list[Track]:
    """One track for each station and kind, so that its passes share a bias and a compilation."""
    groups = collections.defaultdict(list)
    for track in sorted(tracks, key=lambda track: track.epoch):
        groups[station_key(track.station), track.kind, track.two_way].append(track)
    return [
        dataclasses.replace(
            first,
            times=np.concatenate([t.times + (t.epoch - first.epoch) for t in (first, *rest)]),
            values=np.concatenate([t.values for t in (first, *rest)]),
        )
        for first, *rest in groups.values()
    ]


def _fit_all(args: argparse.Namespace) -> list[_fitted.Fitted]:
    ephemerides: dict[str, list[Ephemeris]] = collections.defaultdict(list)
    tracks: dict[str, list[Track]] = collections.defaultdict(list)
    for path in args.files:
        if holds_ephemerides(path):
            for name, ephemeris in read_ephemeris(path).items():
                ephemerides[name].append(ephemeris)
        else:
            for track in read_tracking(path):
                tracks[track.object or "unnamed"].append(track)
    if tracks and ephemerides:
        raise ValueError("give ephemerides or tracking data, not both. A rough orbit goes in --initial")
    if tracks:
        return [fit_tracking(name, _merged(some), args) for name, some in _selected(tracks, args.sat).items()]
    if args.stations or args.initial or args.sigma or args.biases:
        raise ValueError("--stations, --initial, --sigma and --biases are only for tracking data")
    satellites = _selected(ephemerides or _example(args), args.sat)
    return sorted(fit_ephemerides(satellites, args), key=lambda result: list(satellites).index(result.id))


def run(args: argparse.Namespace) -> int:
    _shared.checked_output(args.output, [".oem"], args.files)
    _shared.zonal_body(args)
    _plots.check(args.plot)
    times = (
        _shared.output_times(args.arc + args.predict, args.step, 1, args.output)
        if args.output
        else np.zeros(0)
    )
    if not args.files:
        print(_SIMULATED, file=sys.stderr if args.json else sys.stdout)
    results = _fit_all(args)
    print(_fitted.as_json(results, not args.files) if args.json else _fitted.as_text(results))

    good = [result for result in results if result.status == Verdict.OK and result.state is not None]
    if args.output and good:
        orbits = {}
        for result in good:
            states = np.asarray(propagate(np.asarray(result.state), times, result.model).states)
            valid = np.isfinite(states[:, 0])
            orbits[result.id] = Ephemeris(
                result.epoch, times[valid], states[valid, :3], states[valid, 3:], "GCRF"
            )
        write_oem(args.output, orbits)
    if args.plot:
        _plots.residuals(
            args.plot, results, args.arc, "Data less the fitted orbit" + " (simulated)" * (not args.files)
        )
    if len(good) < len(results):
        print(
            f"jaxfg: warning: {len(results) - len(good)} of {len(results)} fits did not converge",
            file=sys.stderr,
        )
    return 0 if good else 1
