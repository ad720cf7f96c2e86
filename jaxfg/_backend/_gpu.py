"""The GPU layout: few kernels, little traffic to memory, and a host that seldom waits for the device."""

import dataclasses
from collections.abc import Callable
from typing import Any, TypeVar

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import _lanes
from jaxfg._backend._blocks import BlockWalker
from jaxfg._backend._layout import Workload
from jaxfg._backend._tuned import Tuned

T = TypeVar("T")

# A loop with no fixed trip count makes the host wait for a flag, so each iteration of `repeat` holds this many.
_STEPS_A_FLAG = 16
# Members stepped together: enough to fill a large GPU twice. Slow members hold up only their own tile.
_TILE = 65536
# The numbers that a tile may keep, and how many of them a step needs for each of its points.
_TILE_NUMBERS, _NUMBERS_A_POINT = 2**26, 200


@dataclasses.dataclass(frozen=True)
class Gpu(Tuned):
    unroll_limit: int = 2600
    branches_freely: bool = False
    pads_calls: bool = True

    def repeat(self, body: Callable[[T], tuple[T, Array, Any]], start: T, placeholder: Any) -> tuple[T, Any]:
        """The by-product is computed again at the end, which is cheaper than writing it on every iteration."""

        def several_steps(last: tuple[T, Array]) -> tuple[T, Array]:
            return lax.scan(lambda last, _: (body(last[0])[:2], None), last, length=_STEPS_A_FLAG)[0]

        carry, _ = lax.while_loop(
            lambda last: self.any_member(last[1]), several_steps, (start, jnp.array(True))
        )
        return carry, body(carry)[2]

    def tile(self, count: int, workload: Workload) -> int:
        most = max(2, min(_TILE, _TILE_NUMBERS // (workload.stored + _NUMBERS_A_POINT * workload.points)))
        return -(-count // -(-count // most))

    def walker(self) -> type[_lanes.Walker]:
        return BlockWalker
