"""The readers that tell a file's format from its content."""

import dataclasses

import numpy as np

from jaxfg.frames import Epoch, checked_epoch
from jaxfg.io import _ccsds, _elements, _oem, _sp3, _states, _tdm, _track
from jaxfg.io._ephemeris import Ephemeris
from jaxfg.io._states import States
from jaxfg.io._text import FileError, LineError, Path, reading
from jaxfg.io._track import Track


def format_of(text: str) -> str:
    """A CCSDS message's kind, or "SP3", "TLE", "JSON" or "table"."""
    if kind := _ccsds.kind_of(text):
        return kind
    if text.lstrip()[0] in "[{" and not _elements.is_tle(text):
        return "JSON"
    return "SP3" if _sp3.is_sp3(text) else "TLE" if _elements.is_tle(text) else "table"


def _ephemerides(text: str) -> dict[str, Ephemeris]:
    kind = format_of(text)
    if kind not in ("SP3", "OEM"):
        raise LineError(
            1, f"expected an SP3 or OEM header{'' if kind == 'table' else f', and this is {kind}'}"
        )
    return _sp3.read(text) if kind == "SP3" else _oem.read(text)


def read_ephemeris(path: Path) -> dict[str, Ephemeris]:
    """The ephemerides in an SP3 or OEM (KVN or XML) file, by object id."""
    with reading(path) as text:
        return _ephemerides(text)


def _tracks(text: str) -> list[Track]:
    kind = format_of(text)
    if kind not in ("TDM", "table"):
        raise LineError(1, f"expected a TDM or a table of tracking data, and this is {kind}")
    return _tdm.read(text) if kind == "TDM" else _track.read_table(text)


def read_tracking(path: Path) -> list[Track]:
    """The tracks in a TDM (KVN or XML) or a table."""
    with reading(path) as text:
        return _tracks(text)


def read_states(path: Path, epoch: Epoch | None = None) -> States:
    """All of a file's objects at one instant.

    Element sets (TLE, and OMM as CSV, JSON, KVN or XML) are brought by SGP4 to `epoch`, by default
    the latest of theirs. An SP3 or OEM gives its states at `epoch`, by default its first. An OPM or
    a table of states has one instant, which `epoch` may supply but not contradict.
    """
    epoch = None if epoch is None else checked_epoch(epoch)
    found = read_states_near(path, epoch)
    if epoch and found.epoch and abs(epoch - found.epoch) > 1e-6:
        raise FileError(
            f"{path}: its states are at {found.epoch.isoformat()} UTC, not at the epoch that was asked for"
        )
    return dataclasses.replace(found, epoch=found.epoch or epoch)


def read_states_near(path: Path, epoch: Epoch | None) -> States:
    """As `read_states`, but a file of one instant keeps its own."""
    with reading(path) as text:
        kind = format_of(text)
        if kind in ("SP3", "OEM"):
            return _from_ephemerides(_ephemerides(text), epoch)
        readers = {"TLE": _elements.read_tle, "OMM": _elements.read_omm, "JSON": _elements.read_omm_json}
        if kind == "table" and _elements.is_omm_table(text):
            return _elements.at_one_epoch(_elements.read_omm_table(text), epoch)
        if kind in readers:
            return _elements.at_one_epoch(readers[kind](text), epoch)
        if kind not in ("OPM", "table"):
            raise LineError(1, f"a {kind} message holds no orbit that can be read")
        return _states.read_opm(text) if kind == "OPM" else _states.read_table(text)


def _from_ephemerides(ephemerides: dict[str, Ephemeris], epoch: Epoch | None) -> States:
    epoch = epoch or min(one.epoch for one in ephemerides.values())
    rows = []
    for one in ephemerides.values():
        (exact,) = np.nonzero(abs(one.times - (epoch - one.epoch)) < 1e-9)
        rows.append(one.states()[exact[-1]] if len(exact) else one.at(epoch - one.epoch))
    problems = {
        i: "its ephemeris does not cover the epoch" for i, row in enumerate(rows) if np.isnan(row).any()
    }
    return States(
        list(ephemerides), [one.name for one in ephemerides.values()], np.array(rows), epoch, "GCRF", problems
    )


def read_observations(path: Path) -> tuple[dict[str, Ephemeris], list[Track]]:
    """A file's ephemerides, or else its tracks."""
    with reading(path) as text:
        return (_ephemerides(text), []) if format_of(text) in ("SP3", "OEM") else ({}, _tracks(text))
