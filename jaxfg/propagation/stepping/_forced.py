"""Steps of the exact series with a user's smooth force inside the recurrence."""

import math
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import polynomial, rough_exp2, rough_log2
from jaxfg._tracing import choose
from jaxfg.bodies import Body
from jaxfg.propagation.stepping import _extra_series
from jaxfg.propagation.stepping._exact import LONGEST, ExactSteps
from jaxfg.propagation.stepping._stepper import Node, Piece, Polynomial, failed_unless, joined
from jaxfg.series import Expression, Forcing, Formula, products_in, scalar_product, total, zonal

# The terms of the force, for each of the orbit's order. A force is mostly far weaker than gravity, so its series stops
# sooner, and a strong one shortens the steps. The margins below hold for `FG`'s usual order, so users cannot change it.
_FORCE_SHARE = 0.72
# The logarithms of the factors on the tolerance for the force's last two terms. They are set by
# `experiments/accuracy/smooth_forces.py`.
_MARGINS = 0.5, -2.5
# The logarithm of the step, in units of 1 / rate, that leaves a root's zero: about a millisecond.
_CROSSING = -19.0
# A weak force meets the tolerance in steps over which its terms hardly fall. Such steps follow its phase, so their
# errors keep one sign. These are the logarithms of the fall that is enough, and of the factor on any other step.
_RESOLVED, _SHORTENING = -6.0, -0.6
# A step's series may miss the force at its end by this many times what its last term may be, and a partial by this
# share of itself. A step of under so many seconds is taken in any case.
_MISMATCH, _PARTIAL_MISMATCH, _SHORTEST = 4.0, 1e-3, 1e-6
# In units of 1 / rate. Rounding that was not foreseen then costs some steps, and cannot stall them.
_SHORTEST_FOR_PARTIAL = 2.0**-10
_TINY, _ROUNDING = 1e-300, 1e-13


class _Memory(NamedTuple):
    """The energy, to which each step adds the force's work, and a limit like `_force_limit` after a failed check."""

    energy: Array
    limit: Array | float


