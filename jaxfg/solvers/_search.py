"""Steps from a poor start, among outliers.

Far along an arc the true orbit may be anywhere, and the data there mislead. So a step uses only the rows at which the
linear problem holds: where the orbit moves little, and is known well. Each such row sharpens the orbit and lets in
more. All of this is linear algebra on one Jacobian.
"""

from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._tracing import at_run_time
from jaxfg.propagation import choose
from jaxfg.solvers._linear import factorisation_for
from jaxfg.solvers._problem import CAUCHY, NORMAL_MEDIAN, Anchor, Point, Rows

# All in units of the orbit's radius.
LINEAR = 0.02  # Within this distance an orbit is linear enough.
_STILL = 0.002  # A step that moves it less has found what the trusted rows can tell.
_LONGEST = 0.15
_PARAMETER = 0.01  # A parameter is first supposed to be wrong by what would move the orbit this far.

_BIAS = 1e3  # Sigmas by which an unknown that moves no orbit is first supposed to be wrong.
_ROUNDS = 16
_FEWEST = 6  # Rows that give a kind a scatter of its own.


class Search(NamedTuple):
    """What the linear problem says so far.

    Attributes:
        trusted: For each sample of an orbit, whether the linear problem holds there.
        position_sigmas: Of each sample, over its radius.
        row_variances: What the uncertainty of the unknowns adds to each residual's variance.
        scatter: Of each row's kind, in sigmas.
    """

    step: Array
    trusted: Array
    position_sigmas: Array
    row_variances: Array
    scatter: Array


class Guess(NamedTuple):
    """The first guess `x`, and by how much each number may be off: infinity if its effect should tell."""

    x: Array
    widths: Array

    def widths_at(self, point: Point, bias_sigmas: Array) -> Array:
        motion, effect = point.motion.column_maxima(), point.jacobian.column_maxima()
        of_bias = bias_sigmas / jnp.where(effect > 0, effect, 1)
        others = jnp.where(motion > 0, _PARAMETER / jnp.where(motion > 0, motion, 1), of_bias)
        return jnp.where(jnp.isfinite(self.widths), self.widths, others)


def _scatter(sizes: Array, counted: Array, rows: Rows) -> Array:
    """For each row, the median size of its kind as a sigma of at least 1, by bisection on the logarithm."""
    kinds, kind = rows.kind.max() + 1, at_run_time(rows.kind.clip(0))

    def totals(flags: Array) -> Array:
        return jax.ops.segment_sum((flags & counted).astype(sizes.dtype), kind, kinds)

    count = totals(counted)

    # The last entry is for all kinds together.
    def halve(octaves: Array, width: Array) -> tuple[Array, None]:
        limits = NORMAL_MEDIAN * jnp.exp2(octaves + width)
        above, all_above = totals(sizes > limits[kind]), jnp.sum(counted & (sizes > limits[-1]))
        rises = jnp.append(2 * above >= count, 2 * all_above >= jnp.maximum(count.sum(), 1))
        return octaves + jnp.where(rises, width, 0), None

    octaves, _ = lax.scan(halve, jnp.zeros(kinds + 1), 32 / 2.0 ** jnp.arange(9.0))
    return jnp.where(rows.measured, jnp.exp2(jnp.where(count >= _FEWEST, octaves[:-1], octaves[-1]))[kind], 1)


def _position_errors(point: Point, search: Search) -> Array:
    """How far the true orbit may be from this point's at each sample. Infinite where there is no orbit."""
    errors = point.displacements(search.step).ravel() + search.position_sigmas
    return jnp.nan_to_num(errors, nan=jnp.inf, posinf=jnp.inf)


def _sigmas(variances: Array) -> Array:
    """Those of the samples, from the variances of their coordinates."""
    return jnp.sqrt(variances.reshape(-1, 3).sum(axis=1))


def explore(point: Point, rows: Rows, guess: Guess, before: Search, wanted: Array) -> Search:
    """Solve robustly and trust more samples, in turn, until neither changes. Does nothing unless `wanted`."""
    is_finite = rows.present & jnp.isfinite(point.residuals_after(jnp.zeros_like(point.x)))
    jacobian, residuals = point.jacobian.weighted(is_finite), jnp.where(is_finite, point.residuals, 0)
    bias_sigmas = jnp.asarray(_BIAS)
    if not jacobian.is_dense:  # Clocks and ambiguities may start from anywhere.
        bias_sigmas *= jnp.max(_scatter(abs(residuals), is_finite & rows.measured, rows))
    widths = guess.widths_at(point, bias_sigmas)
    anchor, samples = Anchor(1 / widths, point.x - guess.x), at_run_time(rows.samples)

    def improve(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, rounds, _ = carry
        trusted = search.trusted | (_position_errors(point, search) < LINEAR)
        active = is_finite & (jnp.all(trusted[samples], axis=1) | ~rows.measured)
        left = residuals + jacobian.times(search.step)
        scatter = _scatter(abs(left), active & rows.measured, rows)
        # Cauchy's weights. A row that the orbit cannot yet predict is no outlier for being far from it.
        surprise = jnp.where(rows.measured, left**2 / (CAUCHY**2 * (scatter**2 + search.row_variances)), 0)
        weights = jnp.where(active, lax.rsqrt(1 + surprise) / scatter, 0)
        weighted = jacobian.weighted(weights)
        step, covariance = factorisation_for(jacobian).anchored(weighted, weights * residuals, anchor)
        position_sigmas = _sigmas(covariance.row_variances(point.motion))
        found = Search(step, trusted, position_sigmas, covariance.row_variances(jacobian), scatter)

        change = step - search.step
        squared_change = jnp.sum(weighted.times(change) ** 2) + jnp.sum((change / widths) ** 2)
        is_moving = (squared_change > max(1, len(step) / 6)) | jnp.any(scatter < 0.7 * search.scatter)
        grows = jnp.any(~trusted & (_position_errors(point, found) < LINEAR))
        return found, rounds + 1, (grows | is_moving) & (rounds < _ROUNDS)

    of_guess = before._replace(
        position_sigmas=_sigmas(point.motion.map(jnp.square).times(widths**2)),
        row_variances=jacobian.map(jnp.square).times(widths**2),
    )
    start = choose(jnp.any(before.trusted), before, of_guess)._replace(step=jnp.zeros_like(widths))
    return lax.while_loop(lambda carry: carry[2], improve, (start, jnp.int32(0), wanted))[0]


def conclude(point: Point, search: Search) -> tuple[Search, Array]:
    """The search with its step kept short, and more samples trusted if it is stuck. Also whether it is over."""
    displacements = jnp.nan_to_num(point.displacements(search.step).ravel())
    farthest = jnp.max(displacements, where=search.trusted, initial=0)
    errors = jnp.where(search.trusted, jnp.inf, _position_errors(point, search))
    is_still, least = farthest < _STILL, jnp.min(errors)
    trusted = search.trusted | (is_still & (errors < 2 * least))
    step = search.step * (_LONGEST / jnp.maximum(farthest, _LONGEST))
    return search._replace(step=step, trusted=trusted), is_still & jnp.isinf(least)
