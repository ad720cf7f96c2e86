"""Damped Gauss-Newton iteration, differentiated implicitly at its solution.

It is written here because the general solvers offer neither outlier editing nor a test of rank.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg.propagation import choose
from jaxfg.solvers._verdict import Verdict, first_of, not_finite

# Of the Jacobian with its columns scaled. The partials themselves are good to about 1e-9.
_LARGEST_CONDITION = 1e8
_NORMAL_MEDIAN = 0.6745  # The median size of a standard normal variable.


class Estimate(NamedTuple):
    x: Array
    residuals: Array
    used: Array
    covariance: Array
    status: Array
    iterations: Array


class _Point(NamedTuple):
    x: Array
    residuals: Array
    jacobian: Array


class _Linear(NamedTuple):
    """The singular value decomposition of the scaled Jacobian, with the residuals in its basis."""

    directions: Array
    sizes: Array
    misfit: Array

    @classmethod
    def at(cls, point: _Point, used: Array) -> "_Linear":
        n = len(point.x)
        system = jnp.where(used[:, None], jnp.column_stack([point.jacobian, point.residuals]), 0)
        system = jnp.pad(jnp.nan_to_num(system, posinf=0, neginf=0), ((0, max(0, n - len(used))), (0, 0)))
        scale = jnp.linalg.norm(system[:, :n], axis=0)
        scale = jnp.where(scale > 0, scale, 1)
        left, sizes, right = jnp.linalg.svd(system[:, :n] / scale, full_matrices=False)
        return cls(
            right.T / scale[:, None],
            sizes,
            jnp.where(sizes > sizes[0] / _LARGEST_CONDITION, system[:, n] @ left, 0),
        )

    def step(self, damping: Array | float) -> Array:
        return -self.directions @ jnp.where(
            self.misfit == 0, 0, self.misfit * self.sizes / (self.sizes**2 + damping)
        )


def solve(
    function: Callable[[Array], Array],
    start: Array,
    rows: Array,
    editable: Array,
    reject: Array,
    iterations: int,
) -> Estimate:
    """Minimise the squares of those `rows` of `function`, which is in units of sigma.

    Once converged, `editable` rows beyond `reject` times the robust scatter are left out, and
    the iteration goes on until that choice stands still. Only `x` carries a derivative.
    """

    def evaluate(x: Array) -> _Point:
        jacobian, residuals = jax.jacfwd(lambda x: (function(x),) * 2, has_aux=True)(x)
        return _Point(x, residuals, jacobian)

    guess, start = start, lax.stop_gradient(start)
    frozen, values = jax.closure_convert(evaluate, guess)
    values, reject = lax.stop_gradient((values, reject))

    def cost(point: _Point, used: Array) -> Array:
        return jnp.where(not_finite(*point), jnp.inf, jnp.sum(jnp.where(used, point.residuals, 0) ** 2))

    def iterate(carry: tuple) -> tuple:
        best, trial, used, damping, last_gain, count, _ = carry
        point = frozen(trial, *values)
        # The slack is for the noise of integration, which near the minimum exceeds the gain.
        better = cost(point, used) < (cost(best, used) + 1e-3) * (1 + 1e-4)
        best = choose(better, point, best)
        damping = jnp.where(better, damping / 10, jnp.maximum(damping * 10, 1e-10))

        linear = _Linear.at(best, used)
        variance = jnp.maximum(1, cost(best, used) / jnp.maximum(jnp.sum(used), 1))
        gain = jnp.sum(linear.misfit**2) / variance  # The squared step, in standard deviations.
        stalled = (gain < 0.1) & (gain > last_gain / 2)
        settled = (gain < 1e-4) | stalled | jnp.all(abs(linear.step(0.0)) <= 1e-12 * abs(best.x))

        sizes = abs(best.residuals)
        scatter = jnp.nanmedian(jnp.where(editable & rows, sizes, jnp.nan)) / _NORMAL_MEDIAN
        kept = rows & ~(editable & (sizes > reject * jnp.fmax(1, scatter)))
        edited = settled & jnp.any(kept != used)
        used, gain = choose(edited, (kept, jnp.inf), (used, gain))
        finished = (settled & ~edited) | jnp.isinf(cost(best, used))
        new = (best, best.x + linear.step(damping), used, damping, gain, count + 1, finished)
        return choose(going(carry), new, carry)

    def going(carry: tuple) -> Array:
        return ~carry[-1] & (carry[-2] < iterations)

    nowhere = _Point(start, jnp.full(rows.shape, jnp.nan), jnp.zeros((len(rows), len(start))))
    carry = (nowhere, start, rows, jnp.zeros(()), jnp.full((), jnp.inf), jnp.int32(0), jnp.array(False))
    best, _, used, _, _, count, finished = lax.while_loop(
        lambda c: _backend.current().any_member(going(c)), iterate, carry
    )

    linear = _Linear.at(best, used)
    status = first_of(
        (not_finite(*best), Verdict.INVALID),
        (linear.sizes[-1] <= linear.sizes[0] / _LARGEST_CONDITION, Verdict.DEGENERATE),
        (~finished, Verdict.NOT_CONVERGED),
    )
    ok = status == Verdict.OK
    last = jnp.where(ok, linear.step(0.0), 0)
    spread = linear.directions / linear.sizes
    x = _implicit(evaluate, best.x + last, used, ok, jnp.where(ok, spread, jnp.eye(len(start))))
    return Estimate(x, best.residuals + best.jacobian @ last, used, spread @ spread.T, status, count)


def _implicit(evaluate: Callable[[Array], _Point], x: Array, used: Array, ok: Array, spread: Array) -> Array:
    """`x`, with the derivative of the point at which the cost's gradient vanishes."""

    def gradient(x: Array) -> Array:
        _, residuals, jacobian = evaluate(x)
        keep = used & ok
        slope = jnp.where(keep, residuals, 0) @ jnp.where(keep[:, None], jacobian, 0)
        return jnp.where(ok, slope, x)

    def divide(linear: Callable[[Array], Array], y: Array) -> Array:
        # In the basis `spread` the Hessian is near the identity, however weak the geometry.
        hessian = jax.vmap(linear)(spread.T) @ spread
        return spread @ jnp.linalg.solve(hessian, y @ spread)

    return lax.custom_root(gradient, x, lambda _, found: found, divide)
