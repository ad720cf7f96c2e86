"""Long gaps in an ephemeris, which only the right forces can bridge."""

import numpy as np

from jaxfg._interface import EARTH_CENTRE, Centre, hints
from jaxfg.forces import (
    AIR,
    ForceModel,
    degree_at,
    full_moon,
    lowest_height,
    precise_earth,
    propagate_alone,
    with_areas,
)
from jaxfg.frames import Epoch, usual_span

_LONGEST_TURN = 1.5  # Radians of a circular orbit. Over more, a cubic no longer follows the miss.
_DRAG, _MOST_DRAG = 0.02, 2.0  # m^2/kg
_WORST_MISMATCH = 0.5  # km between the orbits from the two ends.
_CHECKS = 65


def is_long(times: np.ndarray, positions: np.ndarray, centre: Centre) -> np.ndarray:
    """For each gap between the samples of a segment."""
    radii = np.maximum(np.linalg.norm(positions, axis=1), centre.radius)
    return np.diff(times) * np.sqrt(centre.mu / np.minimum(radii[1:], radii[:-1]) ** 3) > _LONGEST_TURN


def bridged(start: Epoch, length: float, ends: np.ndarray, wanted: np.ndarray, centre: Centre) -> np.ndarray:
    """States at `wanted` seconds from `start`: a blend of the orbits from both `ends`, or NaN if they differ."""
    model, times = _model(start, length, ends, centre), np.append(wanted, np.linspace(0, length, _CHECKS))
    forward, backward = _flown(ends[0], times, model), _flown(ends[1], times - length, model.shifted(length))
    apart = backward - forward
    if not (mismatch := np.linalg.norm(apart[:, :3], axis=1).max()) < _WORST_MISMATCH:
        hints.warn(
            f"An ephemeris has no states for {length / 3600:.1f} h after {start.isoformat(digits=0)} UTC. The orbits "
            f"from the two ends are {mismatch:.3g} km apart, as after a manoeuvre, so it stays unknown there."
        )
        return np.full((len(wanted), 6), np.nan)
    x = times[:, None] / length
    states = forward + x * x * (3 - 2 * x) * apart
    states[:, 3:] += 6 * x * (1 - x) / length * apart[:, :3]
    return states[: len(wanted)]


def _flown(state: np.ndarray, times: np.ndarray, model: ForceModel) -> np.ndarray:
    return np.asarray(propagate_alone(state, times, model).states)


def _model(start: Epoch, length: float, ends: np.ndarray, centre: Centre) -> ForceModel:
    """The precise one, with the drag that best carries the first end to the second."""
    degree = degree_at(height := lowest_height(ends, centre), centre)
    if centre != EARTH_CENTRE:
        return full_moon(start, degree, span=usual_span(length))
    model = precise_earth(start, degree, drag=_DRAG if height < AIR else None, span=usual_span(length))
    if height >= AIR:
        return model
    usual, without = (
        _flown(ends[0], np.array([length]), with_areas(model, {"drag": drag}))[0, :3] for drag in (_DRAG, 0)
    )
    effect = usual - without
    share = effect @ (ends[1, :3] - without) / (effect @ effect + 1e-12)
    return with_areas(model, {"drag": np.clip(np.nan_to_num(share) * _DRAG, 0, _MOST_DRAG)})
