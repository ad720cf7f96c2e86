"""Slowly varying quantities, computed on the host at even times and interpolated under `jit`."""

import math
from collections.abc import Callable
from typing import Self

import equinox as eqx
import erfa
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg.frames._epoch import Epoch
from jaxfg.frames._iers import DAY

SPACING = 21600.0  # s. The Moon is then interpolated to a millimetre.
_POINTS = 8
_OTHERS = np.array([[j for j in range(_POINTS) if j != i] for i in range(_POINTS)])
_DENOMINATORS = np.prod(np.arange(_POINTS)[:, None] - _OTHERS, axis=1)

JulianDate = tuple[np.ndarray, np.ndarray]


def julian(epoch: Epoch, seconds: np.ndarray) -> JulianDate:
    """Two-part Julian dates on a clock that is `seconds` ahead of the TAI of `epoch`."""
    return np.full(seconds.shape, erfa.DJM0 + epoch._day), (epoch._seconds + seconds) / DAY


class Table(eqx.Module):
    """Rows at even times from `start`, in seconds from an epoch. The epoch itself is not kept."""

    start: Array
    rows: Array

    @classmethod
    def of(cls, function: Callable[[np.ndarray], np.ndarray], first: float, last: float) -> Self:
        """Tabulate `function(times)` from `first` to `last`. Few sizes occur, so few compilations."""
        margin = _POINTS // 2
        count = 2 ** math.ceil(math.log2((last - first) / SPACING + 2 * margin + 2))
        times = (math.floor(first / SPACING) - margin + np.arange(count)) * SPACING
        return cls(times[0], function(times))  # type: ignore[arg-type]

    def __call__(self, t: Array) -> Array:
        """The row at one time, by Lagrange interpolation."""
        return self.at(t[None])[0]

    def at(self, times: Array, columns: slice = slice(None)) -> Array:
        """The rows at `(M,)` times, from one polynomial. The first and last may be `SPACING` apart."""
        x = (times - self.start) / SPACING
        index = jnp.clip(jnp.floor((x[0] + x[-1]) / 2) - (_POINTS // 2 - 1), 0, len(self.rows) - _POINTS)
        start = jnp.nan_to_num(index).astype(jnp.int32)
        rows = lax.dynamic_slice_in_dim(self.rows[:, columns], start, _POINTS, allow_negative_indices=False)
        gaps = (x - index)[:, None, None] - _OTHERS[None].astype(x.dtype)
        weights = math.prod(gaps[..., j] for j in range(_POINTS - 1)) * (1 / _DENOMINATORS[None]).astype(
            x.dtype
        )
        # Differences keep the rounding of a large, steady value out of the rate.
        return rows[:1] + jnp.matmul(weights, rows - rows[:1], precision="highest")
