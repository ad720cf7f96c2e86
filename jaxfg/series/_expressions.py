"""Scalar formulas, in the few operations that have a recurrence for their Taylor series.

These are sums, products, quotients, square roots, and functions y = f(x) whose derivative is again such a formula.
For all of the last kind one recurrence serves, that of y' = f'(x) x'.
"""

import dataclasses
import math
from collections.abc import Callable, Hashable, Iterable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import lax

from jaxfg._backend import cos_sin

HIGH_POWER = 8  # Beyond it, a power of a value that peaks is a pulse.


@dataclasses.dataclass(eq=False)
class Expression:
    """A node of a formula. Arithmetic on it, or on NumPy arrays of it, makes more nodes.

    Attributes:
        kind: "number", "parameter", "input", "sum", "product", "quotient", "root" or "function".
        detail: A number's value, a parameter's or an input's index, or a function's name.
        degree: As a polynomial in time. A constant has 0, and most nodes infinity.
        derivative: A function's, by its first operand.
        power: The base and the exponent, if it is a high power that is made of products.
    """

    nodes: dict[Hashable, "Expression"]  # All of its formula, by what they compute.
    index: int  # Operands have lower ones.
    kind: str
    operands: tuple["Expression", ...]
    detail: Any
    degree: float
    derivative: Any = None
    power: tuple["Expression", float] | None = None

    @staticmethod
    def of(nodes: Any, kind: str, operands: Any = (), detail: Any = None, degree: float = 0) -> "Expression":
        key = kind, tuple(operand.index for operand in operands), detail
        return nodes.setdefault(key, Expression(nodes, len(nodes), kind, tuple(operands), detail, degree))

    def _node(self, other: Any) -> "Expression":
        is_node = isinstance(other, Expression)
        return other if is_node else Expression.of(self.nodes, "number", detail=float(other))

    def _operation(self, kind: str, *others: "Expression", detail: Any = None) -> "Expression":
        is_constant = not any(node.degree for node in (self, *others))
        return Expression.of(self.nodes, kind, (self, *others), detail, 0 if is_constant else math.inf)

    def equals(self, number: float) -> bool:
        return self.kind == "number" and self.detail == number

    def __add__(self, other: Any) -> "Expression":
        a, b = sorted((self, self._node(other)), key=lambda node: node.index)
        if a.equals(0) or b.equals(0):
            return b if a.equals(0) else a
        return Expression.of(self.nodes, "sum", (a, b), degree=max(a.degree, b.degree))

    def __mul__(self, other: Any) -> "Expression":
        a, b = sorted((self, self._node(other)), key=lambda node: (node.degree, node.index))
        if a.equals(0) or b.equals(1):
            return a
        if b.equals(0) or a.equals(1):
            return b
        if a.kind == b.kind == "number":
            return self._node(a.detail * b.detail)
        return Expression.of(self.nodes, "product", (a, b), degree=a.degree + b.degree)

    def __truediv__(self, other: Any) -> "Expression":
        divisor = self._node(other)
        if self.degree and not divisor.degree:
            return self * (1 / divisor)
        return self._operation("quotient", divisor)

    def __rtruediv__(self, other: Any) -> "Expression":
        return self._node(other) / self

    def __neg__(self) -> "Expression":
        return self * -1

    def __sub__(self, other: Any) -> "Expression":
        return self + -self._node(other)

    def __rsub__(self, other: Any) -> "Expression":
        return -self + other

    __radd__, __rmul__ = __add__, __mul__

    def __pow__(self, other: Any) -> "Expression":
        exponent = self._node(other)
        if exponent.degree:
            return (exponent * self.apply("log")).apply("exp")
        if exponent.kind != "number" or (2 * exponent.detail) % 1:
            return self.apply("pow", exponent)
        n = exponent.detail
        if n < 0:
            return 1 / self**-n
        if n % 1:
            return self ** (n - 0.5) * self._operation("root")
        if n < 2:
            return self if n else self._node(1)
        half = self ** (n // 2)
        result = half * half * self ** (n % 2)
        if n > HIGH_POWER:
            result.power = self, n
        return result

    def over(self, divisor: "Expression") -> "Expression":
        """A quotient that is zero where the divisor is, for the derivative of a root or a power at zero."""
        return self._operation("quotient", divisor, detail="guarded")

    def apply(self, name: str, *constants: "Expression") -> "Expression":
        """One of `FUNCTIONS` of this node."""
        count = len(self.nodes)
        result = self._operation("function", *constants, detail=name)
        if len(self.nodes) > count:
            result.derivative = FUNCTIONS[name].derivative(result, self, *constants)
        return result

    @property
    def products(self) -> float:
        """How many products of two series its recurrence takes. A square or a root takes half of one."""
        if not self.operands or self.kind == "sum" or not self.degree:
            return 0
        first, last = self.operands[0], self.operands[-1]
        shortest = last if self.kind == "quotient" else first
        if shortest.degree < math.inf and self.kind != "root":
            return 0.25 if shortest.degree else 0.0
        return 0.5 if first is last and self.kind != "function" else 1


class Elementary(NamedTuple):
    """`value(x)` on arrays, and the `derivative(y, x)` on nodes, where y is the value.

    One that `saturates` is flat for large arguments, so that its series there says nothing of what it does near zero.
    """

    value: Callable[..., Any]
    derivative: Callable[..., Expression]
    saturates: bool = False


FUNCTIONS = {
    "exp": Elementary(jnp.exp, lambda y, x: y, saturates=True),
    "expm1": Elementary(jnp.expm1, lambda y, x: x.apply("exp")),
    "exp2": Elementary(jnp.exp2, lambda y, x: y * math.log(2), saturates=True),
    "log": Elementary(jnp.log, lambda y, x: 1 / x),
    "log1p": Elementary(jnp.log1p, lambda y, x: 1 / (1 + x)),
    "pow": Elementary(jnp.power, lambda y, x, exponent: exponent * y.over(x)),
    "cbrt": Elementary(jnp.cbrt, lambda y, x: y.over(x) / 3),
    "sin": Elementary(lambda x: cos_sin(x)[1], lambda y, x: x.apply("cos")),
    "cos": Elementary(lambda x: cos_sin(x)[0], lambda y, x: -x.apply("sin")),
    "tan": Elementary(jnp.tan, lambda y, x: 1 / x.apply("cos") ** 2),
    "asin": Elementary(jnp.arcsin, lambda y, x: (1 - x * x) ** -0.5),
    "acos": Elementary(jnp.arccos, lambda y, x: -((1 - x * x) ** -0.5)),
    "atan": Elementary(jnp.arctan, lambda y, x: 1 / (1 + x * x)),
    "sinh": Elementary(jnp.sinh, lambda y, x: x.apply("cosh")),
    "cosh": Elementary(jnp.cosh, lambda y, x: x.apply("sinh")),
    "tanh": Elementary(jnp.tanh, lambda y, x: 1 - y * y, saturates=True),
    "logistic": Elementary(lax.logistic, lambda y, x: y - y * y, saturates=True),
    "erf": Elementary(lax.erf, lambda y, x: 2 / math.sqrt(math.pi) * (-(x * x)).apply("exp")),
}


def terms_needed(wanted: Iterable[tuple[Expression, int]]) -> dict[Expression, int]:
    """How many terms of each node give the `wanted` numbers of terms of some, in the order of evaluation."""
    needed: dict[Expression, int] = {}
    waiting = list(wanted)
    while waiting:
        node, count = waiting.pop()
        if count > needed.get(node, 0):
            needed[node] = count
            waiting += [(operand, count) for operand in node.operands]
            if node.kind == "function" and node.degree:
                waiting.append((node.derivative, count - 1))
    return dict(sorted(needed.items(), key=lambda item: item[0].index))


def products_in(results: Iterable[Expression]) -> float:
    """How many products of two series give these nodes."""
    return sum(node.products for node in terms_needed((result, 2) for result in results))


def partials(results: list[Expression], variable: Expression) -> list[Expression]:
    """The derivatives of `results` by an input or a parameter."""
    tangents = {variable: variable._node(1)}
    zero = variable._node(0)
    for node in terms_needed((result, 1) for result in results):
        own = [tangents.get(operand, zero) for operand in node.operands]
        if not all(tangent.equals(0) for tangent in own):
            tangents[node] = _tangent(node, *node.operands, *own)
    return [tangents.get(result, zero) for result in results]


def _tangent(y: Expression, *operands_and_tangents: Expression) -> Expression:
    if len(operands_and_tangents) == 2:
        return (y._node(0.5).over(y) if y.kind == "root" else y.derivative) * operands_and_tangents[1]
    a, b, da, db = operands_and_tangents
    if y.kind == "sum":
        return da + db
    if y.kind == "product":
        return (a * da) * 2 if a is b else a * db + b * da
    if y.kind == "quotient":
        return da * (1 / b) - (y / b) * db
    return y.derivative * da + (y * a.apply("log")) * db
