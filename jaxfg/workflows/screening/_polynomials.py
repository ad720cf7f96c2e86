"""Orbits of any kind as Chebyshev polynomials of the TEME position, one for each step of a screening."""

import functools
from collections.abc import Callable

import numpy as np
from numpy.polynomial import chebyshev

from jaxfg.workflows.orbits import OrbitSource

STEP, STEPS_A_BLOCK = 600.0, 18
TERMS = 10  # Of a step's polynomial. It is then within a metre at any perigee.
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


def block_of(source: OrbitSource, edges: np.ndarray) -> Block:
    """The polynomials of all of a source's objects between these edges."""
    nodes = _nodes(edges)
    if not source.is_smooth:
        return _fitted(source.states(nodes.ravel(), "TEME")[..., :3]).__getitem__

    # SGP4 is slow, so it is sampled sparsely wherever one long polynomial holds.
    first, last = edges[0], edges[-1]
    positions = source.states(_nodes(edges[[0, -1]], _BLOCK_TERMS).ravel(), "TEME")[..., :3]
    (whole,) = _fitted(positions, _BLOCK_TERMS)
    (rough,) = np.nonzero(~(error_of(whole) < _BLOCK_ERROR))
    direct = _fitted(source.states(nodes.ravel(), "TEME", rough)[..., :3])
    parts = _fitting(TERMS) @ chebyshev.chebvander(2 * (nodes - first) / (last - first) - 1, _BLOCK_TERMS - 1)

    def of_step(number: int) -> np.ndarray:
        terms = np.tensordot(parts[number], whole, 1)
        terms[:, rough] = direct[number]
        return terms

    return of_step
