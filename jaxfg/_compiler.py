"""Everything that exists only to please XLA. Removing it would change speed, never a result.

XLA's CPU fusions have one output each, so an unrolled recurrence with six outputs is computed six
times, and a fusion of more than about 2,000 operations runs exponentially slower. `kernel` gets
round both, in one way for a batch and in another for a lone member.
"""

import collections
import enum
import functools
import itertools
from collections.abc import Callable, Container, Iterable, Iterator, Sequence
from typing import Any, TypeVar

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.experimental.xla_metadata import set_xla_metadata
from jax.extend import core
from jax.interpreters import batching, mlir

T = TypeVar("T")

# XLA prefers 256-bit vectors even where the CPU has 512.
XLA_FLAGS = ("--xla_cpu_prefer_vector_width=512",)
# Operations in one part of a kernel. XLA's cliff is at 2,000, and passing values adds a few each.
PART_OPERATIONS = 1600
# Multiplications in a recurrence, above which unrolling costs more compile time than it repays.
UNROLL_LIMIT = 2600
# The same for the variational series, whose work is several times that of the recurrence.
VARIATIONS_LIMIT = 1700
# Members stepped together on a CPU: their coefficients stay in the second-level cache.
TILE = 360
# What a step of a tile costs beside its members, in members.
TILE_OVERHEAD = 16
# A tile is an odd number of the widest vectors. No member then takes a scalar tail loop, and the
# tile's many arrays do not all fall on the same cache sets.
VECTOR = 8
# Below this many members, running them one by one beats the fixed cost of a `LANES` kernel: XLA's
# runtime allocates for each operation in it, about two milliseconds a call.
FEW = 12
# Output times evaluated together: as many as a low orbit's step holds, at one a minute.
WINDOW = 10
# Degrees of a gravity field that are summed in one loop body. With more, LLVM stops vectorising.
UNROLLED_DEGREES = 4
# Operations that a lone member's kernel lets XLA repeat. LLVM merges such short repeats again.
_REPEATABLE = 6
# The bits of a rough logarithm's fraction.
_LOG_BITS = 12


class Layout(enum.Enum):
    """How a step is compiled."""

    PLAIN = enum.auto()
    """Loops over arrays: compiles at any size, and can be differentiated."""
    LANES = enum.auto()
    """Unrolled, and vectorised across the members of a batch."""
    ALONE = enum.auto()
    """Unrolled, for one member on a CPU, inside `one_function`."""


@jax.tree_util.register_pytree_node_class
class Vector:
    """A short vector held as separate scalars, so that a `kernel` can work on it."""

    def __init__(self, parts: Iterable[Any]) -> None:
        self.parts = tuple(parts)

    def __getitem__(self, index: int) -> Any:
        return self.parts[index]

    def __iter__(self) -> Iterator[Any]:
        return iter(self.parts)

    def __add__(self, other: "Vector") -> "Vector":
        return Vector(a + b for a, b in zip(self, other, strict=True))

    def __mul__(self, factor: Any) -> "Vector":
        return Vector(a * factor for a in self)

    def tree_flatten(self) -> tuple[tuple[Any, ...], None]:
        return self.parts, None

    @classmethod
    def tree_unflatten(cls, _: None, parts: Iterable[Any]) -> "Vector":
        return cls(parts)


def as_array(series: Any) -> Array:
    """Stack a list of `Vector`s into an array. An array passes through."""
    if isinstance(series, list):
        leaves = jax.tree.leaves(series)
        return jnp.stack(leaves).reshape(len(series), -1, *leaves[0].shape)
    return series


@jax.custom_batching.custom_vmap
def any_member(flag: Array) -> Array:
    """`flag` itself; under `vmap`, whether it holds for any member.

    With a batched predicate, a `while_loop` copies its whole carry through a select on every
    turn, and a `cond` runs both branches. The code that this guards must mask its own updates.
    """
    return flag


@any_member.def_vmap
def _any_member_batched(size: int, batched: Any, flags: Array) -> tuple[Array, bool]:
    return any_member(jnp.any(flags)), False


