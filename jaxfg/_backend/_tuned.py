"""What the CPU and GPU layouts share: both walk the traced program, and keep the members last."""

import abc
import dataclasses
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array

from jaxfg._backend import _internals, _lanes
from jaxfg._backend._layout import PLAIN, Layout, using


@dataclasses.dataclass(frozen=True)
class Tuned(Layout, abc.ABC):
    @abc.abstractmethod
    def walker(self) -> type[_lanes.Walker]:
        """How this layout emits a member's program."""

    def any_member(self, flag: Array) -> Array:
        return _lanes.any_member(flag)[0]

    def over_columns(self, function: Callable[..., tuple[Any, Any]], *args: Array) -> tuple[Any, Any]:
        columns, shared = _lanes.vmap(function, [-1] * len(args), -1)(*args)
        return columns, jax.tree.map(lambda x: x[..., 0], shared)

    def run(self, function: Callable[..., list[Array]], args: Sequence[Array], mapped: Sequence[bool]) -> Any:
        try:
            with using(dataclasses.replace(self, is_alone=not any(mapped))):
                return _lanes.vmap(function, [0 if m else None for m in mapped], 0, self.walker())(*args)
        except Exception as error:
            results = PLAIN.run(function, args, mapped)  # This raises too if the fault is the caller's.
            _internals.give_up(error)
            return results
