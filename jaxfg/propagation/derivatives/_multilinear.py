"""Derivatives of any order, in both modes, of a function that contains unbounded loops.

JAX can push tangents through a `while_loop`, but cannot transpose one. Given a function F and its
hand-written pull-back, this primitive stands for the k-th derivative of F along k directions, or
for the same derivative of the pull-back of a cotangent. Those are linear in each direction and in
the cotangent, and the derivatives of F are symmetric. So the JVP and every transpose of one such
form are forms of the same two kinds, and all nestings close.
"""

import dataclasses
import functools
import itertools
import math
from collections.abc import Callable, Iterable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg import _backend
from jaxfg._backend import Workload, internals
from jaxfg._tracing import pytrees
from jaxfg.propagation.batching import over_cores, over_members

# A direction maps the indices of some of F's inputs to their tangents.
Direction = dict[int, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """`forward(inputs)` gives one array. `backward(inputs, indices, cotangent)` gives its gradient.

    `check(order, indices)` raises if a derivative of the second or a higher order by those inputs would be wrong.
    """

    forward: Callable[[list[Array]], Array]
    backward: Callable[[list[Array], Sequence[int], Array], list[Array]]
    cost: Callable[[list[Array]], Array]
    check: Callable[[int, Iterable[int]], None]
    inputs: Sequence[jax.ShapeDtypeStruct]
    output: jax.ShapeDtypeStruct
    workload: Workload


@dataclasses.dataclass(frozen=True)
class _Form:
    function: Function
    directions: tuple[tuple[int, ...], ...] = ()
    gradient_by: tuple[int, ...] | None = None
    # For each enclosing vmap, outermost first: its size, and which inputs it maps. Directions and
    # cotangents are mapped by all, so that work on the inputs alone is shared between them.
    levels: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def split(self, args: Sequence[Any]) -> tuple[list[Any], list[Direction], Any]:
        rest = iter(args)
        inputs = list(itertools.islice(rest, len(self.function.inputs)))
        return inputs, [{i: next(rest) for i in indices} for indices in self.directions], next(rest, None)

    def results(self) -> list[jax.ShapeDtypeStruct]:
        function = self.function
        return (
            [function.output] if self.gradient_by is None else [function.inputs[i] for i in self.gradient_by]
        )

    def bind(
        self, inputs: Any, directions: list[Direction], cotangent: Any = None, gradient_by: Any = None
    ) -> Any:
        form = dataclasses.replace(
            self,
            directions=tuple(tuple(d) for d in directions),
            gradient_by=None if cotangent is None else tuple(gradient_by),
        )
        each = [*form.directions, *([] if form.gradient_by is None else [form.gradient_by])]
        if len(each) > 1:
            self.function.check(len(each), itertools.chain(*each))
        slots = [x for d in directions for x in d.values()] + ([] if cotangent is None else [cotangent])
        return _derivative(*inputs, *slots, form=form)


def derivative(function: Function, inputs: Sequence[Array], direction: Direction) -> Array:
    """The derivative of `function` at `inputs` along `direction`."""
    return _Form(function).bind(inputs, [direction])[0]


def _of_one_member(form: _Form, *args: Array) -> list[Array]:
    inputs, directions, cotangent = form.split(args)

    def along(inputs: list[Array], left: list[Direction]) -> list[Array]:
        if not left:
            if form.gradient_by is None:
                return [form.function.forward(inputs)]
            return form.function.backward(inputs, form.gradient_by, cotangent)
        return pytrees.jvp_along(lambda x: along(x, left[1:]), inputs, left[0])[1]

    with _backend.looped():
        return along(inputs, directions)


def _lower(platform: str, *args: Array, form: _Form) -> list[Array]:
    """The levels that map inputs are members. The others are columns, which share a member's steps."""
    function, count = form.function, len(form.function.inputs)
    columns = [axis for axis, (_, mapped) in enumerate(form.levels) if not any(mapped)]
    sizes = tuple(form.levels[axis][0] for axis in columns)
    last, width = list(range(-len(columns), 0)), (math.prod(sizes),) if columns else ()

    def columns_last(slot: Array) -> Array:
        slot = jnp.moveaxis(slot, columns, last)
        return slot.reshape(slot.shape[: slot.ndim - len(columns)] + width)

    def run(args: list[Array]) -> list[Array]:
        def one(*slots: Array) -> list[Array]:
            return _of_one_member(form, *args[:count], *slots)

        if not columns:
            return one(*args[count:])
        return _backend.current().over_columns(lambda *slots: (one(*slots), ()), *args[count:])[0]

    def member(*args: Array) -> list[Array]:
        results = [jax.ShapeDtypeStruct(r.shape + width, r.dtype) for r in form.results()]
        points, stored = (math.prod(sizes) * x for x in (function.workload.points, function.workload.stored))
        workload = dataclasses.replace(function.workload, points=points, stored=stored)
        return over_members(run, lambda args: function.cost(args[:count]), list(args), results, workload)

    batch: Callable[..., Any] = member
    for _, mapped in reversed(form.levels):
        if any(mapped):
            batch = jax.vmap(batch, [0 if m else None for m in mapped] + [0] * (len(args) - count))
    results = batch(*args[:count], *map(columns_last, args[count:]))
    return [jnp.moveaxis(r.reshape(r.shape[: r.ndim - len(width)] + sizes), last, columns) for r in results]


def _types(*args: Any, form: _Form) -> list[jax.ShapeDtypeStruct]:
    batch = tuple(size for size, _ in form.levels)
    return [jax.ShapeDtypeStruct(batch + r.shape, r.dtype) for r in form.results()]


def _batched(args: Any, axes: Any, *, form: _Form) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    count = len(form.function.inputs)
    leading = [
        jnp.moveaxis(a, axis, 0)
        if axis is not None
        else a
        if i < count
        else jnp.broadcast_to(a, (size, *a.shape))
        for i, (a, axis) in enumerate(zip(args, axes, strict=True))
    ]
    mapped = tuple(axis is not None for axis in axes[:count])
    run, points = functools.partial(_on_share, form, mapped), form.function.workload.points
    flags = [*mapped, *[True] * (len(args) - count)]
    results = over_cores(run, leading, flags, points) if any(mapped) else run(*leading)
    return results, [0] * len(results)


def _on_share(form: _Form, mapped: tuple[bool, ...], *args: Array) -> list[Array]:
    """`form` on as many members as the arguments hold."""
    return _derivative(*args, form=dataclasses.replace(form, levels=((len(args[-1]), mapped), *form.levels)))


def _nonzero(direction: Direction) -> Direction:
    return {i: x for i, x in direction.items() if not internals.is_zero(x)}


def _jvp(args: Any, tangents: Any, *, form: _Form) -> tuple[Any, Any]:
    inputs, directions, cotangent = form.split(args)
    d_inputs, d_directions, d_cotangent = form.split(tangents)

    def broadcast(i: int, tangent: Array) -> Array:
        missing = [axis for axis, (_, mapped) in enumerate(form.levels) if not mapped[i]]
        shape = tuple(size for size, _ in form.levels) + form.function.inputs[i].shape
        return jnp.broadcast_to(jnp.expand_dims(tangent, missing), shape)

    terms = []
    if new := {i: broadcast(i, x) for i, x in _nonzero(dict(enumerate(d_inputs))).items()}:
        terms.append(([*directions, new], cotangent))
    for j, tangent_direction in enumerate(map(_nonzero, d_directions)):
        if tangent_direction:
            terms.append(([*directions[:j], tangent_direction, *directions[j + 1 :]], cotangent))
    if d_cotangent is not None and not internals.is_zero(d_cotangent):
        terms.append((directions, d_cotangent))
    results = [form.bind(inputs, *term, form.gradient_by) for term in terms]
    return _derivative(*args, form=form), [functools.reduce(jnp.add, r) for r in zip(*results, strict=True)]


def _transpose(cotangents: Any, *args: Any, form: _Form) -> list[Any]:
    inputs, directions, cotangent = form.split(args)
    linear = [k for k, a in enumerate(args) if internals.is_linear(a)]
    others = [d for d in directions if not any(map(internals.is_linear, d.values()))]
    indices = [i for d in directions for i, x in d.items() if internals.is_linear(x)]
    given = _nonzero(dict(zip(form.gradient_by or [0], cotangents, strict=True)))
    if not given:
        return [None] * len(args)
    if form.gradient_by is None:
        results = form.bind(inputs, others, given[0], indices)
    elif internals.is_linear(cotangent):
        results = form.bind(inputs, [*others, given])
    else:
        results = form.bind(inputs, [*others, given], cotangent, indices)
    found = dict(zip(linear, results, strict=True))
    return [found.get(k) for k in range(len(args))]


_derivative = internals.Primitive("jaxfg_derivative", _types, _lower, _batched, _jvp, _transpose)
