"""Damped Gauss-Newton iteration, differentiated implicitly at its solution.

It is written here because the general solvers offer neither outlier editing nor a test of rank.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfg._backend import PLAIN, Workload
from jaxfg._tracing import pytrees
from jaxfg.propagation import choose, over_members
from jaxfg.solvers._implicit import Minimum, differentiable, sensitivity_at
from jaxfg.solvers._linear import Factorisation, factorisation_for
from jaxfg.solvers._problem import NORMAL_MEDIAN, Anchor, Point, Rows
from jaxfg.solvers._search import LINEAR, Guess, Search, conclude, explore
from jaxfg.solvers._verdict import Verdict, first_of, not_finite

_CONVERGED = 0.01  # Standard deviations from the minimum.
_SAFETY = 5.0  # On the estimate of what a step leaves undone.
_COPIES = 6  # Of its Jacobian that an iteration holds.
_HOLDING = 1e10  # The weight that keeps an unknown without data where it is.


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


class _Progress(NamedTuple):
    """The `best` point so far, its `cost` (infinite if it is not finite), and its linear problem."""

    best: Point
    cost: Array
    linear: Factorisation
    control: _Control
    iterations: Array


class Solver(NamedTuple):
    """Minimises the `loss` of the residuals of `linearise(x, data)`.

    Attributes:
        reject: Measured rows beyond this many times the robust scatter are left out, unless it is None.
        advance: Adds a step to the unknowns. Like `linearise` it closes over no traced value.
        states: How many of the first unknowns are components of orbits' states.
        optional: From this index on, an unknown may be without data. It then stays where it is.
    """

    linearise: Callable[[Array, Any], Point]
    rows: Rows
    iterations: int
    reject: Any = None
    loss: str = "squares"
    advance: Partial = Partial(operator.add)
    states: int = 0
    optional: int | None = None

    def solve(self, start: Array, data: Any, widths: Array | None = None, cost: Any = 0.0) -> Estimate:
        """The solution from `start`. With the `widths` of a `Guess`, a search comes first if it is needed.

        Under `vmap`, problems of like `cost` are solved in small groups, each for as long as it needs.
        """
        traced = self.rows.present, self.reject, self.advance
        arrays, skeleton = pytrees.split(pytrees.frozen((traced, start, data, widths)))
        static = self._replace(rows=self.rows._replace(present=self.rows.measured), reject=None, advance=None)  # type: ignore[arg-type]
        shapes = jax.eval_shape(lambda arrays: self.linearise(*skeleton.fill(arrays)[1:3]), arrays)

        def run(inputs: tuple[list[Array], Array]) -> Estimate:
            (present, reject, advance), start, data, widths = skeleton.fill(inputs[0])
            solver = static._replace(
                rows=static.rows._replace(present=present), reject=reject, advance=advance
            )
            guess = None if widths is None else Guess(start, widths)
            first = solver._start(start, shapes, guess is not None)
            return solver._estimate(
                lax.while_loop(solver._is_going, functools.partial(solver._iterate, data, guess), first)
            )

        types = jax.eval_shape(lambda x: self._estimate(self._start(x, shapes, False)), start)
        stored = _COPIES * sum(leaf.size for leaf in jax.tree.leaves(shapes.jacobian))
        inputs = [*map(jnp.asarray, arrays)], lax.stop_gradient(cost)
        found = over_members(
            run, operator.itemgetter(1), inputs, types, Workload(1 + len(start) // 2, stored, nested=True)
        )
        minimum = differentiable(
            self.linearise,
            lambda point: point.under(static.loss, static.rows),
            data,
            found.minimum,
            found.used & (found.status == Verdict.OK),
            found.is_held * _HOLDING,
        )
        return found._replace(minimum=minimum)

    def _start(self, x: Array, shapes: Point, is_searching: bool) -> _Progress:
        def zeros_like(shapes: Any) -> Any:
            return jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)

        rows, samples = len(self.rows.kind), jax.eval_shape(Point.displacements, shapes, x).size
        nowhere = zeros_like(shapes)._replace(x=x, residuals=jnp.full(rows, jnp.inf))
        linear = zeros_like(jax.eval_shape(self._factorised, shapes, self.rows.present))
        no_step, zero, no = jnp.zeros_like(x), jnp.zeros(()), jnp.array(False)
        search = Search(
            no_step, jnp.zeros(samples, bool), jnp.zeros(samples), jnp.zeros(rows), jnp.ones(rows)
        )
        control = _Control(
            no_step, self.rows.present, search, jnp.array(is_searching), zero, zero + jnp.inf, no
        )
        return _Progress(nowhere, zero + jnp.inf, linear, control, jnp.int32(0))

    def _is_going(self, now: _Progress) -> Array:
        return ~now.control.is_finished & (now.iterations < self.iterations)

    def _estimate(self, end: _Progress) -> Estimate:
        best, linear, used = end.best, end.linear, end.control.used
        covariance: Any = linear.covariance()
        weakest, is_free = linear.weakest(covariance)
        status = first_of(
            (jnp.isinf(end.cost), Verdict.INVALID),
            (is_free, Verdict.DEGENERATE),
            (~end.control.is_finished, Verdict.NOT_CONVERGED),
        )
        is_ok = status == Verdict.OK
        step, covariance = jnp.where(is_ok, linear.step(), 0), choose(is_ok, covariance, covariance.unit())
        sensitivity = sensitivity_at(best.under(self.loss, self.rows), used & is_ok, covariance)
        x = self.advance(best.x, step)
        minimum = Minimum(x, best.residuals_after(step), step, best.extra, covariance, sensitivity)
        return Estimate(
            minimum, used, self._is_held(best, used), weakest, linear.scales, status, end.iterations
        )

    def _is_held(self, point: Point, used: Array) -> Array:
        if self.optional is None:
            return jnp.zeros(len(point.x), bool)
        return (jnp.arange(len(point.x)) >= self.optional) & (
            point.jacobian.weighted(used).column_maxima() == 0
        )

    def _factorised(self, point: Point, used: Array) -> Factorisation:
        point = point.under(self.loss, self.rows)
        anchor = None if self.optional is None else Anchor(self._is_held(point, used) * _HOLDING, 0 * point.x)
        jacobian, residuals = point.jacobian.weighted(used), jnp.where(used, point.residuals, 0)
        return factorisation_for(jacobian).of(jacobian, residuals, anchor)

    def _cost(self, point: Point, used: Array) -> Array:
        return jnp.sum(jnp.where(used, point.under(self.loss, self.rows).residuals, 0) ** 2)

    def _iterate(self, data: Any, guess: Guess | None, now: _Progress) -> _Progress:
        """Evaluate the step that `now` proposes, keep the better point, and propose the next."""
        control, is_first = now.control, now.iterations == 0
        point = self.linearise(self.advance(now.best.x, control.step), data)
        is_broken = not_finite(point.residuals_after(jnp.zeros_like(point.x)))
        cost = jnp.where(is_broken, jnp.inf, self._cost(point, control.used))
        cost_before = jnp.where(jnp.isinf(now.cost), jnp.inf, self._cost(now.best, control.used))
        # The slack is for the noise of integration, which near the minimum exceeds what a step gains.
        is_lower = cost < (cost_before + 1e-3) * (1 + 1e-4)
        last_displacements = point.displacements(control.step)
        has_orbit = jnp.all(jnp.isfinite(last_displacements).ravel(), where=control.search.trusted)
        is_taken = jnp.where(control.is_searching, has_orbit, is_lower | is_first)
        nonlinearity = jnp.linalg.norm(
            jnp.where(control.used, point.residuals - now.best.residuals_after(control.step), 0)
        )

        best, cost = choose(is_taken, (point, cost), (now.best, cost_before))
        linear = self._factorised(best, control.used)
        damping = jnp.where(
            is_taken, control.damping / 10, jnp.maximum(control.damping * 10, linear.least_damping)
        )
        later = _Progress(best, cost, linear, control._replace(damping=damping), now.iterations + 1)
        displacements = best.displacements(linear.step())
        shrinkage = self._shrinkage(control.step, last_displacements, linear.step(), displacements)
        # The linear problem erred by `nonlinearity` over the last step, and errs as the square of a step's length.
        next_error = jnp.where(is_taken & ~is_first, _SAFETY * nonlinearity * shrinkage**2, jnp.inf)
        descent = self._descend(later, next_error)
        if guess is not None:
            is_linear = jnp.all(displacements < LINEAR)
            descent = self._search(control, later._replace(control=descent), guess, is_taken, is_linear)
        return later._replace(control=descent)

    def _shrinkage(self, last: Array, last_displacements: Array, step: Array, displacements: Array) -> Array:
        """The greatest ratio of a step to the one before: in the motion of any orbit, or in any other unknown."""
        before, after = (
            jnp.append(jnp.max(motion, axis=1), abs(change[self.states :]))
            for change, motion in ((last, last_displacements), (step, displacements))
        )
        return jnp.max(jnp.where(after == 0, 0, after / before))

    def _descend(self, now: _Progress, next_error: Array) -> _Control:
        """A damped step, and a new choice of rows. `next_error` is the sigmas that a full step would leave undone."""
        best, linear, control, step = now.best, now.linear, now.control, now.linear.step()
        decrement = linear.decrement / jnp.maximum(1, now.cost / jnp.maximum(jnp.sum(control.used), 1))
        is_stalled = (decrement < 0.1 * max(1, len(step) / 6)) & (decrement > control.decrement / 2)
        is_converged = (decrement < _CONVERGED**2) | is_stalled | jnp.all(abs(step) <= 1e-12 * abs(best.x))
        # A robust loss changes its weights too, and converges slowly.
        if self.loss == "squares" and self.states:
            is_converged |= (control.damping == 0) & (next_error < _CONVERGED)

        used = control.used
        if self.reject is not None:
            # A row that is left out is also off by the orbit's own error there.
            is_out = self.rows.present & ~used
            variances = lax.cond(
                PLAIN.any_member(jnp.any(is_out)),
                lambda: linear.covariance().row_variances(best.jacobian),
                lambda: jnp.zeros(len(used)),
            )
            within = self._within_limit(
                best.residuals_after(step) * lax.rsqrt(1 + jnp.where(is_out, variances, 0))
            )
            # So that the choice cannot go round for ever.
            may_return = 3 * now.iterations < 2 * self.iterations
            used = jnp.where(is_converged | (control.damping == 0), within & (used | may_return), used)
        is_edited = jnp.any(used != control.used)
        return control._replace(
            step=linear.step(control.damping),
            used=used,
            is_searching=jnp.array(False),
            decrement=jnp.where(is_edited, jnp.inf, decrement),
            is_finished=(is_converged & ~is_edited) | jnp.isinf(now.cost) | linear.is_hopeless,
        )

    def _within_limit(self, residuals: Array) -> Array:
        rows, sizes = self.rows, abs(residuals)
        if self.reject is None:
            return rows.present

        def scatter() -> Array:
            counted = rows.measured & rows.present
            return jnp.sort(jnp.where(counted, sizes, jnp.inf))[jnp.sum(counted) // 2] / NORMAL_MEDIAN

        is_any_beyond = PLAIN.any_member(jnp.any(sizes > self.reject))
        limit = self.reject * jnp.fmax(1, lax.cond(is_any_beyond, scatter, lambda: 1.0))
        return rows.present & ~(rows.measured & (sizes > limit))

    def _search(
        self, before: _Control, now: _Progress, guess: Guess, is_taken: Array, is_linear: Array
    ) -> _Control:
        """A step of the search, unless that is over, or the plain step in `now` shows that none is needed."""
        best, plain = now.best, now.control
        is_easy = is_linear & jnp.isfinite(now.cost)
        if self.reject is not None or self.loss != "squares":
            limit = jnp.inf if self.reject is None else self.reject
            limit = limit if self.loss == "squares" else jnp.minimum(limit, 5.0)
            is_easy &= jnp.all(abs(best.residuals_after(plain.step)) <= limit)
        wanted = before.is_searching & ~(is_easy & (now.iterations == 1))

        def searched() -> _Control:
            search, is_over = conclude(
                best, explore(best, self.rows, guess, before.search, wanted & is_taken)
            )
            search = choose(is_taken, search, before.search._replace(step=before.step / 2))
            is_over &= is_taken
            searching = _Control(
                step=search.step,
                used=jnp.where(is_over, self._within_limit(best.residuals_after(search.step)), before.used),
                search=search,
                is_searching=~is_over,
                damping=jnp.zeros(()),
                decrement=jnp.full((), jnp.inf),
                is_finished=is_over & jnp.isinf(now.cost),
            )
            return choose(wanted, searching, plain)

        return lax.cond(PLAIN.any_member(wanted), searched, lambda: plain)
