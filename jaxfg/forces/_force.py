"""What a `ForceModel` asks of a force, and users' own functions as forces."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfg import _checks
from jaxfg.frames._sky import Surroundings
from jaxfg.propagation import _pytrees
from jaxfg.series._body import Body


class Force(eqx.Module):
    """A built-in force."""

    @abc.abstractmethod
    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        """The `(3,)` acceleration in GCRF. `after` has a flag for each of this force's breaks."""

    def _breaks(self) -> list[Array]:
        return []

    def _switches(self, around: Surroundings, body: Body, state: Array) -> list[Array]:
        return []

    def _usable(self) -> Array | bool:
        return True

    def _prepared(self) -> "Force":
        return self

    def _closed(self) -> Self:
        return self


class _Closure(eqx.Module):
    """A function's traced program, with the values that it closed over as leaves."""

    program: Any = eqx.field(static=True)
    values: list[Array]

    def __call__(self, *args: Array) -> Array:
        inputs = zip((*self.values, *args), (*self.program.constvars, *self.program.invars), strict=True)
        typed = [jnp.asarray(x, v.aval.dtype) for x, v in inputs]
        return jax.core.eval_jaxpr(self.program, typed[: len(self.values)], *typed[len(self.values) :])[0]


def closed(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], result: tuple[int, ...], what: str
) -> Any:
    """`function`, checked, and safe to pass through `jit` even if it closes over traced values."""
    arrays, skeleton = _pytrees.split(function)
    args = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    traced = jax.make_jaxpr(lambda arrays, *args: jnp.asarray(skeleton.fill(arrays)(*args)))(arrays, *args)
    if traced.out_avals[0].shape != result:
        raise ValueError(
            f"{what} must return shape {result}, and {function!r} returns {traced.out_avals[0].shape}."
        )
    if not _checks.is_traced(traced.consts):
        return function
    traced = jax.make_jaxpr(lambda *args: jnp.asarray(function(*args)))(*args)
    return _Closure(traced.jaxpr, list(traced.consts))
