"""Damped Gauss-Newton iteration, differentiated implicitly at its solution.

It is written here because the general solvers offer neither outlier editing nor a test of rank.
"""

import functools
import operator
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.tree_util import Partial

from jaxfg import _pytrees
from jaxfg._backend import PLAIN, Workload
from jaxfg.propagation import choose, over_members
from jaxfg.solvers._implicit import Minimum, differentiable
from jaxfg.solvers._linear import NORMAL_MEDIAN, Function, Linear, Point, Rows
from jaxfg.solvers._search import LINEAR, Guess, Search, conclude, explore
from jaxfg.solvers._verdict import Verdict, first_of, not_finite

_SETTLED = 0.01  # Standard deviations from the minimum.
_COPIES = 6  # Of its Jacobian that an iteration holds.


class Estimate(NamedTuple):
    """A solution, the rows that it used, and how the iteration ended."""

    minimum: Minimum
    used: Array
    status: Array
    iterations: Array


class _Progress(NamedTuple):
    best: Point
    cost: Array
    """That of `best` when it was taken: infinite if it is not finite."""
    linear: Linear
    step: Array
    used: Array
    search: Search
    is_searching: Array
    damping: Array
    gain: Array
    """The square of the last full step, in standard deviations."""
    turns: Array
    is_finished: Array


