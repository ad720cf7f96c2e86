"""Everything that jaxfg uses of JAX beyond its public API, and the test that it still works.

Nothing here is touched until `available()` is asked. If it says no, jaxfg runs in the plain form.
"""

import contextlib
import contextvars
import dataclasses
import functools
import importlib
import warnings
from collections.abc import Callable, Iterable, Iterator, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfg._tracing import standard_promotion

NEEDED = {
    "Primitive": "jax.extend.core",
    "ShapedArray": "jax.core",
    "fancy_primitive_batchers": "jax.interpreters.batching",
    "primitive_jvps": "jax.interpreters.ad",
    "primitive_transposes": "jax.interpreters.ad",
    "is_undefined_primal": "jax.interpreters.ad",
    "Zero": "jax.interpreters.ad",
    "lower_fun": "jax.interpreters.mlir",
    "register_lowering": "jax.interpreters.mlir",
    "source_info_util": "jax.extend",
    "Traceback": "jaxlib.xla_client",
    "set_xla_metadata": "jax.experimental.xla_metadata",
}

_SYNONYMS = {"eval_jaxpr": "closed_call"}

_found: dict[str, Any] = {}
_self_tests: list[Callable[[], None]] = []


def self_test(test: Callable[[], None]) -> Callable[[], None]:
    """Have `available` run `test`, which raises if an internal behaves otherwise than we expect."""
    _self_tests.append(test)
    return test


@functools.cache
def available() -> bool:
    """Whether this JAX has the internals that the tuned layouts need. If not, it warns, once."""
    try:
        _found.update({name: getattr(importlib.import_module(home), name) for name, home in NEEDED.items()})
        for test in _self_tests:
            test()
    except Exception as error:
        give_up(error)
        return False
    return True


@functools.cache
def can_read() -> bool:
    """Whether a traced function can be taken apart and put together again. That needs much less than the layouts."""

    def function(x: Array) -> Array:
        return jax.nn.relu(jax.jit(jax.lax.sin)(x))

    scalar = jax.ShapeDtypeStruct((), np.float32)
    try:
        graph, _ = traced(function, scalar)
        again, _ = traced(jax.grad(lambda x: evaluate(graph, [x])[0]), scalar)
    except Exception as error:
        give_up(error)
        return False
    return "max" in graph.names() and "cos" in again.names()


def give_up(error: Exception) -> None:
    """Say, once, that the plain form takes over."""
    if not _found.get("warned"):
        _found["warned"] = True
        cause = f"{type(error).__name__}: {str(error)[:200]}"
        warnings.warn(
            f"jaxfg's fast layouts do not work with JAX {jax.__version__} ({cause}). It uses its plain "
            "form: the results are the same, but much slower. Upgrade jaxfg, or install an earlier JAX.",
            RuntimeWarning,
            stacklevel=2,
        )


def is_zero(tangent: Any) -> bool:
    """Whether a primitive's rule was given a tangent that is known to be zero."""
    return isinstance(tangent, _found["Zero"])


def is_linear(argument: Any) -> bool:
    """Whether a transposition asks for this argument's cotangent."""
    return _found["is_undefined_primal"](argument)


_lowering = contextvars.ContextVar("lowering", default=False)


def is_lowering() -> bool:
    """Whether what is traced now is part of a primitive that is being lowered."""
    return _lowering.get()


@contextlib.contextmanager
def _while_lowering() -> Iterator[None]:
    token = _lowering.set(True)
    try:
        yield
    finally:
        _lowering.reset(token)


def traceback_type() -> Any:
    return _found["Traceback"]


def blaming(traceback: Any) -> contextlib.AbstractContextManager[None]:
    """Within this, JAX's errors point at `traceback`, and not at the call that is being transformed."""
    return _found["source_info_util"].user_context(traceback)


def as_one_call(result: Array) -> Array:
    """Mark the `jit` call that gave `result`, so that XLA:CPU compiles it to a single function."""
    return _found["set_xla_metadata"](result, xla_cpu_small_call="true", inlineable="false")


