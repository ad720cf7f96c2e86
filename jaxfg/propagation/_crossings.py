"""The zero crossings of a function along a trajectory."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._interface import checks, hints
from jaxfg._tracing import Module, implicit_root, pytrees
from jaxfg.frames import Dated
from jaxfg.propagation.stepping import NOISE_RATE, Status, is_wrap, level, noise_of

_SLICES = 8  # Of each step. A slice is split again at a turning point, so it can hold two crossings.
_HALVINGS = 30
_BURN = 1e-8  # The least change of velocity, over the speed, that is told from gravity.


class Events(Module):
    """Zero crossings in time order, padded to `M = max_events`.

    Attributes:
        times: `(..., M)` seconds, NaN past the last event. They can be differentiated.
        states: `(..., M, 6)` at those times.
        directions: `(..., M)`: 1 rising, -1 falling, 0 padding.
        count: `(...)`, how many crossings there are, even if that is more than `M`.
        status: `(...)`: `INVALID` if the function was NaN somewhere, so that events may be missing
            there; else the trajectory's, or `OVERFLOW` if that is `OK` and there are more than `M`.
        extra: Any extra variables at those times.
    """

    times: Array
    states: Array
    directions: Array
    count: Array
    status: Array
    extra: Any = None

    @property
    def overflow(self) -> Array:
        """`(...)`, whether there were more events than the result holds."""
        return self.count > self.times.shape[-1]


def warn_past_tables(function: Any, times: Any, status: Array) -> None:
    """Say why a ready-made event function is NaN at some of `times`, unless `status` shows no harm."""
    if not checks.is_traced(status) and not np.any(np.asarray(status) == Status.INVALID):
        return
    when = hints.known(checks.numbers_of("times", times))
    for table in jax.tree.leaves(function, is_leaf=pytrees.is_fixed):
        span = hints.known(table.span) if isinstance(table, Dated) else None
        if span is not None and when is not None and np.any((when < span[0]) | (when > span[1])):
            hints.warn(
                f"This event function is prepared from {span[0]:.0f} to {span[1]:.0f} s, and is NaN at other "
                "times. Build it with a wider `span`."
            )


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
        return level(function, t, path(t))

    values = jax.vmap(value)

    def with_rates(t: Array) -> tuple[Array, Array]:
        return jax.jvp(values, (t,), (jnp.ones_like(t),))

    def trend(levels: Array, rates: Array) -> Array:
        return jnp.where(jnp.isnan(levels), 0, jnp.where(rates > 0, 1, -1))

    fractions = jnp.arange(_SLICES, dtype=edges.dtype) / _SLICES
    grid = jnp.append(edges[:-1, None] + jnp.diff(edges)[:, None] * fractions, edges[-1])
    grid = lax.stop_gradient(jnp.clip(grid, span[0], span[1]))
    firsts, first_rates = lax.stop_gradient(with_rates(grid[:-1]))
    states = lax.stop_gradient(path(grid[:-1]))
    noise = lax.stop_gradient(jax.vmap(lambda t, state: noise_of(function, t, state))(grid[:-1], states))
    radii, speeds = jnp.linalg.norm(states[:, :6].reshape(-1, 2, 3), axis=2).T
    trends = trend(firsts, first_rates)

    def keeps_trend(t: Array) -> Array:
        levels, rates = with_rates(t)
        has_jumped_back = (first_rates != 0) & ((levels - firsts) * trends < -noise)
        return (trend(levels, rates) == trends) & ~has_jumped_back

    # Each slice gets a point on either side of where the function turns, wraps, or becomes NaN.
    after = bisect(keeps_trend, grid[:-1], grid[1:], _HALVINGS)
    before = jnp.maximum(after - jnp.diff(grid) * 2.0 ** (1 - _HALVINGS), grid[:-1])
    points = jnp.append(jnp.stack([grid[:-1], before, after], axis=1), grid[-1])

    levels, rates = lax.stop_gradient(with_rates(points))
    is_quiet = (abs(firsts) < noise) & (abs(levels[1::3]) < noise) & (abs(levels[2::3]) < noise)
    is_quiet &= (abs(first_rates) * radii < NOISE_RATE * noise * speeds) & (jnp.diff(grid) > 0)
    is_quiet = jnp.repeat(is_quiet, 3)
    # Orbits often start exactly on a node or an apsis, so rounding must not decide a zero at an end.
    margin = jnp.finfo(grid.dtype).eps ** 0.5 * jnp.max(jnp.diff(grid))
    at_end = jnp.minimum(points - grid[0], grid[-1] - points) <= margin
    is_zero = at_end & (abs(levels) <= abs(rates) * margin)
    is_zero |= jnp.pad(is_quiet, (0, 1)) | (jnp.pad(is_quiet, (1, 0)) & (abs(levels) < jnp.max(noise)))
    signs = jnp.where(is_zero, 0, jnp.sign(levels))
    velocities = lax.stop_gradient(path(points))[:, 3:6]
    change, speed = (jnp.linalg.norm(x, axis=1) for x in (jnp.diff(velocities, axis=0), velocities[1:]))
    at_burn = (np.arange(len(change)) % 3 == 1) & (change > _BURN * speed)
    crosses = (abs(signs[:-1]) == 1) & (signs[:-1] * signs[1:] <= 0) & (signs[:-1] != direction)
    crosses &= at_burn | ~is_wrap(signs[:-1], rates[:-1], rates[1:])
    count = jnp.sum(crosses, dtype=jnp.int32)
    (index,) = jnp.nonzero(crosses, size=room, fill_value=0)
    real, sides = jnp.arange(room) < count, signs[index]
    roots = bisect(lambda t: values(t) * sides > 0, points[index], points[index + 1], 56)

    def residual(t: Array) -> Array:
        # Padding solves a harmless equation, so that it puts no NaN into a gradient.
        return jnp.where(real, values(jnp.where(real, t, roots[0])), t)

    times = implicit_root(residual, roots)
    times = jnp.where(real, times, jnp.nan)
    status = jnp.where(jnp.any(jnp.isnan(levels)), Status.INVALID, Status.OK).astype(jnp.int32)
    return Events(times, path(times), jnp.where(real, -sides, 0).astype(jnp.int32), count, status)
