"""A sparse Jacobian, as dense blocks of rows that share their columns.

The unknowns are `size` global ones, followed by any local ones. Local unknowns come in groups, such as a clock for each
epoch, and a row touches one group at most. That lets a solver eliminate them group by group.
"""

import dataclasses
import itertools
import math
from collections.abc import Callable

import jax
import numpy as np
from jax import Array

from jaxfg._tracing import Indices, add_at, at_run_time, max_at, take, xp


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class LocalPart:
    """The `(B, R, k)` partials of a block's rows by the local group of each, which is among the `(B, R)` `groups`."""

    values: Array
    groups: Indices


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Block:
    """`B` dense matrices of `R` rows: `values` is `(B, R, W)`, and `columns` `(B, W)`. A column may come twice.

    For ranges of the pairs of orbits (0, 1) and (0, 2), 100 of each, `values` is `(2, 100, 12)`. The `columns` of the
    first matrix are 0 to 11, and those of the second 0 to 5 and 12 to 17.
    """

    values: Array
    columns: Indices
    local: LocalPart | None = None


@jax.tree_util.register_dataclass
@dataclasses.dataclass
class Jacobian:
    """The rows of `blocks`, one after another.

    Attributes:
        size: The number of global unknowns.
        local_shape: The number of local groups, and of unknowns in each.
        is_dense: Whether it is best factorised as one dense matrix.
    """

    blocks: tuple[Block, ...]
    size: int = dataclasses.field(metadata={"static": True})
    local_shape: tuple[int, int] = dataclasses.field(metadata={"static": True}, default=(0, 0))
    is_dense: bool = dataclasses.field(metadata={"static": True}, default=True)

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Jacobian":
        size = matrix.shape[1]
        return cls((Block(matrix[None], Indices(np.arange(size)[None])),), size)

    @property
    def rows(self) -> int:
        return sum(math.prod(block.values.shape[:2]) for block in self.blocks)

    def split(self, x: Array) -> tuple[Array, Array]:
        """A vector over all unknowns, as its global part and its local groups."""
        return x[: self.size], x[self.size :].reshape(self.local_shape)

    def by_block(self, rows: Array) -> list[Array]:
        """A vector over all rows, as a `(B, R)` array for each block."""
        shapes = [block.values.shape[:2] for block in self.blocks]
        ends = itertools.accumulate(map(math.prod, shapes), initial=0)
        return [
            rows[a:b].reshape(shape) for (a, b), shape in zip(itertools.pairwise(ends), shapes, strict=True)
        ]

    def map(self, function: Callable[[Array], Array]) -> "Jacobian":
        """With `function` applied to every entry."""
        return jax.tree.map(function, self)

    def weighted(self, weights: Array) -> "Jacobian":
        """With each row times its weight. A weight of zero, or False, also clears NaN."""

        def of_block(block: Block, own: Array) -> Block:
            cleared = jax.tree.map(lambda values: xp.where(own[..., None] == 0, 0, values), block)
            return (
                cleared
                if own.dtype == bool
                else jax.tree.map(lambda values: values * own[..., None], cleared)
            )

        blocks = tuple(map(of_block, self.blocks, self.by_block(weights)))
        return Jacobian(blocks, self.size, self.local_shape, self.is_dense)

    def only(self, flags: np.ndarray) -> "Jacobian":
        """On the host: the flagged rows alone, with a block for each matrix that has any."""
        blocks = []
        for block, own in zip(self.blocks, self.by_block(flags), strict=True):  # type: ignore[arg-type]
            for i in np.flatnonzero(own.any(axis=1)):
                local = block.local and LocalPart(
                    block.local.values[i, own[i]][None], Indices(block.local.groups[i, own[i]][None])
                )
                blocks.append(Block(block.values[i, own[i]][None], Indices(block.columns[i][None]), local))
        return dataclasses.replace(self, blocks=tuple(blocks))

    def times(self, x: Array) -> Array:
        """J x."""
        common, local = self.split(x)

        def of_block(block: Block) -> Array:
            rows = xp.einsum("brw,bw->br", block.values, take(common, block.columns.array))
            if block.local:
                rows += xp.sum(block.local.values * take(local, block.local.groups.array), axis=-1)
            return rows.ravel()

        return xp.concatenate([*map(of_block, self.blocks)])

    def transposed_times(self, rows: Array) -> Array:
        """J' rows."""
        common, local = xp.zeros(self.size), xp.zeros(self.local_shape)
        for block, own in zip(self.blocks, self.by_block(rows), strict=True):
            common = add_at(
                common, at_run_time(block.columns.array), xp.einsum("brw,br->bw", block.values, own)
            )
            if block.local:
                local = add_at(
                    local, at_run_time(block.local.groups.array), block.local.values * own[..., None]
                )
        return xp.concatenate([common, local.ravel()])

    def column_maxima(self) -> Array:
        """The largest size of a finite entry in each column."""
        common, local = xp.zeros(self.size), xp.zeros(self.local_shape)
        for block in self.blocks:
            sizes = xp.max(xp.fmax(abs(block.values), 0), axis=1, initial=0)
            common = max_at(common, at_run_time(block.columns.array), sizes)
            if block.local:
                local = max_at(
                    local, at_run_time(block.local.groups.array), xp.fmax(abs(block.local.values), 0)
                )
        return xp.concatenate([common, local.ravel()])

    def is_touched(self, used: Array) -> Array:
        """For each unknown, whether any `used` row depends on it."""
        common, local = xp.zeros(self.size), xp.zeros(self.local_shape)
        for block, own in zip(self.blocks, self.by_block(used), strict=True):
            hits = xp.any((block.values != 0) & own[..., None], axis=1)
            common = add_at(common, at_run_time(block.columns.array), hits.astype(float))
            if block.local:
                hits = (block.local.values != 0) & own[..., None]
                local = add_at(local, at_run_time(block.local.groups.array), hits.astype(float))
        return xp.concatenate([common, local.ravel()]) > 0

    def matrix(self) -> Array:
        """The dense `(rows, size)` matrix. There must be no local unknowns."""

        def of_block(block: Block) -> Array:
            columns, (count, length, width) = block.columns.array, block.values.shape
            if count == 1 and np.array_equal(columns[0], np.arange(width)):
                return xp.hstack([block.values[0], xp.zeros((length, self.size - width))])
            placement = (columns[..., None] == np.arange(self.size)).astype(float)
            return (block.values @ placement).reshape(count * length, self.size)

        return xp.concatenate([*map(of_block, self.blocks)])
