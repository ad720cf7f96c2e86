"""The compiled parts of a computation that runs on the host."""

import dataclasses
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfg._runtime._cache import cached_jit
from jaxfg._runtime._padding import padded
from jaxfg._tracing import on_host, pytrees


@jax.tree_util.register_static
@dataclasses.dataclass(frozen=True)
class _Static:
    skeleton: pytrees.Skeleton


class HostProgram:
    """A JAX function that takes and gives NumPy's arrays. Its other arguments are static.

    With `is_kept`, a call's lowered form goes to the disk cache too. That is only for jaxfg's own forces and
    measurement models, since the key on disk cannot tell one user's function from another.
    """

    def __init__(self, function: Callable[..., Any], compiler_options: Any = None) -> None:
        def flat(arrays: list[Any], static: _Static) -> Any:
            return function(*static.skeleton.fill(arrays))

        flat.__name__ = function.__name__
        self._plain = jax.jit(flat, compiler_options=compiler_options)
        self._kept = cached_jit(flat, f"{function.__module__}.{function.__name__}", compiler_options)

    def __call__(self, *args: Any, is_kept: bool = False) -> Any:
        arrays, skeleton = pytrees.split(args)
        with on_host(False):  # The function may have to be traced.
            results = (self._kept if is_kept else self._plain)([*map(np.asarray, arrays)], _Static(skeleton))
        return jax.tree.map(np.asarray, results)

    def by_rows(self, rows: Any, room: int, *args: Any, is_kept: bool = False) -> Any:
        """`function(rows, *args)` on `room` rows at a time, so that one program serves any number of them."""
        leaves, tree = jax.tree.flatten(rows)
        count, parts = len(leaves[0]), []
        for first in range(0, count, room):
            some = jax.tree.unflatten(tree, [padded(leaf[first : first + room], room) for leaf in leaves])
            parts.append(self(some, *args, is_kept=is_kept))
        return jax.tree.map(lambda *own: np.concatenate(own)[:count], *parts)