class Solver(NamedTuple):
    """Minimises the `loss` of the residuals that `function` gives.

    Attributes:
        reject: Measured rows beyond this many times the robust scatter are left out, unless it is None.
        advance: Adds a step to the unknowns. Like `function` it closes over no traced value.
        extra_shape: That of the function's last result.
        curvature: If known, a bound on the error of the linearised residuals over their change, when
            the orbit moves by its own radius. It saves the iteration that only confirms the last.
        with_gain: Whether the `Minimum` needs its gain.
    """

    function: Function
    rows: Rows
    iterations: int
    reject: Any = None
    loss: str = "squares"
    advance: Partial = Partial(operator.add)
    extra_shape: tuple[int, ...] = (0,)
    curvature: float | None = None
    with_gain: bool = False

    def solve(self, start: Array, data: Any, widths: Array | None = None, cost: Any = 0.0) -> Estimate:
        """The solution from `start`. With the `widths` of a `Guess`, a search comes first if it is needed.

        Under `vmap`, problems of like `cost` are solved in small groups, each for as long as it needs.
        """
        own = self.rows.present, self.reject, self.advance
        arrays, skeleton = _pytrees.split(_pytrees.frozen((own, start, data, widths)))
        bare = self._replace(rows=self.rows._replace(present=self.rows.measured), reject=None, advance=None)  # type: ignore[arg-type]

        def run(inputs: tuple[list[Array], Array]) -> Estimate:
            (present, reject, advance), start, data, widths = skeleton.fill(inputs[0])
            solver = bare._replace(rows=bare.rows._replace(present=present), reject=reject, advance=advance)
            return solver._converged(start, data, widths)

        types = jax.eval_shape(lambda x: self._estimate(self._start(x, False)), start)
        workload = Workload(1 + len(start), _COPIES * len(start) * len(self.rows.group), nested=True)
        inputs = [*map(jnp.asarray, arrays)], lax.stop_gradient(cost)
        found = over_members(run, operator.itemgetter(1), inputs, types, workload)
        minimum = differentiable(
            functools.partial(Point.of, self.function),
            lambda point: point.under(bare.loss, bare.rows),
            data,
            found.minimum,
            found.used & (found.status == Verdict.OK),
        )
        return found._replace(minimum=minimum)

    def _converged(self, start: Array, data: Any, widths: Array | None) -> Estimate:
        guess = None if widths is None else Guess(start, widths)
        iterate = functools.partial(self._iterate, data, guess)
        return self._estimate(lax.while_loop(self._is_going, iterate, self._start(start, guess is not None)))

    def _estimate(self, end: _Progress) -> Estimate:
        best, linear = end.best, end.linear
        status = first_of(
            (jnp.isinf(end.cost), Verdict.INVALID),
            (linear.is_degenerate, Verdict.DEGENERATE),
            (~end.is_finished, Verdict.NOT_CONVERGED),
        )
        ok = status == Verdict.OK
        step = jnp.where(ok, linear.step(), 0)
        solved = best.after(step)._replace(x=self.advance(best.x, step))
        jacobian = jnp.where(end.used[:, None] & ok, best.under(self.loss, self.rows).jacobian, 0)
        minimum = Minimum.at(solved, jnp.where(ok, linear.spread, 0), jacobian if self.with_gain else None)
        return Estimate(minimum, end.used, status, end.turns)

    def _start(self, x: Array, is_searching: bool) -> _Progress:
        rows, size, times = len(self.rows.group), len(x), self.rows.time.max() + 1
        shapes = (rows, size), (times, 3, size), self.extra_shape, (*self.extra_shape, size)
        nowhere = Point(x, jnp.full(rows, jnp.inf), *map(jnp.zeros, shapes))
        zeros, unit, zero = jnp.zeros(size), jnp.eye(size), jnp.zeros(())
        search = Search(zeros, jnp.zeros(times, bool), unit, jnp.ones(rows))
        flags = jnp.array(is_searching), zero, zero + jnp.inf, jnp.int32(0), jnp.array(False)
        return _Progress(
            nowhere, zero + jnp.inf, Linear(unit, zeros, zeros), zeros, self.rows.present, search, *flags
        )

    def _is_going(self, now: _Progress) -> Array:
        return ~now.is_finished & (now.turns < self.iterations)

    def _cost(self, point: Point, used: Array) -> Array:
        return jnp.sum(jnp.where(used, point.under(self.loss, self.rows).residuals, 0) ** 2)

    def _iterate(self, data: Any, guess: Guess | None, now: _Progress) -> _Progress:
        point = Point.of(self.function, self.advance(now.best.x, now.step), data)
        cost = jnp.where(not_finite(point.residuals, point.jacobian), jnp.inf, self._cost(point, now.used))
        before = jnp.where(jnp.isinf(now.cost), jnp.inf, self._cost(now.best, now.used))
        # The slack is for the noise of integration, which near the minimum exceeds the gain.
        is_lower = cost < (before + 1e-3) * (1 + 1e-4)
        is_flyable = jnp.all(jnp.isfinite(point.motion[:, 0, 0]), where=now.search.trusted)
        is_taken = jnp.where(now.is_searching, is_flyable, is_lower | (now.turns == 0))
        best, cost = choose(is_taken, (point, cost), (now.best, before))
        linear = Linear.at(best.under(self.loss, self.rows), now.used)
        damping = jnp.where(
            is_taken, now.damping / 10, jnp.maximum(now.damping * 10, linear.sizes[-1] ** 2 + 1e-16)
        )
        descent = self._descend(
            now._replace(best=best, cost=cost, linear=linear, damping=damping, turns=now.turns + 1)
        )
        return descent if guess is None else self._search(now, descent, guess, is_taken)

    def _descend(self, now: _Progress) -> _Progress:
        """A damped step, and a new choice of rows."""
        best, linear, cost, step = now.best, now.linear, now.cost, now.linear.step()
        gain = jnp.sum(linear.misfit**2) / jnp.maximum(1, cost / jnp.maximum(jnp.sum(now.used), 1))
        is_stalled = (gain < 0.1) & (gain > now.gain / 2)
        is_settled = (gain < _SETTLED**2) | is_stalled | jnp.all(abs(step) <= 1e-12 * abs(best.x))
        if self.curvature:
            bend = self.curvature * jnp.max(best.moved(step))
            is_settled |= (now.damping == 0) & ((1 + gain) * bend**2 < _SETTLED**2)

        # A row that is left out is also off by the orbit's own error there.
        excused = jnp.where(now.used, 0, jnp.sum((best.jacobian @ linear.spread) ** 2, axis=1))
        kept = self._within_limit((best.residuals + best.jacobian @ step) * lax.rsqrt(1 + excused))
        may_return = 3 * now.turns < 2 * self.iterations  # So that the choice cannot go round for ever.
        kept &= now.used | may_return
        kept = jnp.where(is_settled | (now.damping == 0), kept, now.used)
        is_edited = jnp.any(kept != now.used)
        return now._replace(
            step=linear.step(now.damping),
            used=kept,
            gain=jnp.where(is_edited, jnp.inf, gain),
            is_finished=(is_settled & ~is_edited) | jnp.isinf(cost),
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

    def _search(self, before: _Progress, descent: _Progress, guess: Guess, is_taken: Array) -> _Progress:
        """A step of the search, unless that is over, or the plain step of `descent` shows that none is needed."""
        best = descent.best
        left = best.residuals + best.jacobian @ descent.step
        limit = jnp.inf if self.reject is None else self.reject
        limit = limit if self.loss == "squares" else jnp.minimum(limit, 5.0)
        is_easy = jnp.all(best.moved(descent.step) < LINEAR) & jnp.all(abs(left) <= limit)
        wanted = before.is_searching & ~(is_easy & (before.turns == 0))
        # It leaves out the large arrays, which a `cond` would copy.
        plain = descent._replace(best=None, is_searching=jnp.array(False))  # type: ignore[arg-type]

        def searched() -> _Progress:
            search, is_over = conclude(
                best, explore(best, self.rows, guess, before.search, wanted & is_taken)
            )
            search = choose(is_taken, search, before.search._replace(step=before.step / 2))
            is_over &= is_taken
            kept = self._within_limit(best.residuals + best.jacobian @ search.step)
            searching = plain._replace(
                step=search.step,
                used=jnp.where(is_over, kept, before.used),
                search=search,
                is_searching=~is_over,
                damping=jnp.zeros(()),
                gain=jnp.full((), jnp.inf),
                is_finished=is_over & jnp.isinf(descent.cost),
            )
            return choose(wanted, searching, plain)

        return lax.cond(PLAIN.any_member(wanted), searched, lambda: plain)._replace(best=best)
