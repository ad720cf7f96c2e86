"""The readers that tell a file's format from its content."""

import dataclasses
import os
import warnings

import numpy as np

from jaxfg._centres import centre_of_frame
from jaxfg.frames import Epoch, checked_epoch
from jaxfg.io import _sp3, _starlink, _tle
from jaxfg.io.ccsds import kinds_of, oem, omm, opm, tdm
from jaxfg.io.gnss import kind_of_rinex
from jaxfg.io.records import (
    ElementSet,
    Ephemeris,
    States,
    Track,
    at_one_epoch,
    latest_epoch,
    read_positions_table,
    read_states_table,
    read_tracks_table,
    with_one_spelling,
)
from jaxfg.io.text import FileError, LineError, Path, reading

_EPHEMERIDES = "OEM", "SP3", "Starlink"

Orbits = States | list[ElementSet] | dict[str, Ephemeris]


def format_of(text: str, *wanted: str) -> str:
    """A CCSDS message's kind, the first `wanted` one if there are several, or another format's name."""
    if text.lstrip().startswith(("<", "[", "{")) and _tle.starts_with_title(text):
        return "TLE"
    if kinds := kinds_of(text):
        return next((kind for kind in wanted if kind in kinds), kinds[0])
    if kind_of_rinex(text):
        return "RINEX"
    tests = {"SP3": _sp3.is_sp3, "TLE": _tle.is_tle, "JSON": omm.is_json, "Starlink": _starlink.is_starlink}
    return next((name for name, test in tests.items() if test(text)), "table")


def _ephemerides(text: str, path: Path) -> dict[str, Ephemeris]:
    kind = format_of(text, "OEM")
    if kind not in _EPHEMERIDES:
        raise LineError(
            1, f"expected an SP3 or OEM header{'' if kind == 'table' else f', and this is {kind}'}"
        )
    if kind == "Starlink":
        return _starlink.read(text, os.path.basename(path))
    return _sp3.read(text) if kind == "SP3" else oem.read(text)


def read_ephemeris(path: Path) -> dict[str, Ephemeris]:
    """The ephemerides in an SP3, OEM (KVN or XML) or Starlink file, by object id."""
    with reading(path) as text:
        return _ephemerides(text, path)


def _tracks(text: str, whole_path: bool) -> list[Track]:
    kind = format_of(text, "TDM")
    if kind not in ("TDM", "table"):
        raise LineError(1, f"expected a TDM or a table of tracking data, and this is {kind}")
    return with_one_spelling((tdm.read if kind == "TDM" else read_tracks_table)(text, whole_path))


def read_tracking(path: Path, *, whole_path: bool = False) -> list[Track]:
    """The tracks in a TDM (KVN or XML) or a table.

    A two-way range in km is taken as half the path of the signal, unless `whole_path` says that it is all of it.
    """
    with reading(path) as text:
        return _tracks(text, whole_path)


def read_observations(
    path: Path, whole_path: bool, has_stations: bool
) -> tuple[dict[str, Ephemeris], list[Track]]:
    """A file's ephemerides, or else its tracks. Of a file with both, the tracks if there are stations for them."""
    with reading(path) as text:
        kind = format_of(text, *(["TDM"] * has_stations), "OEM", "TDM")
        if kind == "RINEX":
            raise ValueError(
                "a RINEX file needs the navigation satellites' orbits and clocks: give them with --gnss"
            )
        if kind in _EPHEMERIDES:
            return _ephemerides(text, path), []
        return {}, _tracks(text, whole_path)


def read_orbits(path: Path, frame: str | None = None, *, with_positions: bool = False) -> Orbits:
    """A file's orbits in the form that it has them in. A table may be of positions in `frame`, if allowed."""
    with reading(path) as text:
        kind = format_of(text, "OPM", "OMM", "OEM")
        if kind == "OPM" and "OMM" in kinds_of(text):
            warnings.warn(f"{path} has both OPMs and OMMs, and only its OPMs are read.", stacklevel=3)
        if kind in _EPHEMERIDES:
            return _ephemerides(text, path)
        readers = {"TLE": _tle.read, "OMM": omm.read, "JSON": omm.read_json}
        if kind in readers or (kind == "table" and omm.is_table(text)):
            sets = readers.get(kind, omm.read_table)(text)
            latest_epoch(sets)
            return sets
        if kind not in ("OPM", "table"):
            raise LineError(1, f"a {kind} message holds no orbit that can be read")
        if kind == "table" and with_positions and (found := read_positions_table(text, frame)):
            return found
        return opm.read(text) if kind == "OPM" else read_states_table(text)


def read_states(path: Path, epoch: Epoch | None = None) -> States:
    """All of a file's objects at one instant.

    Element sets (TLE, and OMM as CSV, JSON, KVN or XML) are brought by SGP4 to `epoch`, by default
    the latest of theirs. An ephemeris gives its states at `epoch`, by default its first. An OPM or
    a table of states has one instant, which `epoch` may supply but not contradict.
    """
    found = states_at(path, None if epoch is None else checked_epoch(epoch))
    if found.manoeuvres:
        warnings.warn(
            f"{path} plans manoeuvres, which its states do not include. workflows.propagate_states flies them.",
            stacklevel=2,
        )
    return found


def states_at(path: Path, epoch: Epoch | None) -> States:
    """`read_states`, for a caller that attends to the manoeuvres."""
    found = states_near(read_orbits(path), epoch)
    if epoch and found.epoch and abs(epoch - found.epoch) > 1e-6:
        raise FileError(
            f"{path}: its states are at {found.epoch.isoformat()} UTC, not at the epoch that was asked for"
        )
    return dataclasses.replace(found, epoch=found.epoch or epoch)


def states_near(orbits: Orbits, epoch: Epoch | None) -> States:
    """The states at `epoch`, unless they are of one instant, which they keep."""
    if isinstance(orbits, States):
        return orbits
    if isinstance(orbits, list):
        return at_one_epoch(orbits, epoch)
    epoch = epoch or min(one.epoch for one in orbits.values())
    if len(centres := {centre_of_frame(one.frame) for one in orbits.values()}) > 1:
        raise ValueError(
            "some of these orbits are about the Earth and some about the Moon. Give them in two files"
        )
    rows, frame = [], centres.pop().inertial_frame
    for one in orbits.values():
        (exact,) = np.nonzero(abs(one.times - (epoch - one.epoch)) < 1e-9)
        rows.append(one.states()[exact[-1]] if len(exact) else one.at(epoch - one.epoch))
    problems = {
        i: "its ephemeris does not cover the epoch" for i, row in enumerate(rows) if np.isnan(row).any()
    }
    return States(list(orbits), [one.name for one in orbits.values()], np.array(rows), epoch, frame, problems)
