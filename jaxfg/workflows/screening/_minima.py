"""The minima of the distance between two objects, on their polynomials."""

from typing import NamedTuple

import numpy as np
from numpy.polynomial import chebyshev

from jaxfg.workflows.screening._polynomials import TERMS

# The distance between two orbits takes minutes to turn, and these points are 19 s apart at most.
_GRID = np.linspace(-1, 1, 33)
_SLOPES = np.pad(chebyshev.chebder(np.eye(TERMS)), ((0, 1), (0, 0)))
_ON_GRID = chebyshev.chebvander(_GRID, TERMS - 1)
_HALVINGS = 22
_DOCKED = 1e-6  # km
_AT_EDGE = 1e-3  # Seconds within which a minimum counts as on the end of a span.
_SAME = 0.5  # Seconds within which two minima of a pair are one, found from both sides of an edge.
INSIDE, OPENING, CLOSING, PASSING = range(4)


class Minima(NamedTuple):
    """A row for each minimum within a step. One that is `OPENING` or `CLOSING` lies at the step's start or end.

    A row that is `PASSING` is an end that is no minimum. It shows the next step that the pair goes on.
    """

    first: np.ndarray
    second: np.ndarray
    time: np.ndarray
    distance: np.ndarray
    speed: np.ndarray
    kind: np.ndarray

    @classmethod
    def joined(cls, parts: list["Minima"]) -> "Minima":
        none = cls(*(np.zeros(0, kind) for kind in (int, int, float, float, float, int)))
        return cls(*map(np.concatenate, zip(none, *parts, strict=True)))

    def rows(self, chosen: np.ndarray) -> "Minima":
        return Minima(*(column[chosen] for column in self))


def in_step(
    terms: np.ndarray, pairs: np.ndarray, ends: np.ndarray, threshold: float
) -> tuple[Minima, np.ndarray]:
    """The minima under `threshold` of `(2, K)` pairs between two times, and the pairs that are docked."""
    apart = terms[:, pairs[1]] - terms[:, pairs[0]]
    is_docked = abs(apart).max(axis=(0, 2)) < _DOCKED
    half = (ends[1] - ends[0]) / 2
    both = np.concatenate([apart, np.tensordot(_SLOPES / half, apart, 1)], axis=2)
    sampled = np.tensordot(_ON_GRID, both, 1)
    is_opening = np.einsum("gkc,gkc->gk", sampled[..., :3], sampled[..., 3:]) >= 0
    gap, pair = np.nonzero(~is_opening[:-1] & is_opening[1:] & ~is_docked)

    def states(x: np.ndarray, own: np.ndarray) -> np.ndarray:
        return np.einsum("kn,nkc->ck", chebyshev.chebvander(x, TERMS - 1), own)

    low, high, own = _GRID[gap], _GRID[gap + 1], both[:, pair]
    for _ in range(_HALVINGS if len(pair) else 0):
        middle = (low + high) / 2
        there = states(middle, own)
        is_past = np.sum(there[:3] * there[3:], axis=0) >= 0
        low, high = np.where(is_past, low, middle), np.where(is_past, middle, high)
    (free,) = np.nonzero(~is_docked)
    edges = np.where(is_opening[0, free], OPENING, PASSING), np.where(is_opening[-1, free], PASSING, CLOSING)
    kind, pair = np.concatenate([np.full(len(pair), INSIDE), *edges]), np.concatenate([pair, free, free])
    x = np.concatenate([(low + high) / 2, np.repeat([-1.0, 1.0], len(free))])
    r, v = states(x, both[:, pair]).reshape(2, 3, -1)
    distance, speed = np.linalg.norm(r, axis=0), np.linalg.norm(v, axis=0)
    kind[(kind != PASSING) & (abs(np.sum(r * v, axis=0)) < _AT_EDGE * speed**2)] = INSIDE
    time = np.where(x == 1, ends[1], ends[0] + (x + 1) * half)
    first, second = pairs[:, pair]
    found = Minima(first, second, time, distance, speed, kind)
    return found.rows(distance <= threshold), pairs[:, is_docked]


def across_steps(found: Minima) -> tuple[Minima, Minima]:
    """The true minima, and those that lie on the end of what is known.

    Two steps that meet in a valley, as at a burn, make a true one.
    """
    found = found.rows(np.lexsort((-found.kind, found.time, found.second, found.first)))
    is_same = (np.diff(found.first) == 0) & (np.diff(found.second) == 0) & (np.diff(found.time) < _SAME)
    is_valley = (
        is_same & (found.kind[:-1] == CLOSING) & (found.kind[1:] == OPENING) & (np.diff(found.time) == 0)
    )
    is_true = found.kind == INSIDE
    is_true[:-1] |= is_valley
    group = np.cumsum(np.append(True, ~is_same))[: len(is_true)]
    order = np.lexsort((found.distance, ~is_true, group))
    best = order[np.diff(group[order], prepend=0) > 0]
    is_alone = np.bincount(group)[group] == 1
    return found.rows(best[is_true[best]]), found.rows(is_alone & ~is_true & (found.kind != PASSING))
