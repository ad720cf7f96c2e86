"""A QR decomposition that a GPU can do for a whole batch at once.

`jnp.linalg.qr` forms Q with a routine that cuSOLVER has only for one matrix at a time. Here it comes from the
reflectors by one triangular solve, which has a batched form.
"""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.scipy.linalg import solve_triangular


@jax.custom_jvp
def qr(matrix: Array) -> tuple[Array, Array]:
    """The `(M, N)` orthonormal columns and the `(N, N)` triangle of a matrix with M >= N."""
    rows, columns = matrix.shape
    transposed, scales = jnp.linalg.qr(matrix, mode="raw")
    identity = jnp.eye(rows, columns, dtype=matrix.dtype)
    # A column that is already reduced has a scale of zero, and no reflector.
    reflects = scales != 0
    reflectors = jnp.where(reflects[None], jnp.tril(transposed.T, -1) + identity, 0)
    # The product of the reflections is I - V T V', and this is the inverse of T.
    inverse = jnp.triu(reflectors.T @ reflectors, 1) + jnp.diag(1 / jnp.where(reflects, scales, 1))
    orthonormal = identity - reflectors @ solve_triangular(inverse, reflectors[:columns].T)
    # On a CPU, each batched call of LAPACK waits for other threads of XLA's pool, so two at once can wait forever on
    # two cores. With this term, the triangle's users start only after the solve.
    return orthonormal, jnp.triu(transposed.T[:columns] + 0 * orthonormal[:columns])


@qr.defjvp
def _qr_jvp(primals: Any, tangents: Any) -> Any:
    """From dA = dQ R + Q dR, where Q' dQ is skew and dR R^-1 is upper triangular."""
    q, r = qr(*primals)
    change = solve_triangular(r, tangents[0].T, trans="T").T
    within = q.T @ change
    upper = jnp.triu(within) + jnp.tril(within, -1).T
    return (q, r), (change - q @ upper, upper @ r)
