"""What can be known of each value in a force's graph, before any number is."""

import enum
import math
from collections.abc import Sequence
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np

from jaxfg._backend import internals

_LAYER = 8  # A matrix product with this many results is a layer of a network.

EXPONENTIALS = frozenset(["exp", "exp2", "expm1", "cosh", "sinh"])
SIGMOIDS = frozenset(["tanh", "logistic", "erf", "erfc"])
ROOTS = frozenset(["sqrt", "rsqrt", "cbrt", "pow"])
# These only move numbers about.
_MOVES = frozenset(
    "broadcast_in_dim convert_element_type copy reshape slice squeeze stop_gradient transpose".split()  # noqa: SIM905
)
_SUMS = frozenset("abs add concatenate max min neg reduce_sum select_n stack sub".split())  # noqa: SIM905
_NOT_NEGATIVE = frozenset(["abs", "cosh", "exp", "exp2", "logistic", "rsqrt", "sqrt", "square"])
_BOUNDED = SIGMOIDS | {"atan", "sin", "cos", "log", "log1p"}


class Variation(enum.IntEnum):
    FIXED = 0
    STEPPED = 1
    """It changes only where a mode does."""
    LINEAR = 2
    """Between such changes, it is linear in the time."""
    FREE = 3


class Traits(NamedTuple):
    """Those of one array, which hold for all its elements.

    Attributes:
        sources: The inputs of the whole function that it depends on.
        is_discrete: Whether it has no derivative, being made of flags, integers and literals.
        is_neuron: Whether it is in a layer of a network.
        is_square: Whether it is never negative. One that only `keeps_sign` may be, but never crosses zero.
        may_overflow: Whether it grows exponentially.
        root: A value of which it is an even power, times a factor that keeps its sign.
        magnitude_of: A value of which it is the absolute value.
        poles: The keys of the divisors that may cross zero, and so make it infinite.
    """

    variation: Variation
    sources: frozenset[int] = frozenset()
    is_discrete: bool = False
    is_neuron: bool = False
    is_square: bool = False
    keeps_sign: bool = False
    may_overflow: bool = False
    root: internals.Variable | None = None
    magnitude_of: internals.Variable | None = None
    poles: frozenset[int] = frozenset()

    def in_another_graph(self) -> "Traits":
        return self._replace(root=None, magnitude_of=None, poles=frozenset())


def of_constant(value: object) -> Traits:
    array = np.asarray(value) if isinstance(value, np.ndarray) else None
    is_square = array is not None and bool(np.all(array >= 0))
    return Traits(Variation.FIXED, is_discrete=True, is_square=is_square, keeps_sign=True)


def is_real(variable: internals.Variable) -> bool:
    return jnp.issubdtype(variable.dtype, jnp.floating)


def divisor_of(equation: internals.Equation) -> int | None:
    """The index of the operand that it divides by."""
    if equation.name == "div":
        return 1
    return 0 if equation.name == "integer_pow" and equation.params["y"] < 0 else None


def joined(operands: Sequence[Traits]) -> Traits:
    """What holds for any function of them."""
    return Traits(
        max((x.variation for x in operands), default=Variation.FIXED),
        frozenset[int]().union(*(x.sources for x in operands)),
        is_discrete=all(x.is_discrete for x in operands),
        is_neuron=any(x.is_neuron for x in operands),
        may_overflow=any(x.may_overflow for x in operands),
        poles=frozenset[int]().union(*(x.poles for x in operands)),
    )


def _root(equation: internals.Equation, operands: Sequence[Traits]) -> internals.Variable | None:
    name, inputs = equation.name, equation.inputs
    is_even_power = name == "integer_pow" and equation.params["y"] % 2 == 0
    if name == "square" or is_even_power or (name == "mul" and inputs[0].key == inputs[1].key):
        return inputs[0] if operands[0].variation > Variation.STEPPED and not operands[0].keeps_sign else None
    is_lone_sum = name == "reduce_sum" and math.prod(inputs[0].shape) == math.prod(equation.outputs[0].shape)
    if name in _MOVES or is_lone_sum:
        return operands[0].root
    if name in ("mul", "div") and all(x.keeps_sign for x in operands):
        return operands[0].root or operands[1].root
    return None


def _magnitude_of(equation: internals.Equation, operands: Sequence[Traits]) -> internals.Variable | None:
    if equation.name == "abs":
        return None if operands[0].keeps_sign else equation.inputs[0]
    if equation.name == "sqrt":
        return operands[0].root
    return operands[0].magnitude_of if equation.name in _MOVES else None


def _is_linear(equation: internals.Equation, operands: Sequence[Traits], output: internals.Variable) -> bool:
    """Whether the operation is linear in those operands that change, while its mode is held."""
    changing = [i for i, x in enumerate(operands) if x.variation > Variation.STEPPED]
    if equation.name in ("mul", "dot_general"):
        return len(changing) == 1
    if equation.name in ("div", "rem"):
        return changing == [0]
    return equation.name in _MOVES | _SUMS and is_real(output)


def result_of(equation: internals.Equation, operands: Sequence[Traits], output: internals.Variable) -> Traits:
    """The traits of a result of an operation that holds no program."""
    name, result = equation.name, joined(operands)
    if name == "is_finite" or (name in ("eq", "ne") and equation.inputs[0].key == equation.inputs[1].key):
        result = result._replace(variation=min(result.variation, Variation.STEPPED))  # A test for NaN.
    elif result.variation == Variation.LINEAR and not _is_linear(equation, operands, output):
        result = result._replace(variation=Variation.FREE)
    root, divisor = _root(equation, operands), divisor_of(equation)
    is_product = name in _MOVES or name in ("mul", "div", "integer_pow")
    is_sum = name in ("add", "reduce_sum", "dot_general", "concatenate", "pow", "select_n")
    is_own_product = name in ("mul", "dot_general") and equation.inputs[0].key == equation.inputs[1].key
    is_even_power = name == "integer_pow" and equation.params["y"] % 2 == 0
    terms = operands[:1] if name == "pow" else operands[1:] if name == "select_n" else operands
    is_square = name in _NOT_NEGATIVE or is_even_power or (is_own_product and not output.shape[1:])
    is_square |= (is_product or is_sum) and all(x.is_square for x in terms)
    keeps_sign = is_square or result.variation <= Variation.STEPPED
    keeps_sign |= (is_product or name == "neg") and all(x.keeps_sign for x in operands)

    poles, may_overflow = result.poles, result.may_overflow
    if divisor is not None and not operands[divisor].keeps_sign:
        poles |= {equation.inputs[divisor].key}
    if name in _BOUNDED or not is_real(output):
        poles, may_overflow = frozenset(), False
    return result._replace(
        is_discrete=result.is_discrete or not is_real(output),
        is_neuron=(result.is_neuron or name == "dot_general") and math.prod(output.shape) >= _LAYER,
        is_square=is_square,
        keeps_sign=keeps_sign,
        may_overflow=may_overflow or (name in EXPONENTIALS and result.variation > Variation.STEPPED),
        root=root,
        magnitude_of=_magnitude_of(equation, operands),
        poles=poles,
    )
