"""The passes of orbits that are sampled a few minutes apart, found on polynomials between the samples.

All of it is NumPy: a catalogue takes less time than compiling would.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from jaxfg.bodies import earth
from jaxfg.frames import EQUATORIAL_RADIUS, SPIN
from jaxfg.series import QUINTIC

LONGEST_GAP = 450.0  # s. The polynomials are then within metres of a low orbit.
_HALVINGS = 9


class Observer(NamedTuple):
    """A site in ITRF, with east, north and up as the rows of `axes`, and at each of the `times` the Sun."""

    position: np.ndarray
    axes: np.ndarray
    mask: float
    times: np.ndarray
    sun: np.ndarray
    is_dark: np.ndarray


class PassColumns(NamedTuple):
    """A row for each pass. `first` and `last` are its ends as far as they are known."""

    member: np.ndarray
    first: np.ndarray
    last: np.ndarray
    rise: np.ndarray
    culmination: np.ndarray
    set: np.ndarray
    max_elevation: np.ndarray
    rise_azimuth: np.ndarray
    set_azimuth: np.ndarray
    visible: np.ndarray


def _dot(a: np.ndarray, b: np.ndarray) -> np.ndarray:
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def _sine(line: np.ndarray) -> np.ndarray:
    return line[2] / np.sqrt(_dot(line, line))


def _climb(line: np.ndarray, velocity: np.ndarray) -> np.ndarray:
    """Has the sign of the elevation's rate."""
    return velocity[2] * _dot(line, line) - line[2] * _dot(line, velocity)


def _acceleration(states: np.ndarray) -> np.ndarray:
    """`(K, 3)` in ITRF, by J2 and the Earth's turning."""
    (x, y, z, vx, vy, _), body = states.T, earth()
    square = x * x + y * y + z * z
    oblate = 1.5 * body.zonals[0] * body.radius**2 / square
    level = -body.mu * square**-1.5 * (1 + oblate * (1 - 5 * z * z / square))
    polar = level - 2 * body.mu * square**-1.5 * oblate
    return np.column_stack(
        [(level + SPIN**2) * x + 2 * SPIN * vy, (level + SPIN**2) * y - 2 * SPIN * vx, polar * z]
    )


def _powers_at(powers: np.ndarray, x: np.ndarray) -> np.ndarray:
    value = powers[-1] * x
    for power in powers[-2:0:-1]:
        value += power
        value *= x
    return value + powers[0]


def _root(function: Callable[[np.ndarray], np.ndarray], low: np.ndarray, high: np.ndarray) -> np.ndarray:
    """Where `function` changes sign: by bisection, and then a secant."""
    starts_above = function(low) > 0
    for _ in range(_HALVINGS):
        middle = (low + high) / 2
        is_before = (function(middle) > 0) == starts_above
        low, high = np.where(is_before, middle, low), np.where(is_before, high, middle)
    before, after = function(low), function(high)
    return low + (high - low) * np.clip(before / np.where(before == after, 1, before - after), 0, 1)


