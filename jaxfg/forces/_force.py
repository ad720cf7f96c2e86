"""What a `ForceModel` asks of a force, and users' own functions as forces."""

import abc
from collections.abc import Callable, Sequence
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfg import _backend, _checks, _pytrees
from jaxfg._backend import Inspection
from jaxfg.bodies import Body
from jaxfg.frames import Surroundings


class Force(eqx.Module):
    """A built-in force."""

    @abc.abstractmethod
    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        """The `(3,)` acceleration in GCRF. `after` has a flag for each of this force's breaks."""

    def _breaks(self) -> list[Array]:
        return []

    def _feels_shadow(self) -> bool:
        return False

    def _usable(self) -> Array | bool:
        return True

    def _prepared(self) -> "Force":
        return self

    def _closed(self) -> tuple[Self, Inspection | None]:
        """The force with any function of the user's in it `closed`, and what that showed."""
        return self, None


class _Closure(eqx.Module):
    """A function's traced program, with the values that it closed over as leaves."""

    program: Any = eqx.field(static=True)
    values: list[Array]
    switch_times: Any

    def __call__(self, *args: Array) -> Array:
        return self.program(*args, *self.values)


def switch_times_of(function: Any) -> list[Any]:
    """The times at which a user's force says that it jumps."""
    declared = getattr(function, "switch_times", getattr(getattr(function, "func", None), "switch_times", ()))
    return list(_checks.numbers_of("switch_times", declared).reshape(-1))


def closed(
    function: Callable[..., Any], shapes: Sequence[tuple[int, ...]], result: tuple[int, ...], what: str
) -> tuple[Any, Inspection]:
    """`function`, checked, and safe to pass through `jit` even if it closes over traced values."""
    arrays, skeleton = _pytrees.split(function)
    args = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    found = _backend.inspect(lambda arrays, *args: jnp.asarray(skeleton.fill(arrays)(*args)), arrays, *args)
    if found.shapes != [result]:
        raise ValueError(f"{what} must return shape {result}, and {function!r} returns {found.shapes[0]}.")
    if not found.captures:
        return function, found
    program, values = _backend.opened(lambda *args: jnp.asarray(function(*args)), *args)
    return _Closure(program, values, switch_times_of(function)), found
