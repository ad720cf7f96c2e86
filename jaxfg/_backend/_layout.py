"""The plain form, which needs only JAX's public API, and the choice of the layout in force.

The mathematics is written once, for one member. A layout decides how it is compiled: it can change
the speed, never a result. It is in force while the program of a batch is traced, which happens when
the caller's program is lowered and the device is known.
"""

import contextlib
import contextvars
import dataclasses
from collections.abc import Callable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend._versions import LONE_UNROLL_LIMIT

T = TypeVar("T")

_STEPS_A_DAY = 180  # Of a low orbit, at the least.
_LONE_WINDOW, _WIDEST_WINDOW = 5, 15


@dataclasses.dataclass(frozen=True)
class Workload:
    """What a layout needs to know of a member's program to size its tiles.

    Attributes:
        points: The points at which one step evaluates the forces, times the derivatives carried.
        stored: The numbers that a member keeps from step to step, its results included.
        has_zonal_partials: Whether it expands the variational series too, with no force beside the zonals.
        nested: Whether its work is in propagations that it calls, which get layouts of their own.
    """

    points: int = 1
    stored: int = 0
    has_zonal_partials: bool = False
    nested: bool = False


@jax.custom_batching.custom_vmap
def _any_member(flag: Array) -> Array:
    return flag


@_any_member.def_vmap
def _any_member_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return _any_member(jnp.any(flags)), False


@dataclasses.dataclass(frozen=True)
class Layout:
    """Loops over arrays under `jax.vmap`. The other layouts override what they can do faster.

    Attributes:
        unroll_limit: The most multiplications of a recurrence that is written out.
        branches_freely: Whether a loop or a condition inside a step is cheap.
        is_alone: Whether the program is for one member, who keeps no other waiting.
        pads_calls: Whether idle members and times cost so little that a direct call is padded to a round size.
    """

    unroll_limit: int = 0
    branches_freely: bool = True
    is_alone: bool = False
    pads_calls: bool = False

    def window(self, count: int) -> int:
        """How many of `count` output times are evaluated together: as many as a step holds, if they fill a day."""
        if self.is_alone:  # It samples in a loop of its own, in which a short iteration costs little.
            return 1 if count < 2 * _STEPS_A_DAY else _LONE_WINDOW
        return min(1 + count // _STEPS_A_DAY, _WIDEST_WINDOW)

    def any_member(self, flag: Array) -> Array:
        """`flag` itself; in a batch, whether it holds for any member.

        With a predicate for each member, a `while_loop` copies its whole carry through a select on
        every iteration, and a `cond` runs both branches. The code that this guards must mask its updates.
        """
        return _any_member(flag)

    def repeat(self, body: Callable[[T], tuple[T, Array, Any]], start: T, placeholder: Any) -> tuple[T, Any]:
        """Apply `body` until it changes no member. Returns the carry, and the last iteration's by-product.

        `body` gives a carry, whether it changed, and a by-product with the shapes of `placeholder`.
        """
        carry, _, product = lax.while_loop(
            lambda last: self.any_member(last[1]),
            lambda last: body(last[0]),
            (start, jnp.array(True), placeholder),
        )
        return carry, product

    def over_columns(self, function: Callable[..., tuple[Any, Any]], *args: Array) -> tuple[Any, Any]:
        """Map over the last axis of `args`. Of the two results, the second is alike for all columns."""
        return jax.vmap(function, -1, (-1, None))(*args)

    def for_tile(self, tile: int, workload: Workload) -> "Layout":
        """The one rule for the form of the recurrences: unrolled, unless a member with zonal partials runs alone.

        Unrolling those would take seconds of compilation, and save a millisecond for each day of orbit. With a
        user's force, loops would run five to ten times as long.
        """
        if tile > 1 or not workload.has_zonal_partials:
            return self
        return dataclasses.replace(self, unroll_limit=min(self.unroll_limit, LONE_UNROLL_LIMIT))

    def tile(self, count: int, workload: Workload) -> int:
        """How many of `count` members to step together. 1 means that each runs alone."""
        return count

    def run(self, function: Callable[..., list[Array]], args: Sequence[Array], mapped: Sequence[bool]) -> Any:
        """`function` of each member, which lie along the first axis of the `mapped` arguments."""
        with using(self):
            return (jax.vmap(function, [0 if m else None for m in mapped]) if any(mapped) else function)(
                *args
            )


PLAIN = Layout()
_in_force = contextvars.ContextVar("layout", default=PLAIN)


def current() -> Layout:
    return _in_force.get()


@contextlib.contextmanager
def using(layout: Layout) -> Iterator[None]:
    token = _in_force.set(layout)
    try:
        yield
    finally:
        _in_force.reset(token)


def looped() -> contextlib.AbstractContextManager[None]:
    """Within this, no recurrence is unrolled: the program compiles sooner, and can be differentiated."""
    return using(dataclasses.replace(current(), unroll_limit=0))
