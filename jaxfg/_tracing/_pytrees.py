"""Passing models, which may hold functions as well as arrays, through `jit` cheaply."""

import dataclasses
import functools
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.custom_derivatives import SymbolicZero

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


def is_number(leaf: Any) -> bool:
    """Whether `split` counts it among the arrays."""
    return _is_number(leaf.__class__)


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


def nonzero_tangents(tangents: Sequence[Any]) -> dict[int, Array]:
    """Those of a custom rule's tangents that may not be zero, by their indices."""
    given = ((i, tangent) for i, tangent in enumerate(tangents) if not isinstance(tangent, SymbolicZero))
    return {i: tangent for i, tangent in given if tangent.size and tangent.dtype != jax.dtypes.float0}


def with_values(leaves: Sequence[Any], indices: Iterable[int], values: Iterable[Any]) -> list[Any]:
    """`leaves` with `values` at `indices`."""
    new = dict(zip(indices, values, strict=True))
    return [new.get(i, leaf) for i, leaf in enumerate(leaves)]


def jvp_along(function: Any, leaves: Sequence[Any], tangents: dict[int, Array], has_aux: bool = False) -> Any:
    """`jax.jvp` of `function(leaves)`, which spends nothing on the leaves that have no tangent."""

    def of_chosen(*values: Array) -> Any:
        return function(with_values(leaves, tangents, values))

    return jax.jvp(of_chosen, [leaves[i] for i in tangents], list(tangents.values()), has_aux=has_aux)


class Module(eqx.Module):
    """A module that is pickled with NumPy's arrays. JAX's would be rounded if they were loaded before `configure`."""

    def __getstate__(self) -> dict[str, Any]:
        return jax.tree.map(lambda x: jax.device_get(x) if isinstance(x, jax.Array) else x, vars(self))


class Fixed(Module):
    """A module of tabulated facts. They are no parameters: they get no derivative, and no fit changes them."""


def is_fixed(node: Any) -> bool:
    return Fixed in type(node).__mro__


def with_tables_frozen(pytree: T) -> T:
    """`pytree` with no derivative by anything in its `Fixed` modules."""
    return jax.tree.map(lambda node: frozen(node) if is_fixed(node) else node, pytree, is_leaf=is_fixed)


def replaced(module: T, **changes: Any) -> T:
    """A copy of a module with some other fields, made without calling its constructor."""
    copy = object.__new__(type(module))
    for field in dataclasses.fields(module):  # type: ignore[arg-type]
        object.__setattr__(copy, field.name, changes.get(field.name, getattr(module, field.name)))
    return copy


class method:
    """A module's method that `jax.jit` accepts. Equinox's own bound methods hash their arrays, and fail."""

    def __init__(self, function: Any) -> None:
        self.function = function

    def __get__(self, module: Any, _: type | None = None) -> Any:
        return self.function if module is None else jax.tree_util.Partial(self.function, module)


def as_pytree(function: Any) -> Any:
    """A plain function as a pytree without leaves, so that what holds it can pass through `jax.jit`."""
    return jax.tree_util.Partial(function) if jax.tree_util.all_leaves([function]) else function


def cast(arrays: Any, dtype: Any) -> list[Array]:
    """`arrays`, with the floating-point ones in `dtype`."""
    return [x.astype(dtype) if jnp.issubdtype(x.dtype, jnp.floating) else x for x in arrays]