def while_any(going: Callable[[T], Array], body: Callable[[T], T], start: T, layout: Layout) -> T:
    """A `while_loop` that runs until no member is `going`. `body` must mask its own updates.

    `vmap` would carry members on the first axis and kernels want them on the last, so `LANES`
    gets a loop that transposes only at its ends. That one has no derivative rule.
    """
    if layout is not Layout.LANES:
        return lax.while_loop(lambda carry: any_member(going(carry)), body, start)
    closed, tree = jax.make_jaxpr(body)(start), jax.tree.structure(start)

    def turn(consts: list[Array], carry: T) -> T:
        return jax.tree.unflatten(tree, jax.core.eval_jaxpr(closed.jaxpr, consts, *jax.tree.leaves(carry)))

    @jax.custom_batching.custom_vmap
    def loop(consts: list[Array], carry: T) -> T:
        return lax.while_loop(going, functools.partial(turn, consts), carry)

    @loop.def_vmap
    def batched(size: int, mapped: Any, consts: list[Array], carry: T) -> tuple[T, Any]:
        axes = jax.tree.map(lambda flag: 0 if flag else None, mapped[0]), -1
        end = lax.while_loop(
            lambda carry: jnp.any(jax.vmap(going, -1)(carry)),
            functools.partial(jax.vmap(turn, axes, -1), consts),
            jax.tree.map(lambda x, flag: _members_last(x, size, flag), carry, mapped[1]),
        )
        return jax.tree.map(lambda x: jnp.moveaxis(x, -1, 0), end), jax.tree.map(lambda _: True, end)

    return loop(list(closed.consts), start)


def _members_last(x: Array, size: int, mapped: bool) -> Array:
    return jnp.moveaxis(x, 0, -1) if mapped else jnp.repeat(jnp.expand_dims(x, -1), size, -1)


def _bits(x: Any) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def rough_log2(x: Array) -> Array:
    """log2 to within 0.05, read from the bits. A library call, or converting them, would not vectorise."""
    info = jnp.finfo(x.dtype)
    whole = info.dtype.type(2**info.nmant)  # Its last bit is worth 1.
    top = lax.bitcast_convert_type(_bits(x) >> (info.nmant - _LOG_BITS) | _bits(whole), x.dtype) - whole
    return top * 2.0**-_LOG_BITS - (info.maxexp - 1.043)


def rough_exp2(x: Array) -> Array:
    """2**x to within 0.4%, for |x| < 120."""
    info = jnp.finfo(x.dtype)
    fraction = x - jnp.floor(x)
    linear = x - 0.344 * fraction * (1 - fraction)
    top = linear * 2.0**_LOG_BITS + ((info.maxexp - 1) * 2.0**_LOG_BITS + 2.0**info.nmant)
    return lax.bitcast_convert_type(_bits(top) << (info.nmant - _LOG_BITS), x.dtype)


def lesser(a: Any, b: Any) -> Array:
    """`jnp.minimum` in one instruction, since it does not look for NaN."""
    return jnp.where(a < b, a, b)


def kernel(function: Callable[..., T], layout: Layout = Layout.LANES) -> Callable[..., T]:
    """Compile `function`, straight-line code on scalars, without repeating any of its work.

    It has no derivative rule. Its first argument must start with a finite float.
    """
    traced = functools.cache(functools.partial(_trace, function))

    def call(*args: Any) -> T:
        leaves, tree = jax.tree.flatten(args)
        closed, whole, out_tree = traced(tree, tuple(jnp.result_type(x) for x in leaves))
        names = (*closed.jaxpr.constvars, *closed.jaxpr.invars)
        values = dict(zip(names, (*closed.consts, *leaves), strict=True))
        inputs = [values[v] for v in whole.inputs]
        if layout is Layout.ALONE:
            results = whole(*inputs, one=_hidden_one(leaves[0]))
        else:
            results = _kernel_p.bind(*inputs, program=whole)
        values.update(zip(whole.outputs, results, strict=True))
        return jax.tree.unflatten(out_tree, [_read(values, v) for v in closed.jaxpr.outvars])

    return call


def _hidden_one(x: Array) -> Array:
    """1, in a form that XLA cannot simplify and LLVM can."""
    return ((_bits(x) | 1) & 1).astype(x.dtype)


def contiguous(values: T) -> T:
    """`values`, each in an array of its own. Strided reads fused into a kernel stop its vectorising."""
    return kernel(lambda values: jax.tree.map(lambda x: x + 0, values))(values)


