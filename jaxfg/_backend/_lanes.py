"""`vmap` that keeps the members on the last axis, where loops vectorise and a GPU reads in step.

`jax.vmap` moves them to the first axis at every loop and at most broadcasts, which leaves innermost
loops of three or six. This walks the traced program instead. It is applied after all differentiation.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import _internals
from jaxfg._backend._internals import Equation, Graph, Primitive

# Where the members lie. A loop's carry takes the highest of the batch axes that its iterations give it.
SHARED, LAST, FIRST = range(3)
_AXES = (None, -1, 0)
_LARGE = 512  # Numbers. A member's matrix product of this size is worth a library call of its own.

ELEMENTWISE = frozenset(
    "abs acos add add_any and asin atan atan2 bitcast_convert_type cbrt ceil clamp convert_element_type "  # noqa: SIM905
    "copy cos cosh div eq erf exp exp2 expm1 floor ge gt integer_pow is_finite le log log1p logistic lt "
    "max min mul ne neg not or pow rem round rsqrt select_n shift_left shift_right_arithmetic "
    "shift_right_logical sign sin sinh sqrt square stop_gradient sub tan tanh xor".split()
)
NEED_ONE_SHAPE = frozenset(["select_n", "clamp", "add_any"])  # These take no scalar beside an array.
CALLS = frozenset(["jit", "closed_call", "custom_jvp_call", "custom_vjp_call", "checkpoint", "remat2"])
# These count their axes from the front, so one more at the end changes nothing for them.
UNAWARE = frozenset(
    "argmax argmin concatenate reduce_and reduce_max reduce_min reduce_or reduce_sum rev split squeeze "  # noqa: SIM905
    "stack unstack".split()
)

any_member: Primitive = Primitive(
    "jaxfg_any_member",
    types=lambda flag: [flag],
    lower=lambda platform, flag: [flag],
    batch=lambda flags, axes: (any_member(jnp.any(flags[0])), [None]),
)


class Lanes(NamedTuple):
    """An array, and where its members lie."""

    array: Any
    batch_axis: int


def _lanes(value: Any) -> Lanes:
    return value if isinstance(value, Lanes) else Lanes(value, SHARED)


def body_of(equation: Equation) -> Graph:
    return (equation.bodies.get("jaxpr") or equation.bodies["call_jaxpr"])[0]


class _Loop(NamedTuple):
    """A `while` or a `scan`. Its inputs are the test's and the body's constants, the carry, and rows."""

    body: Graph
    test: Graph | None
    body_constants: slice
    carry: slice

    @classmethod
    def of(cls, equation: Equation) -> "_Loop":
        if equation.name == "while":
            (body,), (test,) = equation.bodies["body_jaxpr"], equation.bodies["cond_jaxpr"]
            count, first = len(body.outputs), len(equation.inputs) - len(body.inputs)
            return cls(body, test, slice(first, -count), slice(-count, None))
        body = body_of(equation)
        whole = sum(a.shape == b.shape for a, b in zip(equation.inputs, body.inputs, strict=True))
        count = sum(a.shape == b.shape for a, b in zip(equation.outputs, body.outputs, strict=True))
        return cls(body, None, slice(whole - count), slice(whole - count, whole))


def _output_axes(graph: Graph, inputs: Sequence[int]) -> list[int]:
    """Where the members of the outputs lie, given those of the inputs."""

    def known(value: Any) -> int:
        return value if type(value) is int else SHARED

    outputs = _internals.evaluate(
        graph, inputs, lambda eqn, *args: result_axes(eqn, [known(x) for x in args])
    )
    return [known(x) for x in outputs]


def result_axes(equation: Equation, inputs: list[int]) -> list[int]:
    name, count = equation.name, len(equation.outputs)
    if not any(inputs) or name == any_member.name:
        return [SHARED] * count
    if name in CALLS:
        return _output_axes(body_of(equation), inputs)
    if name in ("while", "scan"):
        return _loop_axes(equation, inputs) or [LAST] * count
    if name == "cond" and not inputs[0]:
        return [
            max(p)
            for p in zip(*(_output_axes(b, inputs[1:]) for b in equation.bodies["branches"]), strict=True)
        ]
    size = math.prod(equation.outputs[0].shape) if count else 0
    # What each member writes at a place of its own is best kept in one piece, and so is what follows.
    has_own_index = name == "dynamic_update_slice" and any(inputs[2:])
    own_product = name == "dot_general" and all(inputs) and size >= _LARGE
    follows = any(
        p == FIRST and math.prod(x.shape) <= 2 * size for x, p in zip(equation.inputs, inputs, strict=True)
    )
    return [FIRST if has_own_index or own_product or follows else LAST] * count


def _loop_axes(equation: Equation, inputs: list[int]) -> list[int] | None:
    """The batch axes of a loop's results, or None if each member ends it at an iteration of its own."""
    loop = _Loop.of(equation)
    carry, rows = inputs[loop.carry], [] if loop.test else inputs[loop.carry.stop :]
    while True:
        outputs = _output_axes(
            loop.body, [*inputs[loop.body_constants], *carry, *(min(p, LAST) for p in rows)]
        )
        raised = [max(pair) for pair in zip(carry, outputs, strict=False)]
        if raised == carry:
            break
        carry = raised
    if loop.test and _output_axes(loop.test, [*inputs[: loop.body_constants.start], *carry])[0]:
        return None
    return carry + [min(p, LAST) for p in outputs[len(carry) :]]


