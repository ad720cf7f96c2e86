"""Least squares for SGP4's mean elements.

The unknowns are equinoctial, so that circular and equatorial orbits are nothing special: the mean motion in
radians a minute, the two components of the eccentricity, the two of tan(i/2), the mean longitude, and B*.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from sgp4.earth_gravity import wgs72

from jaxfg.frames import DAY, Epoch
from jaxfg.io import satellite_of

_NUDGES = np.array([1e-10, 3e-6, 3e-6, 2e-8, 2e-8, 1e-7, 1e-6])  # SGP4 takes any e below 1e-6 as that.
_MOST_TURNS = 40
_DAMPINGS = 0, 1e-7, 1e-5, 1e-3, 1e-1, 10


class Arc(NamedTuple):
    """`(T, 3)` TEME positions at `(T,)` seconds from `epoch`, which is also that of the elements.

    `sense` is -1 for a retrograde orbit, whose longitudes count the other way from the node, and else 1.
    """

    epoch: Epoch
    times: np.ndarray
    positions: np.ndarray
    sense: int

    def rows(self, chosen: Any) -> "Arc":
        return self._replace(times=self.times[chosen], positions=self.positions[chosen])

    def classical(self, x: np.ndarray) -> list[float]:
        """The mean motion, e, i, the node, the argument of perigee and the mean anomaly."""
        node, perigee, tilt = (
            math.atan2(x[4], x[3]),
            math.atan2(x[2], x[1]),
            2 * math.atan(math.hypot(x[3], x[4])),
        )
        angles = [angle % math.tau for angle in (node, perigee - self.sense * node, x[5] - perigee)]
        return [x[0], math.hypot(x[1], x[2]), tilt if self.sense > 0 else math.pi - tilt, *angles]

    def states(self, elements: list[float], bstar: float, times: np.ndarray) -> np.ndarray:
        """`(T, 6)`, and NaN where SGP4 fails."""
        if not (elements[0] > 0 and elements[1] < 1 and np.isfinite(elements).all()):
            return np.full((len(times), 6), np.nan)
        satellite = satellite_of(self.epoch, elements, bstar)
        days = np.full(len(times), satellite.jdsatepoch), satellite.jdsatepochF + times / DAY
        errors, r, v = satellite.sgp4_array(*days)
        return np.where(errors[:, None] == 0, np.hstack([r, v]), np.nan)

    def misses(self, x: np.ndarray) -> np.ndarray:
        return self.positions - self.states(self.classical(x), x[6], self.times)[:, :3]

    def rms(self, x: np.ndarray) -> float:
        return rms_of(self.misses(x))


def rms_of(misses: np.ndarray) -> float:
    """In three dimensions. It is infinite if any is NaN."""
    return float(np.nan_to_num(np.sqrt(np.sum(misses**2) / len(misses)), nan=np.inf))


def osculating(state: np.ndarray, sense: int) -> np.ndarray:
    """The six elements of a state, which are NaN unless it is bound."""
    r, v = state.reshape(2, 3)
    radius, momentum = np.linalg.norm(r), np.cross(r, v)
    over_a = 2 / radius - v @ v / wgs72.mu
    if not (over_a > 0 and momentum.any()):
        return np.full(6, np.nan)
    normal = momentum / np.linalg.norm(momentum)
    node = math.atan2(normal[0], -normal[1])
    to_node = np.array([math.cos(node), math.sin(node), 0])
    longitude = math.atan2(r @ np.cross(normal, to_node), r @ to_node) + sense * node
    cosine, sine = 1 - radius * over_a, r @ v * math.sqrt(over_a / wgs72.mu)  # e times those of E.
    e, eccentric = math.hypot(cosine, sine), math.atan2(sine, cosine)
    perigee = longitude - math.atan2(math.sqrt(max(1 - e * e, 0)) * sine, cosine - e * e)
    tilt = math.hypot(*normal[:2]) / (1 + sense * normal[2])
    shape = e * math.cos(perigee), e * math.sin(perigee), *(tilt * to_node[:2])
    return np.array([60 * math.sqrt(wgs72.mu * over_a**3), *shape, perigee + eccentric - sine])


def through(arc: Arc, state: np.ndarray, bstar: float = 0.0) -> np.ndarray:
    """The unknowns with which SGP4 gives about this state at the epoch."""
    wanted = osculating(state, arc.sense)
    x, best, least = np.append(wanted, bstar), np.append(wanted, bstar), np.inf
    for _ in range(8):
        given = arc.states(arc.classical(x), bstar, np.zeros(1))[0]
        miss = float(np.linalg.norm((given - state) * np.repeat([1, 1e3], 3)))
        if not miss < least:
            break
        best, least, change = x, miss, wanted - osculating(given, arc.sense)
        change[5] = math.remainder(change[5], math.tau)
        x = x + np.append(change, 0)
    return best


def solved(arc: Arc, x: np.ndarray, with_drag: bool) -> np.ndarray:
    """Levenberg and Marquardt's method from `x`, on differences. Unless `with_drag`, B* stays as it is."""
    nudges, misses = np.diag(_NUDGES)[: 6 + with_drag], arc.misses(x)
    for _ in range(_MOST_TURNS):
        slopes = np.transpose([(arc.misses(x + nudge) - misses).ravel() for nudge in nudges])
        if not np.isfinite(slopes).all():
            break
        scales = np.linalg.norm(slopes, axis=0) + 1e-30
        left, sizes, right = np.linalg.svd(slopes / scales, full_matrices=False)
        before, shares = rms_of(misses), misses.ravel() @ left
        for damping in _DAMPINGS:
            trial = x - (shares * sizes / (sizes**2 + damping + 1e-16)) @ right / scales @ nudges
            if (after := rms_of(tried := arc.misses(trial))) < before:
                x, misses = trial, tried
                break
        if not after < before * (1 - 1e-4) or after < 1e-5:
            break
    return x
