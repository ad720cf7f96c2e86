"""The residuals of a fit and their sparse Jacobian.

Each row's own partials, by the states that it reads, are chained with those states' partials by the unknowns. Rows that
read the same orbits have the same columns, so they are gathered into dense matrices.
"""

import math
from typing import NamedTuple

import numpy as np
from jax import Array

from jaxfg._tracing import Indices, at_run_time, constant, is_on_host, take, xp
from jaxfg.estimation._grouped import Grouped, grouped_in
from jaxfg.estimation._measurements import Measurements, weights_of, whitened
from jaxfg.estimation._orbits import states_and_partials, steered_states
from jaxfg.estimation._priors import Prior
from jaxfg.estimation._problem import EstimationProblem, orbits_of
from jaxfg.estimation._rows import row_partials
from jaxfg.estimation._sampling import Sampling
from jaxfg.estimation._steering import is_steered
from jaxfg.estimation._unknowns import Unknowns
from jaxfg.series import total
from jaxfg.solvers import Block, Jacobian, LocalPart, Point, Rows

_MOST_PADDING = 1.3  # Rows with padding, over those without.
_FEW_GROUPS = 16  # With more, a set is cut into short matrices that each meet only some of the groups.
_SHORT_MATRIX = 256  # Rows.
_NEAR = 1e-5  # Of the radius.


class Inputs(NamedTuple):
    """All that a fit's result can be differentiated by. `ahead` are the `(T,)` times to predict."""

    problem: EstimationProblem
    prior: Prior
    ahead: Array


