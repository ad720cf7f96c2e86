"""Steps of the exact series with a user's smooth force inside the recurrence."""

import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import polynomial, rough_log2
from jaxfg.bodies import Body
from jaxfg.propagation.stepping._exact import LONGEST, ExactSteps
from jaxfg.propagation.stepping._stepper import Node
from jaxfg.series import Expression, Forcing, Formula, dot, products_in, total, zonal

# The orbit's order, and the terms of the force. That is mostly far weaker than gravity, so its series stops sooner, and
# a strong one shortens the steps. The margins below hold for these two numbers, so `FG.order` does not change them.
_ORDER, _FORCE_TERMS = 14, 10
# The logarithms of the factors on the tolerance for the force's last two terms. They are set by
# `experiments/accuracy/smooth_forces.py`.
_MARGINS = 0.5, -2.5
# The logarithm of the step, in units of 1 / rate, that crosses a kink or leaves a root's zero: about a millisecond.
_CROSSING = -19.0
# A weak force meets the tolerance in steps over which its terms hardly fall. Such steps follow its phase, so their
# errors keep one sign. These are the logarithms of the fall that is enough, and of the factor on any other step.
_RESOLVED, _SHORTENING = -6.0, -0.6


class ForcedSteps(ExactSteps):
    """The memory is the energy, to which each step adds the force's work.

    `resolved` are further vectors of the formula to expand. The steps are short enough for them, whatever their size.
    """

    def __init__(
        self,
        body: Body,
        formula: Formula,
        tol: Array,
        resolved: Sequence[list[Expression]] = (),
    ) -> None:
        self.formula, self.count, self.resolved = formula, _FORCE_TERMS, resolved
        self.power: Any = _power_of(formula)
        self.wanted: list[Any] = [
            *formula.acceleration,
            self.power,
            *(node for vector in resolved for node in vector),
        ]
        products = products_in(self.wanted) * self.count**2 / 2
        super().__init__(body, tol, _ORDER, int(products))

    def expand(self, node: Node) -> zonal.Expansion:
        forcing = Forcing(self.arithmetic, self.formula, self.count, self.wanted, [node.t, *node.r, *node.v])
        return zonal.expand(self.arithmetic, self.field, node.r, node.v, self.degree, forcing)

    def _energy_after(self, expansion: zonal.Expansion, energy: Array, h: Array) -> Array:
        powers = expansion.force_terms(self.power, self.count)
        return energy + h * polynomial(
            [term * (1 / (k + 1)) for k, term in enumerate(powers)], h * expansion.rate
        )

    def _force_limit(self, expansion: zonal.Expansion, slack: Array) -> Any:
        limit = jnp.minimum(self._limit_of_terms(expansion, slack), math.log2(LONGEST))
        for margin, first, second in expansion.forcing.margins(expansion.terms.force):
            log_margin = rough_log2(margin)
            within = jnp.minimum(log_margin - _log_size(first), (log_margin - _log_size(second)) * 0.5)
            limit = jnp.minimum(limit, jnp.maximum(within, _CROSSING))
        for vector in self.resolved:
            limit = jnp.minimum(limit, jnp.maximum(self._limit_of_shape(expansion, vector), _CROSSING))
        return limit

    def _squares(self, expansion: zonal.Expansion, vector: list[Expression]) -> list[Any]:
        """The squared length of each term of a vector's series."""
        by_term = zip(*(expansion.force_terms(node, self.count) for node in vector), strict=True)
        return [total(part * part for part in term) for term in by_term]

    def _limit_of_terms(self, expansion: zonal.Expansion, slack: Array) -> Array:
        """Keeps small what the last terms of the force, and of its power, do to the velocity.

        A force that varies fast takes many steps, whose errors may add up. So each is allowed the tolerance times the
        square of its length.
        """
        speed = expansion.length * expansion.rate
        allowed = self.log_tol + slack + rough_log2(speed * expansion.rate)
        forces, powers = (
            self._squares(expansion, nodes) for nodes in (self.formula.acceleration, [self.power])
        )
        limits = []
        for k, margin in zip((self.count - 2, self.count - 1), _MARGINS, strict=True):
            log_size = rough_log2(forces[k] + powers[k] * (1 / speed) ** 2) * 0.5 - math.log2(k + 1)
            limits.append((allowed + margin - log_size) * (1 / max(k - 1, 1)))
        limit = jnp.minimum(*limits)
        head = jnp.maximum(_log_size(forces[0]), _log_size(forces[1]) + 2 * limit)
        tail = _log_size(forces[-2] + forces[-1]) + 2 * (self.count - 1) * limit
        return jnp.where(tail < head + 2 * _RESOLVED, limit, limit + _SHORTENING)

    def _limit_of_shape(self, expansion: zonal.Expansion, vector: list[Expression]) -> Array:
        """Keeps the last terms of a series small beside its own first ones, to 30% of the tolerance's digits."""
        squares, last = self._squares(expansion, vector), self.count - 1
        tail = _log_size(squares[last] + squares[last - 1])
        limits = [
            (self.log_tol * 0.6 + _log_size(squares[k]) - tail) * (0.5 / (last - k))
            for k in range(min(3, last))
        ]
        is_zero = squares[last] + squares[last - 1] == 0
        return jnp.where(is_zero, math.log2(LONGEST), jnp.max(jnp.stack(limits)))


def _power_of(formula: Formula) -> Expression:
    """The force times the velocity, in its cheapest form.

    Drag and thrust are often one factor times a vector. Taking that factor out of the sum can save two products.
    """
    acceleration, velocity = formula.acceleration, formula.inputs[4:]
    forms: list[Any] = [dot(acceleration, velocity)]
    for factor in acceleration[0].operands:
        if all(node.kind == "product" and factor in node.operands for node in acceleration):
            direction = [node.operands[1 - node.operands.index(factor)] for node in acceleration]
            forms.append(factor * dot(direction, velocity))
    return min(forms, key=lambda power: products_in([*acceleration, power]))


def _log_size(term: Any) -> Array:
    return rough_log2(jnp.abs(term))
