"""Keeps XLA from a vectorised arctangent that gives wrong values with the 512-bit vectors that jaxfg asks for.

XLA takes that routine for `atan2(y, x)` where `x` is the constant 1, which is also its form of `atan`. So on the CPU
both are lowered with an `x` that depends on `y`. See https://github.com/jax-ml/jax/issues/39352.
"""

import functools
from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend._versions import WRONG_ARCTANGENT


def _operands(y: Array, x: Array | None = None) -> tuple[Array, Array]:
    y, x = jnp.broadcast_arrays(y, lax.full_like(y, 1) if x is None else x)
    return y, lax.select(lax.ne(y, y), y, x)  # Where y is NaN, so is the result.


@functools.cache
def mend_arctangent() -> None:
    """Holds for all JAX code in the process, as XLA's flags do."""
    if not WRONG_ARCTANGENT:
        return
    from jax.extend.mlir.dialects import chlo, stablehlo
    from jax.interpreters import mlir

    def lowering(context: Any, *arguments: Any) -> list[Any]:
        if len(arguments) == 1 and jnp.iscomplexobj(context.avals_out[0]):
            return [chlo.atan(*arguments)]
        pair = context.replace(avals_out=[*context.avals_out] * 2)
        return [stablehlo.atan2(*mlir.lower_fun(_operands)(pair, *arguments))]

    for primitive in lax.atan_p, lax.atan2_p:
        mlir.register_lowering(primitive, lowering, platform="cpu")
