"""The rules of a damped Gauss-Newton iteration, in NumPy or in JAX.

Each turn evaluates the `proposal`, and `updated` takes that point in: it keeps the better point, factorises its linear
problem, chooses the rows that count, and finds the next step. `estimate` gives the solution and its status.
"""

import dataclasses
import operator
from typing import Any, NamedTuple

import jax
from jax import Array, lax
from jax.tree_util import Partial

from jaxfg._backend import PLAIN
from jaxfg._tracing import choose, is_on_host, xp
from jaxfg.solvers._implicit import Minimum, sensitivity_at
from jaxfg.solvers._linear import Factorisation, factorisation_for
from jaxfg.solvers._problem import NORMAL_MEDIAN, Anchor, Point, Rows
from jaxfg.solvers._search import LINEAR, Guess, Search, conclude, explore
from jaxfg.solvers._verdict import Verdict, first_of, not_finite

_CONVERGED = 0.01  # Standard deviations from the minimum.
_SAFETY = 5.0  # On the estimate of what a step leaves undone.
_ADD = Partial(operator.add)
_STATIC = {"static": True}
HOLDING = 1e10  # The weight that keeps an unknown without data where it is.


class Estimate(NamedTuple):
    """A solution, and how the iteration ended.

    Attributes:
        used: For each row, whether it is present and not rejected.
        is_held: For each unknown, whether no used row depends on it, so that it stayed where it was.
        weakest: The least determined combination of the unknowns; `scales` are the lengths of their columns.
    """

    minimum: Minimum
    used: Array
    is_held: Array
    weakest: Array
    scales: Array
    status: Array
    iterations: Array


class _Control(NamedTuple):
    """What to try next.

    Attributes:
        decrement: The square of the last full step, in standard deviations.
    """

    step: Array
    used: Array
    search: Search
    is_searching: Array
    damping: Array
    decrement: Array
    is_finished: Array


class Progress(NamedTuple):
    """The `best` point so far, its `cost` (infinite if it is not finite), and its linear problem."""

    best: Point
    cost: Array
    linear: Factorisation
    control: _Control
    iterations: Array


def _if_any(flag: Array, then: Any, otherwise: Any) -> Any:
    """`then()` if the flag is set, or under `vmap` any member's. It saves work that most problems never need."""
    if is_on_host():
        return then() if flag else otherwise()
    return lax.cond(PLAIN.any_member(flag), then, otherwise)


def _variances_of(rows: Any, point: Point, linear: Factorisation) -> Array:
    """What the solution's uncertainty adds to each residual's variance. Only those of the flagged `rows` are needed."""
    if not is_on_host():
        return linear.covariance().row_variances(point.jacobian)
    variances = xp.zeros(len(rows))
    variances[rows] = linear.covariance().row_variances(point.jacobian.only(rows))
    return variances


