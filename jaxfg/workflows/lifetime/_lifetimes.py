"""`predict_lifetimes`, and its result."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np

from jaxfg._interface import checks
from jaxfg.forces import AIR, SpaceWeather, built_in_weather
from jaxfg.frames import DAY, Epoch, checked_epoch, host_rotation, transform
from jaxfg.io import Orbits, Path, SolarForecast, States, read_orbits, states_near
from jaxfg.propagation import Status
from jaxfg.workflows._progress import progress
from jaxfg.workflows._propagate import propagate_states
from jaxfg.workflows.lifetime._decay import RADIUS, Areas, Decay, Sky, mean_elements
from jaxfg.workflows.lifetime._futures import COUNT, DRAG_FACTORS, Suns
from jaxfg.workflows.lifetime._history import SUNLIGHT_SHARE, USUAL_AREA, elements_of, fitted_drag
from jaxfg.workflows.orbits import BY_INPUT, check_about_earth, default_start, labels_of, matching

YEAR, MOST_YEARS = 365.25 * DAY, 100
_NEARLY_ROUND = 0.1  # Below this eccentricity, more drag can only bring an orbit down sooner.
_UNFELT = 2e-3  # Of the semi-major axis.
_SAMPLES = 700


@dataclasses.dataclass(frozen=True, eq=False)
class Lifetime:
    """One object's life in each of `F` equally likely futures, which differ in their Sun and in their drag.

    Attributes:
        epoch: That of its orbit, from which the times count.
        span: The seconds that were followed.
        drag: Cd A / m in m^2/kg. `source` says whether it was "given", "fitted", from the "file", or "usual".
        ends: `(F,)`, the increasing seconds to re-entry, and infinity where it outlasts the span.
        times: `(T,)` seconds.
        perigees: `(F, T)` mean heights in km, which are NaN after the re-entry. `apogees` is alike.
        error: Why it has no lifetime, if it has none.
    """

    id: str
    name: str
    epoch: Epoch | None = None
    span: float = 0.0
    drag: float | None = None
    source: str | None = None
    ends: Any = dataclasses.field(default=None, repr=False)
    times: Any = dataclasses.field(default=None, repr=False)
    perigees: Any = dataclasses.field(default=None, repr=False)
    apogees: Any = dataclasses.field(default=None, repr=False)
    error: str | None = None

    def _date(self, index: int) -> Epoch | None:
        return (
            None
            if self.epoch is None or self.error or np.isinf(self.ends[index])
            else self.epoch + self.ends[index]
        )

    @property
    def reentry(self) -> Epoch | None:
        """The median date, or None if that is beyond the span."""
        return self._date(COUNT // 2)

    @property
    def range(self) -> tuple[Epoch | None, Epoch | None]:
        """The earliest date and the latest. About nine times in ten the real one should lie between them."""
        return self._date(0), self._date(-1)

    def probability(self, years: float) -> float | None:
        """The share of the futures in which it re-enters within so many years, or None if the span cannot tell."""
        if self.error or (years * YEAR > self.span and np.isinf(self.ends).any()):
            return None
        return float(np.mean(self.ends <= years * YEAR))


class _Object(NamedTuple):
    """Its element sets up to the epoch; or else its GCRF `state` then, and its file's areas; or else a `problem`."""

    id: str
    name: str
    history: list[Any]
    state: Any = None
    areas: Any = None
    problem: str | None = None


def predict_lifetimes(
    source: Path | States,
    *,
    drag: float | None = None,
    radiation: float | None = None,
    weather: SpaceWeather | None = None,
    forecast: SolarForecast | None = None,
    years: float = MOST_YEARS,
    epoch: Epoch | None = None,
    satellite: str | None = None,
    frame: str | None = None,
) -> list[Lifetime]:
    """When each object re-enters, as `jaxfg lifetime` finds it. One that fails has an `error`, and affects no other.

    Args:
        source: A file that `io.read_states` takes, or its result. An ephemeris is followed from its end, and an OPM
            from the end of its last manoeuvre.
        drag: Cd A / m in m^2/kg. By default it is an OPM's own, or is fitted to a history of element sets.
        radiation: Cr A / m. By default it is an OPM's own, or follows from `drag`.
        weather: The observed space weather. The default is the built-in table.
        forecast: From `io.read_solar_forecast`. By default the future repeats past solar cycles.
        years: How long to follow an orbit, up to a century.
        epoch: Element sets and samples after it are left out.
        satellite: Picks objects by id or name, with `*` as a wildcard.
        frame: That of a table which does not say.
    """
    if not 0 < years <= MOST_YEARS:
        raise ValueError(f"`years` must be above 0 and at most {MOST_YEARS}, not {years:g}")
    areas = {"drag": drag, "radiation": radiation}
    given = {
        name: float(checks.scalar(f"`{name}`", x, least=0.0)) for name, x in areas.items() if x is not None
    }
    epoch = None if epoch is None else checked_epoch(epoch)
    orbits = source if isinstance(source, States) else read_orbits(source, frame)
    if isinstance(orbits, States):
        orbits = dataclasses.replace(orbits, epoch=orbits.epoch or epoch, frame=orbits.frame or frame)
    check_about_earth(orbits, "a lifetime")
    start, objects = _objects(orbits, epoch)
    if satellite is not None and not (
        objects := [objects[i] for i in matching(labels_of(orbits), satellite)]
    ):
        raise ValueError(f"no object is named {satellite!r}")
    suns = Suns(weather or built_in_weather(), forecast, start._day, start._day + int(years * 365.25) + 4200)
    sky, found = Sky(start, suns), []
    with progress(len(objects), is_brief=len(objects) < 2) as bar:
        for one in objects:
            try:
                found.append(_lifetime(one, sky, given, years * YEAR))
            except ValueError as error:
                found.append(Lifetime(one.id, one.name, error=str(error)))
            bar.update()
    return found


