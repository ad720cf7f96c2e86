"""Going through the span of a screening, step by step, on all cores."""

import concurrent.futures
import math

import numpy as np

from jaxfg._runtime import cores
from jaxfg.workflows._progress import progress
from jaxfg.workflows.orbits import OrbitSource
from jaxfg.workflows.screening import _minima, _sieve
from jaxfg.workflows.screening._minima import Minima
from jaxfg.workflows.screening._polynomials import STEP, STEPS_A_BLOCK, Block, block_of, error_of

_MOST_CANDIDATES = 2e7
_BRIEF = 500_000  # Steps of all objects together, which take a few seconds.
_ROUGH = 0.01  # km: the error of a polynomial from which its object is named.


def _with_breaks(edges: np.ndarray, breaks: np.ndarray) -> np.ndarray:
    """`edges`, and those `breaks` that lie between them, less any that would make a step of next to no length."""
    merged = np.union1d(edges, breaks[(breaks > edges[0]) & (breaks < edges[-1] - 1e-4)])
    return merged[np.diff(merged, prepend=-np.inf) > 1e-5]


class Scan:
    """Goes through the span a block of steps at a time, so that its memory does not grow."""

    def __init__(
        self, sources: list[OrbitSource], is_primary: np.ndarray, threshold: float, duration: float
    ) -> None:
        self.sources, self.is_primary, self.threshold = sources, is_primary, threshold
        even = np.linspace(0, duration, math.ceil(duration / STEP) + 1)
        self.edges = _with_breaks(even, np.concatenate([source.breaks for source in sources]))
        self.docked: set[tuple[int, int]] = set()
        self.rough: dict[int, float] = {}

    def run(self) -> Minima:
        steps, found = len(self.edges) - 1, []
        is_brief = steps * len(self.is_primary) < _BRIEF
        with concurrent.futures.ThreadPoolExecutor(cores()) as pool, progress(steps, is_brief, "step") as bar:
            running: list[concurrent.futures.Future[Minima]] = []
            for first in range(0, steps, STEPS_A_BLOCK):
                # The next block is sampled while the last is still searched.
                planned = self.edges[first : first + STEPS_A_BLOCK + 1]
                edges, blocks = self._sampled(planned)
                found += [future.result() for future in running]
                running = [
                    pool.submit(self._step, blocks, k, edges[k : k + 2]) for k in range(len(edges) - 1)
                ]
                bar.update(len(planned) - 1)
            found += [future.result() for future in running]
        return Minima.joined(found)

    def _sampled(self, edges: np.ndarray) -> tuple[np.ndarray, list[Block]]:
        """The edges and the polynomials of a block. A step ends where an orbit does, so that all of that counts."""
        while True:
            blocks = [block_of(source, edges) for source in self.sources]
            failures = np.array([t for source in self.sources for t in source.failures.values()])
            finer = _with_breaks(edges, failures)
            if len(finer) == len(edges):
                break
            edges = finer
        for source in self.sources:
            source.advance()
        return edges, blocks

    def _step(self, blocks: list[Block], number: int, ends: np.ndarray) -> Minima:
        own = [block(number) for block in blocks]
        terms = own[0] if len(own) == 1 else np.concatenate(own, axis=1)
        errors = error_of(terms)
        self.rough |= {
            i: max(errors[i], self.rough.get(i, 0)) for i in np.flatnonzero(errors > _ROUGH).tolist()
        }
        parts, count = [np.zeros((2, 0), int)], 0
        for pairs in _sieve.candidates(terms, errors, self.is_primary, self.threshold):
            parts.append(pairs)
            if (count := count + pairs.shape[1]) * (len(self.edges) - 1) > _MOST_CANDIDATES:
                raise ValueError(
                    f"within {self.threshold:g} km there would be over {_MOST_CANDIDATES:.0e} pairs to look at. "
                    "Use a smaller threshold, a shorter span, or primaries"
                )
        found = []
        for pairs in np.array_split(np.hstack(parts), count // 20_000 + 1, axis=1):
            minima, docked = _minima.in_step(terms, pairs, ends, self.threshold)
            found.append(minima)
            self.docked.update(zip(*docked.tolist(), strict=True))
        return Minima.joined(found)