def one_function(function: Callable[[], T]) -> T:
    """`function()`, with its loops compiled to one CPU function instead of a kernel per operation.

    XLA does this by itself for the very smallest loops. It cannot hold a sort or a scatter.
    """
    closed, shapes = jax.make_jaxpr(function, return_shape=True)()

    def call(*inputs: Array) -> list[Array]:
        given = iter(inputs)
        consts = [next(given) if np.size(c) else np.zeros(c.shape, c.dtype) for c in closed.consts]
        first, *rest = jax.core.eval_jaxpr(closed.jaxpr, consts)
        # XLA aborts if such a function has an unused input, so all feed a test that never holds.
        probe = sum(x[(0,) * x.ndim].astype(np.float32) for x in inputs)
        return [jnp.where((probe > 1) & (probe < -1), jnp.zeros_like(first), first), *rest]

    # The barrier stops XLA from moving constants inside, which would leave their inputs unused.
    first, *rest = jax.jit(call)(*lax.optimization_barrier([c for c in closed.consts if np.size(c)]))
    tagged = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
    return jax.tree.unflatten(jax.tree.structure(shapes), [tagged, *rest])


class _Program:
    """Straight-line scalar equations, of whose results the variables `needed` are kept."""

    def __init__(self, equations: Sequence[Any], needed: Container[Any]) -> None:
        self.equations = equations
        made = _variables(v for eqn in equations for v in eqn.outvars)
        used = _variables(v for eqn in equations for v in eqn.invars)
        self.inputs = [v for v in used if v not in made]
        self.outputs = [v for v in made if v in needed]

    def __call__(self, *args: Any, one: Array | None = None) -> list[Array]:
        """Evaluate. XLA never repeats a division, so dividing by a hidden `one` shares a value."""
        values = dict(zip(self.inputs, args, strict=True))
        shared = self._costly_to_repeat() if one is not None else ()
        for eqn in self.equations:
            result = eqn.primitive.bind(*(_read(values, v) for v in eqn.invars), **eqn.params)
            if eqn.primitive is lax.sqrt_p:
                # XLA would turn 1 / sqrt into a call that only AVX-512 loops can vectorise.
                result += np.finfo(result.dtype).tiny
            results = result if eqn.primitive.multiple_results else [result]
            for v, value in zip(eqn.outvars, results, strict=True):
                values[v] = value / one if v in shared else value
        return [lax.convert_element_type(values[v], v.aval.dtype) for v in self.outputs]

    def _costly_to_repeat(self) -> set[Any]:
        uses = collections.Counter(v for eqn in self.equations for v in _variables(eqn.invars))
        uses.update(self.outputs)
        cost: dict[Any, int] = {}
        shared: set[Any] = set()
        for eqn in self.equations:
            own = 1 + sum(cost.get(v, 0) for v in _variables(eqn.invars))
            for v in eqn.outvars:
                if own > _REPEATABLE and uses[v] > 1 and v.aval.dtype.kind == "f":
                    shared.add(v)
                else:
                    cost[v] = own
        return shared

    def in_parts(self, run: Callable[..., Any], *args: Array) -> list[Array]:
        """Evaluate with `run(part, *inputs)` on parts that are below XLA's cliff."""
        count = len(self.equations)
        cuts = np.linspace(0, count, -(-count // PART_OPERATIONS) + 1).astype(int)
        needed, parts = set(self.outputs), []
        for start, stop in reversed(list(itertools.pairwise(cuts))):
            parts.append(_Program(self.equations[start:stop], needed))
            needed.update(parts[-1].inputs)
        values = dict(zip(self.inputs, args, strict=True))
        for part in reversed(parts):
            values.update(zip(part.outputs, run(part, *(values[v] for v in part.inputs)), strict=True))
        return [values[v] for v in self.outputs]


def _read(values: dict[Any, Any], atom: Any) -> Any:
    dtype = atom.aval.dtype
    return np.asarray(atom.val, dtype) if isinstance(atom, core.Literal) else values[atom]


def _variables(atoms: Iterable[Any]) -> dict[Any, None]:
    return dict.fromkeys(a for a in atoms if not isinstance(a, core.Literal))


def _trace(function: Callable[..., Any], tree: Any, dtypes: Any) -> tuple[Any, _Program, Any]:
    args = jax.tree.unflatten(tree, [jax.ShapeDtypeStruct((), dtype) for dtype in dtypes])
    closed, shapes = jax.make_jaxpr(function, return_shape=True)(*args)
    needed, live = _variables(closed.jaxpr.outvars), []
    for eqn in reversed(closed.jaxpr.eqns):
        if any(v in needed for v in eqn.outvars):
            live.append(eqn)
            needed.update(_variables(eqn.invars))
    whole = _Program(live[::-1], _variables(closed.jaxpr.outvars))
    return closed, whole, jax.tree.structure(shapes)


def _as_reduction(program: _Program, *args: Array) -> list[Array]:
    """Run `program` as the combiner of a reduction: the one many-output loop that XLA:CPU emits.

    An element is a tag and a row of values. It is the identity, a row of inputs, or a row of
    results. Combining keeps the right-hand element unless that is the identity, and turns inputs
    into results. Two copies of the inputs must meet somewhere, so every order and bracketing gives
    the results. LLVM sees that both copies are alike, and computes one. The parts of a long program
    are reductions inside the combiner, and LLVM joins them again.
    """
    shape = jnp.broadcast_shapes(*(a.shape for a in args))
    row: list[Any] = list(args)
    free, slots = list(range(len(row))), []
    for v in program.outputs:
        slot = next((i for i in free if row[i].dtype == v.aval.dtype), len(row))
        if slot == len(row):
            row.append(jnp.zeros((), v.aval.dtype))
        else:
            free.remove(slot)
        slots.append(slot)
    identity, inputs, results = (np.int32(tag) for tag in range(3))
    long = len(program.equations) > PART_OPERATIONS
    run = functools.partial(program.in_parts, _as_reduction) if long else program

    def combine(left: Sequence[Array], right: Sequence[Array]) -> tuple[Array, ...]:
        done: list[Any] = [*right[:-1], results]
        for slot, value in zip(slots, run(*right[: len(args)]), strict=True):
            done[slot] = value
        is_identity, is_inputs = right[-1] == identity, right[-1] == inputs
        return tuple(
            lax.select(is_inputs, d, lax.select(is_identity, a, b))
            for d, a, b in zip(done, left, right, strict=True)
        )

    twice = tuple(jnp.broadcast_to(a, (2, *shape)) for a in (*row, inputs))
    reduced = lax.reduce(twice, tuple(np.zeros((), a.dtype) for a in twice), combine, (0,))
    # StableHLO prunes a reduction's unused results in exponential time. The barrier uses them all.
    reduced = lax.optimization_barrier(reduced)
    return [reduced[slot] for slot in slots]


def _as_elementwise(program: _Program, *args: Array) -> list[Array]:
    """Other devices fuse many outputs by themselves, and only need the parts kept apart."""
    function: Callable[..., Any] = program
    arrays = jnp.broadcast_arrays(*args)
    for _ in arrays[0].shape:
        function = jax.vmap(function)
    return lax.optimization_barrier(function(*arrays))


def _kernel_on_cpu(*args: Array, program: _Program) -> list[Array]:
    return _as_reduction(program, *args)


def _kernel_elsewhere(*args: Array, program: _Program) -> list[Array]:
    return program.in_parts(_as_elementwise, *jnp.broadcast_arrays(*args))


def _kernel_types(*args: Any, program: _Program) -> list[Any]:
    shape = jnp.broadcast_shapes(*(a.shape for a in args))
    return [jax.core.ShapedArray(shape, v.aval.dtype) for v in program.outputs]


def _kernel_batched(args: Any, axes: Any, *, program: _Program) -> tuple[list[Array], list[int]]:
    # Members go last, where the loop is vectorised.
    moved = [
        (a[..., None] if jnp.ndim(a) else a) if axis is None else jnp.moveaxis(a, axis, -1)
        for a, axis in zip(args, axes, strict=True)
    ]
    results = _kernel_p.bind(*moved, program=program)
    return results, [r.ndim - 1 for r in results]


_kernel_p = core.Primitive("jaxfg_kernel")
_kernel_p.multiple_results = True
_kernel_p.def_impl(lambda *args, program: _kernel_elsewhere(*args, program=program))
_kernel_p.def_abstract_eval(_kernel_types)
batching.primitive_batchers[_kernel_p] = _kernel_batched
mlir.register_lowering(_kernel_p, mlir.lower_fun(_kernel_elsewhere))
mlir.register_lowering(_kernel_p, mlir.lower_fun(_kernel_on_cpu), platform="cpu")
