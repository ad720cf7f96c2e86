"""Orbits of any kind as Chebyshev polynomials of the TEME position, one for each step of a screening."""

import functools
from collections.abc import Callable
from typing import Protocol

import numpy as np
from numpy.polynomial import chebyshev

from jaxfg._pytrees import replaced, rounded_up
from jaxfg.frames import DAY, Epoch, host_rotation, to_teme
from jaxfg.io import Catalogue, ElementSet, Ephemeris, States
from jaxfg.propagation import Status, propagate, shifted
from jaxfg.workflows._catalogue import Flight
from jaxfg.workflows._manoeuvres import impulses
from jaxfg.workflows._models import ModelChoice

STEP, STEPS_A_BLOCK = 600.0, 18
TERMS = 10  # Of a step's polynomial. It is then within a metre at any perigee.
STALE = 14 * DAY
_BLOCK_TERMS = 34  # Of one polynomial for a block, which serves an orbit of low eccentricity.
_BLOCK_ERROR = 2e-4  # km

# From a step's number within its block to the `(TERMS, N, 3)` coefficients, which are NaN where there is no orbit.
Block = Callable[[int], np.ndarray]


@functools.cache
def _fitting(count: int) -> np.ndarray:
    """From values at Chebyshev's points to coefficients."""
    return np.linalg.inv(chebyshev.chebvander(chebyshev.chebpts1(count), count - 1))


def _nodes(edges: np.ndarray, count: int = TERMS) -> np.ndarray:
    """`(steps, count)` times. None is at an edge, and so none is at a burn."""
    return edges[:-1, None] + np.diff(edges)[:, None] * (chebyshev.chebpts1(count) + 1) / 2


