"""Users' functions, which may close over traced values, or over settings that change between calls."""

import dataclasses
import hashlib
from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg import _pytrees
from jaxfg._backend import internals


class Inspection(NamedTuple):
    """What tracing a function shows.

    Attributes:
        fingerprint: Changes whenever what the function computes does, so it can key a compiled program.
        captures: Whether it closes over traced values.
        forward: Whether it has forward-mode derivatives, which a `custom_vjp` does not.
    """

    shapes: list[tuple[int, ...]]
    fingerprint: Hashable
    captures: bool
    forward: bool


def inspect(function: Callable[..., Any], *args: Any) -> Inspection:
    """Trace `function` afresh."""
    if not internals.available():
        jaxpr = jax.make_jaxpr(lambda *args: function(*args))(*args)
        text, constants = str(jaxpr), getattr(jaxpr, "consts", ())
        shapes = [x.shape for x in jax.tree.leaves(jax.eval_shape(lambda *args: function(*args), *args))]
        captures = any(isinstance(x, jax.core.Tracer) for x in constants)
        return Inspection(shapes, (text, *map(_digest, constants)), captures, "custom_vjp" not in text)
    graph, _ = internals.traced(lambda *args: function(*args), *args)
    forward = not any(name.startswith("custom_vjp") for name in graph.names())
    return Inspection(
        [x.shape for x in graph.outputs], hash(_structure(graph)), bool(_captured(graph)), forward
    )


_JUMPS = frozenset(["lt", "le", "gt", "ge", "sign", "floor", "ceil", "round", "argmax", "argmin"])
# Jitted functions of JAX and of jaxfg that compare, and yet are continuous. A test checks that those of jaxfg exist.
_CONTINUOUS = frozenset(
    "_interp celu elu hard_tanh hypot leaky_relu orbit_axes remainder selu sparse_plus _to_elements "  # noqa: SIM905
    "_to_geodetic _transform".split()
)


def jumps_in(function: Callable[..., Any], *args: Any) -> list[frozenset[int]]:
    """For each comparison or rounding in `function`, the leaves of `args` that decide it."""
    if not internals.available():
        return []
    jumps = []

    def follow(equation: internals.Equation, *inputs: Any) -> list[Any]:
        sources = [x if isinstance(x, frozenset) else frozenset() for x in inputs]
        if equation.name == "jit" and equation.params["name"] not in _CONTINUOUS:
            return internals.evaluate(equation.bodies["jaxpr"][0], sources, follow)
        if equation.name == "cond":
            for branch in equation.bodies["branches"]:
                internals.evaluate(branch, sources[1:], follow)
        joined = frozenset().union(*sources)
        if equation.name in _JUMPS:
            jumps.append(joined)
        return [joined] * len(equation.outputs)

    graph, _ = internals.traced(lambda *args: function(*args), *args)
    internals.evaluate(graph, [frozenset([i]) for i in range(len(graph.inputs))], follow)
    return jumps


def _digest(constant: Any) -> Hashable:
    if constant is None or isinstance(constant, jax.core.Tracer):
        return None
    if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    return hashlib.blake2b(np.asarray(constant).tobytes(), digest_size=16).digest()


def _structure(graph: internals.Graph) -> Hashable:
    def values(variables: list[internals.Variable]) -> Hashable:
        return tuple((x.key, x.shape, _digest(x.constant)) for x in variables)

    def plain(parameter: Any) -> bool:
        return (
            all(map(plain, parameter))
            if isinstance(parameter, tuple)
            else isinstance(parameter, int | float | None)
        )

    return values(graph.outputs), tuple(
        (
            equation.name,
            values(equation.inputs),
            repr([value for value in equation.params.values() if plain(value)]),
            tuple(_structure(body) for bodies in equation.bodies.values() for body in bodies),
        )
        for equation in graph.equations
    )


def _captured(graph: internals.Graph) -> list[internals.Variable]:
    return [x for x in graph.closed_over() if isinstance(x.constant, jax.core.Tracer)]


@dataclasses.dataclass(frozen=True, eq=False)
class _ConvertedGraph:
    graph: internals.Graph

    def __call__(self, *args: Array) -> Array:
        typed = [jnp.asarray(arg, x.dtype) for arg, x in zip(args, self.graph.inputs, strict=True)]
        return internals.evaluate(self.graph, typed)[0]


def convert_closure(function: Callable[..., Array], *args: Any) -> tuple[Callable[..., Array], list[Array]]:
    """A function of `(*args, *values)` that holds no traced value, and the values that `function` held."""
    if not internals.available():
        return jax.closure_convert(
            lambda *args: function(*args), *(jnp.zeros(x.shape, x.dtype) for x in args)
        )
    graph, _ = internals.traced(lambda *args: function(*args), *args)
    captured = _captured(graph)
    as_inputs = {x.key: x._replace(constant=None) for x in captured}
    equations = [e._replace(inputs=[as_inputs.get(x.key, x) for x in e.inputs]) for e in graph.equations]
    outputs = [as_inputs.get(x.key, x) for x in graph.outputs]
    return _ConvertedGraph(internals.Graph([*graph.inputs, *as_inputs.values()], equations, outputs)), [
        x.constant for x in captured
    ]


def inspected(function: Any, *args: Any) -> Inspection:
    """What tracing a user's function or module shows, whatever its own arrays hold."""
    arrays, skeleton = _pytrees.split(function)
    return inspect(lambda arrays, *args: jnp.asarray(skeleton.fill(arrays)(*args)), arrays, *args)


class Closure(eqx.Module):
    """A function's traced program, with the values that it closed over as leaves."""

    program: Any = eqx.field(static=True)
    values: list[Array]
    switch_times: Any = ()
    switches: Any = None

    def __call__(self, *args: Array) -> Array:
        return self.program(*args, *self.values)


def closure_converted(
    function: Any,
    shapes: Sequence[tuple[int, ...]],
    result: tuple[int, ...] | None,
    what: str,
) -> tuple[Any, Inspection]:
    """`function` as a pytree that can pass through `jit` even if it closes over traced values, and its `Inspection`.

    It takes arrays of these `shapes`. Unless it returns the shape `result`, an error calls it `what`.
    """
    args = [jax.ShapeDtypeStruct(shape, jnp.result_type(float)) for shape in shapes]
    found = inspected(function, *args)
    if result is not None and found.shapes != [result]:
        wanted = f"shape {result}" if result else "one number"
        raise ValueError(f"{what} must return {wanted}, and {function!r} returns shape {found.shapes[0]}.")
    if not found.captures:
        return _pytrees.as_pytree(function), found
    return Closure(*convert_closure(lambda *args: jnp.asarray(function(*args)), *args)), found