def _objects(orbits: Orbits, epoch: Epoch | None) -> tuple[Epoch, list[_Object]]:
    """With the epoch of their states."""
    if isinstance(orbits, list):
        return epoch or default_start(orbits, "a lifetime"), [_of_sets(one, epoch) for one in orbits]
    if isinstance(orbits, dict):
        orbits = states_near(orbits, epoch or min(one.epoch + one.times.max() for one in orbits.values()))
    if not (orbits.epoch and orbits.frame):
        raise ValueError(f"a lifetime needs the states' {'`frame`' if orbits.epoch else '`epoch`'}")
    start, sets, areas = orbits.epoch, orbits._sets_by_row(), dict(orbits.areas)
    states = np.asarray(transform(orbits.states, start, 0.0, orbits.frame, "GCRF"))
    if (
        end := max(
            (burn.start + burn.duration for own in orbits.manoeuvres.values() for burn in own), default=-1
        )
    ) >= 0:
        start, states = start + end, propagate_states(orbits, [end], BY_INPUT, frame="GCRF").ends.states
        for row, own in orbits.manoeuvres.items():
            areas[row] = {
                name: x / min(burn.masses[1] for burn in own) for name, x in areas.get(row, {}).items()
            }
    return start, [
        _of_sets(sets[row], epoch)
        if row in sets
        else _Object(id_, name, [], state, areas.get(row), orbits.problems.get(row))
        for row, (state, id_, name) in enumerate(zip(states, orbits.ids, orbits.names, strict=True))
    ]


def _of_sets(one: Any, epoch: Epoch | None) -> _Object:
    if one.fault:
        return _Object(one.id, one.name, [], problem=str(one.fault))
    history = [own for own in one.history or [one] if epoch is None or own.epoch <= epoch]
    problem = history[-1].at(history[-1].epoch)[1] if history else "it has no element set before the `epoch`"
    return _Object(one.id, one.name, history, problem=problem)


def _lifetime(one: _Object, sky: Sky, given: dict[str, float], span: float) -> Lifetime:
    if one.problem:
        raise ValueError(one.problem)
    if one.history:
        (start,), (elements,) = elements_of(one.history[-1:], sky)
    else:
        start, (elements,) = (
            0.0,
            mean_elements(one.state[None], host_rotation(sky.epoch, np.zeros(1), "TEME")[:, 2]),
        )
    if not elements[1] < 1:
        raise ValueError("its orbit is not bound to the Earth")
    known, source = (one.areas or {}) | given, "given" if "drag" in given else "file"
    if "drag" not in known and len(one.history) > 1 and elements[0] / (1 + elements[1]) - RADIUS > AIR:
        known["drag"], source = USUAL_AREA, "usual"  # It is above the air, so its history can show no drag.
    elif "drag" not in known and len(one.history) > 1:
        known["drag"], source = fitted_drag(one.history, sky), "fitted"
    elif "drag" not in known:
        raise ValueError("it needs Cd A / m in m^2/kg as `drag`, or a history of element sets")
    areas = Areas(known["drag"], known.get("radiation", known["drag"] * SUNLIGHT_SHARE))

    # Even in their logarithm, so that a short life has as many samples as a long one.
    times = np.append(0, np.geomspace(min(DAY / 4, span / 2), span, _SAMPLES))
    runs = sorted(_futures(sky, elements, start + times, areas), key=lambda run: run.t_stop)
    for run in (run for run in runs if run.status not in (Status.OK, Status.IMPACT)):
        raise ValueError(
            f"averaging fails after {(run.t_stop - start) / YEAR:.2f} years: its orbit changes too fast"
        )
    ends = np.array([run.t_stop - start if run.status == Status.IMPACT else np.inf for run in runs])
    perigees, apogees = (np.array([run.a * (1 + sign * run.e) - RADIUS for run in runs]) for sign in (-1, 1))
    return Lifetime(
        one.id, one.name, sky.epoch + start, span, areas.drag, source, ends, times, perigees, apogees
    )


def _futures(sky: Sky, elements: np.ndarray, times: np.ndarray, areas: Areas) -> list[Decay]:
    def run(future: int) -> Decay:
        return sky.followed(
            elements, times[0], times, areas._replace(drag=areas.drag * DRAG_FACTORS[future]), future
        )

    first = run(0)
    # If a round orbit outlasts the future with the most drag, or any orbit hardly feels that, it outlasts them all.
    if first.status == Status.OK and (
        first.e.max() < _NEARLY_ROUND or np.ptp(first.a) < _UNFELT * first.a[0]
    ):
        return [first] * COUNT
    return [first, *map(run, range(1, COUNT))]
