"""Arrays of indices that are known before tracing, and shape the compiled program."""

import hashlib
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._interface import checks
from jaxfg._tracing._arrays import is_on_host, xp


@jax.tree_util.register_static
class Indices:
    """An integer `array` that stays concrete when what holds it passes through `jit` or `vmap`."""

    def __init__(self, array: Any) -> None:
        self.array = np.array(array, np.int32)
        self.array.flags.writeable = False
        self._key = self.array.shape, hashlib.blake2b(self.array.tobytes(), digest_size=16).hexdigest()

    @classmethod
    def checked(cls, name: str, value: Any) -> "Indices":
        """From a user's argument."""
        if isinstance(value, Indices):
            return value
        if checks.is_traced(value):
            raise TypeError(f"{name} must be known before tracing. Close over it, or use a NumPy array.")
        array = np.asarray(value)
        if array.size and array.dtype.kind not in "iu":
            raise TypeError(f"{name} must be integers, not {array.dtype}.")
        if array.size and not 0 <= array.min() <= array.max() < 2**31:
            raise ValueError(
                f"{name} has the index {array.min() if array.min() < 0 else array.max()}, out of range."
            )
        return cls(array)

    def __array__(self, dtype: Any = None, copy: Any = None) -> np.ndarray:
        return np.array(self.array, dtype)

    def __len__(self) -> int:
        return len(self.array)

    def __getitem__(self, index: Any) -> Any:
        return self.array[index]

    def __hash__(self) -> int:
        return hash(self._key)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Indices) and self._key == other._key

    def __repr__(self) -> str:
        return f"Indices{self._key}"


def at_run_time(indices: np.ndarray) -> Any:
    """`indices`, hidden from XLA, which would spend seconds on folding what is computed from a large constant."""
    return indices if is_on_host() else lax.optimization_barrier(jnp.asarray(indices, jnp.int32))


def take(rows: Any, indices: np.ndarray) -> Array:
    """`rows[indices]`, as a slice if the indices are consecutive."""
    rows, first = xp.asarray(rows), int(indices.flat[0]) if indices.size else 0
    if np.array_equal(indices.ravel(), np.arange(first, first + indices.size)):
        return rows[first : first + indices.size].reshape(indices.shape + rows.shape[1:])
    if is_on_host():
        return rows[indices]
    return rows.at[at_run_time(indices)].get(mode="promise_in_bounds", wrap_negative_indices=False)
