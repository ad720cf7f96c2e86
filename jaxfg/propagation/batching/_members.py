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

from jaxfg import _backend
from jaxfg._backend import Workload, internals
from jaxfg.propagation.batching._devices import over_auto_axes, over_cores


@dataclasses.dataclass(frozen=True, eq=False, repr=False)
class _Job:
    run: Callable[..., list[Array]]
    cost: Callable[..., Array]
    results: Sequence[jax.ShapeDtypeStruct]
    workload: Workload


def over_members(
    run: Callable[[Any], Any], cost: Callable[[Any], Array], inputs: Any, results: Any, workload: Workload
) -> Any:
    """`run(inputs)`, which returns a pytree of the shapes and types of `results`.

    Under `vmap`, members of like `cost` run together in tiles. There is no derivative rule.
    """
    if not internals.available():
        return run(inputs)
    leaves, tree = jax.tree.flatten(inputs)
    shapes, result_tree = jax.tree.flatten(results)

    def flat(*args: Array) -> list[Array]:
        return jax.tree.leaves(run(jax.tree.unflatten(tree, args)))

    job = _Job(flat, lambda *args: cost(jax.tree.unflatten(tree, args)), shapes, workload)
    return jax.tree.unflatten(result_tree, _members(*leaves, job=job, mapped=(False,) * len(leaves)))


def _size(args: Sequence[Any], mapped: Sequence[bool]) -> tuple[int, ...]:
    return next((a.shape[:1] for a, m in zip(args, mapped, strict=True) if m), ())


def _pick(args: Sequence[Array], mapped: Sequence[bool], members: Array) -> list[Array]:
    return [
        a.at[members].get(mode="promise_in_bounds") if m else a for a, m in zip(args, mapped, strict=True)
    ]


def _in_tiles(platform: str, job: _Job, mapped: Sequence[bool], *args: Array) -> list[Array]:
    layout, size = _backend.layout_for(platform), _size(args, mapped)
    if any(jax.export.is_symbolic_dim(length) for arg in args for length in arg.shape):
        return _backend.PLAIN.run(job.run, args, mapped)
    tile = layout.tile(size[0], job.workload) if size and size[0] else 1
    emit = _backend.PLAIN.run if job.workload.nested else layout.for_tile(tile, job.workload).run
    if not size:
        return emit(job.run, args, mapped)
    (count,) = size
    outputs = [jnp.zeros(size + r.shape, r.dtype) for r in job.results]
    if count == 0:
        return outputs
    order = jnp.arange(count, dtype=jnp.int32)
    if tile == 1:
        return lax.map(lambda i: emit(job.run, _pick(args, mapped, i), [False] * len(args)), order)
    if tile == count:
        return emit(job.run, args, mapped)

    tiles = -(-count // tile)
    if tiles > 1:
        costs = jax.vmap(job.cost, [0 if m else None for m in mapped])(*args)
        order = lax.sort((costs.astype(jnp.float32), order), num_keys=1)[1]
    order = jnp.pad(order, (0, tiles * tile - count), mode="edge").reshape(tiles, tile)

    def run(members: Array) -> list[Array]:
        return emit(job.run, _pick(args, mapped, members), mapped)

    def store(outputs: list[Array], members: Array) -> tuple[list[Array], None]:
        pairs = zip(outputs, run(members), strict=True)
        return [whole.at[members].set(part, mode="promise_in_bounds") for whole, part in pairs], None

    return [r[:count] for r in run(order[0])] if tiles == 1 else lax.scan(store, outputs, order)[0]


def _lower(platform: str, *args: Array, job: _Job, mapped: Sequence[bool]) -> list[Array]:
    return over_auto_axes(functools.partial(_in_tiles, platform, job, mapped), args, mapped)


def _types(*args: Any, job: _Job, mapped: Sequence[bool]) -> list[jax.ShapeDtypeStruct]:
    return [jax.ShapeDtypeStruct(_size(args, mapped) + r.shape, r.dtype) for r in job.results]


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
    run = functools.partial(_members, job=job, mapped=flags)
    outputs = over_cores(run, [*map(merged, args, new, mapped)], flags, job.workload.points)
    return [o.reshape(outer + inner + o.shape[1:]) for o in outputs], [0] * len(outputs)


_members = internals.Primitive("jaxfg_members", _types, _lower, _batched)