def _fitted(positions: np.ndarray, count: int = TERMS) -> np.ndarray:
    """From `(N, steps * count, 3)` positions at the nodes to `(steps, count, N, 3)` coefficients."""
    by_step = np.moveaxis(positions, 0, 1).reshape(positions.shape[1] // count, count, -1)
    return (_fitting(count) @ by_step).reshape(*by_step.shape[:2], len(positions), 3)


def error_of(terms: np.ndarray) -> np.ndarray:
    """`(N,)`: a generous bound on what a polynomial leaves out, from its last two coefficients."""
    return (abs(terms[-2]) + abs(terms[-1])) @ np.full(3, 2.0)


class Source(Protocol):
    """The objects of one file. Times count from the start of the span.

    Attributes:
        breaks: The times of burns, and of the ends of segments. Steps end there.
        problems: By an object's index, why it is not screened for all of the span, or is doubtful.
    """

    labels: list[tuple[str, str]]
    breaks: np.ndarray
    problems: dict[int, str]

    def block(self, edges: np.ndarray) -> Block:
        """The polynomials between these edges. Blocks are asked for in order."""


class ElementSets:
    """SGP4 is slow, so it is sampled sparsely wherever one long polynomial holds."""

    def __init__(self, sets: list[ElementSet], epoch: Epoch, duration: float) -> None:
        self.labels, self.breaks = [(one.id, one.name) for one in sets], np.zeros(0)
        self.catalogue = Catalogue(sets, epoch)
        self.problems = self.catalogue.problems
        ages = {i: epoch - one.epoch for i, one in enumerate(sets) if not one.fault}
        for i, age in ages.items():
            if (farthest := max(-age, age + duration)) > STALE:
                self.problems.setdefault(
                    i, f"it is stale: the span reaches {farthest / DAY:.0f} days from its epoch"
                )

    def block(self, edges: np.ndarray) -> Block:
        first, last, nodes = edges[0], edges[-1], _nodes(edges)
        positions = self.catalogue.states(_nodes(edges[[0, -1]], _BLOCK_TERMS).ravel())[..., :3]
        (whole,) = _fitted(positions, _BLOCK_TERMS)
        (rough,) = np.nonzero(~(error_of(whole) < _BLOCK_ERROR) & (self.catalogue.ends > first))
        direct = _fitted(self.catalogue.states(nodes.ravel(), rough)[..., :3])
        parts = _fitting(TERMS) @ chebyshev.chebvander(
            2 * (nodes - first) / (last - first) - 1, _BLOCK_TERMS - 1
        )

        def of_step(number: int) -> np.ndarray:
            terms = np.tensordot(parts[number], whole, 1)
            terms[:, rough] = direct[number]
            return terms

        return of_step


class Ephemerides:
    def __init__(self, ephemerides: dict[str, Ephemeris], epoch: Epoch) -> None:
        self.ephemerides, self.epoch = list(ephemerides.values()), epoch
        self.labels = [(id_, one.name) for id_, one in ephemerides.items()]
        self.breaks = np.ravel(
            [
                one.times[rows][[0, -1]] - (epoch - one.epoch)
                for one in self.ephemerides
                for rows in one.segments
            ]
        )
        self.problems: dict[int, str] = {}

    def block(self, edges: np.ndarray) -> Block:
        times = _nodes(edges).ravel()
        positions = np.array([one.at(times + (self.epoch - one.epoch))[:, :3] for one in self.ephemerides])
        for i in np.flatnonzero(np.isnan(positions).any(axis=(1, 2))).tolist():
            self.problems[i] = "its ephemeris does not cover all of the span"
        return _fitted(
            np.einsum("tij,ntj->nti", host_rotation(self.epoch, times, "TEME"), positions)
        ).__getitem__


class Propagated:
    """Each block goes on from the last sample of the one before."""

    def __init__(self, given: States, epoch: Epoch, duration: float, model: ModelChoice) -> None:
        self.labels, self.epoch = list(zip(given.ids, given.names, strict=True)), epoch
        self.offset, self.problems = epoch - (given.epoch or epoch), dict(given.problems)
        self.flight = Flight(given, self.offset + np.array([0, duration]), model, "screening")
        self.states, self.now = np.array(self.flight.starts), 0.0
        starts = [burn.start for planned in given.manoeuvres.values() for burn in impulses(planned)]
        self.breaks = np.array(starts) - self.offset
        self.burns = {i: burns for i in given.manoeuvres if (burns := self.flight._burns(i))}
        assert given.epoch is not None
        # The propagation's axes stay as they are at its epoch.
        self.to_gcrf = to_teme("GCRF", given.epoch, np.zeros(1)).mT @ to_teme(
            self.flight.frame, given.epoch, np.zeros(1)
        )

    def block(self, edges: np.ndarray) -> Block:
        times = _nodes(edges).ravel()
        later = (
            np.pad(times, (0, rounded_up(len(times), 256) - len(times)), mode="edge") + self.offset - self.now
        )
        model, positions = (
            shifted(self.flight.model, np.array(self.now)),
            np.empty((len(self.states), len(times), 3)),
        )
        coasting = np.setdiff1d(np.arange(len(self.states)), list(self.burns))
        parts = np.split(coasting, range(4096, len(coasting), 4096))
        groups = [(rows, None) for rows in parts if len(rows)]
        for rows, burns in [*groups, *((np.array([i]), burns) for i, burns in self.burns.items())]:
            moved = burns and replaced(burns, times=burns.times - self.now)
            solution = propagate(self.states[rows], later, model, burns=moved)
            states = np.asarray(solution.states)
            positions[rows], self.states[rows] = states[:, : len(times), :3], states[:, -1]
            for i, status, t in zip(
                rows.tolist(), solution.status.tolist(), solution.t_stop.tolist(), strict=True
            ):
                if status != Status.OK:
                    hours = (t + self.now - self.offset) / 3600
                    self.problems.setdefault(
                        i, f"its propagation ends with {Status(status).name} after {hours:.1f} h"
                    )
        self.now += later[-1]
        turns = host_rotation(self.epoch, times, "TEME") @ self.to_gcrf
        return _fitted(np.einsum("tij,ntj->nti", turns, positions)).__getitem__
