"""The CPU layout.

XLA's CPU fusions have one output each, so a recurrence with six outputs is computed six times, and a
fusion of more than about 2,000 operations runs exponentially slower. Each fusion is also a call of
its own from the runtime, which costs as much as a lone member's arithmetic.
"""

import collections
import dataclasses
import functools
import math
from collections.abc import Callable, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._backend import _internals, _lanes, _versions
from jaxfg._backend._blocks import (
    BlockWalker,
    as_written,
    cuts_by_inputs,
    even_cuts,
    in_parts,
    narrowest_cut,
    parts_of,
)
from jaxfg._backend._cells import is_written_product, is_written_sum
from jaxfg._backend._internals import Equation, Graph
from jaxfg._backend._lanes import Lanes
from jaxfg._backend._layout import Workload
from jaxfg._backend._numerics import bits
from jaxfg._backend._tuned import Tuned

T = TypeVar("T")

# XLA prefers 256-bit vectors even where the CPU has 512.
XLA_FLAGS = ("--xla_cpu_prefer_vector_width=512",) if _versions.KNOWN_FLAGS else ()
# Operations in one part of a kernel. XLA's cliff is at 2,000, and passing values adds a few each.
_PART_OPERATIONS = 1600
# Operations that XLA fuses into a reduction's operands. Of more, it leaves some out, and repeats their work.
_FUSED_OPERATIONS = 600
# Operations in one kernel. The parts of a longer one pass on so many values that it compiles for minutes.
_KERNEL_OPERATIONS = 11000
# Operations that join a kernel's parts. If these reach XLA's cliff too, it can abort the process.
_JOINING_OPERATIONS = 1950
# The arrays that one part reads. Past about 96, JAX 0.12 stops fusing and repeats the work instead.
_PART_INPUTS = 88
# Points stepped together: their arrays stay in the second-level cache.
_TILE = 360
# What a step of a tile costs beside its points, in points.
_TILE_OVERHEAD = 16
_VECTOR = 8
_SMALL_BATCH = 100  # Members. Sorting so few into tiles gains less than the padding costs.
# Below this many members, running them one by one beats the fixed cost of a kernel for many: XLA's
# runtime allocates for each operation in it, about two milliseconds a call.
_FEW = 12
# Operations that a lone member's kernel lets XLA repeat. LLVM merges such short repeats again.
_REPEATABLE = 6
# Operations in a lone member's step. With more, its kernels are too many for JAX 0.12.2 to compile as one.
_SCALAR_OPERATIONS = 4800
# What XLA can compile into one function. It aborts the process on others, such as a sort.
_FITS_ONE_FUNCTION = (
    _lanes.ELEMENTWISE
    | _lanes.CALLS
    | _lanes.UNAWARE
    | {_lanes.any_member.name, "while", "scan", "cond"}
    | {"broadcast_in_dim", "reshape", "transpose", "slice", "pad", "iota", "tile", "gather"}
    | {"dynamic_slice", "dynamic_update_slice"}
)
# Numbers in a reduction, and in an array of short sums. XLA hands more to a library, which one function cannot call.
_SMALL_REDUCTION, _SMALL_SUMS = 1024, 4096
# XLA does not fuse these into a loop that reads their result twice.
_COSTLY = frozenset("div sqrt rsqrt exp expm1 log log1p tanh logistic pow rem sin cos atan2 erf".split())  # noqa: SIM905
_SPARE_INPUTS = 8
# A loop with no more operations and carried numbers than these spends much of its time calling kernels.
_LIGHT_OPERATIONS, _LIGHT_CARRY = 3500, 4000
_STEP_OPERATIONS = 1000  # A shorter loop is only a part of a step.


