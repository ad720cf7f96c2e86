"""What a propagation returns."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks, summaries
from jaxfg._tracing import Module, pytrees, standard_promotion
from jaxfg.propagation.stepping import Status


class Solution(Module):
    """The states at the requested times.

    Attributes:
        states: `(..., T, 6)` in km and km/s, with no `T` axis for a scalar time. NaN after a failure.
        status: `(...)`, values of `Status`.
        steps: `(...)`, the steps taken.
        t_stop: `(...)`, the time of the failure, or else the last time reached, in seconds. With
            times on both sides of zero, the later one wins. It has a derivative only with `until`.
        state_stop: With `until`, the `(..., 6)` state at `t_stop`.
        extra: Any extra variables, in the form that they were given, at each time. `extra_stop` is as `state_stop`.
    """

    states: Array
    status: Array
    steps: Array
    t_stop: Array
    state_stop: Array | None = eqx.field(default=None, kw_only=True)
    extra: Any = eqx.field(default=None, kw_only=True)
    extra_stop: Any = eqx.field(default=None, kw_only=True)

    def columns(self, times: ArrayLike | None = None) -> dict[str, np.ndarray]:
        """A row for each member and time, for `pandas.DataFrame`. Give the `times` to have them as a column."""
        members = np.size(self.status)
        samples = np.size(self.states) // 6 // max(members, 1)
        when = (
            {"sample": np.arange(samples)} if times is None else {"time_s": checks.numbers_of("times", times)}
        )
        if any(np.size(column) != samples for column in when.values()):
            raise ValueError(f"This solution has {samples} times, not {np.size(times)}.")  # type: ignore[arg-type]
        return {
            "member": np.repeat(np.arange(members), samples),
            **{name: np.tile(np.asarray(column), members) for name, column in when.items()},
            **summaries.state_columns(self.states),
            **summaries.extra_columns(self.extra, members * samples),
            "status": np.repeat(summaries.names_of(self.status, Status), samples),
        }

    def __repr__(self) -> str:
        if not summaries.is_readable(self.states, self.status, self.steps, self.t_stop) or not np.size(
            self.states
        ):
            return eqx.tree_pformat(self)
        lines = {
            "states": f"{np.shape(self.states)} in km and km/s",
            "status": summaries.tally(self.status, Status),
            "steps": summaries.extent(self.steps),
            "stopped at": f"{summaries.extent(self.t_stop)} s",
        }
        if not np.ndim(self.status):
            lines["last state"] = summaries.state_text(np.asarray(self.states).reshape(-1, 6)[-1])
        return summaries.summary(type(self).__name__, lines)


class Transition(Solution):
    """A `Solution` with the state transition matrices `stm`, `(..., T, 6, 6)`, from the initial state.

    With `K` extra variables they are `(6 + K, 6 + K)`. A dict's entries follow the state in the order of their names.
    """

    stm: Array

    @pytrees.method
    @standard_promotion
    def covariance(self, initial: ArrayLike) -> Array:
        """Carry the covariance `(6, 6)` or `(..., 6, 6)` of the initial state to each time. It has `stm`'s size."""
        matrix, size = checks.numbers_of("the covariance", initial), self.stm.shape[-1]
        if matrix.shape[-2:] != (size, size):
            raise ValueError(f"The covariance must have shape (..., {size}, {size}), not {matrix.shape}.")
        if self.stm.ndim == self.status.ndim + 3:
            matrix = matrix[..., None, :, :]
        failed = jnp.isnan(self.stm)
        stm = jnp.where(failed, 0, self.stm)  # Keeps NaN out of a shared covariance's gradient.
        carried = jnp.einsum("...ij,...jk,...lk->...il", stm, matrix, stm, precision="highest")
        return jnp.where(failed, jnp.nan, carried)
