"""Mean element sets, and where SGP4 puts them.

SGP4 is given the SI seconds since a set's epoch, leap seconds included, so that no orbit pauses for one.
"""

import bisect
import dataclasses
import math
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS, WGS72, Satrec, SatrecArray

from jaxfg._interface import EARTH_CENTRE, centre_of_frame
from jaxfg.frames import DAY, Epoch, transform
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
# Seconds between the times at which objects may change to a nearer set. They do so together, since each such time
# costs a screening a step.
_TURN = DAY / 4
_PLACEHOLDERS = "", "0", "99999", "UNKNOWN"  # These ids name no one object.
_FARTHEST = 1000.0  # km between two sets of one object and one epoch.


class ElementSet(NamedTuple):
    """One row of a catalogue. If it has a `fault`, it has no `epoch` and no `satellite`, an `sgp4.api.Satrec`.

    If its file has several sets of the object, it is the latest, and `history` has them all in time order.
    """

    id: str
    name: str
    epoch: Any = None
    satellite: Any = None
    fault: LineError | None = None
    designator: str = ""
    history: tuple[Any, ...] = ()

    def nearest(self, epoch: Epoch) -> "ElementSet":
        after = bisect.bisect(self.history, epoch, key=lambda one: one.epoch)
        neighbours = self.history[max(after - 1, 0) : after + 1]
        return min(neighbours, key=lambda one: abs(one.epoch - epoch), default=self)

    def at(self, epoch: Epoch) -> tuple[list[float], str]:
        """The TEME state at `epoch`, or else NaN and the reason."""
        if self.history:
            return self.nearest(epoch).at(epoch)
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


def by_object(sets: list[ElementSet]) -> list[ElementSet]:
    """One entry for each object, in the order of the file."""
    objects: dict[str | int, list[ElementSet]] = {}
    first_of_epoch: dict[tuple[str, Epoch], ElementSet] = {}
    for row, one in enumerate(sets):
        rival = one if one.fault else first_of_epoch.setdefault((one.id, one.epoch), one)
        is_apart = rival is not one and math.dist(one.at(one.epoch)[0], rival.at(one.epoch)[0]) > _FARTHEST
        objects.setdefault(row if is_apart or one.id in _PLACEHOLDERS else one.id, []).append(one)
    return [own[0] if len(own) == 1 else _with_history(own) for own in objects.values()]


