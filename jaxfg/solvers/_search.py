"""Steps from a poor start, among outliers.

Far along an arc the true orbit may be anywhere, and the data there mislead. So a step uses only the
rows at which the linear problem holds: where the orbit moves little, and is known well. Each such row
sharpens the orbit and lets in more. All of this is linear algebra on one Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg.propagation import choose
from jaxfg.solvers._linear import CAUCHY, NORMAL_MEDIAN, Point, Rows

# All in units of the orbit's radius.
LINEAR = 0.02  # Within this distance an orbit is linear enough.
_STILL = 0.002  # A step that moves it less has found what the trusted rows can tell.
_LONGEST = 0.15
_PARAMETER = 0.01  # A parameter is first supposed to be wrong by what would move the orbit this far.

_ROUNDS = 16
_FEWEST = 6  # Rows that give a group a scatter of its own.


class Search(NamedTuple):
    """What the linear problem says so far.

    Attributes:
        trusted: `(T,)`, the places at which it holds.
        spread: A square root of the covariance.
        scatter: Of each row's group, in sigmas.
    """

    step: Array
    trusted: Array
    spread: Array
    scatter: Array


class Guess(NamedTuple):
    """The first guess `x`, and by how much each number may be off: infinity if the motion should tell."""

    x: Array
    widths: Array

    def widths_at(self, point: Point) -> Array:
        motion = jnp.max(jnp.nan_to_num(abs(point.motion)), axis=(0, 1))
        effect = jnp.max(jnp.nan_to_num(abs(point.jacobian)), axis=0)
        of_bias = 1e3 / jnp.where(effect > 0, effect, 1)
        others = jnp.where(motion > 0, _PARAMETER / jnp.where(motion > 0, motion, 1), of_bias)
        return jnp.where(jnp.isfinite(self.widths), self.widths, others)


def _scatter(sizes: Array, counted: Array, rows: Rows) -> Array:
    """Each row's group's median size, as a sigma of at least 1, by bisection on its logarithm."""
    groups = rows.group.max() + 1

    def totals(flags: Array) -> Array:
        return jax.ops.segment_sum((flags & counted).astype(sizes.dtype), rows.group.clip(0), groups)

    count = totals(counted)
    is_alone = count >= _FEWEST

    def halve(octaves: Array, width: Array) -> tuple[Array, None]:
        limits = NORMAL_MEDIAN * jnp.exp2(octaves + width)
        above, all_above = totals(sizes > limits[rows.group.clip(0)]), jnp.sum(counted & (sizes > limits[-1]))
        rises = jnp.append(2 * above >= count, 2 * all_above >= jnp.maximum(count.sum(), 1))
        return octaves + jnp.where(rises, width, 0), None

    octaves, _ = lax.scan(halve, jnp.zeros(groups + 1), 32 / 2.0 ** jnp.arange(9.0))
    return jnp.where(rows.measured, jnp.exp2(jnp.where(is_alone, octaves[:-1], octaves[-1]))[rows.group], 1)


def _doubt(point: Point, search: Search) -> Array:
    """`(T,)`: how far the true orbit may be from this point's. Infinite where there is no orbit."""
    doubt = point.moved(search.step) + jnp.linalg.norm(point.motion @ search.spread, axis=(1, 2))
    return jnp.nan_to_num(doubt, nan=jnp.inf, posinf=jnp.inf)


def explore(point: Point, rows: Rows, guess: Guess, before: Search, wanted: Array) -> Search:
    """Solve robustly and trust more places, in turn, until neither changes. Does nothing unless `wanted`."""
    widths, size = guess.widths_at(point), len(point.x)
    sound = rows.present & jnp.isfinite(point.residuals) & jnp.all(jnp.isfinite(point.jacobian), axis=1)
    system = jnp.where(sound[:, None], jnp.column_stack([point.jacobian * widths, point.residuals]), 0)
    anchor = jnp.column_stack([jnp.eye(size), (point.x - guess.x) / widths])

    def improve(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, rounds, _ = carry
        trusted = search.trusted | (_doubt(point, search) < LINEAR)
        active = sound & (trusted[rows.time] | ~rows.measured)
        left = system[:, :size] @ (search.step / widths) + system[:, size]
        expected = jnp.sum((system[:, :size] @ (search.spread / widths[:, None])) ** 2, axis=1)
        scatter = _scatter(abs(left), active & rows.measured, rows)
        # Cauchy's weights. A row that the orbit cannot yet predict is no outlier for being far from it.
        surprise = jnp.where(rows.measured, left**2 / (CAUCHY**2 * (scatter**2 + expected)), 0)
        weights = jnp.where(active, lax.rsqrt(1 + surprise) / scatter, 0)
        triangle = jnp.linalg.qr(jnp.vstack([weights[:, None] * system, anchor]), mode="r")[:size]
        spread = widths[:, None] * jax.scipy.linalg.solve_triangular(triangle[:, :size], jnp.eye(size))
        step = -spread @ triangle[:, size]
        change = jnp.linalg.norm(triangle[:, :size] @ ((step - search.step) / widths))
        found = Search(step, trusted, spread, scatter)
        is_moving = (change > 1) | jnp.any(scatter < 0.7 * search.scatter)
        grows = jnp.any(~trusted & (_doubt(point, found) < LINEAR))
        return (
            found,
            rounds + 1,
            (grows | is_moving) & (rounds < _ROUNDS),
        )

    spread = choose(jnp.any(before.trusted), before.spread, jnp.diag(widths))
    start = before._replace(step=jnp.zeros(size), spread=spread), jnp.int32(0), wanted
    return lax.while_loop(lambda carry: carry[2], improve, start)[0]


def conclude(point: Point, search: Search) -> tuple[Search, Array]:
    """The search with its step kept short, and more places if it is stuck. Also whether it is over."""
    moved = jnp.max(jnp.nan_to_num(point.moved(search.step)), where=search.trusted, initial=0)
    doubt = jnp.where(search.trusted, jnp.inf, _doubt(point, search))
    is_still, nearest = moved < _STILL, jnp.min(doubt)
    trusted = search.trusted | (is_still & (doubt < 2 * nearest))
    step = search.step * (_LONGEST / jnp.maximum(moved, _LONGEST))
    return search._replace(step=step, trusted=trusted), is_still & jnp.isinf(nearest)
