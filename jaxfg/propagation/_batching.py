"""Running a function of one member on a batch, however the batch was made.

`over_members` hides the function behind a primitive. Every enclosing `vmap` merges into one member
axis, and the loop over it is chosen when the program is lowered and the device is known.
"""

import dataclasses
import functools
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.extend import core
from jax.interpreters import batching, mlir

from jaxfg._compiler import FEW, TILE, TILE_OVERHEAD, VECTOR, Layout
from jaxfg.propagation._devices import lowering, result_type


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Job:
    run: Callable[..., list[Array]]
    cost: Callable[..., Array]
    results: Sequence[jax.ShapeDtypeStruct]
    tile: int


def over_members(
    run: Callable[[Any, Layout], Any],
    cost: Callable[[Any], Array],
    inputs: Any,
    results: Any,
    weight: int = 1,
) -> Any:
    """`run(inputs, layout)`, which returns a pytree of the shapes and types of `results`.

    Under `vmap` on a CPU, members of like `cost` run together in cache-sized tiles. `weight` says
    how many times a plain orbit's memory one member needs. There is no derivative rule.
    """
    leaves, tree = jax.tree.flatten(inputs)
    shapes, result_tree = jax.tree.flatten(results)
    job = _Job(
        lambda layout, *args: jax.tree.leaves(run(jax.tree.unflatten(tree, args), layout)),
        lambda *args: cost(jax.tree.unflatten(tree, args)),
        shapes,
        max(VECTOR, TILE // weight),
    )
    outputs = _members_p.bind(*leaves, job=job, mapped=(False,) * len(leaves))
    return jax.tree.unflatten(result_tree, outputs)


def _size(args: Sequence[Any], mapped: Sequence[bool]) -> tuple[int, ...]:
    return next((a.shape[:1] for a, m in zip(args, mapped, strict=True) if m), ())


def _vmap(function: Callable[..., Any], mapped: Sequence[bool]) -> Callable[..., Any]:
    return jax.vmap(function, [0 if m else None for m in mapped]) if any(mapped) else function


def _pick(args: Sequence[Array], mapped: Sequence[bool], members: Array) -> list[Array]:
    return [a[members] if m else a for a, m in zip(args, mapped, strict=True)]


def _at_once(*args: Array, job: _Job, mapped: Sequence[bool]) -> list[Array]:
    return _vmap(functools.partial(job.run, Layout.LANES), mapped)(*args)


def _tiling(count: int, most: int) -> tuple[int, int]:
    """The number of tiles and their size: about `most`, and such that little padding is needed."""
    sizes = range(VECTOR, most + 1, 2 * VECTOR)
    tile = min(sizes, key=lambda size: -(-count // size) * (size + TILE_OVERHEAD))
    return -(-count // tile), tile


def _in_tiles(*args: Array, job: _Job, mapped: Sequence[bool]) -> list[Array]:
    size = _size(args, mapped)
    outputs = [jnp.zeros(size + r.shape, r.dtype) for r in job.results]
    if size == (0,):
        return outputs
    if not size:
        return job.run(Layout.ALONE, *args)
    (count,) = size
    if count < FEW:

        def alone(member: Array) -> list[Array]:
            return job.run(Layout.ALONE, *_pick(args, mapped, member))

        return lax.map(alone, jnp.arange(count))

    tiles, tile = _tiling(count, job.tile)
    order = jnp.arange(count, dtype=jnp.int32)
    if tiles > 1:
        order = lax.sort((_vmap(job.cost, mapped)(*args).astype(jnp.float32), order), num_keys=1)[1]
    order = jnp.pad(order, (0, tiles * tile - count), mode="edge").reshape(tiles, tile)

    def run(members: Array) -> list[Array]:
        return _at_once(*_pick(args, mapped, members), job=job, mapped=mapped)

    def store(index: Array, outputs: list[Array]) -> list[Array]:
        members = order[index]
        pairs = zip(outputs, run(members), strict=True)
        return [o.at[members].set(r, mode="promise_in_bounds") for o, r in pairs]

    if tiles == 1:
        return [r[:count] for r in run(order[0])]
    return lax.fori_loop(0, tiles, store, outputs)


def _types(*args: Any, job: _Job, mapped: Sequence[bool]) -> list[Any]:
    return [result_type(_size(args, mapped) + r.shape, r.dtype, args) for r in job.results]


def _batched(args: Any, axes: Any, *, job: _Job, mapped: Sequence[bool]) -> tuple[Any, list[int]]:
    args = [a if axis is None else jnp.moveaxis(a, axis, 0) for a, axis in zip(args, axes, strict=True)]
    new = [axis is not None for axis in axes]
    outer = _size(args, new)
    inner = next((a.shape[n : n + 1] for a, n, m in zip(args, new, mapped, strict=True) if m), ())

    def merged(array: Array, is_new: bool, is_old: bool) -> Array:
        if not inner or not (is_new or is_old):
            return array
        array = array if is_old else array[:, None]
        rest = array.shape[is_new + 1 :]
        return jnp.broadcast_to(array, outer + inner + rest).reshape(outer[0] * inner[0], *rest)

    flags = tuple(n or m for n, m in zip(new, mapped, strict=True))
    outputs = _members_p.bind(*map(merged, args, new, mapped), job=job, mapped=flags)
    return [o.reshape(outer + inner + o.shape[1:]) for o in outputs], [0] * len(outputs)


_members_p = core.Primitive("jaxfg_members")
_members_p.multiple_results = True
_members_p.def_impl(lambda *args, **params: jax.jit(functools.partial(_at_once, **params))(*args))
_members_p.def_abstract_eval(_types)
batching.primitive_batchers[_members_p] = _batched
mlir.register_lowering(_members_p, lowering(_at_once, lambda job, mapped: mapped))
mlir.register_lowering(_members_p, lowering(_in_tiles, lambda job, mapped: mapped), platform="cpu")
