"""A force with a parameter that takes its own value in each interval of time."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._runtime import padded, room_for_times
from jaxfg._tracing import pytrees
from jaxfg.forces._force import BuiltIn, Force, is_trusted
from jaxfg.forces._functions import UserForce, acceleration_of
from jaxfg.forces._geopotential import Geopotential
from jaxfg.forces._now import Now
from jaxfg.functions import own_numbers, with_own_numbers

NEVER = 1e12  # s


class Piecewise(BuiltIn):
    """A force whose chosen leaf is constant between each two `edges`, and has its own value in each such interval.

    Before the first edge and after the last, the leaf keeps the value that it has in `force`. Steps end at the edges.

    Args:
        force: A `Force`, or an Equinox module that is a function of `(t, state)`.
        edges: `(K + 1,)` increasing seconds from the model's epoch.
        where: Picks the leaf, as in `lambda drag: drag.area_to_mass`.
        values: `(K, ...)`, the leaf in each interval. By default all are the leaf's own value.
    """

    force: Any
    edges: Array
    values: Array
    _index: int = eqx.field(static=True)  # Of the leaf, among the force's `own_numbers`.
    # Added to all the values. A fit takes the derivative by it, from which that by each value follows.
    _offset: Array | None

    def __init__(
        self, force: Any, edges: ArrayLike, where: Callable[[Any], Any], values: ArrayLike | None = None
    ) -> None:
        if isinstance(force, type) or not callable(force):
            raise TypeError(f"force must be an instance, such as forces.Drag(0.02), not {force!r}.")
        if isinstance(force, Geopotential):
            raise ValueError(
                "A Geopotential cannot be piecewise. Give a field that changes to precise_earth."
            )
        leaves, tree = jax.tree.flatten(force)
        marks = [object() for _ in leaves]
        try:
            place = marks.index(where(jax.tree.unflatten(tree, marks)))
            leaf = leaves[place] = checks.numbers_of("The leaf", leaves[place])
        except (AttributeError, TypeError, ValueError):
            raise ValueError(
                "where must return one whole numeric leaf of the force, such as lambda f: f.area_to_mass. A plain "
                "function has none: write it as an Equinox module."
            ) from None
        self._index = sum(map(pytrees.is_number, leaves[:place]))
        self.force, self.edges = jax.tree.unflatten(tree, leaves), checks.numbers_of("edges", edges)
        if self.edges.ndim != 1 or len(self.edges) < 2:
            raise ValueError(f"edges needs two times or more, not shape {self.edges.shape}.")
        if (known := hints.known(self.edges)) is not None and not _are_in_order(known, np):
            raise ValueError("edges must be finite and increasing.")
        shape = len(self.edges) - 1, *leaf.shape
        self.values = leaf + np.zeros(shape) if values is None else checks.numbers_of("values", values)
        if self.values.shape != shape:
            raise ValueError(
                f"With these edges and this leaf, values needs shape {shape}, not {self.values.shape}."
            )
        self._offset = None

    def __call__(self, now: Now) -> Array:
        return acceleration_of(self._in_effect(now._passed([self.edges]))[0], now)

    def rates(self, now: Now) -> Any:
        force = self._in_effect(now._passed([self.edges]))[0]
        return force.rates(now) if isinstance(force, Force) else None

    def _with_leaf(self, value: ArrayLike) -> Any:
        return with_own_numbers(self.force, {self._index: value})

    def _in_effect(self, sides: Array) -> tuple[Any, Array]:
        """The force as it is on these sides of the edges, and the sides of its own jumps."""
        if len(self.values) != len(self.edges) - 1:
            raise ValueError(
                f"{len(self.edges)} edges need {len(self.edges) - 1} values, not {len(self.values)}."
            )
        passed = jnp.sum(sides[: len(self.edges)])
        interval = jnp.clip(passed - 1, 0, len(self.values) - 1).astype(jnp.int32)
        value = lax.dynamic_index_in_dim(
            jnp.asarray(self.values), interval, 0, False, allow_negative_indices=False
        )
        if self._offset is not None:
            value += self._offset
        is_inside = (passed > 0.5) & (passed < len(self.edges) - 0.5)
        force = self._with_leaf(jnp.where(is_inside, value, own_numbers(self.force)[self._index]))
        return force._prepared() if is_trusted(force) else force, sides[len(self.edges) :]

    def _jump_times(self) -> list[Array]:
        return [self.edges, *jump_times_of(self.force)]

    def _usable(self) -> Array:
        return _are_in_order(self.edges, jnp) & (self.force._usable() if is_trusted(self.force) else True)

    def _traced(self, example: Now) -> Self:
        return pytrees.replaced(self, force=traced(self.force, example))


def with_padded_pieces(model: Any) -> Any:
    """The same model, with each `Piecewise` of a usual length, so that like ones share a compiled program."""

    def lengthened(force: Any) -> Any:
        if not isinstance(force, Piecewise):
            return force
        room, outside = room_for_times(len(force.edges)), own_numbers(force.force)[force._index]
        edges = np.append(force.edges, 3 * NEVER + np.arange(room - len(force.edges)))
        values = padded(np.concatenate([force.values, np.asarray(outside)[None]]), room)[:-1]
        return pytrees.replaced(force, edges=edges, values=values)

    return model._with(forces=tuple(map(lengthened, model.forces))) if hasattr(model, "forces") else model


def _are_in_order(edges: Any, xp: Any) -> Any:
    return xp.all(xp.isfinite(edges)) & xp.all(xp.diff(edges) > 0)


def jump_times_of(force: Any) -> list[Array]:
    """The times at which a built-in force jumps, as numbers or vectors."""
    return force._jump_times() if is_trusted(force) else []


def traced(force: Any, example: Now) -> BuiltIn:
    """Any force, or a user's function, ready to pass through `jit`."""
    return force._traced(example) if is_trusted(force) else UserForce.of(force, example)


def innermost(force: Any) -> Any:
    """The force within any `Piecewise`."""
    return innermost(force.force) if isinstance(force, Piecewise) else force
