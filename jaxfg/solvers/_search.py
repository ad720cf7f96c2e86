"""Steps from a poor start, among outliers.

Far along an arc the true orbit may be anywhere, and the data there mislead. So a step uses only the rows at which the
linear problem holds: where the orbit moves little, and is known well. Each such row sharpens the orbit and lets in
more. All of this is linear algebra on one Jacobian.
"""

from typing import NamedTuple

from jax import Array

from jaxfg._tracing import add_at, at_run_time, choose, repeat, while_loop, xp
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
        of_bias = bias_sigmas / xp.where(effect > 0, effect, 1)
        others = xp.where(motion > 0, _PARAMETER / xp.where(motion > 0, motion, 1), of_bias)
        return xp.where(xp.isfinite(self.widths), self.widths, others)


def _scatter(sizes: Array, counted: Array, rows: Rows) -> Array:
    """For each row, the median size of its kind as a sigma of at least 1, by bisection on the logarithm."""
    kinds, kind = rows.kind.array.max() + 1, at_run_time(rows.kind.array.clip(0))

    def totals(flags: Array) -> Array:
        return add_at(xp.zeros(kinds), kind, (flags & counted).astype(sizes.dtype))

    count = totals(counted)

    # The last entry is for all kinds together.
    def halve(turn: Array, octaves: Array) -> Array:
        width = xp.exp2(5 - xp.asarray(turn, float))
        limits = NORMAL_MEDIAN * xp.exp2(octaves + width)
        above, all_above = totals(sizes > limits[kind]), xp.sum(counted & (sizes > limits[-1]))
        rises = xp.append(2 * above >= count, 2 * all_above >= xp.maximum(count.sum(), 1))
        return octaves + xp.where(rises, width, 0)

    octaves = repeat(9, halve, xp.zeros(kinds + 1))
    return xp.where(rows.measured, xp.exp2(xp.where(count >= _FEWEST, octaves[:-1], octaves[-1]))[kind], 1)


def _position_errors(point: Point, search: Search) -> Array:
    """How far the true orbit may be from this point's at each sample. Infinite where there is no orbit."""
    errors = point.displacements(search.step).ravel() + search.position_sigmas
    return xp.nan_to_num(errors, nan=xp.inf, posinf=xp.inf)


def _sigmas(variances: Array) -> Array:
    """Those of the samples, from the variances of their coordinates."""
    return xp.sqrt(variances.reshape(-1, 3).sum(axis=1))


def explore(point: Point, rows: Rows, guess: Guess, before: Search, wanted: Array) -> Search:
    """Solve robustly and trust more samples, in turn, until neither changes. Does nothing unless `wanted`."""
    is_finite = rows.present & xp.isfinite(point.residuals_after(xp.zeros_like(point.x)))
    jacobian, residuals = point.jacobian.weighted(is_finite), xp.where(is_finite, point.residuals, 0)
    bias_sigmas = xp.asarray(_BIAS)
    if not jacobian.is_dense:  # Clocks and ambiguities may start from anywhere.
        bias_sigmas = bias_sigmas * xp.max(_scatter(abs(residuals), is_finite & rows.measured, rows))
    widths = guess.widths_at(point, bias_sigmas)
    anchor, samples = Anchor(1 / widths, point.x - guess.x), at_run_time(rows.samples.array)

    def improve(carry: tuple[Search, Array, Array]) -> tuple[Search, Array, Array]:
        search, rounds, _ = carry
        trusted = search.trusted | (_position_errors(point, search) < LINEAR)
        active = is_finite & (xp.all(trusted[samples], axis=1) | ~rows.measured)
        left = residuals + jacobian.times(search.step)
        scatter = _scatter(abs(left), active & rows.measured, rows)
        # Cauchy's weights. A row that the orbit cannot yet predict is no outlier for being far from it.
        surprise = xp.where(rows.measured, left**2 / (CAUCHY**2 * (scatter**2 + search.row_variances)), 0)
        weights = xp.where(active, 1 / (xp.sqrt(1 + surprise) * scatter), 0)
        weighted = jacobian.weighted(weights)
        step, covariance = factorisation_for(jacobian).anchored(weighted, weights * residuals, anchor)
        position_sigmas = _sigmas(covariance.row_variances(point.motion))
        found = Search(step, trusted, position_sigmas, covariance.row_variances(jacobian), scatter)

        change = step - search.step
        squared_change = xp.sum(weighted.times(change) ** 2) + xp.sum((change / widths) ** 2)
        is_moving = (squared_change > max(1, len(step) / 6)) | xp.any(scatter < 0.7 * search.scatter)
        grows = xp.any(~trusted & (_position_errors(point, found) < LINEAR))
        return found, rounds + 1, (grows | is_moving) & (rounds < _ROUNDS)

    of_guess = before._replace(
        position_sigmas=_sigmas(point.motion.map(xp.square).times(widths**2)),
        row_variances=jacobian.map(xp.square).times(widths**2),
    )
    start = choose(xp.any(before.trusted), before, of_guess)._replace(step=xp.zeros_like(widths))
    return while_loop(lambda carry: carry[2], improve, (start, xp.int32(0), wanted))[0]


def conclude(point: Point, search: Search) -> tuple[Search, Array]:
    """The search with its step kept short, and more samples trusted if it is stuck. Also whether it is over."""
    displacements = xp.nan_to_num(point.displacements(search.step).ravel())
    farthest = xp.max(displacements, where=search.trusted, initial=0.0)
    errors = xp.where(search.trusted, xp.inf, _position_errors(point, search))
    is_still, least = farthest < _STILL, xp.min(errors)
    trusted = search.trusted | (is_still & (errors < 2 * least))
    step = search.step * (_LONGEST / xp.maximum(farthest, _LONGEST))
    return search._replace(step=step, trusted=trusted), is_still & xp.isinf(least)
