"""Fitting an SGP4 element set to an orbit."""

import dataclasses
import math
from collections.abc import Iterator

import numpy as np

from jaxfg import _checks, _hints, _tables
from jaxfg.bodies import MU
from jaxfg.estimation import gibbs
from jaxfg.frames import DAY, SPIN, Epoch, checked_epoch, to_teme
from jaxfg.io import Ephemeris, MeanElements, Orbits, Path, States, read_orbits
from jaxfg.workflows._catalogue import J2, placed
from jaxfg.workflows._models import ModelChoice
from jaxfg.workflows._sgp4_fit import Arc, osculating, rms_of, solved, through
from jaxfg.workflows._tabulated import tabulated

_FEWEST, _MOST = 5, 300  # Samples. More are thinned for the iteration, and all are judged.
_SHORTEST = 0.02  # Of a revolution.
_LONGEST = 30 * DAY
_POOR = 4e-4  # The RMS over the radius, for each day, from which SGP4 does not represent an orbit.
_USUAL_BSTAR = 0.05  # Inverse Earth radii. Few real objects have more.
_DEEP_SPACE = math.tau / 225  # Radians a minute.
_EXACT = 2e-3  # km of RMS, which the format's rounding exceeds.


@dataclasses.dataclass(frozen=True, repr=False)
class FittedSet:
    """An element set, rounded as a TLE has it, and how well it follows the orbit.

    Attributes:
        elements: Its numbers. `elements.tle()` and `elements.omm()` give its text.
        rms_m: The 3-D RMS error of the set as written; `max_m` is its largest error.
        samples: How many positions it was fitted to, and `arc` the seconds that they span.
        has_drag: Whether the data determine B*. If not, it is zero.
    """

    elements: MeanElements
    rms_m: float
    max_m: float
    samples: int
    arc: float
    has_drag: bool

    def __repr__(self) -> str:
        errors = f"{self.rms_m:,.1f} m RMS, {self.max_m:,.1f} m at most, over {self.arc / 3600:.1f} h"
        return _tables.summary("FittedSet", {"errors": errors}) + "\n" + self.elements.tle().rstrip()


def fit_element_set(
    source: Path | States | Ephemeris | dict[str, Ephemeris],
    model: ModelChoice = J2,
    *,
    satellite: str | None = None,
    start: Epoch | None = None,
    arc: float = DAY,
    epoch: Epoch | None = None,
    name: str | None = None,
    number: int | None = None,
    frame: str | None = None,
) -> FittedSet:
    """Fit a TLE to an ephemeris, to positions alone, or to a state under `model`, as `jaxfg tle` does.

    A manoeuvre in the arc, an orbit that SGP4 cannot represent, or too few positions is a `ValueError`.

    Args:
        source: A file that `io.read_states` takes or a table of positions, or what a reader gave.
        satellite: The id or the name of one object, if there are several.
        start: Of the arc, by default the file's own. It is also the epoch of a state that has none.
        arc: The seconds to fit, up to 30 days.
        epoch: Of the element set, by default the start of the arc.
        name: By default the object's own.
        number: The catalogue number, up to 339,999. By default the object's id if that is one, or else 99999.
        frame: That of a table that names none.
    """
    if (arc := float(_checks.scalar("arc", arc, positive=True))) > _LONGEST:
        raise ValueError(f"one element set cannot follow an orbit for {arc / DAY:g} days. The limit is 30")
    given: Orbits | Ephemeris = (
        source
        if isinstance(source, States | Ephemeris | dict)
        else read_orbits(source, frame, with_positions=True)
    )
    if isinstance(given, States):
        given = placed(given, start, frame)
    id_, orbit = tabulated(
        {"": given} if isinstance(given, Ephemeris) else given, satellite, start, arc, model
    )
    own = int(id_) if id_.isdecimal() and int(id_) <= MeanElements.LARGEST_NUMBER else 99999
    label = (orbit.name or id_) if name is None else name
    number = own if number is None else _checks.whole("number", number, 0, MeanElements.LARGEST_NUMBER)

    data, state = _in_teme(orbit)
    x = _from_the_start(data, state)
    wanted = MeanElements._rounded_epoch(orbit.epoch if epoch is None else checked_epoch(epoch))
    there = data.states(data.classical(x), x[6], np.array([wanted - data.epoch]))[0]
    data = data._replace(epoch=wanted, times=data.times - (wanted - data.epoch))
    x = _best(_thinned(data), through(data, there, x[6]))
    _check_fit(data, x)
    elements = MeanElements._rounded(label, number, wanted, data.classical(x), x[6])
    misses = 1000 * (data.positions - data.states(elements._for_sgp4(), elements.bstar, data.times)[:, :3])
    if np.ptp(data.times) / 60 * x[0] < math.pi:
        _hints.warn("The arc is under half a revolution, so this element set may be far off outside it.")
    largest = float(np.linalg.norm(misses, axis=1).max())
    return FittedSet(elements, rms_of(misses), largest, len(misses), float(np.ptp(data.times)), bool(x[6]))


