"""One code for two kinds of array: JAX's while a program is traced, and NumPy's within `on_host`.

`xp` is the library in force. The functions here are those in which the two libraries differ.
"""

import contextlib
import contextvars
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
import scipy.linalg
from jax import lax

from jaxfg._interface import checks

_library = contextvars.ContextVar[Any]("arrays", default=jnp)


class _Namespace:
    def __getattr__(self, name: str) -> Any:
        return getattr(_library.get(), name)


xp: Any = _Namespace()


def is_on_host() -> bool:
    return _library.get() is np


def is_direct(arguments: Any) -> bool:
    """Whether a call is outside every JAX transformation. Under a caller's `jit`, even a new array is traced."""
    return not checks.is_traced((arguments, jax.device_put(False)))


@contextlib.contextmanager
def on_host(is_wanted: bool = True) -> Iterator[None]:
    """Within this, `xp` is NumPy, and as quiet about NaN as JAX is."""
    token = _library.set(np if is_wanted else jnp)
    try:
        with np.errstate(all="ignore"):
            yield
    finally:
        _library.reset(token)


def constant(x: Any) -> Any:
    """`x` with no derivative."""
    return x if is_on_host() else lax.stop_gradient(x)


def choose(flag: Any, then: Any, otherwise: Any) -> Any:
    """`where` over pytrees."""
    if is_on_host():
        return then if flag else otherwise
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), then, otherwise)


def while_loop(is_going: Callable[[Any], Any], body: Callable[[Any], Any], now: Any) -> Any:
    if not is_on_host():
        return lax.while_loop(is_going, body, now)
    while is_going(now):
        now = body(now)
    return now


def repeat(count: int, body: Callable[[Any, Any], Any], now: Any) -> Any:
    """`body(turn, now)`, for `count` turns."""
    if not is_on_host():
        return lax.fori_loop(0, count, body, now)
    for turn in range(count):
        now = body(turn, now)
    return now


def add_at(total: Any, index: Any, values: Any) -> Any:
    """`total` with `values` added at `index`, which may repeat. On the host, `total` itself is changed."""
    if not is_on_host():
        return total.at[index].add(values)
    np.add.at(total, index, values)
    return total


def max_at(total: Any, index: Any, values: Any) -> Any:
    if not is_on_host():
        return total.at[index].max(values)
    np.maximum.at(total, index, values)
    return total


def cholesky(matrix: Any) -> Any:
    """The lower factor, from the lower half. It is NaN if there is none."""
    if not is_on_host():
        return lax.linalg.cholesky(matrix, symmetrize_input=False)
    try:
        return np.linalg.cholesky(matrix)
    except np.linalg.LinAlgError:
        return np.full_like(matrix, np.nan)


def solve_triangular(matrix: Any, y: Any, lower: bool = False) -> Any:
    library: Any = scipy.linalg if is_on_host() else jax.scipy.linalg
    return library.solve_triangular(matrix, y, lower=lower, check_finite=False)


def as_numpy(pytree: Any) -> Any:
    return jax.tree.map(lambda leaf: np.asarray(leaf) if isinstance(leaf, jax.Array) else leaf, pytree)