class ForcedSteps(ExactSteps):
    """Each step is checked against the formula itself at its end, since near a flat place its terms can all be zero.

    One that fails has no length, and the next is shorter.

    `resolved` are further vectors of the formula to expand. The steps are short enough for them, whatever their size.
    """

    def __init__(
        self,
        body: Body,
        formula: Formula,
        tol: Array,
        order: int,
        resolved: Sequence[list[Expression]] = (),
    ) -> None:
        self.formula, self.count, self.resolved = formula, math.floor(_FORCE_SHARE * order), resolved
        self.power = scalar_product(
            formula.acceleration, formula.inputs[4:7], [*formula.acceleration, *formula.rates]
        )
        self.wanted: list[Any] = [
            *formula.acceleration,
            self.power,
            *(node for vector in resolved for node in vector),
        ]
        self.rate_terms = _extra_series.terms_of_rates(formula, self.count, order)
        self.width = 6 + len(formula.rates)
        products = products_in([*self.wanted, *formula.rates]) * self.count**2 / 2
        super().__init__(body, tol, order, int(products))

    def start(self, state: Array, direction: Array) -> Node:
        node = super().start(state, direction)
        return node._replace(memory=_Memory(node.memory, node.t + math.log2(LONGEST)))

    def placeholder(self, node: Node) -> Polynomial:
        return super().placeholder(node)._replace(extra=[[node.t] * (1 + n) for n in self.rate_terms] or None)

    def along(self, expansion: zonal.Expansion, node: Node, direction: Array, limit: Any = None) -> Piece:
        energy, retry = node.memory
        limit = retry if limit is None else jnp.minimum(limit, retry)
        curve, end = super().along(expansion, node._replace(memory=energy), direction, limit)
        h = end.t - node.t
        tau = h * expansion.rate
        curve = curve._replace(extra=_extra_series.coefficients(expansion, self.rate_terms) or None)
        end = end._replace(v=joined(end.v, curve.extra_at(h)))
        at_end = self._at_end(expansion, end)
        excess = self._excess(expansion, at_end, tau, self._slack(energy))
        for is_valid in (
            *(at_end.values[node] > 0 for node in self.formula.limits),
            *map(jnp.isfinite, end.v[3:]),
        ):
            end = failed_unless(is_valid, end)
        fails = ~(excess <= 1) & (abs(h) > _SHORTEST + 16 * jnp.finfo(h.dtype).eps * abs(node.t))
        # A mismatch grows at least as the first power that the series lacks.
        octaves = jnp.clip(rough_log2(excess) * (1 / (2 * self.count)), 0.5, 4.0)
        again = node._replace(memory=_Memory(energy, _log_size(tau) - octaves))
        return Piece(
            curve, choose(fails, again, end._replace(memory=_Memory(end.memory, math.log2(LONGEST))))
        )

    def _at_end(self, expansion: zonal.Expansion, end: Node) -> Forcing:
        """The formula's values there."""
        hiding = [margin.node for margin in expansion.forcing.margins() if margin.may_hide]
        vectors = [self.formula.acceleration, *self.resolved, self.formula.rates, self.formula.limits, hiding]
        nodes = [node for vector in vectors for node in vector]
        return Forcing(self.arithmetic, self.formula, 1, nodes, [end.t, *end.r, *end.v])

    def _excess(self, expansion: zonal.Expansion, at_end: Forcing, tau: Array, slack: Array) -> Array:
        """The square of how far the series are from the formula at the step's end, over what is allowed."""
        hiding = [margin for margin in expansion.forcing.margins() if margin.may_hide]
        values, uncancelled = at_end.values, at_end.uncancelled() if self.resolved else {}

        def squared_miss(vector: list[Expression]) -> Any:
            series = (polynomial(expansion.force_terms(node, self.count), tau) for node in vector)
            return total(
                (values[node] - predicted) ** 2 for node, predicted in zip(vector, series, strict=True)
            )

        scale = expansion.length * expansion.rate**2 * jnp.maximum(abs(tau), 0.05)
        allowed = rough_exp2(self.log_tol + slack) * scale * (_MISMATCH * self.count)
        excess = squared_miss(self.formula.acceleration) / allowed**2
        for vector in self.resolved:
            first, second, *_ = self._squares(expansion, vector)
            size = total(values[node] ** 2 for node in vector) + first + second * tau**2
            # In the tail of 1 - tanh^2 a partial is all rounding, and no step is short enough to follow that.
            noise = total(uncancelled[node] ** 2 for node in vector) * _ROUNDING**2
            own = squared_miss(vector) / (size * _PARTIAL_MISMATCH**2 + noise + _TINY)
            excess = jnp.maximum(excess, jnp.where(abs(tau) > _SHORTEST_FOR_PARTIAL, own, 0))
        for margin in hiding:
            terms = expansion.force_terms(margin.node, self.count)
            later = polynomial([0.0] * 3 + [abs(term) for term in terms[3:]], abs(tau))
            unforeseen = abs(values[margin.node] - polynomial(terms[:3], tau)) + later
            excess = jnp.maximum(excess, (unforeseen / (margin.size + _TINY)) ** 2)
        for own in _extra_series.excesses(expansion, self.rate_terms, at_end, tau) if self.rate_terms else ():
            excess = jnp.maximum(excess, own**2)
        return excess

    def expand(self, node: Node) -> zonal.Expansion:
        point, rates = [node.t, *node.r, *node.v], zip(self.formula.rates, self.rate_terms, strict=True)
        forcing = Forcing(self.arithmetic, self.formula, self.count, self.wanted, point, rates)
        return zonal.expand(self.arithmetic, self.field, node.r, node.v, self.degree, forcing)

    def _energy_after(self, expansion: zonal.Expansion, energy: Array, h: Array) -> Array:
        powers = expansion.force_terms(self.power, self.count)
        return energy + h * polynomial(
            [term * (1 / (k + 1)) for k, term in enumerate(powers)], h * expansion.rate
        )

    def _force_limit(self, expansion: zonal.Expansion, slack: Array) -> Any:
        limit = jnp.minimum(self._limit_of_terms(expansion, slack), math.log2(LONGEST))
        for margin in expansion.forcing.margins():
            (_, first, second), log_margin = expansion.force_terms(margin.node, 3), rough_log2(margin.size)
            within = jnp.minimum(log_margin - _log_size(first), (log_margin - _log_size(second)) * 0.5)
            limit = jnp.minimum(limit, jnp.maximum(within, _CROSSING) if margin.is_singular else within)
        for vector in self.resolved:
            limit = jnp.minimum(limit, jnp.maximum(self._limit_of_shape(expansion, vector), _CROSSING))
        for own in _extra_series.step_limits(expansion, self.rate_terms, self.log_tol + slack):
            limit = jnp.minimum(limit, jnp.maximum(own, _CROSSING))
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


def _log_size(term: Any) -> Array:
    return rough_log2(jnp.abs(term))
