"""A user's force as scalar formulas, read from its traced program."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._backend import internals
from jaxfg._tracing import pytrees
from jaxfg.series._expressions import FUNCTIONS, Expression, products_in, terms_needed
from jaxfg.series._factoring import cheapest

# Beyond these, the series would compile for much longer than collocation, and run little faster.
_MOST_PRODUCTS, _MOST_NODES = 60, 400
_LARGEST_ARRAY = 100

_ELEMENTWISE: dict[str, Callable[..., Expression]] = {
    "add": lambda a, b: a + b,
    "add_any": lambda a, b: a + b,
    "sub": lambda a, b: a - b,
    "mul": lambda a, b: a * b,
    "div": lambda a, b: a / b,
    "pow": lambda a, b: a**b,
    "neg": lambda a: -a,
    "square": lambda a: a * a,
    "sqrt": lambda a: a**0.5,
    "rsqrt": lambda a: a**-0.5,
    "copy": lambda a: a,
}
# These are linear in their floating-point operands, once their indices are known.
_LINEAR = frozenset(
    "broadcast_in_dim concatenate convert_element_type cumsum dynamic_slice dynamic_update_slice gather pad "  # noqa: SIM905
    "reduce_sum reshape rev scatter scatter-add scatter_add select_n slice split squeeze stack tile transpose "
    "unstack".split()
)
_CALLS = frozenset(["jit", "closed_call", "checkpoint", "remat2"])
_KINKS = frozenset(
    "abs argmax argmin atan2 ceil clamp cond eq floor ge gt le lt max min ne reduce_max reduce_min rem round "  # noqa: SIM905
    "sign sort".split()
)


class NoSeriesError(Exception):
    """Says why a force has no series, in words that follow "a force"."""


class Parameter(NamedTuple):
    """A `value` that depends on neither the time nor the state, and the indices of the `leaves` that it comes from."""

    value: Array
    leaves: frozenset[int]


class Formula(NamedTuple):
    """An `acceleration` in terms of its `inputs`, which are the time and the state, and of scalar `parameters`.

    Any extra variables follow the state among the inputs. They have `rates`, and `limits` that must stay above zero.
    """

    acceleration: list[Expression]
    inputs: list[Expression]
    parameters: dict[Expression, Parameter]
    rates: list[Expression]
    limits: list[Expression]


def formula_of(force: Callable[[Any, Array, Array], Array], pytree: Any, extra: int = 0) -> Formula:
    """That of `force(pytree, t, state)`: the acceleration, `extra` rates, and any limits. Raises `NoSeriesError`."""
    if not internals.available():
        raise NoSeriesError("cannot be inspected with this version of JAX")
    leaves, skeleton = pytrees.split(pytree)
    t, state = (jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in ((), (6 + extra,)))
    graph, _ = internals.traced(
        lambda t, state, leaves: force(skeleton.fill(leaves), t, state), t, state, leaves
    )

    reader = _Reader(state.dtype)
    inputs = [
        Expression.of(reader.nodes, "input", detail=i, degree=math.inf if i else 1) for i in range(7 + extra)
    ]
    parameters = [Parameter(leaf, frozenset([i])) for i, leaf in enumerate(leaves)]
    (result,) = internals.evaluate(
        graph, [np.array(inputs[0]), np.array(inputs[1:]), *parameters], reader.apply
    )
    results = cheapest(list(reader.as_nodes(result)))
    used, products = terms_needed((node, 2) for node in results), products_in(results)
    if products > _MOST_PRODUCTS or len(used) > _MOST_NODES:
        raise NoSeriesError(
            f"is too large: it has {products:.0f} products in {len(used)} operations, and the "
            f"limits are {_MOST_PRODUCTS} and {_MOST_NODES}"
        )
    own = {node: one for node, one in reader.parameters.items() if node in used}
    return Formula(results[:3], inputs, own, results[3 : 3 + extra], results[3 + extra :])


def _varies(value: Any) -> bool:
    return isinstance(value, np.ndarray) and value.dtype == object


class _Reader:
    """Interprets a traced program. A value is known now, or a `Parameter`, or an array of `Expression`s."""

    def __init__(self, dtype: Any) -> None:
        self.dtype = dtype
        self.nodes: dict[Any, Expression] = {}
        self.parameters: dict[Expression, Parameter] = {}
        self._converted: dict[int, tuple[Parameter, np.ndarray]] = {}

    def as_nodes(self, value: Any) -> np.ndarray:
        if _varies(value):
            return value
        if not isinstance(value, Parameter):
            return _each(lambda x: Expression.of(self.nodes, "number", detail=float(x)), np.asarray(value))
        if id(value) not in self._converted:
            array = jnp.asarray(value.value, self.dtype)
            nodes: Any = np.empty(array.shape, object)
            for index in np.ndindex(array.shape):
                nodes[index] = Expression.of(self.nodes, "parameter", detail=len(self.parameters))
                self.parameters[nodes[index]] = Parameter(array[index], value.leaves)
            self._converted[id(value)] = value, nodes
        return self._converted[id(value)][1]

    def apply(self, equation: internals.Equation, *args: Any) -> list[Any]:
        name = equation.name
        if not any(map(_varies, args)):
            return self._of_constants(equation, args)
        if name in _CALLS:
            return internals.evaluate(next(iter(equation.bodies.values()))[0], args, self.apply)
        self._check(equation)
        if name in _LINEAR:
            return self._linear(equation, args)
        operands = [self.as_nodes(arg) for arg in args]
        if name == "dot_general":
            return [_contracted(equation, *operands)]
        if name == "integer_pow":
            return [_each(lambda x: x ** equation.params["y"], *operands)]
        if name in _ELEMENTWISE:
            return [_each(_ELEMENTWISE[name], *operands)]
        if name in FUNCTIONS:
            return [_each(lambda x: x.apply(name), *operands)]
        raise NoSeriesError(f"uses `{name}`, which has no rule for its series")

    def _check(self, equation: internals.Equation) -> None:
        name = equation.name
        if name in _KINKS:
            raise NoSeriesError(f"may have a jump or a kink, since it uses `{name}`")
        if name.startswith("custom_") or name == "stop_gradient":
            raise NoSeriesError(f"has a derivative rule of its own, in `{name}`")
        size = max(math.prod(x.shape) for x in (*equation.inputs, *equation.outputs))
        if size > _LARGEST_ARRAY or len(self.nodes) > 10 * _MOST_NODES:
            raise NoSeriesError("is too large: it works on long arrays")
        if any(x.dtype != self.dtype for x in equation.outputs):
            raise NoSeriesError(f"leaves {self.dtype} in `{name}`")

    def _of_constants(self, equation: internals.Equation, args: Any) -> list[Any]:
        parameters = [arg for arg in args if isinstance(arg, Parameter)]
        is_small = all(x.dtype in (self.dtype, np.int32, np.int64, bool) for x in equation.outputs)
        is_small &= all(math.prod(x.shape) <= _LARGEST_ARRAY for x in (*equation.inputs, *equation.outputs))
        if not parameters and is_small and (not equation.bodies or equation.name == "jit"):
            return _now(equation, args)
        leaves = frozenset[int]().union(*(parameter.leaves for parameter in parameters))
        results = equation(*(arg.value if isinstance(arg, Parameter) else arg for arg in args))
        return [Parameter(result, leaves) for result in results]

    def _linear(self, equation: internals.Equation, args: Any) -> list[np.ndarray]:
        """The operation is applied to each unit vector, which shows what it does with that element."""
        is_number = [x.dtype == self.dtype for x in equation.inputs]
        if any(isinstance(arg, Parameter) and not flag for arg, flag in zip(args, is_number, strict=True)):
            raise NoSeriesError(f"branches or indexes by a parameter, in `{equation.name}`")
        triples = zip(args, equation.inputs, is_number, strict=True)
        zeros = [np.zeros(x.shape, x.dtype) if flag else arg for arg, x, flag in triples]
        results = [self.as_nodes(result) for result in _now(equation, zeros)]
        for which in np.flatnonzero(is_number).tolist():
            for index, node in np.ndenumerate(self.as_nodes(args[which])):
                unit = np.zeros_like(zeros[which])
                unit[index] = 1
                weights = _now(equation, pytrees.with_values(zeros, [which], [unit]))
                for result, weight in zip(results, weights, strict=True):
                    for target in map(tuple, np.argwhere(weight)):
                        result[target] += node * weight[target]
        return results


def _now(equation: internals.Equation, args: Any) -> list[np.ndarray]:
    with jax.ensure_compile_time_eval():
        return [np.asarray(result) for result in equation(*args)]


def _each(function: Callable[..., Expression], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def _contracted(equation: internals.Equation, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    summed, batch = equation.params["dimension_numbers"]

    def as_matrices(array: np.ndarray, side: int) -> np.ndarray:
        free = [axis for axis in range(array.ndim) if axis not in (*batch[side], *summed[side])]
        groups = batch[side], free, summed[side]
        lengths = [math.prod(array.shape[axis] for axis in group) for group in groups]
        return array.transpose(*batch[side], *free, *summed[side]).reshape(lengths)

    products = as_matrices(left, 0) @ as_matrices(right, 1).swapaxes(1, 2)
    return products.reshape(equation.outputs[0].shape)
