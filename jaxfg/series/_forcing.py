"""The series of a force's formula along an orbit, term by term as the orbit's own become known."""

import math
from collections.abc import Iterable, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import rough_log2
from jaxfg.series._arithmetic import Arithmetic, total
from jaxfg.series._expressions import FUNCTIONS, HIGH_POWER, Expression, terms_needed
from jaxfg.series._formula import Formula

# The share of the way to a singularity, or to where a flat function wakes, that a step may go.
_APPROACH = 0.75
_NOTHING = 1e-300  # A layout may give a little more than zero as the root of zero.
# An exponential's argument may always move by the first of these in a step. Below minus the second, it is nothing in
# any unit. Likewise for a sigmoid, which is flat to rounding beyond the second.
_EXPONENTIAL, _SIGMOID = (10.0, 200.0), (2.0, 40.0)
# Radians in a step. In twice as many, a power of a sine could go from one flat zero to the next.
_PHASE = 1.5
_FIRST_EXTRA = 7  # Among the inputs, after the time and the state.
_PLAIN_ORDER = 4  # A value with no zero of a higher order shows in its first two terms where it is going.


class Margin(NamedTuple):
    """A node, and how far it may move in one step.

    Attributes:
        is_singular: Whether that is a share of its way to zero, which a step may yet have to leave.
        may_hide: Whether it can move far while its first terms are zero.
    """

    node: Expression
    size: Array
    is_singular: bool
    may_hide: bool


class _Series(NamedTuple):
    """By a node's index: its series, and where a function needs it, that of its derivative by time."""

    values: dict[int, Any]
    rates: dict[int, Any]