def _with_history(sets: list[ElementSet]) -> ElementSet:
    latest = {one.epoch: one for one in sets if not one.fault}  # A later line revises an earlier one.
    if not latest:
        return sets[0]
    if faults := [one.fault for one in sets if one.fault]:
        warnings.warn(
            f"Object {sets[0].id} follows its other sets in place of {len(faults)} bad, the first at {faults[0]}.",
            stacklevel=4,
        )
    history = tuple(latest[epoch] for epoch in sorted(latest))
    return history[-1]._replace(history=history)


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
    """Element sets that are evaluated together, at seconds from one `epoch`. An object follows its nearest set.

    Attributes:
        problems: By an object's index, why it has no state from the time in `ends` on.
    """

    def __init__(self, sets: Sequence[ElementSet], epoch: Epoch) -> None:
        self.sets, self.epoch, self.date = sets, epoch, julian_utc(epoch)
        self.problems = {i: reason for i, one in enumerate(sets) if (reason := one.at(epoch)[1])}
        self.ends = np.array([-np.inf if i in self.problems else np.inf for i in range(len(sets))])
        self._changing = [i for i, one in enumerate(sets) if one.history and i not in self.problems]
        self._satellites = [one.satellite for one in sets]
        self._leaps = np.array(
            [np.nan if i in self.problems else self._leap(one) for i, one in enumerate(sets)]
        )

    def _leap(self, one: ElementSet) -> float:
        """The leap seconds from a set's epoch to ours."""
        days = (self.date[0] - one.satellite.jdsatepoch) + (self.date[1] - one.satellite.jdsatepochF)
        return round(self.epoch - one.epoch - days * DAY, 3)

    def _sets_in(self, turn: int) -> list[ElementSet]:
        return [self.sets[i].nearest(self.epoch + turn * _TURN) for i in self._changing]

    def changes(self, duration: float) -> np.ndarray:
        """The times up to `duration` at which some object changes to another set."""
        turns = range(round(duration / _TURN))
        return np.array([(k + 0.5) * _TURN for k in turns if self._sets_in(k) != self._sets_in(k + 1)])

    def age(self, index: int, duration: float) -> float:
        """The most seconds between a time up to `duration` and the epoch of an object's nearest set."""
        one = self.sets[index]
        if not one.history:
            return max(one.epoch - self.epoch, self.epoch - one.epoch + duration)
        instants = [self.epoch + t for t in np.append(np.arange(0, duration, DAY), duration)]
        return max(abs(when - one.nearest(when).epoch) for when in instants)

    def states(self, times: np.ndarray, chosen: np.ndarray | None = None) -> np.ndarray:
        """`(N, T, 6)` in TEME at `(T,)` times, of all objects or those `chosen`. After SGP4 has failed they are NaN."""
        chosen = np.arange(len(self.sets)) if chosen is None else chosen
        if not self._changing:
            return self._by_current_sets(times, chosen)
        states, turns = np.empty((len(chosen), len(times), 6)), np.round(times / _TURN).astype(int)
        changing = np.intersect1d(self._changing, chosen).tolist()
        for turn in np.unique(turns).tolist():
            for i in changing:
                one = self.sets[i].nearest(self.epoch + turn * _TURN)
                self._satellites[i], self._leaps[i] = one.satellite, self._leap(one)
            states[:, turns == turn] = self._by_current_sets(times[turns == turn], chosen)
        return states

    def _by_current_sets(self, times: np.ndarray, chosen: np.ndarray) -> np.ndarray:
        states, (day, fraction) = np.empty((len(chosen), len(times), 6)), self.date
        for leaps in np.unique(self._leaps[np.isfinite(self._leaps)]):
            (rows,) = np.nonzero(self._leaps[chosen] == leaps)
            if not len(rows):
                continue
            satellites = SatrecArray([self._satellites[i] for i in chosen[rows].tolist()])
            errors, states[rows, :, :3], states[rows, :, 3:] = satellites.sgp4(
                np.full(len(times), day), fraction + (times + leaps) / DAY
            )
            for row in np.flatnonzero(errors.any(axis=1)):
                index, failed = int(chosen[rows[row]]), times[errors[row] != 0]
                states[rows[row], times <= failed[failed < 0].max(initial=-np.inf)] = np.nan
                if (end := failed[failed >= 0].min(initial=np.inf)) < self.ends[index]:
                    last_good = times[times < end].max(initial=end - _LONGEST_GAP)
                    self.ends[index] = end = self._failure_between(index, last_good, end)
                    self.problems[index] = f"SGP4 says that it decays after {end / 3600:.1f} h"
        states[times >= self.ends[chosen, None]] = np.nan
        return states

    def _failure_between(self, index: int, good: float, bad: float) -> float:
        """The time at which SGP4 starts to fail for a set, by bisection."""
        satellite, (day, fraction) = self._satellites[index], self.date
        while bad - good > 1e-4:
            middle = (good + bad) / 2
            error = satellite.sgp4(day, fraction + (middle + self._leaps[index]) / DAY)[0]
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
    found = States(
        [one.id for one in sets], [one.name for one in sets], np.array(states), epoch, "TEME", problems
    )
    return dataclasses.replace(found, _element_sets={found._key(i): one for i, one in enumerate(sets)})


def with_sets(given: States, sets: list[ElementSet]) -> States:
    """The dated states, and after them those of the sets at their epoch and in their frame."""
    if not sets:
        return given
    assert given.epoch and given.frame
    if centre_of_frame(given.frame) != EARTH_CENTRE:
        raise ValueError(
            "some of these orbits are about the Earth and some about the Moon. Give them in two files"
        )
    more, count = at_one_epoch(sets, given.epoch), len(given.ids)
    both = dataclasses.replace(
        given,
        ids=given.ids + more.ids,
        names=given.names + more.names,
        covariances=np.concatenate([given.covariances, more.covariances]),
        states=np.vstack([given.states, transform(more.states, given.epoch, 0.0, "TEME", given.frame)]),
        problems=given.problems | {count + i: reason for i, reason in more.problems.items()},
    )
    return dataclasses.replace(both, _element_sets={both._key(count + i): one for i, one in enumerate(sets)})