class Arrangement(NamedTuple):
    """A set's rows as `B` matrices of `R` rows, in each of which all rows read the same orbits.

    Attributes:
        rows: `(B, R)` indices in the set. A short matrix repeats its last row, and `is_real` is False there.
        orbits: `(B, 1)` or `(B, 2)`.
    """

    rows: np.ndarray
    is_real: np.ndarray
    orbits: np.ndarray

    @classmethod
    def of(cls, one: Measurements, samples: np.ndarray, unknowns: Unknowns) -> "Arrangement":
        orbits = orbits_of(one)
        if not len(orbits):
            return cls(np.zeros((1, 0), int), np.zeros((1, 0), bool), np.zeros((1, orbits.shape[1]), int))
        keys = orbits[:, 0] * (int(orbits.max()) + 1) + orbits[:, -1]
        counts = np.unique(keys, return_counts=True)[1]
        length, order = counts.max(), np.argsort(keys, kind="stable")
        if any(
            len(g.guesses) > _FEW_GROUPS and g.name != unknowns.eliminated for g in grouped_in(one.context)
        ):
            length = min(length, max(_SHORT_MATRIX, 2 * unknowns.orbit_columns().shape[1]))
            order = np.lexsort((samples[:, 0], keys))
        while np.sum(-(-counts // length)) * length > _MOST_PADDING * len(keys):
            length = -(-length // 2)
        ends = np.cumsum(counts)
        firsts = np.concatenate(
            [np.arange(end - count, end, length) for end, count in zip(ends, counts, strict=True)]
        )
        limits = ends[np.searchsorted(ends, firsts, side="right"), None]
        indices = firsts[:, None] + np.arange(length)
        rows = order[np.minimum(indices, limits - 1)]
        return cls(rows, indices < limits, orbits[rows[:, 0]])

    def in_set_order(self, arranged: Array) -> Array:
        """From `(B, R, K)` to the set's own `(M, K)`."""
        (real,) = np.nonzero(self.is_real.ravel())
        return take(arranged.reshape(-1, arranged.shape[2]), real[np.argsort(self.rows.ravel()[real])])


class Linearisation:
    """The structure of a fit's rows: first each set's, as arranged, and then the prior's. It holds no traced value."""

    def __init__(self, problem: EstimationProblem, unknowns: Unknowns, sampling: Sampling) -> None:
        self.unknowns, self.sampling, self.orbit_columns = unknowns, sampling, unknowns.orbit_columns()
        pairs = zip(problem.sets, sampling.samples, strict=True)
        self.arrangements = [Arrangement.of(one, samples.array, unknowns) for one, samples in pairs]
        self.widths = [one.values.shape[1] for one in problem.sets]
        self.is_steered = is_steered(problem)
        self._linearised_at: tuple[Array, Array] | None = None
        self.local_shape = 0, 0
        if unknowns.eliminated is not None:
            groups, *each = unknowns.parts[-1].shape
            self.local_shape = groups, math.prod(each)
        has_piecewise = any(part.force is not None for part in unknowns.parts)
        grouped = sum(part.size for part in unknowns.having("grouped"))
        has_many_grouped = unknowns.eliminated is not None or grouped > 4 * _FEW_GROUPS
        self.is_dense = (
            problem.count == 1 and not has_many_grouped and not (has_piecewise and unknowns.size > 64)
        )

    def _jacobian(self, blocks: list[Block]) -> Jacobian:
        size = self.unknowns.size - math.prod(self.local_shape)
        return Jacobian(tuple(blocks), size, self.local_shape, self.is_dense)

    def rows(self, inputs: Inputs) -> Rows:
        present, kinds, samples, first_kind = [], [], [], 0
        for one, own, arrangement in zip(
            inputs.problem.sets, self.sampling.samples, self.arrangements, strict=True
        ):
            width = one.values.shape[1]
            present.append(
                xp.ravel((take(one.sigma, arrangement.rows) != xp.inf) & arrangement.is_real[..., None])
            )
            kinds.append(np.tile(first_kind + np.arange(width), arrangement.rows.size))
            samples.append(np.repeat(own.array[arrangement.rows.ravel()][:, [0, -1]], width, axis=0))
            first_kind += width
        of_prior = inputs.prior.present()
        count = sum(map(len, of_prior))
        return Rows(
            xp.concatenate([*present, *of_prior]),
            Indices(np.concatenate([*kinds, np.full(count, -1)])),
            Indices(np.concatenate([*samples, np.zeros((count, 2), int)])),
        )

    def by_set(self, column: Array) -> tuple[Array, ...]:
        """A vector over all rows as an `(M, K)` array for each set."""
        shapes = [(*one.rows.shape, width) for one, width in zip(self.arrangements, self.widths, strict=True)]
        parts = xp.split(column, np.cumsum([math.prod(shape) for shape in shapes]))
        return tuple(
            one.in_set_order(part.reshape(shape))
            for one, part, shape in zip(self.arrangements, parts, shapes, strict=False)
        )

    def __call__(self, x: Array, inputs: Inputs) -> Point:
        """The point at `x`. Its `extra` is the `(N, T, 6)` states at the times ahead, and their partials."""
        problem, (count, solved) = self.unknowns.put(x, inputs.problem), self.orbit_columns.shape
        measured = self.sampling.times(problem)
        length = measured.shape[1]
        times = xp.hstack([measured, xp.broadcast_to(inputs.ahead, (count, len(inputs.ahead)))])
        states, partials = self._orbits(x, problem, times)
        ahead = states[:, length:], partials[:, length:]
        states, partials = states[:, :length], partials[:, :length]

        sampled = states.reshape(-1, 6), partials.reshape(count * length, 6, -1)
        residuals, blocks, considered = zip(
            *(self._of_set(number, one, *sampled) for number, one in enumerate(problem.sets)), strict=True
        )
        of_prior = inputs.prior.blocks(self.unknowns)
        if of_prior:
            residuals += (self._jacobian(of_prior).times(x - self.unknowns.of(inputs.problem)),)
            considered += (xp.zeros((len(residuals[-1]), partials.shape[-1] - solved)),)

        inverse_radii = constant(1 / xp.sqrt(total(states[..., i] ** 2 for i in range(3))))
        motion = (partials[:, :, :3, :solved] * inverse_radii[..., None, None]).reshape(count, -1, solved)
        return Point(
            x,
            xp.concatenate(residuals),
            self._jacobian([*blocks, *of_prior]),
            self._jacobian([Block(motion, Indices(self.orbit_columns))]),
            xp.concatenate(considered),
            ahead,
        )

    def _orbits(self, x: Array, problem: EstimationProblem, times: Array) -> tuple[Array, Array]:
        """Steering partials cost more than the states, and serve for as long as the orbit stays near."""
        if self._linearised_at is not None:
            earlier, partials = self._linearised_at
            moves = partials[0, :, :3] @ (x - earlier)[self.orbit_columns[0]]
            if abs(moves).max() < _NEAR * np.linalg.norm(problem.state[:3]):
                return steered_states(problem, times[0])[None], partials
        states, partials = (x[:, :, :6] for x in states_and_partials(problem, self.unknowns, times))
        if self.is_steered:
            self._linearised_at = x, partials
        return states, partials

    def _of_set(
        self, number: int, one: Measurements, states: Array, partials: Array
    ) -> tuple[Array, Block, Array]:
        """A set's residuals, their block of the Jacobian, and their partials by the considered parameters."""
        rows, _, orbits = self.arrangements[number]
        samples, grouped = self.sampling.samples[number].array[rows], grouped_in(one.context)
        expected, by_states, by_grouped = row_partials(one, rows, take(states, samples), self.is_steered)

        sigma = take(one.sigma, rows)
        weights, is_missing = weights_of(sigma), sigma == xp.inf
        residuals = (
            xp.where(is_missing, 0, one._wrapped(take(one.values, rows) - expected - one.bias)) * weights
        )

        whitening = None if one._whitening is None else take(one._whitening, rows)
        residuals = whitened(whitening, residuals)

        def of_residuals(partials: Array) -> Array:
            """From the `(B, R, K, W)` partials of the expected values to `(B, R K, W)`."""
            weighted = xp.where(is_missing[..., None], 0, partials)
            weighted *= -weights[..., None]
            weighted = weighted if whitening is None else whitening @ weighted
            return weighted.reshape(len(rows), rows.shape[1] * sigma.shape[2], partials.shape[3])

        solved, values, columns, considered = self.orbit_columns.shape[1], [], [], []
        for end in range(samples.shape[2]):
            chained = _chained(by_states[..., end, :], partials, samples[..., end])
            values.append(chained[..., :solved])
            columns.append(self.orbit_columns[orbits[:, end]])
            considered.append(chained[..., solved:])
        for part in self.unknowns.having("bias"):
            if part.index == number:
                values.append(xp.broadcast_to(np.eye(part.size), (*rows.shape, part.size, part.size)))
                columns.append(np.tile(part.columns, (len(rows), 1)))
        local = None
        for unknown, own in zip(grouped, by_grouped, strict=True):
            if unknown.name == self.unknowns.eliminated:
                local = LocalPart(
                    of_residuals(own), Indices(np.repeat(unknown.groups[rows], sigma.shape[2], axis=1))
                )
            else:
                own, own_columns = self._by_groups_met(unknown, rows, own)
                values.append(own)
                columns.append(own_columns)

        by_considered, joined = of_residuals(total(considered)), xp.concatenate(values, axis=-1)
        del values, considered, chained  # On the host these are the largest arrays of a fit.
        block = Block(of_residuals(joined), Indices(np.hstack(columns)), local)
        return residuals.ravel(), block, by_considered.reshape(residuals.size, by_considered.shape[2])

    def _by_groups_met(self, unknown: Grouped, rows: np.ndarray, partials: Array) -> tuple[Array, np.ndarray]:
        """Each row's `(B, R, K, k)` partials by its own group, as those by all that its matrix meets, and columns."""
        groups, width = unknown.groups[rows], partials.shape[3]
        met = [np.unique(own) for own in groups]
        most = max(map(len, met))
        padded = np.array([np.pad(own, (0, most - len(own)), constant_values=-1) for own in met], int)
        is_own = xp.asarray(groups)[..., None] == at_run_time(padded)[:, None]
        values = xp.where(is_own[:, :, None, :, None], partials[:, :, :, None], 0)
        columns = self.unknowns.grouped(unknown.name).columns.reshape(-1, width)[padded.clip(0)]
        return values.reshape(*partials.shape[:3], most * width), columns.reshape(len(rows), most * width)


def _chained(by_states: Array, partials: Array, samples: np.ndarray) -> Array:
    """`(B, R, K, D)`: the rows' `(B, R, K, 6)` partials by their states, times those `samples` of the `(S, 6, D)`."""
    if is_on_host():  # One matrix at a time, or the gathered partials would fill the memory.
        return xp.stack([own @ partials[rows] for own, rows in zip(by_states, samples, strict=True)])
    own = take(partials, samples)
    return total(by_states[..., i, None] * own[:, :, None, i] for i in range(6))