class SkyTracks:
    """`(N, T, 6)` ITRF states at a observer's times, as seen from it. NaN marks where an orbit is not known."""

    def __init__(self, observer: Observer, states: np.ndarray) -> None:
        self.observer, self.states, self.gaps = observer, states, np.diff(observer.times)
        rotation = np.kron(np.eye(2), observer.axes)
        local = (rotation @ states.reshape(-1, 6).T).reshape(6, *states.shape[:2])
        self.line, self.velocity = local[:3] - (observer.axes @ observer.position)[:, None, None], local[3:]

    def _curves(self, member: np.ndarray, gap: np.ndarray) -> np.ndarray:
        """`(6, 3, K)`: the line of sight over these gaps, in powers of the share of the gap."""
        h, axes = self.gaps[gap], self.observer.axes
        known = [self.line[:, member, gap + end] for end in (0, 1)]
        known += [self.velocity[:, member, gap + end] * h for end in (0, 1)]
        known += [axes @ _acceleration(self.states[member, gap + end]).T * h**2 for end in (0, 1)]
        return np.tensordot(QUINTIC, known, 1)

    def directions(self, member: np.ndarray, times: np.ndarray) -> np.ndarray:
        """`(K, 2)` azimuths and elevations."""
        gap = np.clip(np.searchsorted(self.observer.times, times) - 1, 0, len(self.gaps) - 1)
        line = _powers_at(self._curves(member, gap), (times - self.observer.times[gap]) / self.gaps[gap])
        return np.column_stack([np.arctan2(line[0], line[1]) % (2 * np.pi), np.arcsin(_sine(line))])

    def _is_sunlit(self, line: np.ndarray, sun: np.ndarray) -> np.ndarray:
        """Whether the Sun's centre is in view past a spherical Earth."""
        position = self.observer.position[:, None] + self.observer.axes.T @ line
        toward = sun.T - position
        along = _dot(position, toward) / np.sqrt(_dot(toward, toward))
        return (along > 0) | (_dot(position, position) - along**2 > EQUATORIAL_RADIUS**2)

    def _moments(self) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
        """The member, the time, the line of sight and the kind of each rise (1), set (-1) and peak (0)."""
        limit, times = np.sin(self.observer.mask), self.observer.times
        clearance = self.line[2] - limit * np.sqrt(_dot(self.line, self.line))  # km
        is_up, climbs = clearance > 0, _climb(self.line, self.velocity) > 0
        speed = np.sqrt(_dot(self.velocity, self.velocity))
        reach = 1.2 * (1 + abs(limit)) * np.maximum(speed[:, 1:], speed[:, :-1]) * self.gaps
        is_near = clearance[:, 1:] + clearance[:, :-1] + reach > 0
        culminates = climbs[:, 1:] != climbs[:, :-1]
        member, gap = np.nonzero(is_near & (culminates | (is_up[:, 1:] != is_up[:, :-1])))

        # Each gap is split where the elevation turns, so that each part has at most one crossing.
        curves, culminating = self._curves(member, gap), np.flatnonzero(culminates[member, gap])
        culminating_curves, split = curves[..., culminating], np.ones(len(gap))
        derivatives = culminating_curves[1:] * np.arange(1, 6)[:, None, None]
        split[culminating] = _root(
            lambda x: _climb(_powers_at(culminating_curves, x), _powers_at(derivatives, x)),
            0 * split[culminating],
            split[culminating],
        )
        at_split = is_up[member, gap + 1]
        at_split[culminating] = _sine(_powers_at(culminating_curves, split[culminating])) > limit
        early, late = (
            np.flatnonzero(is_up[member, gap] != at_split),
            np.flatnonzero(at_split != is_up[member, gap + 1]),
        )
        crossing = np.concatenate([early, late])
        crossed = curves[..., crossing]
        ends = np.concatenate([0 * early, split[late]]), np.concatenate([split[early], 0 * late + 1])
        shares = _root(lambda x: _sine(_powers_at(crossed, x)) - limit, *ends)

        peaks = culminating[(at_split & climbs[member, gap])[culminating]]
        rows, shares = np.concatenate([crossing, peaks]), np.concatenate([shares, split[peaks]])
        kinds = np.concatenate([np.where(at_split[early], 1, -1), np.where(at_split[late], -1, 1), 0 * peaks])
        when = times[gap[rows]] + shares * self.gaps[gap[rows]]
        return member[rows], when, _powers_at(curves[..., rows], shares), kinds

    def passes(self) -> PassColumns:
        observer = self.observer
        # Every sample above the mask joins the moments. One at the edge of what is known opens or closes a pass.
        is_known = np.pad(np.isfinite(self.line[0]), ((0, 0), (1, 1)))
        owner, sample = np.nonzero(self.line[2] > np.sin(observer.mask) * np.sqrt(_dot(self.line, self.line)))
        sampled = owner, observer.times[sample], self.line[:, owner, sample], 0 * owner
        member, when, line, kind = (
            np.concatenate(pair, axis=-1) for pair in zip(self._moments(), sampled, strict=True)
        )
        others = np.zeros(len(kind) - len(owner), bool)
        opens, closes = (np.concatenate([others, ~is_known[owner, sample + side]]) for side in (0, 2))
        order = np.lexsort((-kind, when, member))
        member, when, line, kind, opens, closes = (
            x[..., order] for x in (member, when, line, kind, opens, closes)
        )

        first, last = np.flatnonzero(opens | (kind > 0)), np.flatnonzero(closes | (kind < 0))
        number, sine = np.cumsum(opens | (kind > 0)) - 1, _sine(line)
        highest = np.lexsort((-sine, number))[first]
        sun = np.column_stack([np.interp(when, observer.times, column) for column in observer.sun.T])
        is_seen = (np.interp(when, observer.times, observer.is_dark) == 1) & self._is_sunlit(line, sun)
        azimuth, is_real = np.arctan2(line[0], line[1]) % (2 * np.pi), np.where(opens | closes, np.nan, 1)
        return PassColumns(
            member[first],
            when[first],
            when[last],
            (when * is_real)[first],
            (when * is_real)[highest],
            (when * is_real)[last],
            np.arcsin(np.minimum(sine[highest], 1)),
            (azimuth * is_real)[first],
            (azimuth * is_real)[last],
            np.bincount(number, is_seen, len(first)) > 0,
        )
