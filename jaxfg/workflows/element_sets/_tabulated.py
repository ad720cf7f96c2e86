"""One object's orbit over an arc, as samples, whatever its file holds."""

import numpy as np

from jaxfg.frames import Epoch
from jaxfg.io import Ephemeris, Orbits, States
from jaxfg.workflows.element_sets._checks import manoeuvre_error
from jaxfg.workflows.orbits import BY_INPUT, ModelChoice, default_start, source_of

_SAMPLES = 1024


def tabulated(orbit: Orbits, start: Epoch | None, arc: float, model: ModelChoice) -> tuple[Ephemeris, str]:
    """The samples of a lone object for `arc` seconds, with the first at their epoch, and what they are in words."""
    if isinstance(orbit, dict):
        return _part_of(next(iter(orbit.values())), start, arc), "the file's positions"
    start = start or default_start(orbit, "an element set")
    if isinstance(orbit, States) and model == BY_INPUT and (sets := orbit._sets_by_row()):
        orbit = [*sets.values()]
    if isinstance(orbit, list):
        orbit = [one.nearest(start + arc / 2) for one in orbit]
    source, times = source_of(orbit, start, arc, model, "an element set"), np.linspace(0, arc, _SAMPLES)
    for when in source.breaks[(source.breaks > 0) & (source.breaks < arc)]:
        raise manoeuvre_error(start + when, " at")
    (states,) = source.states(times, "TEME")
    if source.problems:
        raise ValueError(f"object {source.labels[0].id}: {source.problems[0]}, so SGP4 cannot represent it")
    return Ephemeris(start, times, states[:, :3], states[:, 3:], "TEME"), source.description


def _part_of(whole: Ephemeris, start: Epoch | None, arc: float) -> Ephemeris:
    first = whole.times.min(initial=np.inf) if start is None else start - whole.epoch
    rows = (whole.times > first - 1e-6) & (whole.times < first + arc + 1e-6)
    rows &= np.isfinite(whole.positions).all(axis=1)
    zero = whole.times[rows].min() if rows.any() else 0.0
    return Ephemeris(
        whole.epoch + zero,
        whole.times[rows] - zero,
        whole.positions[rows],
        None if whole.velocities is None else whole.velocities[rows],
        whole.frame,
        lines=None if whole.lines is None else whole.lines[rows],
    )
