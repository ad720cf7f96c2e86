"""Keeps batched linear algebra from hanging on a CPU with few cores.

In JAX 0.10 a large batch for LAPACK waits for other threads of XLA's pool. If as many such calls run at once as
there are threads, all wait for ever, and the derivative of a batch of fits has enough of them for two cores. So a
large batch is lowered as a loop over parts that each stay on their own thread.
"""

import functools
import math
from typing import Any

import jax
from jax import Array, lax

from jaxfg._backend._choice import cores
from jaxfg._backend._versions import LAPACK_CAN_HANG

_ROUTINES = "cholesky", "eigh", "geqrf", "householder_product", "lu", "triangular_solve"
_MOST_WORK = 12_000  # Rows times columns times order. jaxlib takes threads from 200,000 operations on.
_FEW_CORES = 8


def _in_parts(primitive: Any, batch: tuple[int, ...], part: int, *arrays: Array, **parameters: Any) -> Any:
    flat = [x.reshape(-1, *x.shape[len(batch) :]) for x in arrays]
    results = lax.map(lambda own: primitive.bind(*own, **parameters), flat, batch_size=part)
    return [x.reshape(*batch, *x.shape[1:]) for x in jax.tree.leaves(results)]


@functools.cache
def mend_lapack() -> None:
    """Holds for all JAX code in the process, as XLA's flags do."""
    if not LAPACK_CAN_HANG:
        return
    from jax._src.interpreters import mlir

    def lowering(primitive: Any, usual: Any, context: Any, *arguments: Any, **parameters: Any) -> Any:
        shapes = [x.shape for x in context.avals_in]
        batch = shapes[0][:-2]
        is_sharded = any(any(x.sharding.spec) for x in context.avals_in)  # No loop can go along such an axis.
        is_symbolic = any(jax.export.is_symbolic_dim(length) for shape in shapes for length in shape)
        if not is_sharded and not is_symbolic:
            work = max(math.prod(shape[len(batch) :]) for shape in shapes) * shapes[0][-1]
            part = max(_MOST_WORK // max(work, 1), 1)
            if math.prod(batch) > part and cores() <= _FEW_CORES:
                usual = mlir.lower_fun(functools.partial(_in_parts, primitive, batch, part))
        return usual(context, *arguments, **parameters)

    for primitive, entry in list(mlir._platform_specific_lowerings["cpu"].items()):
        if primitive.name in _ROUTINES:
            mlir.register_lowering(primitive, functools.partial(lowering, primitive, entry.rule), "cpu")
