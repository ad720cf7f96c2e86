"""Passing models, which may hold functions as well as arrays, through `jit` cheaply."""

import functools
from typing import Any, NamedTuple, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

T = TypeVar("T")


class Skeleton(NamedTuple):
    """A pytree without its arrays. It is hashable if the other leaves are."""

    tree: Any
    others: tuple[Any, ...]

    def fill(self, arrays: Any) -> Any:
        rest = iter(arrays)
        return jax.tree.unflatten(self.tree, [next(rest) if x is None else x for x in self.others])


@functools.cache
def _is_number(kind: type) -> bool:
    return issubclass(kind, jax.Array | jax.core.Tracer | np.ndarray | np.generic | float)


def split(pytree: Any) -> tuple[list[Any], Skeleton]:
    """The arrays and floats of `pytree`, and all else."""
    leaves, tree = jax.tree.flatten(pytree)
    others = [None if _is_number(x.__class__) else x for x in leaves]
    return [x for x, other in zip(leaves, others, strict=True) if other is None], Skeleton(
        tree, tuple(others)
    )


def frozen(pytree: T) -> T:
    """`pytree` with no derivative."""
    arrays, skeleton = split(pytree)
    return skeleton.fill(jax.lax.stop_gradient(arrays))


def as_pytree(function: Any) -> Any:
    """A plain function as a pytree without leaves, so that what holds it can pass through `jax.jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def cast(arrays: Any, dtype: Any) -> list[Array]:
    """`arrays`, with the floating-point ones in `dtype`."""
    return [x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in arrays]
