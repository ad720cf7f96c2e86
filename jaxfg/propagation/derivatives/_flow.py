"""One member's states as a differentiable function of all its inputs.

The value comes from the tuned loop, which JAX never sees inside. A derivative by a few numbers is a
Jacobian. One by many, or of a higher order, differentiates the steps in the mode that is asked for.
"""

import functools
from collections.abc import Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, ShapeDtypeStruct

from jaxfg._backend import internals
from jaxfg._tracing import pytrees
from jaxfg.propagation.derivatives import _jacobian, _variations
from jaxfg.propagation.derivatives._adjoint import RING, adjoint_gradient
from jaxfg.propagation.derivatives._jacobian import masked, with_rule
from jaxfg.propagation.derivatives._members import Budget, expected_steps, on_members, workload_of
from jaxfg.propagation.derivatives._multilinear import Direction, Function, derivative
from jaxfg.propagation.stepping import Outcome, Perturbed, Problem, sample

_MOST_COLUMNS = 32  # Of a Jacobian. Beyond, a reverse sweep costs less.


def flow(problem: Problem, budget: Budget) -> tuple[Array, Outcome]:
    """The `(T, 6 + K)` states, and how the run ended."""
    leaves, skeleton = pytrees.split(problem)
    states = _Flow(skeleton, budget)
    if not internals.available():
        check = functools.partial(states.check_higher_derivative, len(leaves))
        return _jacobian.by_jacobians_alone(states.stepped, check)(leaves)
    return states.differentiable(leaves)


def flow_with_transition(problem: Problem, budget: Budget) -> tuple[Array, Array, Outcome]:
    """`flow` about a `Body`, with the `(T, 6, 6)` transition matrices. `jacfwd` would multiply each by an identity."""
    leaves, skeleton = pytrees.split(problem)
    packed_rows, outcome = _Flow(skeleton, budget).with_jacobian([_jacobian.STATE])(leaves)
    return packed_rows[:, :6], packed_rows[:, 6:].reshape(-1, 6, 6), outcome


class _Flow:
    """The functions of a problem's leaves. It holds no traced value, since JAX keeps its rules."""

    def __init__(self, skeleton: pytrees.Skeleton, budget: Budget) -> None:
        self.skeleton, self.budget = skeleton, budget
        self.differentiable = with_rule(self._value, self._rule)

    def stepped(self, leaves: list[Array]) -> tuple[Array, Outcome]:
        """The states by steps that JAX can differentiate."""
        problem = self.skeleton.fill(leaves)
        return sample(problem, problem.method._differentiable_stepper(problem.model), self.budget.max_steps)

    def _sampled(self, problem: Problem) -> tuple[Array, Outcome]:
        return sample(problem, problem.method._stepper(problem.model), self.budget.max_steps)

    def _value(self, leaves: list[Array]) -> Any:
        problem = self.skeleton.fill(leaves)
        count, width = len(problem.times), len(problem.state)
        return on_members(self._sampled, problem, (count, width), workload_of(problem, count * width))

    def check_higher_derivative(self, count: int, order: int, indices: Iterable[int]) -> None:
        """Raise if that by these of the `count` leaves would be wrong."""
        varied = set(indices) - {_jacobian.TIMES}
        has_tangent = self.skeleton.fill([np.array(float(i in varied)) for i in range(count)]).model
        if varied and isinstance(has_tangent, Perturbed):
            has_tangent._check_higher_derivative(order)

    def _rule(self, leaves: list[Array], direction: Direction) -> Any:
        model, indices = self.skeleton.fill(leaves).model, list(direction)
        few = sum(_jacobian.widths(leaves, indices)) <= _MOST_COLUMNS
        few &= not _variations.is_too_long(model, indices)
        if few and (not isinstance(model, Perturbed) or model._has_forward_mode()):
            packed_rows, outcome = self.with_jacobian(indices)(leaves)
            rows, tangent = _jacobian.multiplied(packed_rows, leaves, direction)
            return rows, outcome, tangent
        rows, outcome = self.differentiable(leaves)
        return rows, outcome, masked(rows, derivative(self._function(leaves), leaves, direction))

    def with_jacobian(self, indices: Sequence[int]) -> Any:
        """The differentiable function that gives the states packed with their Jacobian."""

        def run(problem: Problem) -> Any:
            if _variations.serves(problem, indices):
                return _variations.with_columns(problem, indices, self.budget.max_steps)
            return _jacobian.with_columns(self.stepped, pytrees.split(problem)[0], indices)

        def value(leaves: list[Array]) -> Any:
            problem, columns = self.skeleton.fill(leaves), sum(_jacobian.widths(leaves, indices))
            shape = len(problem.times), len(problem.state) * (1 + columns)
            is_differentiated = not _variations.serves(problem, indices)
            workload = workload_of(problem, shape[0] * shape[1], columns, is_differentiated)
            return on_members(run, problem, shape, workload)

        def rule(leaves: list[Array], direction: Direction) -> Any:
            function = self._function(leaves)

            def jacobian(inputs: list[Array]) -> Array:
                units = jnp.eye(sum(_jacobian.widths(leaves, indices)), dtype=function.output.dtype)
                along = functools.partial(_jacobian.direction_of, leaves=leaves, indices=indices)
                return jax.vmap(lambda unit: derivative(function, inputs, along(unit)), out_axes=-1)(units)

            packed_rows, outcome = differentiable(leaves)
            if list(direction) == list(indices):
                tangent = _jacobian.multiplied(packed_rows, leaves, direction)[1]
            else:
                tangent = derivative(function, leaves, direction)
            jacobian_tangent = pytrees.jvp_along(jacobian, leaves, direction)[1]
            return packed_rows, outcome, masked(packed_rows, _jacobian.packed(tangent, jacobian_tangent))

        differentiable = with_rule(value, rule)
        return differentiable

    def _function(self, leaves: list[Array]) -> Function:
        problem, fill = self.skeleton.fill(leaves), self.skeleton.fill

        def backward(leaves: list[Array], indices: Sequence[int], cotangent: Array) -> list[Array]:
            values = [leaves[i] for i in indices]
            return adjoint_gradient(
                lambda x: fill(pytrees.with_values(leaves, indices, x)),
                values,
                cotangent,
                self.budget.max_steps,
            )

        points = problem.method._points(problem.model, is_differentiated=True)
        return Function(
            lambda leaves: self.stepped(leaves)[0],
            backward,
            lambda leaves: expected_steps(*fill(leaves)[:3]),
            functools.partial(self.check_higher_derivative, len(leaves)),
            [ShapeDtypeStruct(x.shape, x.dtype) for x in leaves],
            ShapeDtypeStruct((len(problem.times), len(problem.state)), problem.state.dtype),
            workload_of(
                problem, len(problem.state) * len(problem.times) + RING * 10 * points, is_differentiated=True
            ),
        )
