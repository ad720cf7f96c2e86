"""Which forces an orbit needs, by its height."""

import numpy as np

from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre

AIR = 2000.0  # km. Drag is negligible above it.
# The degree of the field, by the height in km below which it is needed.
_DEGREES = {
    EARTH_CENTRE: ((700, 120), (1000, 100), (2000, 70), (4000, 30), (10000, 20)),
    MOON_CENTRE: ((300, 150), (1000, 70), (5000, 30)),
}
_LEAST_DEGREE = 12
_SETTLED = 16  # Radii. Beyond them the other body may soon move a periapsis anywhere.


def apsides(states: np.ndarray, centre: Centre) -> tuple[np.ndarray, np.ndarray]:
    """The heights in km of the periapses and the apoapses of `(..., 6)` inertial states."""
    r, v = states[..., :3], states[..., 3:]
    momentum = np.cross(r, v)
    with np.errstate(all="ignore"):
        direction = r / np.linalg.norm(r, axis=-1, keepdims=True)
        e = np.linalg.norm(np.cross(v, momentum) / centre.mu - direction, axis=-1)
        p = np.sum(momentum**2, axis=-1) / centre.mu
        return p / (1 + e) - centre.radius, p / np.maximum(1 - e, 0) - centre.radius


def lowest_height(states: np.ndarray, centre: Centre) -> float:
    """The least height in km that any of these orbits may reach without a burn."""
    low, high = apsides(states, centre)
    return float(np.nanmin(np.where(high > _SETTLED * centre.radius, 0.0, low), initial=np.inf))


def degree_at(height: float, centre: Centre) -> int:
    return next((degree for top, degree in _DEGREES[centre] if height < top), _LEAST_DEGREE)