@dataclasses.dataclass(frozen=True, eq=False)
class Primitive:
    """An operation with many results, which is registered with JAX when it is first called.

    Attributes:
        types: From the arguments and parameters to the results' shapes and types.
        lower: The operation as a JAX function, for a platform's name. It sees one device's arrays.
        batch: From the arguments and their mapped axes to the results and theirs.
    """

    name: str
    types: Callable[..., Sequence[jax.ShapeDtypeStruct]]
    lower: Callable[..., Sequence[Array]]
    batch: Callable[..., Any]
    jvp: Callable[..., Any] | None = None
    transpose: Callable[..., Any] | None = None

    def __call__(self, *args: Any, **params: Any) -> list[Array]:
        return self._registered.bind(*args, **params)

    @functools.cached_property
    def _registered(self) -> Any:
        primitive = _found["Primitive"](self.name)
        primitive.multiple_results = True
        primitive.def_impl(lambda *args, **params: _eagerly(primitive, tuple(params.items()), *args))
        primitive.def_abstract_eval(self._abstract)
        _found["fancy_primitive_batchers"][primitive] = self._batched
        if self.jvp and self.transpose:
            _found["primitive_jvps"][primitive] = standard_promotion(self.jvp)
            _found["primitive_transposes"][primitive] = standard_promotion(self.transpose)
        _found["register_lowering"](primitive, self._rule("gpu"))
        _found["register_lowering"](primitive, self._rule("cpu"), platform="cpu")
        return primitive

    @standard_promotion
    def _batched(self, axis: Any, args: Any, axes: Any, **params: Any) -> Any:
        if all(one is None for one in axes):
            results = self(*args, **params)
            return results, [None] * len(results)
        return self.batch(args, axes, **params)

    def _abstract(self, *args: Any, **params: Any) -> list[Any]:
        # Inside a `shard_map`, a result varies between devices if any argument does.
        widest = max(args, key=lambda x: (len(x.manual_axis_type.varying), not x.sharding.mesh.empty))
        sharding = widest.sharding.update(spec=jax.sharding.PartitionSpec())
        placed = {"sharding": sharding, "manual_axis_type": widest.manual_axis_type}
        return [_found["ShapedArray"](x.shape, x.dtype, **placed) for x in self.types(*args, **params)]

    def _rule(self, platform: str) -> Callable[..., Any]:
        @standard_promotion
        def rule(context: Any, *args: Any, **params: Any) -> Any:
            local = [x.update(manual_axis_type=jax.sharding.ManualAxisType()) for x in context.avals_in]
            lower = _found["lower_fun"](functools.partial(self.lower, platform))
            # A walker's graph has cycles, which hold its tracers until they are collected. None escapes.
            with jax.check_tracer_leaks(False), _while_lowering():
                return lower(context.replace(avals_in=local), *args, **params)

        return rule


@functools.partial(jax.jit, static_argnums=(0, 1))
def _eagerly(primitive: Any, params: Any, *args: Array) -> list[Array]:
    with jax.disable_jit(False):
        return primitive.bind(*args, **dict(params))


def varying_axes(value: Any) -> frozenset[Any]:
    """The axes of a caller's `shard_map` along which `value` differs between devices."""
    return jax.typeof(value).manual_axis_type.varying


class Variable(NamedTuple):
    """A value in a `Graph`. One that is known when the graph is made has it as `constant`."""

    key: int
    shape: tuple[int, ...]
    dtype: Any
    constant: Any = None


class Equation(NamedTuple):
    """One operation. `bodies` are the graphs among its parameters, by the parameter's name."""

    name: str
    inputs: list[Variable]
    outputs: list[Variable]
    params: dict[str, Any]
    bodies: dict[str, list["Graph"]]
    primitive: Any

    @classmethod
    def of(cls, function: Callable[..., Array], result: Variable) -> "Equation":
        """An equation that calls `function`."""
        return cls(function.__name__, [], [result], {"function": function}, {}, None)

    def __call__(self, *args: Any, **changes: Any) -> list[Array]:
        """Apply the operation to other arguments, with `changes` to its parameters."""
        if self.primitive is None:
            return [self.params["function"](*args)]
        params = self.primitive.get_bind_params(self.params | changes)
        functions, params = params if isinstance(params, tuple) else ((), params)
        results = self.primitive.bind(*functions, *args, **params)
        return results if self.primitive.multiple_results else [results]


class Graph(NamedTuple):
    """A traced function in our own terms, without the equations whose results are not used."""

    inputs: list[Variable]
    equations: list[Equation]
    outputs: list[Variable]

    def closed_over(self) -> list[Variable]:
        """The constants that its own equations and outputs use."""
        used = [*(x for equation in self.equations for x in equation.inputs), *self.outputs]
        return list({x.key: x for x in used if x.constant is not None}.values())

    def names(self) -> set[str]:
        """The names of all its operations, at any depth."""
        inner = (body.names() for e in self.equations for bodies in e.bodies.values() for body in bodies)
        return {e.name for e in self.equations}.union(*inner)


