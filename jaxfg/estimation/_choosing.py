"""Which numbers of a model a function such as `lambda m: m.zonals[0]` picks."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from jaxfg._interface import checks, hints
from jaxfg._tracing import pytrees
from jaxfg.forces import ForceModel
from jaxfg.propagation import Model


class _Mark:
    """What stands for the leaf at `place`, or for its numbers at some flat `indices`, while the function runs."""

    def __init__(self, place: int, shape: tuple[int, ...], indices: np.ndarray | None = None) -> None:
        self.place, self.shape, self.indices = place, shape, indices

    def __getitem__(self, key: Any) -> "_Mark":
        indices = (
            np.arange(np.prod(self.shape, dtype=int)).reshape(self.shape)
            if self.indices is None
            else self.indices
        )
        return _Mark(self.place, self.shape, np.asarray(indices[key]))


def chosen_leaves(
    model: Model, choose: Callable[[Any], Any] | None, name: str = "parameters"
) -> tuple[Model, dict[int, tuple[int, ...] | None]]:
    """The model with the chosen numbers as float arrays, and those leaves, less those of tables.

    Each is given by its index among the model's `own_numbers`, with its chosen components, or None for all. Unlike a
    function, those can key `jit`'s cache.
    """
    if choose is None:
        return model, {}
    leaves, tree = jax.tree.flatten(model)
    marked = jax.tree.unflatten(tree, [_Mark(i, getattr(leaf, "shape", ())) for i, leaf in enumerate(leaves)])
    try:
        picked = choose(marked)
        if not all(isinstance(mark, _Mark) for mark in jax.tree.leaves(picked)):
            raise TypeError
    except (TypeError, ValueError, IndexError):
        raise ValueError(
            f"{name} must return whole leaves of the model or components that they have, such as "
            "lambda m: m.zonals or lambda m: m.zonals[0]."
        ) from None
    tables = [node for node in jax.tree.leaves(marked, is_leaf=pytrees.is_fixed) if pytrees.is_fixed(node)]
    fixed = {
        mark.place
        for mark in jax.tree.leaves([tables, marked._bookkeeping() if isinstance(marked, ForceModel) else ()])
    }
    named = jax.tree.leaves(picked, is_leaf=lambda node: isinstance(node, eqx.Module))
    chosen: dict[int, list[_Mark]] = {}
    for mark in (mark for mark in jax.tree.leaves(picked) if mark.place not in fixed):
        leaf, is_named = leaves[mark.place], any(mark is node for node in named)
        kind = jnp.result_type(leaf).kind if eqx.is_array_like(leaf) else "other"
        if kind == "f" or (kind in "iu" and is_named):
            chosen.setdefault(mark.place, []).append(mark)
            leaves[mark.place] = leaf if eqx.is_inexact_array(leaf) else checks.numbers_of(name, leaf)
        elif is_named:
            raise ValueError(f"{name} picks {leaf!r}, which is no number, and so cannot be estimated.")
        elif type(leaf) is int:  # Within a module, an integer may be a count or a size.
            hints.warn(f"{name} picks {leaf!r}, which is left as it is. Make it a float to estimate it.")
    places = [i for i, leaf in enumerate(leaves) if pytrees.is_number(leaf)]
    return jax.tree.unflatten(tree, leaves), {
        places.index(i): _components(marks) for i, marks in chosen.items()
    }


def _components(marks: list[_Mark]) -> tuple[int, ...] | None:
    if any(mark.indices is None for mark in marks):
        return None
    return tuple(dict.fromkeys(int(i) for mark in marks for i in np.ravel(mark.indices)))  # type: ignore[arg-type]
