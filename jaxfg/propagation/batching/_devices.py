"""Keeping a batch that is sharded over a mesh where it is: each device steps its own members.

A loop that JAX partitions by itself would ask all devices at every step whether any is still going.
"""

import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.sharding import PartitionSpec

from jaxfg._backend import internals
from jaxfg._runtime import shared_cores

_POINTS_A_CORE = 128  # A smaller share of a batch does not repay handing it over.


def _mesh(values: Any) -> Any:
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(values))
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def over_explicit_axes(function: Callable[[Array, Any], Any], states: Array, others: Any) -> Any:
    """`function(states, others)`, whose results have the leading axes of `states` and their sharding."""
    states, others = _all_varying((states, others))
    mesh = _mesh((states, others))
    if not mesh.explicit_axes:
        return function(states, others)
    batch = PartitionSpec(*jax.typeof(states).sharding.spec[:-1])
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=batch)(states, others)


def over_auto_axes(function: Callable[..., Any], args: Sequence[Array], mapped: Sequence[bool]) -> Any:
    """`function(*args)`, with the first axis of the results and the `mapped` arguments split over the mesh.

    Which automatic axes the caller used is not known while tracing, so all that divide the batch are.
    """
    mesh = _mesh(args)
    axes: list[Any] = []
    size = next((a.shape[0] for a, m in zip(args, mapped, strict=False) if m), 0)
    for axis in mesh.auto_axes:
        if mesh.shape[axis] > 1 and size % math.prod(mesh.shape[a] for a in (*axes, axis)) == 0:
            axes.append(axis)
    if not axes or not size:
        return function(*args)
    split = PartitionSpec(tuple(axes))
    specs = tuple(split if m else PartitionSpec() for m in mapped)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*args)


def over_cores(
    function: Callable[..., Any], args: Sequence[Array], mapped: Sequence[bool], points: int
) -> Any:
    """As `over_auto_axes`, on the cores that `configure` was given. A caller's own mesh comes first.

    The devices of a program are fixed by the time it is lowered, so this acts while it is traced.
    """
    cores, count = shared_cores(), next(a.shape[0] for a, m in zip(args, mapped, strict=True) if m)
    if not cores or internals.is_lowering() or jax.export.is_symbolic_dim(count):
        return function(*args)
    if not _mesh(args).empty or count * points < len(cores) * _POINTS_A_CORE:
        return function(*args)

    def dealt(rows: Array) -> Array:
        """Members go round the cores as cards do, so that a sorted or padded batch is shared fairly."""
        rows = jnp.concatenate([rows, jnp.repeat(rows[-1:], -count % len(cores), axis=0)])
        return rows.reshape(each, len(cores), *rows.shape[1:]).swapaxes(0, 1).reshape(rows.shape)

    def collected(rows: Array) -> Array:
        return rows.reshape(len(cores), each, *rows.shape[1:]).swapaxes(0, 1).reshape(rows.shape)[:count]

    each = -(-count // len(cores))
    split = PartitionSpec("jaxfg_cores")
    specs = tuple(split if m else PartitionSpec() for m in mapped)
    mesh = jax.sharding.Mesh(cores, tuple(split))
    shared = jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)
    whole = [dealt(a) if m else a for a, m in zip(args, mapped, strict=True)]
    return [*map(collected, _with_cores_pass_arrays_without_device_put(shared, whole))]


def _with_cores_pass_arrays_without_device_put(shared: Callable[..., Any], args: Sequence[Array]) -> Any:
    """JAX refuses an argument that is committed to one device, and its error quotes this function's name."""
    with internals.blaming(internals.traceback_type().get_traceback()):
        return shared(*args)


def _all_varying(values: Any) -> Any:
    """Inside a caller's `shard_map`: `values`, all typed as varying along the axes that any does."""
    if not internals.available():
        return values
    axes = frozenset().union(*map(internals.varying_axes, jax.tree.leaves(values)))

    def cast(x: Array) -> Array:
        missing = axes - internals.varying_axes(x)
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, values)
