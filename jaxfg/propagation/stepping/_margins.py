"""Where the margins of a force's switches first reach zero in a step, from their values at its nodes."""

import functools
import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from numpy.polynomial import legendre

from jaxfg.propagation.stepping._collocation import apply, collocation

_CELLS = 20  # Of the grid on which the polynomial through the nodes is searched.
_ITERATIONS = 6
_CUBIC_ERROR = 0.02  # Of a dip's depth, over the change of the slope in its cell.
_SLOPE_ERROR = 20.0  # That at an end of the step, over the last Legendre terms.


class Search(NamedTuple):
    """For each margin. Times are seconds from the start of the step, and infinite if there is none.

    Attributes:
        zero: When it first reaches zero. That may be up to `reach` past the end.
        dip: When it comes so near zero that the polynomial cannot tell.
        slopes: `(2, M)`, its rates at both ends.
        slope_error: Roughly, that of those rates.
        is_rough: Whether no polynomial follows it.
    """

    zero: Array
    dip: Array
    slopes: Array
    slope_error: Array
    is_rough: Array


@functools.cache
def _matrices(count: int, dtype: Any) -> tuple[np.ndarray, np.ndarray]:
    """From values at the nodes to values on the grid, and to their changes in a cell."""
    terms, x = collocation(count, np.dtype(float)).terms, np.linspace(-1, 1, _CELLS + 1)
    values = legendre.legvander(x, count - 1) @ terms
    slopes = legendre.legvander(x, count - 2) @ legendre.legder(terms) * (2 / _CELLS)
    return values.astype(dtype), slopes.astype(dtype)


def _root_of_cubic(first: Array, last: Array, first_slope: Array, last_slope: Array) -> Array:
    """The place from 0 to 1 at which Hermite's cubic falls through zero, by Newton's method within a bracket."""
    rise = last - first
    second, third = 3 * rise - 2 * first_slope - last_slope, first_slope + last_slope - 2 * rise

    def improve(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        low, x, high = carry
        value = first + x * (first_slope + x * (second + x * third))
        slope = first_slope + x * (2 * second + 3 * x * third)
        low, high = jnp.where(value > 0, x, low), jnp.where(value > 0, high, x)
        newton = x - value / jnp.where(slope < 0, slope, -1)
        return (
            low,
            jnp.where((slope < 0) & (low <= newton) & (newton <= high), newton, (low + high) / 2),
            high,
        )

    # From the far end, since the step may start on an earlier zero of the same margin.
    ones = jnp.ones_like(first)
    return lax.fori_loop(0, _ITERATIONS, improve, (0 * ones, ones, ones))[1]


def search(margins: Array, is_linear: np.ndarray, length: Array, reach: Array) -> Search:
    """Search `(nodes, M)` margins over `length` seconds. One that is not finite throughout has no zero."""
    edges = [0, *(np.flatnonzero(np.diff(is_linear)) + 1), len(is_linear)]
    lines, curves = (
        [margins[:, a:b] for a, b in itertools.pairwise(edges) if is_linear[a] == kind]
        for kind in (True, False)
    )
    found = [_of_lines(jnp.hstack(lines), length, reach)] if lines else []
    found += [_of_curves(jnp.hstack(curves), length, reach)] if curves else []
    if len(found) == 1:
        return found[0]
    places = np.argsort(np.argsort(~is_linear, kind="stable"))
    return Search(*(jnp.concatenate(pair, axis=-1)[..., places] for pair in zip(*found, strict=True)))


def _of_lines(margins: Array, length: Array, reach: Array) -> Search:
    """A schedule may have thousands of margins, and their ends say all."""
    start, end = (jnp.where(jnp.isfinite(margins[0] + margins[-1]), x, 1) for x in (margins[0], margins[-1]))
    rate = (end - start) / jnp.where(length > 0, length, 1)
    zero = jnp.where(
        (rate < 0) & (end + rate * reach < 0), length - end / jnp.where(rate < 0, rate, -1), jnp.inf
    )
    zero = jnp.where(start + rate * reach < 0, _time_to_zero(start, rate), zero)
    return Search(
        zero, jnp.full_like(zero, jnp.inf), jnp.stack([rate, rate]), 0 * rate, jnp.zeros(zero.shape, bool)
    )


def _of_curves(margins: Array, length: Array, reach: Array) -> Search:
    count, dtype = len(margins), margins.dtype
    margins = jnp.where(jnp.all(jnp.isfinite(margins), axis=0), margins, 1)
    changes, (to_values, to_slopes) = margins - margins[0], _matrices(count, dtype)
    values, slopes = margins[0] + apply(to_values, changes), apply(to_slopes, changes)
    tail = jnp.sum(abs(apply(collocation(count, dtype).terms[-2:], changes)), axis=0)
    is_rough = tail > 0.1 * jnp.max(abs(margins), axis=0)
    cell, cells = jnp.where(length > 0, length, 1) / _CELLS, np.arange(_CELLS, dtype=dtype)[:, None]
    start, end, rates = margins[0], margins[-1], jnp.stack([slopes[0], slopes[-1]]) / cell

    first = jnp.min(jnp.where(values[1:] < 0, cells, jnp.inf), axis=0)
    ends = values[:-1], values[1:], slopes[:-1], slopes[1:]
    within = _root_of_cubic(*(jnp.sum(jnp.where(cells == first, x, 0), axis=0) for x in ends))
    beyond = jnp.where(end + rates[1] * reach < 0, length + _time_to_zero(end, rates[1]), jnp.inf)
    zero = jnp.where(first < _CELLS, jnp.minimum((first + within) * cell, length), beyond)
    zero = jnp.where(start + rates[0] * reach < 0, _time_to_zero(start, rates[0]), zero)

    turns, bend = (slopes[:-1] < 0) & (slopes[1:] > 0), slopes[1:] - slopes[:-1]
    lowest = -slopes[:-1] / jnp.where(turns, bend, 1)
    is_near = values[:-1] + slopes[:-1] * lowest / 2 < tail + _CUBIC_ERROR * bend
    times = (cells + lowest) * cell
    is_doubtful = turns & is_near & ~is_rough & (reach < times) & (times < length - reach)
    dip = jnp.min(jnp.where(is_doubtful, times, jnp.inf), axis=0)
    return Search(zero, dip, rates, _SLOPE_ERROR * tail / (cell * _CELLS), is_rough)


def _time_to_zero(value: Array, rate: Array) -> Array:
    return jnp.where((value > 0) & (rate < 0), value / jnp.where(rate < 0, -rate, 1), 0)
