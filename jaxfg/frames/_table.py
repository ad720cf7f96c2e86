"""Slowly varying quantities, computed on the host at even times and interpolated under `jit`."""

import math
from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import erfa
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from scipy.interpolate import make_interp_spline

from jaxfg._interface import checks
from jaxfg._runtime import padded
from jaxfg._tracing import Fixed
from jaxfg.frames._epoch import Epoch
from jaxfg.frames._iers import DAY
from jaxfg.frames._lagrange import lagrange_weights

SPACING = 21600.0  # s. The Moon is then interpolated to a millimetre.
DEFAULT_SPAN = (-30 * DAY, 30 * DAY)
_POINTS = 8
_OVERHANG = 5400.0  # s
_LONG = 2048  # Rows.
_THINNED_DEGREE = 11
_NODES = np.arange(_POINTS)[None]

JulianDate = tuple[np.ndarray, np.ndarray]


def checked_span(span: Any) -> tuple[float, float]:
    """`(t_min, t_max)` from an end time or a pair, which must be known on the host."""
    if checks.is_traced(span):
        raise TypeError("span sizes a table on the host, so it cannot be a traced value.")
    ends = np.asarray(checks.numbers_of("span", span))
    ends = np.sort([0.0, float(ends)]) if ends.ndim == 0 else ends
    if ends.shape != (2,) or not 0 <= ends[1] - ends[0] <= 40000 * DAY:
        raise ValueError(f"span must be an end time or (t_min, t_max), in seconds, within a century: {span}.")
    return float(ends[0]), float(ends[1])


def usual_span(span: Any, least_days: int = 4) -> tuple[float, float]:
    """At least `span` and time zero, with tables of one of a few sizes, so that like jobs share their programs."""
    first, last = checked_span(span)
    first, last = min(first, 0.0), max(last, 0.0)
    lengths = least_days * DAY * np.array([1, 4, 16])
    return first, first + float(min(lengths[lengths >= last - first], default=last - first))


def julian(epoch: Epoch, seconds: np.ndarray) -> JulianDate:
    """Two-part Julian dates on a clock that is `seconds` ahead of the TAI of `epoch`."""
    return np.full(seconds.shape, erfa.DJM0 + epoch._day), (epoch._seconds + seconds) / DAY


def thinned(function: Callable[[JulianDate], np.ndarray], dates: JulianDate, days: float) -> np.ndarray:
    """The rows of a costly, smooth function. For many close dates, it is only called once in so many `days`."""
    elapsed = (dates[0] - dates[0].min(initial=np.inf)) + dates[1]
    if elapsed.size <= _LONG or np.ptp(elapsed) > days * elapsed.size / 2:
        return function(dates)
    sparse = np.arange(elapsed.min() - _THINNED_DEGREE * days, elapsed.max() + _THINNED_DEGREE * days, days)
    rows = function((np.full(len(sparse), dates[0].min()), sparse))
    return make_interp_spline(sparse, rows, _THINNED_DEGREE)(elapsed)


class Dated(Fixed):
    """Tables that hold for one epoch.

    Attributes:
        origin: The epoch, as a modified Julian date in TAI.
        span: `(2,)`: the seconds from it that are covered.
    """

    origin: Array
    span: Array

    def __init__(self, epoch: Epoch, span: tuple[float, float]) -> None:
        self.origin, self.span = np.array(epoch._day + epoch._seconds / DAY), np.array(span)  # type: ignore[assignment]

    def covers(self, t: Array) -> Array:
        """Whether a time is in the span, or near enough for a step that ends in it."""
        return (self.span[0] - _OVERHANG <= t) & (t <= self.span[1] + _OVERHANG)

    def check_times(self, times: np.ndarray) -> None:
        """Warn if the tables hold only guesses at some of these seconds from the epoch."""


def even_times(first: float, last: float, spacing: float) -> np.ndarray:
    """Times that cover a span with room to interpolate. Few sizes occur, so few compilations."""
    margin = _POINTS // 2
    count = 2 ** math.ceil(math.log2((last - first) / spacing + 2 * margin + 2))
    return (math.floor(first / spacing) - margin + np.arange(count)) * spacing


class Table(Fixed):
    """Rows at even times from `start`, in seconds from an epoch. The epoch itself is not kept."""

    start: Array
    rows: Array
    spacing: float = eqx.field(static=True, default=SPACING)

    @classmethod
    def of(
        cls, function: Callable[[np.ndarray], np.ndarray], first: float, last: float, spacing: float = SPACING
    ) -> Self:
        """Tabulate `function(times)` from `first` to `last`."""
        times = even_times(first, last, spacing)
        if len(times) <= _LONG:
            return cls(times[0], function(times), spacing)  # type: ignore[arg-type]
        rows = function(
            times[times < last + 2 * _POINTS * spacing]
        )  # The padding of a long one is never read.
        return cls(times[0], padded(rows, len(times)), spacing)  # type: ignore[arg-type]

    def __call__(self, t: Array) -> Array:
        """The row at one time, by Lagrange interpolation."""
        return self.at(t[None])[0]

    def on_host(self, times: np.ndarray) -> np.ndarray:
        """The rows at any `(T,)` times, in NumPy."""
        rows, x = np.asarray(self.rows), (times - float(self.start)) / self.spacing
        index = np.clip(np.floor(x).astype(int) - (_POINTS // 2 - 1), 0, len(rows) - _POINTS)
        weights = lagrange_weights(_NODES, x - index)
        return rows[index] + sum(
            weights[:, j, None] * (rows[index + j] - rows[index]) for j in range(1, _POINTS)
        )

    def at(self, times: Array, columns: slice = slice(None)) -> Array:
        """The rows at `(M,)` times, from one polynomial. The first and last may be a few rows apart."""
        x = (times - self.start) / self.spacing
        index = jnp.clip(jnp.floor((x[0] + x[-1]) / 2) - (_POINTS // 2 - 1), 0, len(self.rows) - _POINTS)
        start = jnp.nan_to_num(index).astype(jnp.int32)
        rows = lax.dynamic_slice_in_dim(self.rows[:, columns], start, _POINTS, allow_negative_indices=False)
        weights = lagrange_weights(_NODES, x - index)
        # Differences keep the rounding of a large, steady value out of the rate.
        return rows[:1] + jnp.matmul(weights, rows - rows[:1], precision="highest")
