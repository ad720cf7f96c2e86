"""The numeric leaves of a pytree, counted alike whether or not its functions have been prepared."""

from typing import Any, TypeVar

import jax

from jaxfg._tracing import pytrees
from jaxfg.functions._traced import Traced

T = TypeVar("T")


def _places(pytree: Any) -> list[int]:
    """Their indices among the arrays of `pytrees.split`, which also has those that functions close over."""
    is_own: list[bool] = []
    for node in jax.tree.leaves(pytree, is_leaf=lambda node: type(node) is Traced):
        if type(node) is Traced:
            is_own += [True] * len(node.arrays) + [False] * len(node.captured)
        elif pytrees.is_number(node):
            is_own.append(True)
    return [place for place, flag in enumerate(is_own) if flag]


def own_numbers(pytree: Any) -> list[Any]:
    nodes = jax.tree.leaves(pytree, is_leaf=lambda node: type(node) is Traced)
    leaves = (leaf for node in nodes for leaf in (node.arrays if type(node) is Traced else [node]))
    return [leaf for leaf in leaves if pytrees.is_number(leaf)]


def with_own_numbers(pytree: T, values: dict[int, Any]) -> T:
    """`pytree` with `values`, by their indices in `own_numbers`."""
    (arrays, skeleton), places = pytrees.split(pytree), _places(pytree)
    return skeleton.fill(pytrees.with_values(arrays, (places[i] for i in values), values.values()))
