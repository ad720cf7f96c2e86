"""What a propagation returns."""

import equinox as eqx
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks


class Solution(eqx.Module):
    """The states at the requested times.

    Attributes:
        states: `(..., T, 6)` in km and km/s, with no `T` axis for a scalar time. NaN after a failure.
        status: `(...)`, values of `Status`.
        steps: `(...)`, the steps taken.
        t_stop: `(...)`, the time of the failure, or else the last time reached, in seconds. With
            times on both sides of zero, the later one wins. It carries no derivative.
    """

    states: Array
    status: Array
    steps: Array
    t_stop: Array


class Transition(Solution):
    """A `Solution` with `stm` `(..., T, 6, 6)`, each state's derivative by the initial state."""

    stm: Array

    def covariance(self, initial: ArrayLike) -> Array:
        """Carry the covariance `(6, 6)` or `(..., 6, 6)` of the initial state to each time."""
        matrix = _checks.numbers_of("the covariance", initial)
        if matrix.shape[-2:] != (6, 6):
            raise ValueError(f"The covariance must have shape (..., 6, 6), not {matrix.shape}.")
        if self.stm.ndim == self.status.ndim + 3:
            matrix = matrix[..., None, :, :]
        failed = jnp.isnan(self.stm)
        stm = jnp.where(failed, 0, self.stm)  # Keeps NaN out of a shared covariance's gradient.
        carried = jnp.einsum("...ij,...jk,...lk->...il", stm, matrix, stm, precision="highest")
        return jnp.where(failed, jnp.nan, carried)