def _in_teme(orbit: Ephemeris) -> tuple[Arc, np.ndarray]:
    """The arc with its epoch at one sample, and a rough state there."""
    times, first = np.unique(orbit.times, return_index=True)
    if len(times) < _FEWEST:
        raise ValueError(f"too few points: the arc has {len(times)}, and an element set needs {_FEWEST}")
    turns = to_teme(orbit.frame, orbit.epoch, times)
    positions = np.einsum("tij,tj->ti", turns, orbit.positions[first])
    if orbit.velocities is None:
        index, velocity = _rough_velocity(times, positions)
    else:
        _check_joints(orbit)
        carried = np.cross([0, 0, SPIN * (orbit.frame == "ITRF")], orbit.positions[first[0]])
        index, velocity = 0, turns[0] @ (orbit.velocities[first[0]] + carried)
    state, sense = (
        np.append(positions[index], velocity),
        -1 if np.cross(positions[index], velocity)[2] < 0 else 1,
    )
    if np.isnan(motion := osculating(state, sense)[0]):
        raise ValueError(
            "SGP4 cannot represent this orbit: it is not bound to the Earth, or its points are too far apart"
        )
    if np.ptp(times) / 60 * motion < _SHORTEST * math.tau:
        raise ValueError(f"too few points: they span under {_SHORTEST:.0%} of a revolution")
    return Arc(orbit.epoch + times[index], times - times[index], positions, sense), state


def _rough_velocity(times: np.ndarray, positions: np.ndarray) -> tuple[int, np.ndarray]:
    """From the samples that are most like a twentieth of a radian apart, since noise spoils closer ones."""
    radian = np.sqrt(np.sum(positions**2, axis=1) ** 1.5 / MU)
    before = np.searchsorted(times, times - radian / 20, side="right").clip(1) - 1
    after = np.searchsorted(times, times + radian / 20).clip(max=len(times) - 1)
    reach = np.maximum(times - times[before], times[after] - times) / radian
    index = 1 + int(np.argmin(np.maximum(reach[1:-1], 0.1)))
    rows = [before[index], index, after[index]]
    if reach[index] > 0.3:
        return index, np.asarray(gibbs(positions[rows]).state[3:])
    # A parabola's slope lacks the third derivative, which gravity gives.
    elapsed = times[rows] - times[index]
    slope = np.polynomial.polynomial.polyfit(elapsed, positions[rows], 2)[1]
    return index, slope * (1 - elapsed[0] * elapsed[2] / (6 * radian[index] ** 2))


def _thinned(arc: Arc) -> Arc:
    return arc.rows(np.unique(np.linspace(0, len(arc.times) - 1, _MOST).round().astype(int)))


def _with_any_drag(arc: Arc, x: np.ndarray) -> np.ndarray:
    """Strong drag must be followed from early on, and weak drag only misleads there."""
    x = solved(arc, x, bool(x[6]))
    if x[6] or x[0] < _DEEP_SPACE or arc.rms(x) < _EXACT:
        return x
    dragged = solved(arc, x, True)
    return dragged if arc.rms(dragged) < arc.rms(x) / 3 else x


def _from_the_start(arc: Arc, state: np.ndarray) -> np.ndarray:
    """A rough state drifts away within hours, so the arc grows from it."""
    x = through(arc, state)
    reach = max(np.sort(abs(arc.times))[_FEWEST - 1], 120 / x[0])
    while reach < abs(arc.times).max():
        x, reach = _with_any_drag(_thinned(arc.rows(abs(arc.times) <= reach)), x), 3 * reach
    return _with_any_drag(_thinned(arc), x)


