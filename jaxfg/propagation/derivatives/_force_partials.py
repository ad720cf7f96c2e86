"""What a user's smooth force adds to the variational series."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfg._backend import rough_log2
from jaxfg._tracing import pytrees
from jaxfg.propagation.stepping import FG, ForcedSteps, Perturbed
from jaxfg.series import Expression, Formula, partials, products_in, total, variational, zonal

_STATE_SHARE = 0.5  # Of the force's terms, which its partials by the state have.
_MOST_PRODUCTS = 150  # In all the partials. With more, the steps of collocation are differentiated.


class ForcePartials:
    """The partials of a `formula` by the state, and by the parameters that come from the model's `leaves`."""

    def __init__(self, formula: Formula, leaves: Sequence[int]) -> None:
        self.formula, self.leaves = formula, leaves
        self.varied = [one.leaves & {*leaves} != set() for one in formula.parameters.values()]
        varied = [node for node, flag in zip(formula.parameters, self.varied, strict=True) if flag]
        self.by_state = [partials(formula.acceleration, node) for node in formula.inputs[1:]]
        self.by_parameters = [partials(formula.acceleration, node) for node in varied]

    @property
    def is_small(self) -> bool:
        nodes = [node for column in (*self.by_state, *self.by_parameters) for node in column]
        return products_in(nodes) + 3 * len(self.by_parameters) <= _MOST_PRODUCTS

    def stepper(self, model: Perturbed, method: FG) -> ForcedSteps:
        """One whose expansions hold the partials by the parameters."""
        return ForcedSteps(model.body, self.formula, method.tol, method._order, self.by_parameters)

    def parameter_jacobian(self, model: Perturbed) -> Array:
        """The partials of the varied parameters by all the numbers in the leaves."""
        arrays, skeleton = pytrees.split(model)
        flat, unravel = ravel_pytree([arrays[i] for i in self.leaves])
        if not any(self.varied):
            return jnp.zeros((0, len(flat)))

        def parameters(flat: Array) -> Array:
            formula = skeleton.fill(pytrees.with_values(arrays, self.leaves, unravel(flat)))._formula()
            pairs = zip(formula.parameters.values(), self.varied, strict=True)
            return jnp.stack([one.value for one, flag in pairs if flag])

        return jax.jacfwd(parameters)(flat)

    def of_state(self, expansion: zonal.Expansion) -> variational.PartialsSeries:
        count, unit = math.ceil(_STATE_SHARE * expansion.forcing.count), 1 / expansion.rate
        expansion = zonal.with_nodes(expansion, [node for column in self.by_state for node in column], count)

        def rows(columns: list[list[Expression]], scale: Array) -> list[list[list[Any]]]:
            return [
                [_scaled_terms(expansion, column[i], count, scale) for column in columns] for i in range(3)
            ]

        return variational.PartialsSeries(
            rows(self.by_state[:3], unit**2), rows(self.by_state[3:], unit), count
        )

    @staticmethod
    def step_limit(of_state: variational.PartialsSeries, log_tol: Array) -> Any:
        """The logarithm of the longest step in which their last terms keep 60% of the tolerance's digits."""
        count = of_state.count
        entries = [terms for row in (*of_state.by_position, *of_state.by_velocity) for terms in row]
        squares = total(terms[-1] ** 2 for terms in entries if len(terms) == count)
        sizes = total(terms[0] ** 2 for terms in entries if terms)
        # Even constant partials have later terms in their products with a column.
        log_size = rough_log2(jnp.asarray(squares + sizes * (1 / math.factorial(count - 1) ** 2))) * 0.5
        return (log_tol * 0.6 + math.log2(count) - log_size) * (1 / count)

    def forcings(self, expansion: zonal.Expansion, order: int) -> list[list[list[Any]]]:
        """For each varied parameter, the terms of the force's derivative by it."""
        count, scale = min(expansion.forcing.count, order - 1), 1 / expansion.rate**2

        def padded(node: Expression) -> list[Any]:
            terms = _scaled_terms(expansion, node, count, scale)
            return terms + [0.0] * (order - 1 - len(terms))

        return [[padded(node) for node in column] for column in self.by_parameters]


def _scaled_terms(expansion: zonal.Expansion, node: Expression, count: int, scale: Array) -> list[Any]:
    """Without the zeros at the end of a polynomial."""
    count = 0 if node.equals(0) else int(min(count, node.degree + 1))
    return [term * scale for term in expansion.force_terms(node, count)]