def _updates_whole_rows(equation: Equation) -> bool:
    whole, rows = equation.inputs[:2]
    return whole.shape[1:] == rows.shape[1:] and 0 not in rows.shape


class Walker:
    """Evaluates graphs on `size` members. A layout's subclass can change how operations are emitted."""

    def __init__(self, size: Any) -> None:
        self.size = size

    def run(self, graph: Graph, args: Sequence[Lanes]) -> list[Lanes]:
        results = _internals.evaluate(graph, args, lambda eqn, *args: self.apply(eqn, [*map(_lanes, args)]))
        return [_lanes(result) for result in results]

    def at(self, value: Lanes, batch_axis: int) -> Array:
        """The array of `value`, with its members at `batch_axis`."""
        array = value.array
        if value.batch_axis == batch_axis:
            return array
        if value.batch_axis != SHARED:
            return jnp.moveaxis(array, _AXES[value.batch_axis], _AXES[batch_axis])  # type: ignore[arg-type]
        if batch_axis == FIRST:
            return lax.broadcast(array, (self.size,))
        return lax.broadcast_in_dim(array, (*array.shape, self.size), range(array.ndim))

    def apply(self, equation: Equation, args: list[Lanes]) -> list[Lanes]:
        name, inputs = equation.name, [arg.batch_axis for arg in args]
        if name in CALLS:
            return self.run(body_of(equation), args)
        if name == any_member.name:
            return [Lanes(self.any_member(jnp.any(args[0].array)), SHARED)]
        if name in ("while", "scan") and (batch_axes := _loop_axes(equation, inputs)):
            return [*map(Lanes, self.loop(equation, args, batch_axes), batch_axes)]
        batch_axes = result_axes(equation, inputs)
        if name == "cond" and not inputs[0] and not equation.params.get("branches_platforms"):
            return [*map(Lanes, self._switch(equation, args, batch_axes), batch_axes)]
        return [*map(Lanes, self.operation(equation, args, batch_axes), batch_axes)]

    def any_member(self, flag: Array) -> Array:
        return any_member(flag)[0]

    def condition(self, flag: Array, body: Graph) -> Array:
        """The `flag` on which a loop runs its `body` again."""
        return flag

    def loop(self, equation: Equation, args: list[Lanes], batch_axes: list[int]) -> list[Array]:
        loop = _Loop.of(equation)
        start = [*map(self.at, args[loop.carry], batch_axes)]
        rows = [] if loop.test else args[loop.carry.stop :]
        row_axes = [min(row.batch_axis, LAST) for row in rows]

        def body(carry: list[Array], row: Sequence[Array] = ()) -> tuple[list[Array], list[Array]]:
            inputs = [*args[loop.body_constants], *map(Lanes, carry, batch_axes), *map(Lanes, row, row_axes)]
            results = [*map(self.at, self.run(loop.body, inputs), batch_axes)]
            return results[: len(carry)], results[len(carry) :]

        if (test := loop.test) is None:
            options = {name: equation.params[name] for name in ("length", "reverse", "unroll")}
            end, stacked = lax.scan(body, start, [*map(self.at, rows, row_axes)], **options)
            return end + stacked

        def going(carry: list[Array]) -> Array:
            (flag,) = self.run(test, [*args[: loop.body_constants.start], *map(Lanes, carry, batch_axes)])
            return self.condition(flag.array, loop.body)

        return lax.while_loop(going, lambda carry: body(carry)[0], start)

    def _switch(self, equation: Equation, args: list[Lanes], batch_axes: list[int]) -> list[Array]:
        def branch(graph: Graph) -> Callable[[], list[Array]]:
            return lambda: [*map(self.at, self.run(graph, args[1:]), batch_axes)]

        return lax.switch(args[0].array, [branch(graph) for graph in equation.bodies["branches"]])

    def operation(self, equation: Equation, args: list[Lanes], batch_axes: list[int]) -> list[Array]:
        """The results of an operation that holds no program which we walk."""
        if not any(arg.batch_axis for arg in args):
            return equation(*(arg.array for arg in args))
        if batch_axes[:1] == [LAST] and (results := self._members_last(equation, args)):
            return results
        if equation.name == "dynamic_update_slice" and args[2].batch_axis and _updates_whole_rows(equation):
            return [self._rows_updated(args[0], args[1], args[2], equation.inputs[1].shape[0])]
        axes = [_AXES[arg.batch_axis] for arg in args], [_AXES[batch_axis] for batch_axis in batch_axes]
        return jax.vmap(equation.__call__, *axes)(*(arg.array for arg in args))

    def members_first(self, value: Lanes, always: Array) -> Array:
        """`value` with its members first. `always` is true, though XLA cannot tell."""
        return self.at(value, FIRST)

    def _rows_updated(self, whole: Lanes, rows: Lanes, first: Lanes, count: int) -> Array:
        """Each member's rows as one run of a flat array, which XLA scatters several times faster."""
        array = self.at(whole, FIRST)
        row = jnp.clip(first.array, 0, array.shape[1] - count).astype(int)
        new = self.members_first(rows, row[0] >= 0)
        starts = (row + array.shape[1] * lax.iota(int, self.size)) * math.prod(array.shape[2:])
        runs = lax.ScatterDimensionNumbers((1,), (), (0,))
        sure: Any = {"indices_are_sorted": True, "unique_indices": True, "mode": "promise_in_bounds"}
        flat = lax.scatter(array.ravel(), starts[:, None], new.reshape(self.size, -1), runs, **sure)
        return flat.reshape(array.shape)

    def _members_last(self, equation: Equation, args: list[Lanes]) -> list[Array] | None:
        """The common operations, which `jax.vmap` would surround with transpositions."""
        name, params, shape = equation.name, equation.params, equation.outputs[0].shape

        def last(*values: Lanes) -> list[Array]:
            return [self.at(value, LAST) for value in values]

        if name in ELEMENTWISE and (name != "bitcast_convert_type" or shape == equation.inputs[0].shape):
            return equation(*(self._broadcast(arg, shape, name not in NEED_ONE_SHAPE) for arg in args))
        if name in UNAWARE:
            return equation(*last(*args))
        if name == "broadcast_in_dim":
            kept = (*params["broadcast_dimensions"], len(shape))
            return [lax.broadcast_in_dim(last(*args)[0], (*shape, self.size), kept)]
        if name == "reshape" and params["dimensions"] is None:
            return [last(*args)[0].reshape(*shape, self.size)]
        if name == "transpose":
            return equation(*last(*args), permutation=(*params["permutation"], len(shape)))
        if name == "slice":
            ends = (*params["start_indices"], 0), (*params["limit_indices"], self.size)
            return [lax.slice(last(*args)[0], *ends, params["strides"] and (*params["strides"], 1))]
        if name == "pad" and not args[1].batch_axis:
            return [lax.pad(last(args[0])[0], args[1].array, (*params["padding_config"], (0, 0, 0)))]
        arrays = {"dynamic_slice": 1, "dynamic_update_slice": 2}.get(name)
        if arrays and shape and not any(index.batch_axis for index in args[arrays:]):
            indices = [index.array for index in args[arrays:]]
            sizes = {"slice_sizes": (*shape, self.size)} if arrays == 1 else {}
            return equation(*last(*args[:arrays]), *indices, indices[0].dtype.type(0), **sizes)
        return None

    def _broadcast(self, value: Lanes, shape: tuple[int, ...], broadcasts: bool) -> Array:
        """An operand of an elementwise operation whose members have `shape`."""
        if broadcasts and value.batch_axis == SHARED and not value.array.ndim:
            return value.array
        array = self.at(value, LAST)
        if array.ndim > len(shape):
            return array
        return lax.broadcast_in_dim(array, (*shape, self.size), (len(shape),))


