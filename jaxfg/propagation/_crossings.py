"""The zero crossings of a function along a trajectory."""

from collections.abc import Callable
from typing import Any, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg import _checks, _hints
from jaxfg.propagation.stepping import Status

_SLICES = 8  # Of each step. A slice is split again at a turning point, so it can hold two crossings.


class Events(eqx.Module):
    """Zero crossings in time order, padded to `M = max_events`.

    Attributes:
        times: `(..., M)` seconds, NaN past the last event. They can be differentiated.
        states: `(..., M, 6)` at those times.
        directions: `(..., M)`: 1 rising, -1 falling, 0 padding.
        count: `(...)`, how many crossings there are, even if that is more than `M`.
        status: `(...)`: `INVALID` if the function was NaN somewhere, so that events may be missing
            there, and else the trajectory's.
    """

    times: Array
    states: Array
    directions: Array
    count: Array
    status: Any = Status.OK

    @property
    def overflow(self) -> Array:
        """`(...)`, whether there were more events than the result holds."""
        return self.count > self.times.shape[-1]

    def _warned(self) -> Self:
        if not _checks.is_traced(self.count) and np.any(self.overflow):
            _hints.warn(
                f"{np.max(self.count)} events were found, and only the first {self.times.shape[-1]} "
                "are returned. Raise max_events."
            )
        return self


def bisect(is_before: Callable[[Array], Array], low: Array, high: Array, halvings: int) -> Array:
    """The points between `low` and `high` at which `is_before` stops holding."""

    def halve(_: int, ends: tuple[Array, Array]) -> tuple[Array, Array]:
        middle = (ends[0] + ends[1]) / 2
        before = is_before(middle)
        return jnp.where(before, middle, ends[0]), jnp.where(before, ends[1], middle)

    return lax.fori_loop(0, halvings, halve, (low, high))[1]


def find_crossings(
    function: Callable[[Array, Array], Any],
    path: Callable[[Array], Array],
    edges: Array,
    span: Array,
    direction: int,
    room: int,
) -> Events:
    """The crossings of `function(t, path(t))` within `span`, for a path made of pieces between `edges`."""

    def value(t: Array) -> Array:
        return jnp.asarray(function(t, path(t)), t.dtype)

    values = jax.vmap(value)

    def with_slopes(t: Array) -> tuple[Array, Array]:
        return jax.jvp(values, (t,), (jnp.ones_like(t),))

    def trend(t: Array) -> Array:
        heights, slopes = with_slopes(t)
        return jnp.where(jnp.isnan(heights), 0, jnp.where(slopes > 0, 1, -1))

    fractions = jnp.arange(_SLICES, dtype=edges.dtype) / _SLICES
    grid = jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * fractions, edges[-1])
    grid = lax.stop_gradient(jnp.clip(grid, span[0], span[1]))
    trends = trend(grid[:-1])
    turns = bisect(lambda t: trend(t) == trends, grid[:-1], grid[1:], 30)
    # Where the function becomes NaN, or stops being so, the point goes just inside the side that has values.
    turns = jnp.maximum(turns - jnp.where(trends == 0, 0, jnp.diff(grid) * 2.0**-29), grid[:-1])
    points = jnp.append(jnp.stack([grid[:-1], turns], axis=1), grid[-1])

    # Orbits often start exactly on a node or an apsis, so rounding must not decide a zero at an end.
    heights, slopes = lax.stop_gradient(with_slopes(points))
    margin = jnp.finfo(grid.dtype).eps ** 0.5 * jnp.max(jnp.diff(grid))
    at_end = jnp.minimum(points - grid[0], grid[-1] - points) <= margin
    signs = jnp.where(at_end & (abs(heights) <= abs(slopes) * margin), 0, jnp.sign(heights))
    crosses = (abs(signs[:-1]) == 1) & (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != direction)
    count = jnp.sum(crosses, dtype=jnp.int32)
    (index,) = jnp.nonzero(crosses, size=room, fill_value=0)
    real, before = jnp.arange(room) < count, signs[index]
    roots = bisect(lambda t: values(t) * before > 0, points[index], points[index + 1], 56)

    def residual(t: Array) -> Array:
        # Padding solves a harmless equation, so that it puts no NaN into a gradient.
        return jnp.where(real, values(jnp.where(real, t, roots[0])), t)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        return y / linear(jnp.ones_like(y))

    times = lax.custom_root(residual, lax.stop_gradient(roots), lambda _, found: found, divide)
    times = jnp.where(real, times, jnp.nan)
    status = jnp.where(jnp.any(jnp.isnan(heights)), Status.INVALID, Status.OK).astype(jnp.int32)
    return Events(times, path(times), jnp.where(real, -before, 0).astype(jnp.int32), count, status)
