"""The series of a force's formula along an orbit, term by term as the orbit's own become known."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg.series._arithmetic import Arithmetic, total
from jaxfg.series._expressions import FUNCTIONS, Expression, terms_needed
from jaxfg.series._formula import Formula

_APPROACH = (
    0.75  # The share of the way to a singularity, or to where a flat function wakes, that a step may go.
)
_NOTHING = 1e-300  # A layout may give a little more than zero as the root of zero.
# An exponential's argument may always move by the first of these in a step. Below minus the second, it is nothing in
# any unit. Likewise for a sigmoid, which is flat to rounding beyond the second.
_EXPONENTIAL, _SIGMOID = (10.0, 200.0), (2.0, 40.0)


class _Series(NamedTuple):
    """By a node's index: its series, and where a function needs it, that of its derivative by time."""

    values: dict[int, Any]
    rates: dict[int, Any]


class Forcing:
    """The series about the time and the state in `point`: `count` terms of the `wanted` nodes."""

    def __init__(
        self,
        ar: Arithmetic,
        formula: Formula,
        count: int,
        wanted: Iterable[Expression],
        point: Sequence[Array],
    ) -> None:
        self.ar, self.formula, self.count, self.point = ar, formula, count, point
        self.needed = terms_needed((node, count) for node in wanted)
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
                if node.kind == "input":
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

    def margins(self, series: _Series) -> Iterator[tuple[Array, Any, Any]]:
        """How far some nodes may move in one step, each with its first and second terms toward that limit.

        The last terms of a weak force give no warning of a singularity ahead, of a kink as in the root of a square,
        or of a pulse. These limits make the steps close in on such a place.
        """
        seen: set[tuple[Expression, bool]] = set()
        for node, count in self.needed.items():
            is_singular = node.kind in ("quotient", "root")
            saturates = node.kind == "function" and FUNCTIONS[node.detail].saturates
            if not (is_singular or saturates) or count < 3:
                continue
            operand = node.operands[-1]
            if not operand.degree or (operand, is_singular) in seen:
                continue
            seen.add((operand, is_singular))
            value, first, second = self.terms(series, operand, 3)
            if is_singular:
                yield _APPROACH * abs(value), first, second
            else:
                (least, flat), size = (
                    (_EXPONENTIAL, -value) if "exp" in node.detail else (_SIGMOID, abs(value))
                )
                yield jnp.maximum(least, _APPROACH * (size - flat)), first, second
