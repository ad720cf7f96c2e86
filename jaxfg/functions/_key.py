"""A key for what a traced function computes. Equal keys may share a compiled program.

Whatever cannot be compared gives a key that equals no other, so a change is never missed.
"""

import hashlib
from collections.abc import Hashable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from jaxfg._backend import internals

RULES = frozenset(["custom_jvp_call", "custom_vjp_call"])


def key_of(graph: internals.Graph, with_rules: bool = True) -> Hashable:
    """`with_rules` says whether to look into the custom derivatives too."""
    equations = tuple(_of_equation(equation, with_rules) for equation in graph.equations)
    return _of_variables(graph.inputs), equations, _of_variables(graph.outputs)


def _of_variables(variables: list[internals.Variable]) -> Hashable:
    return tuple((x.key, x.shape, x.dtype, _digest(x.constant)) for x in variables)


def _digest(constant: Any) -> Hashable:
    if constant is None:
        return None
    if isinstance(constant, jax.core.Tracer):
        return object()
    if jnp.issubdtype(constant.dtype, jax.dtypes.prng_key):
        constant = jax.random.key_data(constant)
    content = np.asarray(constant).tobytes()
    return content if len(content) <= 16 else hashlib.blake2b(content, digest_size=16).digest()


def _of_equation(equation: internals.Equation, with_rules: bool) -> Hashable:
    bodies = tuple(key_of(body, with_rules) for graphs in equation.bodies.values() for body in graphs)
    if equation.name in RULES:  # Its parameters are functions that are new in every trace.
        settings = _of_rule(equation) if with_rules else None
    elif equation.name == "closed_call":
        settings = None
    else:
        others = {name: value for name, value in equation.params.items() if name not in equation.bodies}
        settings = _of_parameter(others, with_rules)
    return equation.name, _of_variables(equation.inputs), _of_variables(equation.outputs), settings, bodies


def _of_parameter(value: Any, with_rules: bool) -> Hashable:
    if isinstance(value, dict):
        return tuple((name, _of_parameter(entry, with_rules)) for name, entry in value.items())
    if isinstance(value, tuple | list):
        return tuple(_of_parameter(entry, with_rules) for entry in value)
    if isinstance(value, np.ndarray):
        return value.shape, value.dtype, _digest(value)
    if found := internals.graphs_in(value):
        return key_of(found[0], with_rules)
    try:
        hash(value)
    except TypeError:
        return object()
    return value


def _of_rule(equation: internals.Equation) -> Hashable:
    """A custom derivative may read a setting that the value does not."""
    skipped = equation.params.get("num_consts", 0)
    varied = [
        i for i, x in enumerate(equation.inputs) if i >= skipped and jnp.issubdtype(x.dtype, jnp.floating)
    ]

    def derivative(*args: Any) -> Any:
        def call(*values: Any) -> Any:
            given = dict(zip(varied, values, strict=True))
            results = equation(*(given.get(i, arg) for i, arg in enumerate(args)))
            return [x for x in results if jnp.issubdtype(x.dtype, jnp.floating)]

        values = [args[i] for i in varied]
        if equation.name == "custom_jvp_call":
            return jax.jvp(call, values, values)[1]
        results, back = jax.vjp(call, *values)
        return back(results)

    try:
        graph, _ = internals.traced(
            derivative, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in equation.inputs)
        )
    except Exception as error:  # It would fail again in a derivative, and a value does not need it.
        return type(error).__name__
    # A rule mostly calls its own function again, so its rules are not followed further.
    return key_of(graph, with_rules=False)