@jax.tree_util.register_dataclass
@dataclasses.dataclass(frozen=True)
class Rules:
    """How to minimise the `loss` of some `rows` within so many `iterations`.

    Attributes:
        reject: Measured rows beyond this many times the robust scatter are left out, unless it is None.
        advance: Adds a step to the unknowns.
        guess: If it is given, a search comes first where one is needed.
        states: How many of the first unknowns are components of orbits' states.
        optional: From this index on, an unknown may be without data. It then stays where it is.
        is_exact: Whether the partials are exact. If not, the error falls only in proportion to the step.
    """

    rows: Rows
    iterations: int = dataclasses.field(metadata=_STATIC)
    reject: Any = None
    loss: str = dataclasses.field(metadata=_STATIC, default="squares")
    advance: Partial = _ADD
    guess: Guess | None = None
    states: int = dataclasses.field(metadata=_STATIC, default=0)
    optional: int | None = dataclasses.field(metadata=_STATIC, default=None)
    is_exact: bool = dataclasses.field(metadata=_STATIC, default=True)

    def before_first(self, x: Array, shapes: Point) -> Progress:
        """A start at `x` whose cost is infinite, so that the first point replaces it."""

        def zeros_like(shapes: Any) -> Any:
            return jax.tree.map(lambda leaf: xp.zeros(leaf.shape, leaf.dtype), shapes)

        rows, samples = len(self.rows.kind), shapes.motion.rows // 3
        nowhere = zeros_like(shapes)._replace(x=x, residuals=xp.full(rows, xp.inf))
        # Only JAX's loop needs the shapes of the linear problem before there is one.
        linear: Any = (
            None if is_on_host() else zeros_like(jax.eval_shape(self._factorised, shapes, self.rows.present))
        )
        no_step, zero = xp.zeros_like(x), xp.zeros(())
        control = _Control(
            step=no_step,
            used=self.rows.present,
            search=Search(no_step, xp.zeros(samples, bool), xp.zeros(samples), xp.zeros(rows), xp.ones(rows)),
            is_searching=xp.array(self.guess is not None),
            damping=zero,
            decrement=zero + xp.inf,
            is_finished=xp.array(False),
        )
        return Progress(nowhere, zero + xp.inf, linear, control, xp.int32(0))

    def is_going(self, now: Progress) -> Array:
        return ~now.control.is_finished & (now.iterations < self.iterations)

    def proposal(self, now: Progress) -> Array:
        return self.advance(now.best.x, now.control.step)

    def updated(self, now: Progress, point: Point) -> Progress:
        """With the `point` that was proposed."""
        control, is_first = now.control, now.iterations == 0
        is_broken = not_finite(
            point.residuals_after(xp.zeros_like(point.x))
        )  # This shows NaN in the partials too.
        cost = xp.where(is_broken, xp.inf, self._cost(point, control.used))
        # The rows in use may have changed since the best point's cost was found.
        cost_before = xp.where(xp.isinf(now.cost), xp.inf, self._cost(now.best, control.used))
        # The slack is for the noise of integration, which near the minimum exceeds what a step gains.
        is_lower = cost < (cost_before + 1e-3) * (1 + 1e-4)
        # A search ignores the far rows, so their cost may rise. It only needs an orbit where it trusts one.
        last_displacements = point.displacements(control.step)
        has_orbit = xp.all(xp.isfinite(last_displacements).ravel(), where=control.search.trusted)
        is_taken = xp.where(control.is_searching, has_orbit, is_lower | is_first)
        surprises = xp.where(control.used, point.residuals - now.best.residuals_after(control.step), 0)

        best, cost = choose(is_taken, (point, cost), (now.best, cost_before))
        linear = self._factorised(best, control.used)
        damping = xp.where(
            is_taken, control.damping / 10, xp.maximum(control.damping * 10, linear.least_damping)
        )
        later = Progress(best, cost, linear, control._replace(damping=damping), now.iterations + 1)

        # The linear problem erred by `surprises` over the last step, and errs as a power of a step's length.
        step = linear.step()
        displacements = best.displacements(step)
        shrinkage = self._shrinkage(control.step, last_displacements, step, displacements)
        next_error = _SAFETY * xp.linalg.norm(surprises) * shrinkage ** (2 if self.is_exact else 1)
        descent = self._descend(later, xp.where(is_taken & ~is_first, next_error, xp.inf))
        if self.guess is not None:
            is_linear = xp.all(displacements < LINEAR)
            descent = self._search(control, later._replace(control=descent), self.guess, is_taken, is_linear)
        return later._replace(control=descent)

    def estimate(self, end: Progress) -> Estimate:
        best, linear, used = end.best, end.linear, end.control.used
        covariance: Any = linear.covariance()
        weakest, is_free = linear.weakest(covariance)
        status = first_of(
            (xp.isinf(end.cost), Verdict.INVALID),
            (is_free, Verdict.DEGENERATE),
            (~end.control.is_finished, Verdict.NOT_CONVERGED),
        )
        is_ok = status == Verdict.OK
        # The last step is small enough to take without an evaluation.
        step, covariance = xp.where(is_ok, linear.step(), 0), choose(is_ok, covariance, covariance.unit())
        sensitivity = sensitivity_at(best.under(self.loss, self.rows), used & is_ok, covariance)
        minimum = Minimum(
            self.advance(best.x, step), best.residuals_after(step), step, best.extra, covariance, sensitivity
        )
        return Estimate(
            minimum, used, self._is_held(best, used), weakest, linear.scales, status, end.iterations
        )

    def _is_held(self, point: Point, used: Array) -> Array:
        if self.optional is None:
            return xp.zeros(len(point.x), bool)
        return (xp.arange(len(point.x)) >= self.optional) & ~point.jacobian.is_touched(used)

    def _factorised(self, point: Point, used: Array) -> Factorisation:
        point = point.under(self.loss, self.rows)
        anchor = None if self.optional is None else Anchor(self._is_held(point, used) * HOLDING, 0 * point.x)
        jacobian, residuals = point.jacobian.weighted(used), xp.where(used, point.residuals, 0)
        return factorisation_for(jacobian).of(jacobian, residuals, anchor)

    def _cost(self, point: Point, used: Array) -> Array:
        return xp.sum(xp.where(used, point.under(self.loss, self.rows).residuals, 0) ** 2)

    def _shrinkage(self, last: Array, last_displacements: Array, step: Array, displacements: Array) -> Array:
        """The greatest ratio of a step to the one before: in the motion of any orbit, or in any other unknown."""
        before, after = (
            xp.append(xp.max(motion, axis=1), abs(change[self.states :]))
            for change, motion in ((last, last_displacements), (step, displacements))
        )
        return xp.max(xp.where(after == 0, 0, after / before))

    def _descend(self, now: Progress, next_error: Array) -> _Control:
        """A damped step, and a new choice of rows. `next_error` is the sigmas that a full step would leave undone."""
        best, linear, control, step = now.best, now.linear, now.control, now.linear.step()
        # If the sigmas are too small, the residuals' own scatter is the unit.
        decrement = linear.decrement / xp.maximum(1, now.cost / xp.maximum(xp.sum(control.used), 1))
        # Near the minimum the noise of integration may keep a step from shrinking any more.
        is_stalled = (decrement < 0.1 * max(1, len(step) / 6)) & (decrement > control.decrement / 2)
        is_converged = (decrement < _CONVERGED**2) | is_stalled | xp.all(abs(step) <= 1e-12 * abs(best.x))
        # A robust loss changes its weights too, and converges slowly.
        if self.loss == "squares" and self.states:
            is_converged |= (control.damping == 0) & (next_error < _CONVERGED)

        used = control.used
        if self.reject is not None:
            # A row that is left out is also off by the orbit's own error there.
            is_out = self.rows.present & ~used
            variances = _if_any(
                xp.any(is_out),
                lambda: _variances_of(is_out, best, linear),
                lambda: xp.zeros(len(used)),
            )
            within = self._within_limit(
                best.residuals_after(step) / xp.sqrt(1 + xp.where(is_out, variances, 0))
            )
            # So that the choice cannot go round for ever.
            may_return = 3 * now.iterations < 2 * self.iterations
            used = xp.where(is_converged | (control.damping == 0), within & (used | may_return), used)
        is_edited = xp.any(used != control.used)
        return control._replace(
            step=linear.step(control.damping),
            used=used,
            is_searching=xp.array(False),
            decrement=xp.where(is_edited, xp.inf, decrement),
            is_finished=(is_converged & ~is_edited) | xp.isinf(now.cost) | linear.is_hopeless,
        )

    def _within_limit(self, residuals: Array) -> Array:
        rows, sizes = self.rows, abs(residuals)
        if self.reject is None:
            return rows.present

        def scatter() -> Array:
            counted = rows.measured & rows.present
            return xp.sort(xp.where(counted, sizes, xp.inf))[xp.sum(counted) // 2] / NORMAL_MEDIAN

        limit = self.reject * xp.fmax(1, _if_any(xp.any(sizes > self.reject), scatter, lambda: 1.0))
        return rows.present & ~(rows.measured & (sizes > limit))

    def _search(
        self, before: _Control, now: Progress, guess: Guess, is_taken: Array, is_linear: Array
    ) -> _Control:
        """A step of the search, unless that is over, or the plain step in `now` shows that none is needed."""
        best, plain = now.best, now.control
        is_easy = is_linear & xp.isfinite(now.cost)
        if self.reject is not None or self.loss != "squares":
            limit = xp.inf if self.reject is None else self.reject
            limit = limit if self.loss == "squares" else xp.minimum(limit, 5.0)
            is_easy &= xp.all(abs(best.residuals_after(plain.step)) <= limit)
        wanted = before.is_searching & ~(is_easy & (now.iterations == 1))

        def searched() -> _Control:
            search, is_over = conclude(
                best, explore(best, self.rows, guess, before.search, wanted & is_taken)
            )
            search = choose(is_taken, search, before.search._replace(step=before.step / 2))
            is_over = is_over & is_taken
            searching = _Control(
                step=search.step,
                used=xp.where(is_over, self._within_limit(best.residuals_after(search.step)), before.used),
                search=search,
                is_searching=~is_over,
                damping=xp.zeros(()),
                decrement=xp.full((), xp.inf),
                is_finished=is_over & xp.isinf(now.cost),
            )
            return choose(wanted, searching, plain)

        return _if_any(wanted, searched, lambda: plain)