@dataclasses.dataclass(frozen=True)
class Cpu(Tuned):
    unroll_limit: int = 14000  # Beyond it, unrolling costs more compile time than it repays.

    def tile(self, count: int, workload: Workload) -> int:
        if count * workload.points < _FEW or count < _VECTOR // 2:
            return 1
        most = max(_TILE // (workload.points + workload.stored // 6000), 2 * _VECTOR)
        # With an odd number of vectors, a kernel's many arrays do not all fall on the same cache sets.
        sizes = range(_VECTOR, most + 1, 2 * _VECTOR if workload.points < _VECTOR else _VECTOR)
        if count <= min(most, _SMALL_BATCH) and count % _VECTOR == _VECTOR // 2:
            return count if count < _VECTOR else count + _VECTOR // 2
        return min(sizes, key=lambda size: -(-count // size) * (size * workload.points + _TILE_OVERHEAD))

    def walker(self) -> type[_lanes.Walker]:
        return _BlockWalker if self.unroll_limit else _Walker


class _Walker(_lanes.Walker):
    """Compiles a lone member's loops into one function."""

    inside_one_function = False

    def run(self, graph: Graph, args: Sequence[Lanes]) -> list[Lanes]:
        run = functools.partial(super().run, graph, args)
        if self._may_wrap(graph.equations) and "while" in graph.names():
            return [Lanes(x, _lanes.SHARED) for x in self._in_one_function(lambda: [x.array for x in run()])]
        return run()

    def loop(self, equation: Equation, args: list[Lanes], batch_axes: list[int]) -> list[Array]:
        loop = functools.partial(super().loop, equation, args, batch_axes)
        return self._in_one_function(loop) if self._may_wrap([equation]) else loop()

    def any_member(self, flag: Array) -> Array:
        return flag

    def condition(self, flag: Array, body: Graph) -> Array:
        """JAX 0.12 compiles any loop that holds no sort into one function, where a batch's large kernels run slower."""
        if not _versions.KERNELS_APART or self.size is None or not _is_heavy(body):
            return flag
        return lax.sort(jnp.stack([flag, jnp.zeros_like(flag)]))[1]

    def members_first(self, value: Lanes, always: Array) -> Array:
        """The joining of rows is not vectorised if it is fused with their transposition."""
        if _versions.BARRIER_STOPS_FUSION:
            return self.at(value._replace(array=lax.optimization_barrier(value.array)), _lanes.FIRST)
        # JAX 0.10 fuses through a barrier, but not into a branch.
        move = functools.partial(self.at, value, _lanes.FIRST)
        return lax.cond(always, move, lambda: jnp.zeros_like(move()))

    def _may_wrap(self, equations: Sequence[Equation]) -> bool:
        """Not in a batch: there the calls cost little, and in one function JAX 0.10 vectorises less."""
        is_wanted = _versions.ONE_FUNCTION and self.size is None and not self.inside_one_function
        return is_wanted and all(map(self._fits, equations))

    def _fits(self, equation: Equation) -> bool:
        """Whether XLA can compile an operation into one function, and runs it no slower there."""
        if equation.name == "dot_general":
            return isinstance(self, BlockWalker) and is_written_product(equation)
        if equation.name.startswith("reduce_"):
            limit = _SMALL_SUMS if is_written_sum(equation) else _SMALL_REDUCTION
            return math.prod(equation.inputs[0].shape) < limit
        if equation.name not in _FITS_ONE_FUNCTION:
            return False
        bodies = (body for graphs in equation.bodies.values() for body in graphs)
        return all(self._fits(inner) for body in bodies for inner in body.equations)

    def _in_one_function(self, function: Callable[[], T]) -> T:
        self.inside_one_function = True
        try:
            return one_function(function)
        finally:
            self.inside_one_function = False


class _BlockWalker(_Walker, BlockWalker):
    def emit(self, block: Graph, *args: Array) -> list[Array]:
        if not args[0].ndim and _versions.SMALL_LOOPS_ONLY and len(block.equations) > _SCALAR_OPERATIONS:
            # As a batch of one it is a few kernels, and XLA does not count the operations in their combiners.
            return [result[0] for result in self.emit(block, *(arg[None] for arg in args))]
        if not args[0].ndim:
            return _as_scalars(block, *args)
        if len(block.equations) <= _REPEATABLE:
            return as_written(block, *args)
        if len(block.inputs) > _PART_INPUTS:
            return in_parts(block, cuts_by_inputs(block, _PART_INPUTS), self.emit, *args)
        if len(block.equations) > _KERNEL_OPERATIONS:
            return in_parts(block, even_cuts(block, _KERNEL_OPERATIONS), self.emit, *args)
        if _joining_operations(block) > _JOINING_OPERATIONS:
            return in_parts(block, narrowest_cut(block), self.emit, *args)
        is_costly = any(map(_is_costly, block.equations))
        is_long = len(block.equations) > _FUSED_OPERATIONS
        has_few_inputs = len(block.inputs) < len(block.outputs) + _SPARE_INPUTS
        if is_costly or is_long or has_few_inputs:
            return _as_combiner(block, *args)
        return _as_operands(block, *args)


def _joining_operations(block: Graph) -> int:
    """At most how many operations pass the values in and out of a long block's parts."""
    if len(block.equations) <= _PART_OPERATIONS:
        return 0
    passed = sum(len(part.outputs) for part in parts_of(block, even_cuts(block, _PART_OPERATIONS)))
    row = max(len(block.inputs), len(block.outputs))
    return 4 * row + 2 * passed + len(block.inputs)


def _length(graph: Graph) -> int:
    bodies = (body for equation in graph.equations for graphs in equation.bodies.values() for body in graphs)
    return len(graph.equations) + sum(map(_length, bodies))


def _is_heavy(body: Graph) -> bool:
    """Whether a loop has a long step, or a step that fills a large array."""
    carried = sum(math.prod(x.shape) for x in body.outputs)
    return _length(body) > (_STEP_OPERATIONS if carried > _LIGHT_CARRY else _LIGHT_OPERATIONS)


def _is_costly(equation: Equation) -> bool:
    """XLA turns a division by a constant into a product."""
    is_by_constant = equation.name == "div" and equation.inputs[1].constant is not None
    return equation.name in _COSTLY and not is_by_constant


def _as_operands(block: Graph, *args: Array) -> list[Array]:
    """Reduce two copies of each result to one. XLA fuses all that leads to them into that one loop."""
    shape = args[0].shape
    twice = tuple(jnp.broadcast_to(result, (2, *shape)) for result in as_written(block, *args))
    least = tuple(np.array(_least(x.dtype), x.dtype) for x in twice)
    return list(lax.optimization_barrier(lax.reduce(twice, least, _greater, (0,))))


def _least(dtype: np.dtype) -> Any:
    return -np.inf if dtype.kind == "f" else np.iinfo(dtype).min if dtype.kind in "iu" else 0


def _greater(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
    """The maximum, in a form that XLA does not hand to a library."""
    return tuple(lax.select(lax.gt(a, b), a, b) for a, b in zip(left, right, strict=True))


def one_function(function: Callable[[], T]) -> T:
    """`function()`, with its loops compiled to one function instead of a kernel for each fusion."""
    graph, tree = _internals.traced(function)
    captured = [x for x in graph.closed_over() if isinstance(x.constant, jax.core.Tracer)]
    inputs = [x for x in captured if not _is_empty(x)]
    empty = [x for x in captured if _is_empty(x)]
    converted = graph._replace(inputs=inputs + empty)
    marked = min(
        range(len(graph.outputs)),
        key=lambda i: len(graph.outputs[i].shape) + 99 * _is_empty(graph.outputs[i]),
    )

    def call(*arrays: Array) -> list[Array]:
        results = _internals.evaluate(converted, [*arrays, *(np.zeros(x.shape, x.dtype) for x in empty)])
        # XLA aborts if such a function has an unused input, so all feed a test that never holds.
        probe = sum((x[(0,) * x.ndim].astype(np.float32) for x in arrays), np.float32(0))
        results[marked] = jnp.where(
            (probe > 1) & (probe < -1), jnp.zeros_like(results[marked]), results[marked]
        )
        return results

    # The barrier stops XLA from moving constants inside, which would leave their inputs unused.
    results = jax.jit(call)(*lax.optimization_barrier([x.constant for x in inputs]))
    results[marked] = _internals.as_one_call(results[marked])
    return jax.tree.unflatten(tree, results)


def _is_empty(variable: _internals.Variable) -> bool:
    return 0 in variable.shape


def _operate(equation: Equation, *args: Array) -> list[Array]:
    if equation.name not in ("sqrt", "rsqrt") or args[0].dtype.kind != "f":
        return equation(*args)
    # XLA turns 1 / sqrt into a call that only AVX-512 loops can vectorise, unless something is between.
    root = lax.sqrt(args[0]) + np.finfo(args[0].dtype).tiny
    return [root if equation.name == "sqrt" else 1 / root]


def _typed(block: Graph, results: Sequence[Array]) -> list[Array]:
    return [lax.convert_element_type(r, x.dtype) for r, x in zip(results, block.outputs, strict=True)]


def _as_scalars(block: Graph, *args: Array) -> list[Array]:
    """XLA never repeats a division, so dividing by a 1 that only LLVM can see shares a value."""
    first = next((arg for arg in args if arg.dtype.kind == "f"), None)
    if first is None:
        return as_written(block, *args)
    one, shared = (bits(first) | 1) & 1, _costly_to_repeat(block)

    def operate(equation: Equation, *args: Array) -> list[Array]:
        results = zip(equation.outputs, _operate(equation, *args), strict=True)
        return [lax.div(result, one.astype(x.dtype)) if x.key in shared else result for x, result in results]

    return _typed(block, _internals.evaluate(block, args, operate))


def _costly_to_repeat(block: Graph) -> set[int]:
    _, equations, outputs = block
    uses = collections.Counter(key for equation in equations for key in {x.key for x in equation.inputs})
    uses.update(x.key for x in outputs)
    cost: dict[int, int] = {}
    shared: set[int] = set()
    for equation in equations:
        own = 1 + sum(cost.get(key, 0) for key in {x.key for x in equation.inputs})
        for x in equation.outputs:
            if own > _REPEATABLE and uses[x.key] > 1 and x.dtype.kind == "f":
                shared.add(x.key)
            else:
                cost[x.key] = own
    return shared


def _as_combiner(block: Graph, *args: Array) -> list[Array]:
    """Run `block` as the combiner of a reduction: the one many-output loop that XLA:CPU emits.

    An element is a tag and a row of values. It is the identity, a row of inputs, or a row of
    results. Combining keeps the right-hand element unless that is the identity, and turns inputs
    into results. Two copies of the inputs must meet somewhere, so every order and bracketing gives
    the results. LLVM sees that both copies are alike, and computes one. The parts of a long program
    are reductions inside the combiner, and LLVM joins them again.
    """
    shape = args[0].shape
    row: list[Any] = list(args)
    free, slots = list(range(len(row))), []
    for output in block.outputs:
        slot = next((i for i in free if row[i].dtype == output.dtype), len(row))
        if slot == len(row):
            row.append(np.zeros((), output.dtype))
        else:
            free.remove(slot)
        slots.append(slot)
    identity, inputs, results = (np.int32(tag) for tag in range(3))

    def run(*args: Array) -> list[Array]:
        if len(block.equations) > _PART_OPERATIONS:
            return in_parts(block, even_cuts(block, _PART_OPERATIONS), _as_combiner, *args)
        return _typed(block, _internals.evaluate(block, args, _operate))

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        done: list[Any] = [*right[:-1], results]
        for slot, value in zip(slots, run(*right[: len(args)]), strict=True):
            done[slot] = value
        is_identity, is_inputs = right[-1] == identity, right[-1] == inputs
        return tuple(
            lax.select(is_inputs, new, lax.select(is_identity, a, b))
            for new, a, b in zip(done, left, right, strict=True)
        )

    rank = len(shape) + 1
    twice = tuple(lax.broadcast_in_dim(x, (2, *shape), range(rank - x.ndim, rank)) for x in (*row, inputs))
    reduced = lax.reduce(twice, tuple(np.zeros((), x.dtype) for x in twice), combine, (0,))
    # StableHLO prunes a reduction's unused results in exponential time. The barrier uses them all.
    reduced = lax.optimization_barrier(reduced)
    return [reduced[slot] for slot in slots]
