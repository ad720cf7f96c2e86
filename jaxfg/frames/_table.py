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

_SPACING = 21600.0  # s. The Moon is then interpolated to a millimetre.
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
        count = 2 ** math.ceil(math.log2((last - first) / _SPACING + 2 * margin + 2))
        times = (math.floor(first / _SPACING) - margin + np.arange(count)) * _SPACING
        return cls(times[0], function(times))  # type: ignore[arg-type]

    def __call__(self, t: Array) -> Array:
        """The row at one time, by Lagrange interpolation."""
        x = (t - self.start) / _SPACING
        index = jnp.clip(jnp.floor(x) - (_POINTS // 2 - 1), 0, len(self.rows) - _POINTS)
        gaps = x - index - _OTHERS.astype(x.dtype)
        weights = math.prod(gaps[:, j] for j in range(_POINTS - 1)) / _DENOMINATORS.astype(x.dtype)
        rows = lax.dynamic_slice_in_dim(self.rows, index.astype(jnp.int32), _POINTS)
        # Differences keep the rounding of a large, steady value out of the rate.
        return rows[0] + jnp.sum(weights[:, None] * (rows - rows[0]), axis=0)
