"""The readers that tell a file's format from its content."""

import dataclasses
import os
import warnings

import numpy as np

from jaxfg._interface import centre_of_frame
from jaxfg.frames import Epoch, checked_epoch
from jaxfg.io import _horizons, _sp3, _starlink, _tle
from jaxfg.io.ccsds import kinds_of, oem, omm, opm, tdm
from jaxfg.io.gnss import kind_of_rinex
from jaxfg.io.records import (
    ElementSet,
    Ephemeris,
    States,
    Track,
    at_one_epoch,
    by_object,
    has_samples,
    latest_epoch,
    read_positions_table,
    read_states_table,
    read_tracks_table,
    with_one_spelling,
    with_sets,
)
from jaxfg.io.text import FileError, LineError, Path, reading

_EPHEMERIDES = "OEM", "SP3", "Starlink", "Horizons"

Orbits = States | list[ElementSet] | dict[str, Ephemeris]


def format_of(text: str, *wanted: str) -> str:
    """A CCSDS message's kind, the first `wanted` one if there are several, or another format's name."""
    if text.lstrip().startswith(("<", "[", "{")) and _tle.starts_with_title(text):
        return "TLE"
    if kinds := kinds_of(text):
        return next((kind for kind in wanted if kind in kinds), kinds[0])
    if _horizons.is_horizons(text):
        return "Horizons"
    if kind_of_rinex(text):
        return "RINEX"
    tests = {"SP3": _sp3.is_sp3, "TLE": _tle.is_tle, "JSON": omm.is_json, "Starlink": _starlink.is_starlink}
    return next((name for name, test in tests.items() if test(text)), "table")


def _ephemerides(text: str, path: Path) -> dict[str, Ephemeris]:
    kind = format_of(text, "OEM")
    if kind == "table" and has_samples(text):
        return read_positions_table(text, None)
    if kind not in _EPHEMERIDES:
        raise LineError(
            1, f"expected an SP3 or OEM header{'' if kind == 'table' else f', and this is {kind}'}"
        )
    if kind == "Starlink":
        return _starlink.read(text, os.path.basename(path))
    return {"SP3": _sp3, "OEM": oem, "Horizons": _horizons}[kind].read(text)


def read_ephemeris(path: Path) -> dict[str, Ephemeris]:
    """The ephemerides in an SP3, OEM (KVN or XML), Starlink or Horizons file, or a table, by object id."""
    with reading(path) as text:
        return _ephemerides(text, path)


def _tracks(text: str, whole_path: bool) -> list[Track]:
    kind = format_of(text, "TDM")
    if kind not in ("TDM", "table"):
        raise LineError(1, f"expected a TDM or a table of tracking data, and this is {kind}")
    return with_one_spelling((tdm.read if kind == "TDM" else read_tracks_table)(text, whole_path))


def read_tracking(path: Path, *, whole_path: bool = False) -> list[Track]:
    """The tracks in a TDM (KVN or XML) or a table.

    A two-way range in km, or its rate, is taken as of half the signal's path, unless `whole_path` says of all of it.
    """
    with reading(path) as text:
        return _tracks(text, whole_path)


def read_observations(
    path: Path, whole_path: bool, has_stations: bool
) -> tuple[dict[str, Ephemeris], list[Track]]:
    """A file's ephemerides, or else its tracks. Of a file with both, the tracks if there are stations for them."""
    with reading(path) as text:
        kind = format_of(text, "TDM", "OEM") if has_stations else format_of(text, "OEM", "TDM")
        if kind == "RINEX":
            raise ValueError(
                "a RINEX file needs the navigation satellites' orbits and clocks: give them to `fit_gnss`"
            )
        if kind in _EPHEMERIDES or (kind == "table" and not has_stations and has_samples(text)):
            return _ephemerides(text, path), []
        return {}, _tracks(text, whole_path)


def read_orbits(path: Path, frame: str | None = None) -> Orbits:
    """A file's orbits in the form that it has them in. `frame` serves a table of samples that names none."""
    with reading(path) as text:
        kind = format_of(text, "OPM", "OMM", "OEM")
        if kind in _EPHEMERIDES:
            return _ephemerides(text, path)
        readers = {"TLE": _tle.read, "OMM": omm.read, "JSON": omm.read_json}
        if kind in readers or (kind == "table" and omm.is_table(text)):
            sets = readers.get(kind, omm.read_table)(text)
            latest_epoch(sets)
            return by_object(sets)
        if kind == "OPM":
            return with_sets(opm.read(text), by_object(omm.read(text)) if "OMM" in kinds_of(text) else [])
        if kind != "table":
            raise LineError(1, f"a {kind} message holds no orbit that can be read")
        return read_positions_table(text, frame) if has_samples(text) else read_states_table(text)


def read_states(path: Path, epoch: Epoch | None = None) -> States:
    """All of a file's objects at one instant.

    Element sets (TLE, and OMM as CSV, JSON, KVN or XML) are brought by SGP4 to `epoch`, by default
    the latest of theirs. Of an object's sets, the nearest in time is taken. An ephemeris gives its
    states at `epoch`, by default its first. An OPM or a table of states has one instant, which `epoch`
    may supply but not contradict.
    """
    found = states_at(path, None if epoch is None else checked_epoch(epoch))
    if found.manoeuvres:
        warnings.warn(
            f"{path} plans manoeuvres, which its states do not include. workflows.propagate_states flies them.",
            stacklevel=2,
        )
    return found


def states_at(path: Path, epoch: Epoch | None, frame: str | None = None) -> States:
    """`read_states`, for a caller that attends to the manoeuvres."""
    orbits = read_orbits(path, frame)
    found = states_near(orbits, epoch)
    if epoch and found.epoch and abs(epoch - found.epoch) > 1e-6:
        raise FileError(
            f"{path}: its states are at {found.epoch.isoformat()} UTC, not at the epoch that was asked for"
        )
    own_frame = next(iter(orbits.values())).frame if isinstance(orbits, dict) else found.frame
    if frame and own_frame and frame not in (own_frame, found.frame):
        raise FileError(f"{path}: its frame is {own_frame}, not {frame}")
    return dataclasses.replace(found, epoch=found.epoch or epoch, frame=found.frame or frame)


def states_near(orbits: Orbits, epoch: Epoch | None) -> States:
    """The states at `epoch`, unless they are of one instant, which they keep."""
    if isinstance(orbits, States):
        return orbits
    if isinstance(orbits, list):
        return at_one_epoch(orbits, epoch)
    epoch = epoch or min(one.epoch + one.times.min() for one in orbits.values())
    if len(centres := {centre_of_frame(one.frame) for one in orbits.values()}) > 1:
        raise ValueError(
            "some of these orbits are about the Earth and some about the Moon. Give them in two files"
        )
    covariances = np.full((len(orbits), 6, 6), np.nan)
    rows, frame = [], centres.pop().inertial_frame
    for one, covariance in zip(orbits.values(), covariances, strict=True):
        if (is_now := abs(one.covariance_times - (epoch - one.epoch)) < 1e-6).any():
            covariance[:] = one._covariances_in(frame)[is_now][-1]
        (exact,) = np.nonzero(abs(one.times - (epoch - one.epoch)) < 1e-9)
        rows.append(one.states()[exact[-1]] if len(exact) else one.at(epoch - one.epoch))
    problems = {
        i: "its ephemeris does not cover the epoch" for i, row in enumerate(rows) if np.isnan(row).any()
    }
    return States(
        list(orbits),
        [one.name for one in orbits.values()],
        np.array(rows),
        epoch,
        frame,
        problems,
        covariances=covariances,
    )