def _other_starts(arc: Arc, x: np.ndarray) -> Iterator[np.ndarray]:
    """Near the equator SDP4 adds the Sun's and the Moon's terms to the node in a way that gives false minima."""
    tilt = math.hypot(x[3], x[4])
    if x[0] < _DEEP_SPACE and tilt < 2e-3:
        for size in tilt, 3e-5, 1e-4, 3e-4:
            for node in np.linspace(0, math.tau, 9)[:-1] + 0.1:
                yield np.array([*x[:3], size * math.cos(node), size * math.sin(node), *x[5:]])


def _best(arc: Arc, x: np.ndarray) -> np.ndarray:
    """B* is kept if it does much, or if it does something and has a size that drag can give."""
    plain, few = (
        solved(arc, np.append(x[:6], 0), False),
        arc.rows(slice(None, None, max(len(arc.times) // 16, 1))),
    )
    best, least = plain, few.rms(plain)
    for start in _other_starts(arc, plain):
        if least < _EXACT:
            break
        if (rms := few.rms(other := solved(few, start, False))) < least:
            best, least = other, rms
    plain = min(plain, solved(arc, best, False), key=arc.rms)
    dragged = min((solved(arc, start, True) for start in [plain, x][: 1 + bool(x[6])]), key=arc.rms)
    without, with_it = arc.rms(plain), arc.rms(dragged)
    needed = 0.99 if abs(dragged[6]) < _USUAL_BSTAR else 0.5
    # Few points always fit better with one more unknown.
    needed = min(needed, 1 - 4.5 / (3 * len(arc.times) - 6))
    return dragged if with_it < needed * without and without > _EXACT / 4 else plain


def _check_joints(orbit: Ephemeris) -> None:
    assert orbit.velocities is not None
    jumps = np.linalg.norm(np.diff(orbit.velocities, axis=0), axis=1) * (abs(np.diff(orbit.times)) < 1e-6)
    if jumps.max() > 1e-5:
        raise _manoeuvre(orbit.epoch + orbit.times[jumps.argmax()])


def _manoeuvre(when: Epoch) -> ValueError:
    return ValueError(
        f"there is a manoeuvre, or a bad position, near {when.isoformat(digits=0)} UTC. "
        "Fit an arc on one side of it, with --start and --arc"
    )


def _check_fit(arc: Arc, x: np.ndarray) -> None:
    """A burn shows as a kink in the residuals, far beyond both their noise and the forces that SGP4 lacks."""
    misses, gaps = arc.misses(x), np.diff(arc.times)
    if not np.isfinite(misses).all():
        raise ValueError("SGP4 cannot represent this orbit: it fails, or decays, within the arc")
    radii = np.linalg.norm(arc.positions, axis=1)
    lengths = (gaps[1:] + gaps[:-1]) / 2
    forces = np.diff(np.diff(misses, axis=0) / gaps[:, None], axis=0) / lengths[:, None]
    kinks = np.linalg.norm(forces[2:-2] - (forces[:-4] + forces[4:]) / 2, axis=1)
    if len(kinks) >= _FEWEST:
        noisiness = (1 / gaps[1:] + 1 / gaps[:-1]) / lengths
        as_noise = kinks / (noisiness[2:-2] + (noisiness[:-4] + noisiness[4:]) / 2)
        as_force = kinks * radii[3:-3] ** 2 / MU
        is_burn = (as_force > max(5 * np.percentile(as_force, 90), 3e-5)) & (
            as_noise > 6 * np.median(as_noise)
        )
        if (is_burn := is_burn & (kinks * lengths[2:-2] > 1e-5)).any():
            raise _manoeuvre(arc.epoch + arc.times[3 + np.argmax(as_noise * is_burn)])
    if (rms := rms_of(misses)) > _POOR * radii.mean() * max(np.ptp(arc.times) / DAY, 1):
        raise ValueError(
            f"the best element set is {rms:,.1f} km off in RMS. The arc holds a manoeuvre, or SGP4 cannot "
            "represent this orbit. Try a shorter --arc"
        )
