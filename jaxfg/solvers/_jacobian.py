"""A sparse Jacobian, as dense blocks of rows that share their columns.

The unknowns are `size` global ones, followed by any local ones. Local unknowns come in groups, such as a clock for each
epoch, and a row touches one group at most. That lets a solver eliminate them group by group.
"""

from collections.abc import Callable

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._tracing import Indices, at_run_time, take


class LocalPart(eqx.Module):
    """The `(B, R, k)` partials of a block's rows by the local group of each, which is among the `(B, R)` `groups`."""

    values: Array
    groups: Indices


class Block(eqx.Module):
    """`B` dense matrices of `R` rows: `values` is `(B, R, W)`, and `columns` `(B, W)`. A column may come twice."""

    values: Array
    columns: Indices
    local: LocalPart | None = None


class Jacobian(eqx.Module):
    """The rows of `blocks`, one after another.

    Attributes:
        size: The number of global unknowns.
        local_shape: The number of local groups, and of unknowns in each.
        is_dense: Whether it is best factorised as one dense matrix.
    """

    blocks: tuple[Block, ...]
    size: int = eqx.field(static=True)
    local_shape: tuple[int, int] = eqx.field(static=True, default=(0, 0))
    is_dense: bool = eqx.field(static=True, default=True)

    @classmethod
    def of_matrix(cls, matrix: Array) -> "Jacobian":
        size = matrix.shape[1]
        return cls((Block(matrix[None], Indices(np.arange(size)[None])),), size)

    def split(self, x: Array) -> tuple[Array, Array]:
        """A vector over all unknowns, as its global part and its local groups."""
        return x[: self.size], x[self.size :].reshape(self.local_shape)

    def by_block(self, rows: Array) -> list[Array]:
        """A vector over all rows, as a `(B, R)` array for each block."""
        shapes = [block.values.shape[:2] for block in self.blocks]
        parts = jnp.split(rows, np.cumsum([count * length for count, length in shapes])[:-1])
        return [part.reshape(shape) for part, shape in zip(parts, shapes, strict=True)]

    def map(self, function: Callable[[Array], Array]) -> "Jacobian":
        """With `function` applied to every entry."""
        return jax.tree.map(function, self)

    def weighted(self, weights: Array) -> "Jacobian":
        """With each row times its weight. A weight of zero, or False, also clears NaN."""

        def of_block(block: Block, own: Array) -> Block:
            return jax.tree.map(
                lambda values: jnp.where(own[..., None] == 0, 0, values) * own[..., None], block
            )

        blocks = tuple(map(of_block, self.blocks, self.by_block(weights)))
        return Jacobian(blocks, self.size, self.local_shape, self.is_dense)

    def times(self, x: Array) -> Array:
        """J x."""
        common, local = self.split(x)

        def of_block(block: Block) -> Array:
            rows = jnp.einsum("brw,bw->br", block.values, take(common, block.columns.array))
            if block.local:
                rows += jnp.sum(block.local.values * take(local, block.local.groups.array), axis=-1)
            return rows.ravel()

        return jnp.concatenate([*map(of_block, self.blocks)])

    def transposed_times(self, rows: Array) -> Array:
        """J' rows."""
        common, local = jnp.zeros(self.size), jnp.zeros(self.local_shape)
        for block, own in zip(self.blocks, self.by_block(rows), strict=True):
            common = common.at[at_run_time(block.columns.array)].add(
                jnp.einsum("brw,br->bw", block.values, own)
            )
            if block.local:
                local = local.at[at_run_time(block.local.groups.array)].add(
                    block.local.values * own[..., None]
                )
        return jnp.concatenate([common, local.ravel()])

    def column_maxima(self) -> Array:
        """The largest size of a finite entry in each column."""
        common, local = jnp.zeros(self.size), jnp.zeros(self.local_shape)
        for block in self.map(lambda values: jnp.nan_to_num(abs(values))).blocks:
            common = common.at[at_run_time(block.columns.array)].max(jnp.max(block.values, axis=1, initial=0))
            if block.local:
                local = local.at[at_run_time(block.local.groups.array)].max(block.local.values)
        return jnp.concatenate([common, local.ravel()])

    def matrix(self) -> Array:
        """The dense `(rows, size)` matrix. There must be no local unknowns."""

        def of_block(block: Block) -> Array:
            columns, (count, length, width) = block.columns.array, block.values.shape
            if count == 1 and np.array_equal(columns[0], np.arange(width)):
                return jnp.pad(block.values[0], ((0, 0), (0, self.size - width)))
            placement = (columns[..., None] == np.arange(self.size)).astype(float)
            return (block.values @ placement).reshape(count * length, self.size)

        return jnp.concatenate([*map(of_block, self.blocks)])
