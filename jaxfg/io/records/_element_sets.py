"""Mean element sets, and where SGP4 puts them."""

from typing import Any, NamedTuple

import numpy as np
from sgp4.api import SGP4_ERRORS

from jaxfg.frames import DAY, Epoch
from jaxfg.io.records._states import States
from jaxfg.io.text import LineError

_JULIAN = 2400000.5
_FEELS_AIR = 0.3  # The height of a perigee, in Earth radii.
_DECAYED = "SGP4 says that it has decayed by then"
# Shares of the time since a set's epoch. The stretch in which SGP4 reports a decay is wider than their gaps.
_LOOKS = 0.8 ** np.arange(1, 25)


class ElementSet(NamedTuple):
    """One row of a catalogue. If it has a `fault`, it has no `epoch` and no `satellite`, an `sgp4.api.Satrec`."""

    id: str
    name: str
    epoch: Any = None
    satellite: Any = None
    fault: LineError | None = None

    def at(self, date: tuple[float, float]) -> tuple[list[float], str]:
        """The TEME state at a two-part Julian date in UTC, or else NaN and the reason."""
        if self.fault:
            return [np.nan] * 6, str(self.fault)
        satellite = self.satellite
        error, r, v = satellite.sgp4(*date)
        # Long after a decay SGP4's polynomial turns round, and the orbit rises again with no error.
        has_risen = not error and satellite.am > 1.1 * satellite.a
        age = (date[0] - satellite.jdsatepoch) + (date[1] - satellite.jdsatepochF)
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


def latest_epoch(sets: list[ElementSet]) -> Epoch:
    """That of the sound sets. If there is none, the first fault is raised."""
    if sets[0].fault and all(one.fault for one in sets):
        raise sets[0].fault
    return max(one.epoch for one in sets if not one.fault)


def at_one_epoch(sets: list[ElementSet], epoch: Epoch | None) -> States:
    """The osculating TEME states at `epoch`, by default the latest of the sets'."""
    epoch = epoch or latest_epoch(sets)
    date = julian_utc(epoch)
    states, reasons = zip(*(one.at(date) for one in sets), strict=True)
    problems = {i: reason for i, reason in enumerate(reasons) if reason}
    return States(
        [one.id for one in sets], [one.name for one in sets], np.array(states), epoch, "TEME", problems
    )