def traced(function: Callable[..., Any], *args: Any) -> tuple[Graph, Any]:
    """The graph of `function` on the leaves of `args`, and the tree of its results."""
    jaxpr, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    return _graph(jaxpr), jax.tree.structure(shapes)


def _graph(closed: Any) -> Graph:
    jaxpr = closed if hasattr(closed, "constvars") else closed.jaxpr  # JAX 0.10 wraps it.
    constants = dict(zip(map(id, jaxpr.constvars), getattr(closed, "consts", ()), strict=True))
    known: dict[int, Variable] = {}

    def variable(atom: Any) -> Variable:
        if id(atom) not in known:
            is_literal = hasattr(atom, "val")
            constant = np.asarray(atom.val, atom.aval.dtype) if is_literal else constants.get(id(atom))
            known[id(atom)] = Variable(len(known), atom.aval.shape, atom.aval.dtype, constant)
        return known[id(atom)]

    outputs = [variable(atom) for atom in jaxpr.outvars]
    equations = []
    for eqn in reversed(jaxpr.eqns):
        if eqn.effects or any(id(atom) in known for atom in eqn.outvars):
            inputs, results = ([variable(atom) for atom in atoms] for atoms in (eqn.invars, eqn.outvars))
            bodies = {name: graphs for name, value in eqn.params.items() if (graphs := graphs_in(value))}
            equation = Equation(
                _SYNONYMS.get(eqn.primitive.name, eqn.primitive.name),
                inputs,
                results,
                eqn.params,
                bodies,
                eqn.primitive,
            )
            equations.append(_with_expansion(equation) if equation.name == "call_hi_primitive" else equation)
    return Graph([variable(atom) for atom in jaxpr.invars], equations[::-1], outputs)


def _with_expansion(equation: Equation) -> Equation:
    """JAX 0.12 has operations that stand for programs of others. These are shown as calls, or as custom rules."""
    kind = type(equation.params["_prim"])
    is_call = kind.__module__ == "jax._src.numpy.hijax" or kind.__name__ in ("RematTraced", "Scan3")
    # Any other may have a derivative of its own, so its program must not take its place in one.
    name = "closed_call" if is_call else "custom_vjp_call" if "VJP" in kind.__name__ else "custom_jvp_call"
    inputs = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in equation.inputs)
    body, _ = traced(lambda *args: equation.primitive.to_lojax(*args, **equation.params), *inputs)
    return equation._replace(name=name, bodies={"call_jaxpr": [body]})


def _as_call(equation: Equation) -> Equation:
    """A linear solve as a plain call of its solver, for a program that will not be differentiated again."""
    if equation.name != "custom_linear_solve":
        return equation
    counts, inputs = equation.params["const_lengths"], equation.inputs
    first = counts.matvec + counts.vecmat
    used = [*inputs[first : first + counts.solve], *inputs[sum(counts) :]]
    solver = _graph(equation.params["jaxprs"].solve)
    return equation._replace(name="closed_call", inputs=used, bodies={"jaxpr": [solver]})


def with_solves_as_calls(graph: Graph) -> Graph:
    def converted(equation: Equation) -> Equation:
        equation = _as_call(equation)
        bodies = {name: [*map(with_solves_as_calls, graphs)] for name, graphs in equation.bodies.items()}
        return equation._replace(bodies=bodies)

    return graph._replace(equations=[*map(converted, graph.equations)])


def graphs_in(parameter: Any) -> list[Graph]:
    """Those that a parameter of an equation is, or is a plain tuple of."""
    values: Iterable[Any] = parameter if type(parameter) is tuple else [parameter]
    return [_graph(value) for value in values if hasattr(value, "eqns")]


def evaluate(graph: Graph, args: Sequence[Any], apply: Callable[..., Any] = Equation.__call__) -> list[Any]:
    """The outputs of `graph`, with `apply(equation, *inputs)` for each operation."""
    values = {variable.key: arg for variable, arg in zip(graph.inputs, args, strict=True)}
    for equation in graph.equations:
        results = apply(equation, *(values.get(x.key, x.constant) for x in equation.inputs))
        values.update(zip((x.key for x in equation.outputs), results, strict=True))
    return [values.get(x.key, x.constant) for x in graph.outputs]
