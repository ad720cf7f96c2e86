"""From files of ephemerides or tracking data to fitted orbits."""

import collections
import dataclasses
import math
import os
from collections.abc import Mapping, Sequence
from typing import TypeVar

import numpy as np

from jaxfg.frames import DAY, Epoch, Station, checked_epoch
from jaxfg.io import REFRACTIONS, Ephemeris, Path, Track, name_key, read_observations, read_stations
from jaxfg.workflows.fitting._ephemerides import fit_ephemerides
from jaxfg.workflows.fitting._fitted import Fitted
from jaxfg.workflows.fitting._options import SIGMAS, Options
from jaxfg.workflows.fitting._tracking import fit_tracking
from jaxfg.workflows.orbits import Label, ModelChoice, example_ephemeris, matching

T = TypeVar("T")

_PRECISE = ModelChoice()
_LONGEST_PREDICTION = 366 * DAY


def _selected(satellites: dict[str, T], names: dict[str, str], wanted: Sequence[str] | None) -> dict[str, T]:
    labels = [Label.of(id_, names.get(id_, "")) for id_ in satellites]
    chosen: dict[str, T] = {}
    for pattern in wanted or ():
        if not (found := matching(labels, pattern)):
            raise ValueError(f"the files have no satellite {pattern}. They have {', '.join(satellites)}")
        chosen |= {labels[i].id: satellites[labels[i].id] for i in found}
    return chosen or satellites


def _merged(tracks: list[Track]) -> list[Track]:
    """One track for each station and kind, so that its passes share a bias and a compilation."""
    groups = collections.defaultdict(list)
    for track in sorted(tracks, key=lambda track: track.epoch):
        details = track.two_way, track.count, track.at_transmission, track.refraction, track.aberration
        groups[name_key(track.station), track.kind, details].append(track)
    return [
        dataclasses.replace(
            first,
            times=np.concatenate([t.times + (t.epoch - first.epoch) for t in (first, *rest)]),
            values=np.concatenate([t.values for t in (first, *rest)]),
        )
        for first, *rest in groups.values()
    ]


def fit_files(
    files: Path | Sequence[Path] | Mapping[str, Ephemeris],
    model: ModelChoice = _PRECISE,
    *,
    satellites: Sequence[str] | None = None,
    arc: float = 86400.0,
    predict: float = 86400.0,
    stations: Path | Mapping[str, Station] | None = None,
    initial: Path | None = None,
    sigmas: Mapping[str, float] | None = None,
    biases: bool = False,
    whole_path: bool = False,
    refraction: str | None = None,
    start: Epoch | None = None,
    backtest: float | None = None,
) -> list[Fitted]:
    """Fit each satellite of SP3, OEM, TDM or tracking table `files`, and predict it, as `jaxfg fit` does.

    In place of files it takes ephemerides by their names. With an empty list it fits a simulated navigation satellite.

    Args:
        satellites: Ids or names, with * as a wildcard. The default is all.
        arc: The seconds to fit, from the first sample at or after `start`; `predict` is those to predict after that.
        stations: For tracking data: a table of stations, or the stations by name.
        initial: For tracking data: a file with an initial orbit. The default is Gauss's, from the angles.
        sigmas: For tracking data: of "range" (km), "range_rate" (km/s), "azel" or "radec" (radians).
        biases: For tracking data: whether to fit a bias for each station and kind.
        whole_path: For tracking data: as in `io.read_tracking`.
        refraction: For tracking data: "radio", "optical" or "none", in place of each `Track`'s own.
        backtest: For ephemerides: the seconds between the starts of sliding windows. There is then a result for each
            window whose arc and prediction the files cover, and `backtest_table` sums them up.
    """
    if not (0 < arc < math.inf and 0 <= predict < math.inf):
        raise ValueError(f"arc must be positive and predict must not be negative, not {arc} and {predict}.")
    if predict > _LONGEST_PREDICTION:
        raise ValueError(f"a prediction of {predict / DAY:g} days is too long. The limit is a year")
    if backtest is not None and not (0 < backtest < math.inf and predict):
        raise ValueError("`backtest` must be a positive time, and needs a `predict` above zero")
    if refraction not in (None, *REFRACTIONS):
        raise ValueError(f"refraction must be one of {', '.join(REFRACTIONS)}, not {refraction!r}.")
    for kind, sigma in (sigmas or {}).items():
        if kind not in SIGMAS or not 0 < sigma < math.inf:
            raise ValueError(
                f"sigmas are positive numbers for {', '.join(SIGMAS)}, not {sigma} for {kind!r}."
            )
    ephemerides: dict[str, list[Ephemeris]] = collections.defaultdict(list)
    tracks: dict[str, list[Track]] = collections.defaultdict(list)
    if isinstance(files, Mapping):
        ephemerides, files = {name: [orbit] for name, orbit in files.items()}, []
    for path in [files] if isinstance(files, str | os.PathLike) else files:
        orbits, measured = read_observations(path, whole_path, bool(stations))
        for name, ephemeris in orbits.items():
            ephemerides[name].append(ephemeris)
        for track in measured:
            tracks[track.object or "unnamed"].append(track)
    if tracks and ephemerides:
        raise ValueError("give ephemerides or tracking data, not both. A rough orbit goes in `initial`")
    if tracks and backtest:
        raise ValueError("`backtest` needs an ephemeris, with which the predictions are compared")
    if not tracks and (stations or initial or sigmas or biases or whole_path or refraction):
        raise ValueError("`stations`, `initial`, `sigmas`, `biases` and the like are only for tracking data")

    known = stations if isinstance(stations, Mapping) else read_stations(stations) if stations else {}
    start = start and checked_epoch(start)
    options = Options(
        model, arc, predict, known, initial, sigmas or {}, biases, whole_path, refraction, start
    )
    wanted = [satellites] if isinstance(satellites, str) else satellites
    if tracks:
        return [
            fit_tracking(name, _merged(some), options) for name, some in _selected(tracks, {}, wanted).items()
        ]
    names = {id_: parts[0].name for id_, parts in ephemerides.items()}
    chosen = _selected(
        ephemerides
        or {"simulated": [example_ephemeris(options.span, "precise" if model.kind == "precise" else "full")]},
        names,
        wanted,
    )
    return list(fit_ephemerides(chosen, options, backtest))
