"""A graph with its calls and branches written out, so that each operation is seen with what it acts on."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._backend import internals

# JAX's functions that compare, and yet are continuous. They stay whole, so that their jumps count as kinks.
KINKED = frozenset(["_interp", "hard_tanh", "leaky_relu", "selu"])
# Those that are smooth, too. A test checks that all these names still exist.
SMOOTH = frozenset(["celu", "elu", "logaddexp", "softplus", "sparse_plus"])
_CALLS = frozenset(["jit", "closed_call", "checkpoint", "remat2"])


def is_continuous(equation: internals.Equation) -> bool:
    name = equation.params.get("name") if equation.name == "jit" else None
    # With a `left`, a `right` or a `period`, an interpolation can jump.
    return name in KINKED | SMOOTH and (name != "_interp" or len(equation.inputs) == 3)


def _may_run_all_branches(equation: internals.Equation) -> bool:
    """Not if one has an effect, such as raising an error, or is for another device."""
    names = set().union(*(branch.names() for branch in equation.bodies["branches"]))
    has_effects = any("callback" in name or name.startswith("debug") for name in names)
    return not has_effects and not equation.params.get("branches_platforms")


def flattened(graph: internals.Graph) -> internals.Graph:
    """The same function. What it computes twice it now computes once, so that `x[0] * x[0]` is seen as a square."""
    known: dict[Any, tuple[Any, list[Array]]] = {}

    def branches(equation: internals.Equation, index: Array, *args: Any) -> list[Array]:
        results = []
        for number, branch in enumerate(equation.bodies["branches"]):
            # As under `vmap`, a branch that is not taken puts no NaN into a derivative.
            own = [_without_derivative_unless(index == number, x) for x in args]
            results.append(internals.evaluate(branch, own, apply))
        return [lax.select_n(index, *cases) for cases in zip(*results, strict=True)]

    def apply(equation: internals.Equation, *args: Any) -> list[Array]:
        function = equation.params["name"] if equation.name == "jit" else None
        if function == "signbit":
            return [args[0] < 0]
        if function == "hypot":  # JAX's own compares, to keep it from overflowing.
            return [jnp.sqrt(args[0] ** 2 + args[1] ** 2).astype(equation.outputs[0].dtype)]
        if equation.name in _CALLS and not is_continuous(equation):
            return internals.evaluate(next(iter(equation.bodies.values()))[0], args, apply)
        if equation.name == "cond" and _may_run_all_branches(equation):
            return branches(equation, *args)
        if equation.name == "clamp":
            return [jnp.minimum(jnp.maximum(args[1], args[0]), args[2])]
        if equation.name == "tan":
            return [jnp.sin(args[0]) / jnp.cos(args[0])]
        if equation.bodies or equation.primitive is None:
            return equation(*args)
        operands = (id(x) if isinstance(x, jax.Array) or x.ndim else (x.dtype, x.tobytes()) for x in args)
        key = equation.name, repr(equation.params), *operands
        if key not in known:
            known[key] = args, equation(*args)  # The arguments are kept, so that their ids stay theirs.
        return known[key][1]

    if graph.names() == {"unread"}:
        return graph
    inputs = (jax.ShapeDtypeStruct(x.shape, x.dtype) for x in graph.inputs)
    return internals.traced(lambda *args: internals.evaluate(graph, args, apply), *inputs)[0]


def _without_derivative_unless(flag: Array, x: Any) -> Any:
    is_traced_real = isinstance(x, jax.core.Tracer) and jnp.issubdtype(x.dtype, jnp.floating)
    return jnp.where(flag, x, lax.stop_gradient(x)) if is_traced_real else x


def is_rectifier(comparison: internals.Equation, graph: internals.Graph) -> bool:
    """Whether it compares x with zero only to choose between multiples of x, as `where(x > 0, x, 0)` does."""
    makers = {x.key: equation for equation in graph.equations for x in equation.outputs}
    argument = comparison.inputs[0].key

    def vanishes(x: internals.Variable, with_argument: bool = True) -> bool:
        if x.constant is not None:
            return not np.any(x.constant)
        maker = makers.get(x.key)
        is_multiple = maker is not None and maker.name in (
            "broadcast_in_dim",
            "convert_element_type",
            "mul",
            "neg",
        )
        factors = maker.inputs if maker and is_multiple else []
        return (with_argument and x.key == argument) or any(vanishes(y, with_argument) for y in factors)

    def only_chooses(flag: internals.Variable) -> bool:
        users = [equation for equation in graph.equations if flag.key in (x.key for x in equation.inputs)]
        return flag.key not in (x.key for x in graph.outputs) and all(
            only_chooses(user.outputs[0])
            if user.name == "convert_element_type"
            else user.name in ("mul", "select_n")
            and all(vanishes(x) for x in user.inputs if x.key != flag.key)
            for user in users
        )

    is_order = comparison.name in ("ge", "gt", "le", "lt")
    return (
        is_order
        and vanishes(comparison.inputs[1], with_argument=False)
        and only_chooses(comparison.outputs[0])
    )
