"""Damped Gauss-Newton iteration, differentiated implicitly at its solution.

It is written here because the general solvers offer neither outlier editing nor a test of rank.
"""

import functools
import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _pytrees
from jaxfg.propagation import choose
from jaxfg.solvers._implicit import differentiable
from jaxfg.solvers._linear import NORMAL_MEDIAN, Function, Linear, Point, Rows
from jaxfg.solvers._search import LINEAR, Guess, Search, conclude, explore
from jaxfg.solvers._verdict import Verdict, first_of, not_finite


class Estimate(NamedTuple):
    """A solution. `spread` is a root of its covariance, and `gain` takes changes of the residuals to those of `x`."""

    x: Array
    residuals: Array
    extra: Array
    extra_slopes: Array
    used: Array
    spread: Array
    gain: Array
    status: Array
    iterations: Array


class _Progress(NamedTuple):
    best: Point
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
        reject: Measured rows beyond this many times the robust scatter are left out.
        advance: Adds a step to the unknowns.
        extra_shape: That of the function's last result.
    """

    function: Function
    rows: Rows
    iterations: int
    reject: Any = jnp.inf
    loss: str = "squares"
    advance: Callable[[Array, Array], Array] = operator.add
    extra_shape: tuple[int, ...] = (0,)

    def solve(self, start: Array, data: Any, widths: Array | None = None) -> Estimate:
        """The solution from `start`. With the `widths` of a `Guess`, a search comes first if it is needed."""
        start, fixed, widths, reject = _pytrees.frozen((start, data, widths, self.reject))
        guess = None if widths is None else Guess(start, widths)
        iterate = functools.partial(self._replace(reject=reject)._iterate, fixed, guess)
        end = lax.while_loop(self._is_going, iterate, self._start(start, guess is not None))

        best, linear = end.best, end.linear
        status = first_of(
            (not_finite(best.residuals, best.jacobian), Verdict.INVALID),
            (linear.is_degenerate, Verdict.DEGENERATE),
            (~end.is_finished, Verdict.NOT_CONVERGED),
        )
        ok = status == Verdict.OK
        solved = best.after(jnp.where(ok, linear.step(), 0))
        evaluate, shaped = functools.partial(Point.of, self.function), _shaping(self.loss, self.rows)
        point = differentiable(evaluate, shaped, data, solved, end.used & ok, linear.spread)

        # The columns of `unit` are orthonormal. Saying so again gives the covariance its derivative.
        basis = jnp.where(ok, linear.spread, 0)
        unit = jnp.where(end.used[:, None] & ok, shaped(point).jacobian, 0) @ basis
        root = jnp.linalg.inv(jnp.linalg.cholesky(jnp.where(ok, unit.T @ unit, jnp.eye(len(start))))).T
        spread = basis @ root
        gain = -spread @ (unit @ root).T
        return Estimate(
            point.x,
            point.residuals,
            point.extra,
            point.extra_slopes,
            end.used,
            spread,
            gain,
            status,
            end.turns,
        )

    def _start(self, x: Array, is_searching: bool) -> _Progress:
        rows, size, times = len(self.rows.group), len(x), self.rows.time.max() + 1
        shapes = (rows, size), (times, 3, size), self.extra_shape, (*self.extra_shape, size)
        nowhere = Point(x, jnp.full(rows, jnp.inf), *map(jnp.zeros, shapes))
        zeros, unit, zero = jnp.zeros(size), jnp.eye(size), jnp.zeros(())
        search = Search(zeros, jnp.zeros(times, bool), unit, jnp.ones(rows))
        flags = jnp.array(is_searching), zero, zero + jnp.inf, jnp.int32(0), jnp.array(False)
        return _Progress(nowhere, Linear(unit, zeros, zeros), zeros, self.rows.present, search, *flags)

    def _is_going(self, now: _Progress) -> Array:
        return ~now.is_finished & (now.turns < self.iterations)

    def _cost(self, point: Point, used: Array) -> Array:
        cost = jnp.sum(jnp.where(used, point.under(self.loss, self.rows).residuals, 0) ** 2)
        return jnp.where(not_finite(point.residuals, point.jacobian), jnp.inf, cost)

    def _iterate(self, data: Any, guess: Guess | None, now: _Progress) -> _Progress:
        point = Point.of(self.function, self.advance(now.best.x, now.step), data)
        # The slack is for the noise of integration, which near the minimum exceeds the gain.
        is_lower = self._cost(point, now.used) < (self._cost(now.best, now.used) + 1e-3) * (1 + 1e-4)
        is_flyable = jnp.all(jnp.isfinite(point.motion[:, 0, 0]), where=now.search.trusted)
        is_taken = jnp.where(now.is_searching, is_flyable, is_lower | (now.turns == 0))
        best = choose(is_taken, point, now.best)
        linear = Linear.at(best.under(self.loss, self.rows), now.used)
        damping = jnp.where(
            is_taken, now.damping / 10, jnp.maximum(now.damping * 10, linear.sizes[-1] ** 2 + 1e-16)
        )
        descent = self._descend(now._replace(best=best, linear=linear, damping=damping, turns=now.turns + 1))
        return descent if guess is None else self._search(now, descent, guess, is_taken)

    def _descend(self, now: _Progress) -> _Progress:
        """A damped step, and a new choice of rows."""
        best, linear, cost = now.best, now.linear, self._cost(now.best, now.used)
        gain = jnp.sum(linear.misfit**2) / jnp.maximum(1, cost / jnp.maximum(jnp.sum(now.used), 1))
        is_stalled = (gain < 0.1) & (gain > now.gain / 2)
        is_settled = (gain < 1e-4) | is_stalled | jnp.all(abs(linear.step()) <= 1e-12 * abs(best.x))

        left = best.residuals + best.jacobian @ linear.step()
        # A row that is left out is also off by the orbit's own error there.
        excused = jnp.where(now.used, 0, jnp.sum((best.jacobian @ linear.spread) ** 2, axis=1))
        kept = self._within_limit(left * lax.rsqrt(1 + excused))
        kept &= now.used | (
            3 * now.turns < 2 * self.iterations
        )  # So that the choice cannot go round for ever.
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

        def scatter() -> Array:
            counted = rows.measured & rows.present
            return jnp.sort(jnp.where(counted, sizes, jnp.inf))[jnp.sum(counted) // 2] / NORMAL_MEDIAN

        limit = self.reject * jnp.fmax(1, lax.cond(jnp.any(sizes > self.reject), scatter, lambda: 1.0))
        return rows.present & ~(rows.measured & (sizes > limit))

    def _search(self, before: _Progress, descent: _Progress, guess: Guess, is_taken: Array) -> _Progress:
        """A step of the search, unless that is over, or the plain step of `descent` shows that none is needed."""
        best = descent.best
        left = best.residuals + best.jacobian @ descent.step
        limit = self.reject if self.loss == "squares" else jnp.minimum(self.reject, 5.0)
        is_easy = jnp.all(best.moved(descent.step) < LINEAR) & jnp.all(abs(left) <= limit)
        wanted = before.is_searching & ~(is_easy & (before.turns == 0))

        search, is_over = conclude(best, explore(best, self.rows, guess, before.search, wanted & is_taken))
        search = choose(is_taken, search, before.search._replace(step=before.step / 2))
        is_over &= is_taken
        searching = descent._replace(
            step=search.step,
            used=jnp.where(
                is_over, self._within_limit(best.residuals + best.jacobian @ search.step), before.used
            ),
            search=search,
            is_searching=~is_over,
            damping=jnp.zeros(()),
            gain=jnp.full((), jnp.inf),
            is_finished=is_over & not_finite(best.residuals, best.jacobian),
        )
        return choose(wanted, searching, descent._replace(is_searching=jnp.array(False)))


def _shaping(loss: str, rows: Rows) -> Callable[[Point], Point]:
    """The loss as a function that holds no traced value."""
    bare = rows._replace(present=rows.measured)  # type: ignore[arg-type]
    return lambda point: point.under(loss, bare)
