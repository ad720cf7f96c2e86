"""One object's orbit over an arc, as samples, whatever its file holds."""

import dataclasses

import numpy as np

from jaxfg.frames import Epoch, checked_epoch
from jaxfg.io import Catalogue, Ephemeris, Orbits, States, name_key
from jaxfg.propagation import Status
from jaxfg.workflows._catalogue import J2, Flight, own_epoch
from jaxfg.workflows._models import ModelChoice

_SAMPLES = 1024


def _place_of(labels: list[tuple[str, str]], wanted: str | None) -> int:
    places = [
        i for i, label in enumerate(labels) if wanted is None or name_key(wanted) in map(name_key, label)
    ]
    if len(places) != 1:
        some = ", ".join(id_ for id_, _ in labels[:8]) + ", ..." * (len(labels) > 8)
        cause = "there are several objects" if places else f"there is no object {wanted}"
        raise ValueError(f"{cause}. Choose one with --sat, among {some}")
    return places[0]


def tabulated(
    orbits: Orbits, satellite: str | None, start: Epoch | None, arc: float, model: ModelChoice
) -> tuple[str, Ephemeris]:
    """The object's id, and its samples for `arc` seconds. Their epoch is that of the first."""
    start = None if start is None else checked_epoch(start)
    times = np.linspace(0, arc, _SAMPLES)
    if isinstance(orbits, States):
        index = _place_of(list(zip(orbits.ids, orbits.names, strict=True)), satellite)
        return orbits.ids[index], _flown(
            orbits, index, start or own_epoch(orbits, "an element set"), times, model
        )
    if model != J2:
        raise ValueError(
            "a model is only for states: element sets follow SGP4, and ephemerides are fitted as they are"
        )
    if isinstance(orbits, list):
        one = orbits[_place_of([(one.id, one.name) for one in orbits], satellite)]
        catalogue = Catalogue([one], start := start or own_epoch([one], "an element set"))
        (states,) = catalogue.states(times)
        if catalogue.problems:
            raise ValueError(f"object {one.id}: {catalogue.problems[0]}")
        return one.id, Ephemeris(start, times, states[:, :3], states[:, 3:], "TEME", one.name)
    id_ = list(orbits)[_place_of([(id_, one.name) for id_, one in orbits.items()], satellite)]
    whole = orbits[id_]
    first = whole.times.min(initial=np.inf) if start is None else start - whole.epoch
    rows = (
        (whole.times > first - 1e-6)
        & (whole.times < first + arc + 1e-6)
        & np.isfinite(whole.positions).all(axis=1)
    )
    zero = whole.times[rows].min() if rows.any() else 0.0
    velocities = None if whole.velocities is None else whole.velocities[rows]
    return id_, Ephemeris(
        whole.epoch + zero,
        whole.times[rows] - zero,
        whole.positions[rows],
        velocities,
        whole.frame,
        whole.name,
    )


def _flown(given: States, index: int, start: Epoch, times: np.ndarray, model: ModelChoice) -> Ephemeris:
    if index in given.problems:
        raise ValueError(f"object {given.ids[index]}: {given.problems[index]}")
    offset, burns = start - (given.epoch or start), given.manoeuvres.get(index, [])
    for burn in burns:
        if burn.start + burn.duration > offset and burn.start < offset + times[-1]:
            when = (start + (burn.start - offset)).isoformat(digits=0)
            raise ValueError(
                f"there is a manoeuvre at {when} UTC. Fit an arc on one side of it, with --start and --arc"
            )
    rows = slice(index, index + 1)
    one = dataclasses.replace(
        given,
        ids=given.ids[rows],
        names=given.names[rows],
        states=given.states[rows],
        manoeuvres={0: burns} if burns else {},
    )
    flight = Flight(one, offset + times, model, "an element set")
    ((_, solution),) = flight.solutions()
    if (status := Status(int(solution.status[0]))) != Status.OK:
        raise ValueError(f"the orbit ends with {status.name} within the arc, so SGP4 cannot represent it")
    (states,) = flight.converted(np.asarray(solution.states), "TEME")
    return Ephemeris(start, times, states[:, :3], states[:, 3:], "TEME", given.names[index])