class Forcing:
    """The series about the time and the state in `point`: `count` terms of the `wanted` nodes.

    `others` are further nodes, each with its own number of terms.
    """

    def __init__(
        self,
        ar: Arithmetic,
        formula: Formula,
        count: int,
        wanted: Iterable[Expression],
        point: Sequence[Array],
        others: Iterable[tuple[Expression, int]] = (),
    ) -> None:
        self.ar, self.formula, self.count, self.point = ar, formula, count, point
        self.needed = terms_needed([*((node, count) for node in wanted), *others])
        self.values: dict[Expression, Any] = {}
        self.inverses: dict[Expression, Any] = {}
        for node in self.needed:
            self.values[node] = self._value(node, point)

    def _value(self, node: Expression, point: Sequence[Array]) -> Any:
        if node.kind == "number":
            return node.detail
        if node.kind in ("input", "parameter"):
            return point[node.detail] if node.kind == "input" else self.formula.parameters[node].value
        a, *others = (self.values[operand] for operand in node.operands)
        if node.kind == "function":
            return FUNCTIONS[node.detail].value(jnp.asarray(a), *others)
        if node.kind == "root":
            root = jnp.sqrt(a)
            self.inverses[node] = jnp.where(a == 0, 0, 0.5 / root)
            return root
        (b,) = others
        if node.kind == "quotient":
            inverse = jnp.divide(1.0, b)
            self.inverses[node] = jnp.where(abs(b) < _NOTHING, 0, inverse) if node.detail else inverse
            return a * self.inverses[node]
        return a + b if node.kind == "sum" else a * b

    def uncancelled(self) -> dict[Expression, Any]:
        """Each node's size if none of its sums cancelled. Its rounding error is in proportion to that."""
        sizes: dict[Expression, Any] = {}
        for node in self.needed:
            if node.kind in ("sum", "product"):
                a, b = (sizes[operand] for operand in node.operands)
                sizes[node] = a + b if node.kind == "sum" else a * b
            elif node.kind == "quotient":
                sizes[node] = sizes[node.operands[0]] * abs(self.inverses[node])
            elif node.kind == "function" and node.detail == "log":
                sizes[node] = abs(self.values[node]) + 1  # The logarithm of 1 + x is a difference too.
            else:
                sizes[node] = abs(self.values[node])
        return sizes

    def start(self) -> _Series:
        varying = [node for node in self.needed if node.degree]
        arguments = {node.operands[0].index for node in varying if node.kind == "function"}
        values = {node.index: self.ar.series(self.values[node]) for node in varying}
        return _Series(values, {index: self.ar.series() for index in arguments})

    def term(self, series: _Series, node: Expression, k: Any, count: int) -> Any:
        """Term `k` of a node's series, cut to `count` terms."""
        if not node.degree:
            return self.ar.if_zero(k, self.values[node], 0.0)
        return self.ar.term(series.values[node.index], k, count)

    def terms(self, series: _Series, node: Expression, count: int) -> list[Any]:
        return [self.term(series, node, k, count) for k in range(count)]

    def advance(self, series: _Series, k: Any, positions: Sequence[Any], unit: Array) -> _Series:
        """The series with their term `k`, from 1 on. Those of the `positions` have one more."""
        ar, series = self.ar, _Series(dict(series.values), dict(series.rates))
        for node, count in self.needed.items():
            if node.degree and ar.reaches(k, min(count, node.degree + 1)):
                if node.kind == "input" and node.detail >= _FIRST_EXTRA:
                    rate = self.formula.rates[node.detail - _FIRST_EXTRA]
                    term = self.term(series, rate, k - 1, count) * (unit * (1 / ar.number(k)))
                elif node.kind == "input":
                    term = self._input_term(node.detail, k, positions, unit)
                else:
                    term = self._next_term(node, series, k)
                series.values[node.index] = ar.put(series.values[node.index], k, term)
                if node.index in series.rates:
                    series.rates[node.index] = ar.put(series.rates[node.index], k - 1, term * ar.number(k))
        return series

    def _input_term(self, index: int, k: Any, positions: Sequence[Any], unit: Array) -> Any:
        if index == 0:
            return self.ar.if_zero(k - 1, unit, 0.0)
        if index < 4:
            return positions[index - 1][k]
        return positions[index - 4][k + 1] * ((self.ar.number(k) + 1) * (1 / unit))

    def _next_term(self, node: Expression, series: _Series, k: Any) -> Any:
        ar, a, b = self.ar, node.operands[0], node.operands[-1]

        def of(node: Expression) -> Any:
            return series.values[node.index]

        def terms(*nodes: Expression) -> Any:
            return total(of(node)[k] for node in nodes if node.degree and ar.reaches(k, node.degree + 1))

        if node.kind == "sum":
            return terms(a, b)
        if node.kind == "product":
            if not a.degree:
                return of(b)[k] * self.values[a]
            return ar.square(of(a), k) if a is b else ar.product(of(a), of(b), k)
        if node.kind == "quotient":
            return (terms(a) - ar.product(of(b), of(node), k)) * self.inverses[node]
        if node.kind == "root":
            return (terms(a) - ar.square(of(node), k)) * self.inverses[node]
        return ar.product(series.rates[a.index], of(node.derivative), k - 1) * (1 / ar.number(k))

    def margins(self) -> list[Margin]:
        """The last terms of a weak force give no warning of a singularity ahead, or of a pulse.

        These limits make the steps close in on such a place.
        """
        orders = _orders(self.needed)
        found: dict[tuple[str, Expression], Margin] = {}
        for node, count in self.needed.items():
            for kind, operand, size in self._limits(node) if count >= 3 else ():
                if operand.degree:
                    margin = Margin(
                        operand, size, kind in ("singular", "power"), orders[operand] > _PLAIN_ORDER
                    )
                    found.setdefault((kind, node if kind == "power" else operand), margin)
        return list(found.values())

    def _limits(self, node: Expression) -> list[tuple[str, Expression, Any]]:
        """For some operands of a node: the kind of limit, the operand, and how far it may move."""
        if node.power or (node.kind == "function" and node.detail == "pow"):
            base, exponent = node.power or (node.operands[0], self.values[node.operands[1]])
            # The power's logarithm may change as a high power's does in an exponential, or by a share of itself.
            size = abs(jnp.asarray(self.values[base]))
            share = jnp.maximum(HIGH_POWER / jnp.maximum(abs(exponent), 1), 0.35 * abs(rough_log2(size)))
            return [("power", base, size * share)]
        if not node.operands:
            return []
        operand = node.operands[-1]
        value = self.values[operand]
        if node.kind in ("quotient", "root"):
            return [("singular", operand, _APPROACH * abs(value))]
        if node.kind == "function" and node.detail in ("sin", "cos"):
            return [("phase", operand, jnp.asarray(_PHASE))]
        if node.kind == "function" and FUNCTIONS[node.detail].saturates:
            (least, flat), size = (_EXPONENTIAL, -value) if "exp" in node.detail else (_SIGMOID, abs(value))
            return [(node.detail, operand, jnp.maximum(least, _APPROACH * (size - flat)))]
        return []


def _orders(nodes: Iterable[Expression]) -> dict[Expression, float]:
    """About the highest order of a zero of each node's change, if the time and the state have simple ones."""
    orders: dict[Expression, float] = {}
    for node in nodes:
        own = [orders[operand] for operand in node.operands]
        if node.kind == "product":
            orders[node] = sum(own)
        elif node.kind == "function" and node.degree:
            # A power that is known only later may be any, and a function that saturates is flat to all orders.
            is_flat = node.detail == "pow" or FUNCTIONS[node.detail].saturates
            orders[node] = math.inf if is_flat else own[0] * (2 if node.detail in ("cos", "cosh") else 1)
        else:
            orders[node] = max(own, default=float(node.kind == "input"))
    return orders
