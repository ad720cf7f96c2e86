"""A user's function as a pytree that can pass through `jit`.

Its leaves are the function's own arrays, and those that it closes over. Its static part is the traced program, which
compares by what it computes. So a changed setting compiles again, and a new closure over new arrays does not.
"""

import functools
from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._backend import internals
from jaxfg._interface import checks
from jaxfg._tracing import pytrees
from jaxfg.functions._key import key_of
from jaxfg.functions._plan import Plan, plan_of
from jaxfg.functions._reading import Reading, read


class Program:
    """A `graph` whose inputs are the leaves of `arguments` arguments, and then a `Traced`'s.

    The first `varying` of them change with the time.
    """

    def __init__(self, graph: internals.Graph, arguments: int, varying: int) -> None:
        self.graph, self.arguments, self.varying = graph, arguments, varying
        self._key = key_of(graph), varying
        self._hash = hash(self._key)

    def __hash__(self) -> int:
        return self._hash

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Program) and self._hash == other._hash and self._key == other._key

    @functools.cached_property
    def plan(self) -> Plan:
        return plan_of(self.graph, self.varying)

    @functools.cached_property
    def has_forward_mode(self) -> bool:
        return not any(name.startswith("custom_vjp") for name in self.graph.names())


class Traced(eqx.Module):
    """A function with one result. The `arrays` are the numeric leaves that it had as a pytree, in their order."""

    arrays: list[Any]
    captured: list[Any]
    program: Program = eqx.field(static=True)

    def _inputs(self, args: Sequence[Any]) -> list[Array]:
        values = [*jax.tree.leaves(args), *self.arrays, *self.captured]
        pairs = zip(values, self.program.graph.inputs, strict=True)
        return [value if _is_key(x.dtype) else jnp.asarray(value, x.dtype) for value, x in pairs]

    def __call__(self, *args: Any) -> Array:
        return jnp.asarray(internals.evaluate(self.program.graph, self._inputs(args))[0])

    def read(
        self, args: Sequence[Any], modes: Array | None, slack: Array | None = None, observes: bool = False
    ) -> Reading:
        """The result with its switches held in `modes`, and what a stepper needs to find them. See `read`."""
        return read(self.program.plan, self._inputs(args), modes, slack, observes)


def _is_key(dtype: Any) -> bool:
    return jnp.issubdtype(dtype, jax.dtypes.prng_key)


def shaped(*shapes: tuple[int, ...], dtype: Any = float) -> list[jax.ShapeDtypeStruct]:
    """Real arguments to trace a function with."""
    return [jax.ShapeDtypeStruct(shape, jnp.result_type(dtype)) for shape in shapes]


def prepared(
    function: Any,
    args: Sequence[Any],
    result: tuple[int, ...] | None,
    what: str,
    call: Callable[..., Any] = lambda function, *args: function(*args),
    steady: int = 0,
) -> Traced:
    """`call(function, *args)`, traced afresh. Unless it has the shape `result`, an error calls it `what`.

    The last `steady` leaves of the arguments do not change with the time.
    """
    if type(function) is Traced:
        return function
    arrays, skeleton = pytrees.split(
        pytrees.with_tables_frozen(function) if checks.is_traced(function) else function
    )
    leaves, tree = jax.tree.flatten(list(args))
    # In a float32 propagation, a function's own numbers are float32 too.
    real = next(x.dtype for x in leaves if jnp.issubdtype(x.dtype, jnp.floating))
    types = [jax.typeof(x) for x in arrays]
    own = [jax.ShapeDtypeStruct(x.shape, real if _is_wider(x.dtype, real) else x.dtype) for x in types]

    def flat(*inputs: Any) -> Array:
        given = jax.tree.unflatten(tree, inputs[: len(leaves)])
        return jnp.asarray(call(skeleton.fill(inputs[len(leaves) :]), *given))

    graph, captured = (_converted if internals.can_read() else _unread)(flat, [*leaves, *own])
    if result is not None and graph.outputs[0].shape != result:
        wanted = f"shape {result}" if result else "one number"
        raise ValueError(
            f"{what} must return {wanted}, and {function!r} returns shape {graph.outputs[0].shape}."
        )
    arrays = [
        np.asarray(x) if isinstance(x, float) else x for x in arrays
    ]  # `filter_jit` would key on a float.
    return Traced(arrays, captured, Program(graph, len(leaves), len(leaves) - steady))


def _is_wider(dtype: Any, real: Any) -> bool:
    return jnp.issubdtype(dtype, jnp.floating) and dtype.itemsize > real.itemsize


def _is_value(constant: Any) -> bool:
    """Python's numbers and NumPy's indices stay in the program, where the series and XLA can make use of them."""
    return isinstance(constant, jax.Array) or (
        constant.ndim > 0 and jnp.issubdtype(constant.dtype, jnp.floating)
    )


def _converted(function: Callable[..., Array], args: list[Any]) -> tuple[internals.Graph, list[Any]]:
    """The graph with the arrays that `function` closes over as its last inputs, and those arrays."""
    graph, _ = internals.traced(function, *args)
    captured = [x for x in graph.closed_over() if _is_value(x.constant)]
    as_inputs = {x.key: x._replace(constant=None) for x in captured}
    equations = [e._replace(inputs=[as_inputs.get(x.key, x) for x in e.inputs]) for e in graph.equations]
    outputs = [as_inputs.get(x.key, x) for x in graph.outputs]
    values = [x.constant if isinstance(x.constant, jax.Array) else np.asarray(x.constant) for x in captured]
    return internals.Graph([*graph.inputs, *as_inputs.values()], equations, outputs), values


def _unread(function: Callable[..., Array], args: list[Any]) -> tuple[internals.Graph, list[Any]]:
    """The same from JAX's public API alone: one operation, with the text of its program."""
    converted, values = jax.closure_convert(function, *(jnp.zeros(x.shape, x.dtype) for x in args))
    text, result = jax.make_jaxpr(function, return_shape=True)(*args)
    *inputs, output = (
        internals.Variable(i, x.shape, x.dtype) for i, x in enumerate([*args, *values, result])
    )
    equation = internals.Equation(
        "unread", inputs, [output], {"function": converted, "text": str(text)}, {}, None
    )
    return internals.Graph(inputs, [equation], [output]), values


def captures_tracers(pytree: Any) -> bool:
    """Whether a function in it closed over a traced value, and so is of no use outside that trace."""
    nodes = jax.tree.leaves(pytree, is_leaf=lambda node: type(node) is Traced)
    return any(type(node) is Traced and checks.is_traced(node.captured) for node in nodes)


def is_all_built_in(pytree: Any) -> bool:
    """Whether it has no `prepared` function of a user's."""
    return not any(
        type(node) is Traced for node in jax.tree.leaves(pytree, lambda node: type(node) is Traced)
    )
