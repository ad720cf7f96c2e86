"""Keeping a batch that is sharded over a mesh where it is: each device steps its own members.

A loop that JAX partitions by itself would ask all devices at every step whether any is still going.
"""

import functools
import math
from collections.abc import Callable, Sequence
from typing import Any

import jax
from jax import Array, lax
from jax.interpreters import mlir
from jax.sharding import PartitionSpec


def _mesh(values: Any) -> Any:
    meshes = (jax.typeof(x).sharding.mesh for x in jax.tree.leaves(values))
    return next((mesh for mesh in meshes if not mesh.empty), jax.sharding.get_abstract_mesh())


def _varying(types: Any) -> frozenset[Any]:
    return frozenset().union(*(x.manual_axis_type.varying for x in types))


def over_explicit_axes(function: Callable[[Array, Any], Any], states: Array, others: Any) -> Any:
    """`function(states, others)`, whose results have the leading axes of `states` and their sharding."""
    states, others = _all_varying((states, others))
    mesh = _mesh((states, others))
    if not mesh.explicit_axes:
        return function(states, others)
    batch = PartitionSpec(*jax.typeof(states).sharding.spec[:-1])
    with jax.sharding.use_abstract_mesh(mesh):
        return jax.sharding.auto_axes(function, axes=mesh.explicit_axes, out_sharding=batch)(states, others)


def _over_auto_axes(function: Callable[..., Any], args: Sequence[Array], mapped: Sequence[bool]) -> Any:
    """`function(*args)`, with the first axis of the results and the `mapped` arguments split over the mesh.

    Which automatic axes the caller used is not known while tracing, so all that divide the batch are.
    """
    mesh = _mesh(args)
    axes: list[Any] = []
    size = next((len(a) for a, m in zip(args, mapped, strict=False) if m), 0)
    for axis in mesh.auto_axes:
        if mesh.shape[axis] > 1 and size % math.prod(mesh.shape[a] for a in (*axes, axis)) == 0:
            axes.append(axis)
    if not axes or not size:
        return function(*args)
    split = PartitionSpec(tuple(axes))
    specs = tuple(split if m else PartitionSpec() for m in mapped)
    return jax.shard_map(function, mesh=mesh, in_specs=specs, out_specs=split, check_vma=False)(*args)


def _all_varying(values: Any) -> Any:
    """Inside a caller's `shard_map`: `values`, all typed as varying along the axes that any does."""
    axes = _varying(map(jax.typeof, jax.tree.leaves(values)))

    def cast(x: Array) -> Array:
        missing = axes - _varying([jax.typeof(x)])
        return lax.pcast(x, tuple(missing), to="varying") if missing else x

    return jax.tree.map(cast, values)


def result_type(shape: tuple[int, ...], dtype: Any, inputs: Sequence[Any]) -> Any:
    """The type of a primitive's result, which varies between devices if one of its `inputs` does."""
    model = max(inputs, key=lambda x: (len(_varying([x])), not x.sharding.mesh.empty))
    sharding = model.sharding.update(spec=PartitionSpec())
    return jax.core.ShapedArray(shape, dtype, sharding=sharding, manual_axis_type=model.manual_axis_type)


def lowering(function: Callable[..., Any], mapped: Callable[..., Sequence[bool]]) -> Callable[..., Any]:
    """A primitive's lowering rule, in which `function` sees one device's arrays as if there were no others.

    `mapped(**params)` says which arguments have the results' first axis, along which members lie.
    """

    def split(*args: Array, **params: Any) -> Any:
        return _over_auto_axes(functools.partial(function, **params), args, mapped(**params))

    def lower(context: Any, *args: Any, **params: Any) -> Any:
        local = [x.update(manual_axis_type=jax.sharding.ManualAxisType()) for x in context.avals_in]
        return mlir.lower_fun(split)(context.replace(avals_in=local), *args, **params)

    return lower
