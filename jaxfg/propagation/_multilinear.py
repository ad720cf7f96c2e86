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
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.extend import core
from jax.interpreters import ad, batching, mlir

from jaxfg.propagation._devices import lowering, result_type

# A direction maps the places of some of F's inputs to their tangents.
Direction = dict[int, Any]


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class Function:
    """`forward(inputs)` gives one array. `backward(inputs, places, cotangent)` gives its gradient."""

    forward: Callable[[list[Array]], Array]
    backward: Callable[[list[Array], Sequence[int], Array], list[Array]]
    inputs: Sequence[jax.ShapeDtypeStruct]
    output: jax.ShapeDtypeStruct


@dataclasses.dataclass(frozen=True)
class _Form:
    function: Function
    directions: tuple[tuple[int, ...], ...] = ()
    pulled: tuple[int, ...] | None = None
    # For each enclosing vmap, outermost first: its size, and which inputs it maps. Directions and
    # cotangents are mapped by all, so that work on the inputs alone is shared between them.
    levels: tuple[tuple[int, tuple[bool, ...]], ...] = ()

    def split(self, args: Sequence[Any]) -> tuple[list[Any], list[Direction], Any]:
        rest = iter(args)
        inputs = list(itertools.islice(rest, len(self.function.inputs)))
        return inputs, [{i: next(rest) for i in places} for places in self.directions], next(rest, None)

    def bind(
        self, inputs: Any, directions: list[Direction], cotangent: Any = None, pulled: Any = None
    ) -> Any:
        form = dataclasses.replace(
            self,
            directions=tuple(tuple(d) for d in directions),
            pulled=None if cotangent is None else tuple(pulled),
        )
        slots = [x for d in directions for x in d.values()] + ([] if cotangent is None else [cotangent])
        return _form_p.bind(*inputs, *slots, form=form)


def replaced(inputs: Sequence[Array], places: Sequence[int], values: Sequence[Array]) -> list[Array]:
    """`inputs` with `values` at `places`."""
    new = dict(zip(places, values, strict=True))
    return [new.get(i, x) for i, x in enumerate(inputs)]


def derivative(function: Function, inputs: Sequence[Array], direction: Direction) -> Array:
    """The derivative of `function` at `inputs` along `direction`."""
    return _Form(function).bind(inputs, [direction])[0]


def _evaluate(*args: Array, form: _Form) -> list[Array]:
    def one(*args: Array) -> list[Array]:
        inputs, directions, cotangent = form.split(args)

        def along(inputs: list[Array], left: list[Direction]) -> list[Array]:
            if not left:
                if form.pulled is None:
                    return [form.function.forward(inputs)]
                return form.function.backward(inputs, form.pulled, cotangent)
            places, tangents = list(left[0]), list(left[0].values())
            values = [inputs[i] for i in places]
            return jax.jvp(lambda x: along(replaced(inputs, places, x), left[1:]), (values,), (tangents,))[1]

        return along(inputs, directions)

    function: Callable[..., Any] = one
    for _, mapped in reversed(form.levels):
        function = jax.vmap(function, [0 if m else None for m in mapped] + [0] * (len(args) - len(mapped)))
    return function(*args)


def _members(form: _Form) -> tuple[bool, ...]:
    """Which arguments the outermost `vmap` maps, unless it only maps directions along one orbit."""
    if not form.levels or not any(form.levels[0][1]):
        return ()
    return form.levels[0][1] + (True,) * (sum(map(len, form.directions)) + (form.pulled is not None))


def _types(*args: Any, form: _Form) -> list[Any]:
    batch, function = tuple(size for size, _ in form.levels), form.function
    results = [function.output] if form.pulled is None else [function.inputs[i] for i in form.pulled]
    return [result_type(batch + r.shape, r.dtype, args) for r in results]


def _batched(args: Any, axes: Any, *, form: _Form) -> tuple[list[Array], list[int]]:
    size = next(a.shape[axis] for a, axis in zip(args, axes, strict=True) if axis is not None)
    count = len(form.function.inputs)
    moved = [
        jnp.moveaxis(a, axis, 0)
        if axis is not None
        else a
        if i < count
        else jnp.broadcast_to(a, (size, *a.shape))
        for i, (a, axis) in enumerate(zip(args, axes, strict=True))
    ]
    level = (size, tuple(axis is not None for axis in axes[:count]))
    results = _form_p.bind(*moved, form=dataclasses.replace(form, levels=(level, *form.levels)))
    return results, [0] * len(results)


def _nonzero(direction: Direction) -> Direction:
    return {i: x for i, x in direction.items() if not isinstance(x, ad.Zero)}


def _jvp(args: Any, tangents: Any, *, form: _Form) -> tuple[Any, Any]:
    inputs, directions, cotangent = form.split(args)
    d_inputs, d_directions, d_cotangent = form.split(tangents)

    def spread(i: int, tangent: Array) -> Array:
        missing = [axis for axis, (_, mapped) in enumerate(form.levels) if not mapped[i]]
        shape = tuple(size for size, _ in form.levels) + form.function.inputs[i].shape
        return jnp.broadcast_to(jnp.expand_dims(tangent, missing), shape)

    terms = []
    if new := {i: spread(i, x) for i, x in _nonzero(dict(enumerate(d_inputs))).items()}:
        terms.append(([*directions, new], cotangent))
    for j, moved in enumerate(map(_nonzero, d_directions)):
        if moved:
            terms.append(([*directions[:j], moved, *directions[j + 1 :]], cotangent))
    if d_cotangent is not None and not isinstance(d_cotangent, ad.Zero):
        terms.append((directions, d_cotangent))
    results = [form.bind(inputs, *term, form.pulled) for term in terms]
    return _form_p.bind(*args, form=form), [functools.reduce(jnp.add, r) for r in zip(*results, strict=True)]


def _transpose(cotangents: Any, *args: Any, form: _Form) -> list[Any]:
    inputs, directions, cotangent = form.split(args)
    linear = [k for k, a in enumerate(args) if ad.is_undefined_primal(a)]
    others = [d for d in directions if not any(map(ad.is_undefined_primal, d.values()))]
    places = [i for d in directions for i, x in d.items() if ad.is_undefined_primal(x)]
    given = _nonzero(dict(zip(form.pulled or [0], cotangents, strict=True)))
    if not given:
        return [None] * len(args)
    if form.pulled is None:
        results = form.bind(inputs, others, given[0], places)
    elif ad.is_undefined_primal(cotangent):
        results = form.bind(inputs, [*others, given])
    else:
        results = form.bind(inputs, [*others, given], cotangent, places)
    found = dict(zip(linear, results, strict=True))
    return [found.get(k) for k in range(len(args))]


@functools.partial(jax.jit, static_argnames="form")
def _run(*args: Array, form: _Form) -> list[Array]:
    return _evaluate(*args, form=form)


_form_p = core.Primitive("jaxfg_derivative")
_form_p.multiple_results = True
_form_p.def_impl(_run)
_form_p.def_abstract_eval(_types)
batching.primitive_batchers[_form_p] = _batched
ad.primitive_jvps[_form_p] = _jvp
ad.primitive_transposes[_form_p] = _transpose
mlir.register_lowering(_form_p, lowering(_evaluate, _members))
