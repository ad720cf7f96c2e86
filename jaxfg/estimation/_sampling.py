"""At which times each orbit is needed, and which of those samples each row of measurements reads.

All of this follows from indices that are known before tracing, so it is NumPy.
"""

from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfg._interface import hints
from jaxfg._tracing import Indices, take, xp
from jaxfg.estimation._problem import EstimationProblem, orbits_of

_WORTHWHILE = 0.6  # Of a lone orbit's times. If more are distinct, sharing them does not repay a compilation.


class Sampling(NamedTuple):
    """Each of `N` orbits is sampled at `T` times.

    Attributes:
        sources: `(N, T)`, the index of each time among those of all the sets, one after another.
        samples: For each set, `(M, 1)` or `(M, 2)` indices among the `N T` samples.
    """

    sources: Indices
    samples: tuple[Indices, ...]

    @classmethod
    def of(cls, problem: EstimationProblem) -> "Sampling":
        """If the times are known now, rows that need one orbit at one time share a sample."""
        by_set = [orbits_of(one) for one in problem.sets]
        firsts = np.cumsum([0, *map(len, by_set)])
        orbits = np.concatenate([own.ravel() for own in by_set])
        sources = np.concatenate(
            [
                np.repeat(first + np.arange(len(own)), own.shape[1])
                for first, own in zip(firsts, by_set, strict=False)
            ]
        )
        keys, known = sources, [hints.known(one.times) for one in problem.sets]
        if all(times is not None for times in known):
            distinct, ranks = np.unique(np.concatenate(known), return_inverse=True)  # type: ignore[arg-type, call-overload]
            if problem.count > 1 or len(distinct) < _WORTHWHILE * len(ranks):
                keys = ranks[sources]

        _, representatives, which = np.unique(
            orbits * int(firsts[-1]) + keys, return_index=True, return_inverse=True
        )
        owners = orbits[representatives]
        counts = np.bincount(owners, minlength=problem.count)
        offsets, length = np.cumsum(counts) - counts, counts.max()
        # An orbit with fewer samples repeats its last.
        chosen = offsets[:, None] + np.minimum(np.arange(length), counts[:, None] - 1)
        samples = (owners * length + np.arange(len(owners)) - offsets[owners])[which]
        parts = np.split(samples, np.cumsum([own.size for own in by_set])[:-1])
        return cls(
            Indices(sources[representatives][chosen]),
            tuple(Indices(part.reshape(own.shape)) for part, own in zip(parts, by_set, strict=True)),
        )

    def times(self, problem: EstimationProblem) -> Array:
        """`(N, T)`."""
        return take(xp.concatenate([one.times for one in problem.sets]), self.sources.array)
