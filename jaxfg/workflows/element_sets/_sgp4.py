"""Least squares for SGP4's mean elements.

The unknowns are equinoctial, so that circular and equatorial orbits are nothing special: the mean motion in
radians a minute, the two components of the eccentricity, the two of tan(i/2), the mean longitude, and B*.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from scipy.optimize import least_squares
from sgp4.earth_gravity import wgs72

from jaxfg.frames import DAY, Epoch
from jaxfg.io import satellite_of

_DIFFERENCES = np.array([1e-10, 3e-6, 3e-6, 2e-8, 2e-8, 1e-7, 1e-6])  # SGP4 takes any e below 1e-6 as that.
_MOST_TRIALS = 60
_FAILED = 1e5  # km: the miss that stands for a position at which SGP4 fails.
DEEP_SPACE = math.tau / 225  # Radians a minute.
FEWEST, _MOST = 5, 300  # Samples. More are thinned for the iteration, and all are judged.


class Samples(NamedTuple):
    """`(T, 3)` TEME positions at `(T,)` seconds from `epoch`, which is also that of the elements.

    `sense` is -1 for a retrograde orbit, whose longitudes count the other way from the node, and else 1.
    """

    epoch: Epoch
    times: np.ndarray
    positions: np.ndarray
    sense: int

    def rows(self, chosen: Any) -> "Samples":
        return self._replace(times=self.times[chosen], positions=self.positions[chosen])

    def thinned(self) -> "Samples":
        return self.rows(np.unique(np.linspace(0, len(self.times) - 1, _MOST).round().astype(int)))

    def classical(self, x: np.ndarray) -> list[float]:
        """The mean motion, e, i, the node, the argument of perigee and the mean anomaly."""
        node, perigee = math.atan2(x[4], x[3]), math.atan2(x[2], x[1])
        tilt = 2 * math.atan(math.hypot(x[3], x[4]))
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

    def partials(self, x: np.ndarray) -> np.ndarray:
        """`(7, 3 T)`, of the misses by each unknown."""
        changes = np.array(
            [(self.misses(x + step) - self.misses(x)).ravel() for step in np.diag(_DIFFERENCES)]
        )
        return np.nan_to_num(changes) / _DIFFERENCES[:, None]

    def perigee(self, x: np.ndarray) -> float:
        """Its km from the Earth's centre."""
        return (wgs72.mu * (60 / x[0]) ** 2) ** (1 / 3) * (1 - math.hypot(x[1], x[2]))

    def rms(self, x: np.ndarray) -> float:
        return rms_of(self.misses(x))

    def typical_miss(self, x: np.ndarray) -> float:
        """The distance within which four positions in five lie, which a few bad ones do not change."""
        distances = np.nan_to_num(np.linalg.norm(self.misses(x), axis=1), nan=_FAILED)
        return float(np.percentile(distances, 80))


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


def through(arc: Samples, state: np.ndarray, bstar: float = 0.0) -> np.ndarray:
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


def solved(arc: Samples, x: np.ndarray, with_drag: bool, outlier_scale: float = math.inf) -> np.ndarray:
    """The least-squares solution from `x`. Unless `with_drag`, B* stays as it is.

    A position that is off by more than `outlier_scale` km counts for less and less, as under Cauchy's loss.
    """
    steps = np.diag(_DIFFERENCES)[: 6 + with_drag]

    def residuals(change: np.ndarray) -> np.ndarray:
        misses = np.nan_to_num(arc.misses(x + change @ steps), nan=_FAILED)
        squares = np.sum(misses**2, axis=1, keepdims=True) / outlier_scale**2 + 1e-30
        return (misses * np.sqrt(np.log1p(squares) / squares)).ravel()

    def jacobian(change: np.ndarray) -> np.ndarray:
        return (
            np.transpose([residuals(change + unit) for unit in np.eye(len(steps))])
            - residuals(change)[:, None]
        )

    start = np.zeros(len(steps))
    found = least_squares(
        residuals, start, jacobian, method="lm", x_scale="jac", ftol=1e-5, max_nfev=_MOST_TRIALS
    )
    return x + found.x @ steps
