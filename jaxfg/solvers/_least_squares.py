"""Damped Gauss-Newton iteration: the two loops that follow its `Rules`.

On the host, the loop is Python's, and the algebra NumPy's. Under a JAX transformation it is part of one program, and is
differentiated implicitly at its solution. The general solvers offer neither outlier editing nor a test of rank.
"""

import operator
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import Workload
from jaxfg._tracing import is_on_host, pytrees
from jaxfg.propagation import over_members
from jaxfg.solvers._implicit import differentiable
from jaxfg.solvers._problem import Point
from jaxfg.solvers._rules import HOLDING, Estimate, Progress, Rules
from jaxfg.solvers._verdict import Verdict

_COPIES = 6  # Of its Jacobian that an iteration holds.

Linearise = Callable[[Array, Any], Point]


def solve(linearise: Linearise, rules: Rules, start: Array, data: Any, cost: Any = 0.0) -> Estimate:
    """The `x` that minimises the residuals of `linearise(x, data)`, which closes over no traced value.

    Under `vmap`, problems of like `cost` are solved in small groups, each for as long as it needs.
    """
    if not is_on_host():
        return _solve_traced(linearise, rules, start, data, cost)
    point = linearise(start, data)
    now = rules.updated(rules.before_first(start, point), point)
    while rules.is_going(now):
        now = rules.updated(now, linearise(rules.proposal(now), data))
    return rules.estimate(now)


def _solve_traced(linearise: Linearise, rules: Rules, start: Array, data: Any, cost: Any) -> Estimate:
    shapes = jax.eval_shape(lambda: linearise(start, data))
    # Only arrays pass through the primitive that groups the members.
    arrays, skeleton = pytrees.split(pytrees.frozen((rules, start, data)))

    def run(inputs: tuple[list[Array], Array]) -> Estimate:
        rules, start, data = skeleton.fill(inputs[0])

        def iterate(now: Progress) -> Progress:
            return rules.updated(now, linearise(rules.proposal(now), data))

        return rules.estimate(lax.while_loop(rules.is_going, iterate, rules.before_first(start, shapes)))

    types = jax.eval_shape(lambda: rules.estimate(rules.before_first(start, shapes)))
    stored = _COPIES * sum(leaf.size for leaf in jax.tree.leaves(shapes.jacobian))
    inputs = [*map(jnp.asarray, arrays)], lax.stop_gradient(cost)
    workload = Workload(1 + len(start) // 2, stored, nested=True)
    found = over_members(run, operator.itemgetter(1), inputs, types, workload)

    loss, rows = rules.loss, rules.rows._replace(present=None)  # The loss reads only what is static.
    used, held = found.used & (found.status == Verdict.OK), found.is_held * HOLDING
    minimum = differentiable(
        linearise, lambda point: point.under(loss, rows), data, found.minimum, used, held
    )
    return found._replace(minimum=minimum)