def vmap(
    function: Callable[..., Any], axes: Sequence[int | None], out: int, walker: type[Walker] = Walker
) -> Any:
    """`jax.vmap(function, axes, out)` for a function of arrays. With no mapped axis it only walks it."""

    def mapped(*args: Array) -> Any:
        values = [
            Lanes(arg, SHARED) if axis is None else Lanes(jnp.moveaxis(arg, axis, -1), LAST)
            for arg, axis in zip(args, axes, strict=True)
        ]
        size = next((x.array.shape[-1] for x in values if x.batch_axis), None)
        members = [
            jax.ShapeDtypeStruct(x.array.shape[: -1 if x.batch_axis else None], x.array.dtype) for x in values
        ]
        graph, tree = _internals.traced(lambda *args: function(*args), *members)  # JAX caches by function.
        graph = _internals.with_solves_as_calls(graph)
        walk, batch_axis = walker(size), SHARED if size is None else _AXES.index(out)
        return jax.tree.unflatten(tree, [walk.at(result, batch_axis) for result in walk.run(graph, values)])

    return mapped


@_internals.self_test
def _loops_are_as_we_expect() -> None:
    def member(x: Array) -> Any:
        y, rows = lax.scan(lambda y, row: (lax.mul(y, row), x), x, lax.broadcast(x, (3,)))
        return lax.while_loop(lambda y: any_member(lax.gt(y, x))[0], lambda y: lax.sub(y, x), y), rows

    batch = jax.ShapeDtypeStruct((2,), jnp.float32)
    _, rows = jax.jit(lambda x: jax.vmap(vmap(member, [0], 0))(x[None])).lower(batch).out_info
    if rows.shape != (1, 2, 3):
        raise ValueError(f"a walked loop has the shape {rows.shape}")


@_internals.self_test
def _derivatives_are_as_we_expect() -> None:
    """Those of a primitive of ours, and of a user's own rule, which the walk has to see into."""
    copy: Primitive = Primitive(
        "jaxfg_self_test",
        types=lambda x: [x],
        lower=lambda platform, x: [x],
        batch=lambda args, axes: (copy(*args), axes),
        jvp=lambda args, tangents: (copy(*args), copy(*tangents)),
        transpose=lambda cotangents, x: copy(*cotangents),
    )
    sine = jax.custom_vjp(lax.sin)
    sine.defvjp(lambda x: (lax.sin(x), x), lambda x, cotangent: (lax.mul(lax.cos(x), cotangent),))

    def member(x: Array) -> Array:
        return jax.nn.relu(sine(copy(x)[0]))

    batch = jax.ShapeDtypeStruct((2,), jnp.float32)
    value, derivative = (_internals.traced(jax.vmap(f), batch)[0].names() for f in (member, jax.grad(member)))
    if not {"custom_jvp_call", "custom_vjp_call", "max", "sin"} <= value or "cos" not in derivative:
        raise ValueError(f"custom derivatives are traced as {sorted(value)}")
