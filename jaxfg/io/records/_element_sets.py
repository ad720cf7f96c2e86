"""Mean element sets, and where SGP4 puts them.

SGP4 is given the SI seconds since a set's epoch, leap seconds included, so that no orbit pauses for one.
"""

import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS, WGS72, Satrec, SatrecArray

from jaxfg.frames import DAY, Epoch
from jaxfg.io.records._states import States
from jaxfg.io.text import LineError

_JULIAN = 2400000.5
_SGP4_ZERO = 2433281.5  # The Julian date from which SGP4 counts.
_OTHER_THEORIES = {"4": "SGP4-XP", "5": "SDP8", "6": "special perturbations"}
# Spacetrack Report No. 3 numbers SGP4 and SDP4 so. The US Space Force's library and CCSDS 502.0-B-3 differ.
_TWO_MEANINGS = {
    "2": "Brouwer's mean motion, and states are then hundreds of km off within a day",
    "3": "the Navy's PPT3, which SGP4 cannot follow",
}
_FEELS_AIR = 0.3  # The height of a perigee, in Earth radii.
_DECAYED = "SGP4 says that it has decayed by then"
# Shares of the time since a set's epoch. The stretch in which SGP4 reports a decay is wider than their gaps.
_LOOKS = 0.8 ** np.arange(1, 25)
_LONGEST_GAP = 600.0  # s before the first time that is asked for, in which a failure is sought.


class ElementSet(NamedTuple):
    """One row of a catalogue. If it has a `fault`, it has no `epoch` and no `satellite`, an `sgp4.api.Satrec`."""

    id: str
    name: str
    epoch: Any = None
    satellite: Any = None
    fault: LineError | None = None
    designator: str = ""

    def at(self, epoch: Epoch) -> tuple[list[float], str]:
        """The TEME state at `epoch`, or else NaN and the reason."""
        if self.fault:
            return [np.nan] * 6, str(self.fault)
        satellite, age = self.satellite, (epoch - self.epoch) / DAY
        error, r, v = satellite.sgp4(satellite.jdsatepoch, satellite.jdsatepochF + age)
        # Long after a decay SGP4's polynomial turns round, and the orbit rises again with no error.
        has_risen = not error and satellite.am > 1.1 * satellite.a
        if satellite.altp < _FEELS_AIR and satellite.bstar and abs(age) > 0.01:
            earlier = satellite.sgp4_array(
                np.full(len(_LOOKS), satellite.jdsatepoch), satellite.jdsatepochF + age * _LOOKS
            )
            if has_risen or earlier[0].any():
                return [np.nan] * 6, _DECAYED
        if error or not np.isfinite(r[0] + v[0]):
            return [np.nan] * 6, f"SGP4: {SGP4_ERRORS.get(error, 'no finite state')}"
        return [*r, *v], ""


def julian_utc(epoch: Epoch) -> tuple[float, float]:
    day, seconds = epoch._calendar("UTC")
    return _JULIAN + day, seconds / DAY


def satellite_of(epoch: Epoch, elements: Sequence[float], bstar: float) -> Satrec:
    """From the mean motion in radians a minute, e, i, the node, the argument of perigee and the mean anomaly."""
    (day, fraction), satellite = julian_utc(epoch), Satrec()
    motion, e, i, raan, argp, anomaly = elements
    # SGP4 does not use the mean motion's derivatives, and its catalogue number is only a label.
    satellite.sgp4init(
        WGS72, "i", 0, day - _SGP4_ZERO + fraction, bstar, 0.0, 0.0, e, argp, i, anomaly, motion, raan
    )
    satellite.jdsatepoch, satellite.jdsatepochF = day, fraction  # It rounds its own.
    return satellite


def check_ephemeris_type(kind: str, name: str = "its ephemeris type") -> None:
    """Raise if a set is plainly of another theory, and warn if it may be."""
    if kind in _OTHER_THEORIES:
        raise ValueError(f"{name} {kind} means {_OTHER_THEORIES[kind]}, which SGP4 cannot follow")
    if kind in _TWO_MEANINGS:
        warnings.warn(
            f"An element set has the ephemeris type {kind}. It is read as plain SGP4, which older sources mean "
            f"by it. From newer ones it means {_TWO_MEANINGS[kind]}.",
            stacklevel=2,
        )


class Catalogue:
    """Element sets that are evaluated together, at seconds from one `epoch`.

    Attributes:
        problems: By a set's index, why it has no state from the time in `ends` on.
    """

    def __init__(self, sets: Sequence[ElementSet], epoch: Epoch) -> None:
        self.date = day, fraction = julian_utc(epoch)
        self.problems = {i: reason for i, one in enumerate(sets) if (reason := one.at(epoch)[1])}
        self.ends = np.array([-np.inf if i in self.problems else np.inf for i in range(len(sets))])
        self.sets, self.leaps = sets, np.full(len(sets), np.nan)
        for i, one in enumerate(sets):
            if i not in self.problems:
                days = (day - one.satellite.jdsatepoch) + (fraction - one.satellite.jdsatepochF)
                self.leaps[i] = round(epoch - one.epoch - days * DAY, 3)

    def states(self, times: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """`(N, T, 6)` in TEME at `(T,)` times, of all sets or those `chosen`. After SGP4 has failed they are NaN."""
        chosen, (day, fraction) = np.arange(len(self.sets)) if chosen is None else chosen, self.date
        states = np.empty((len(chosen), len(times), 6))
        for leaps in np.unique(self.leaps[np.isfinite(self.leaps)]):
            (rows,) = np.nonzero(self.leaps[chosen] == leaps)
            if not len(rows):
                continue
            satellites = SatrecArray([self.sets[i].satellite for i in chosen[rows].tolist()])
            errors, states[rows, :, :3], states[rows, :, 3:] = satellites.sgp4(
                np.full(len(times), day), fraction + (times + leaps) / DAY
            )
            for row in np.flatnonzero(errors.any(axis=1)):
                index, end = int(chosen[rows[row]]), times[errors[row] != 0].min()
                if end < self.ends[index]:
                    last_good = times[times < end].max(initial=end - _LONGEST_GAP)
                    self.ends[index] = end = self._failure_between(index, last_good, end)
                    self.problems[index] = f"SGP4 says that it decays after {end / 3600:.1f} h"
        states[times >= self.ends[chosen, None]] = np.nan
        return states

    def _failure_between(self, index: int, good: float, bad: float) -> float:
        """The time at which SGP4 starts to fail for a set, by bisection."""
        satellite, (day, fraction) = self.sets[index].satellite, self.date
        while bad - good > 1e-4:
            middle = (good + bad) / 2
            error = satellite.sgp4(day, fraction + (middle + self.leaps[index]) / DAY)[0]
            good, bad = (good, middle) if error else (middle, bad)
        return good


def latest_epoch(sets: list[ElementSet]) -> Epoch:
    """That of the sound sets. If there is none, the first fault is raised."""
    if sets[0].fault and all(one.fault for one in sets):
        raise sets[0].fault
    return max(one.epoch for one in sets if not one.fault)


def at_one_epoch(sets: list[ElementSet], epoch: Epoch | None) -> States:
    """The osculating TEME states at `epoch`, by default the latest of the sets'."""
    epoch = epoch or latest_epoch(sets)
    states, reasons = zip(*(one.at(epoch) for one in sets), strict=True)
    problems = {i: reason for i, reason in enumerate(reasons) if reason}
    return States(
        [one.id for one in sets], [one.name for one in sets], np.array(states), epoch, "TEME", problems
    )
