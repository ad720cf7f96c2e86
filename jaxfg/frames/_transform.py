"""States from one frame to another."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg._config import working_dtype
from jaxfg._promotion import standard_promotion
from jaxfg.frames._epoch import Epoch, checked_epoch
from jaxfg.frames._orientation import check_orientation, checked_frame, from_gcrf, orientation_table, rotate
from jaxfg.frames._table import DEFAULT_SPAN, Table, checked_span


@standard_promotion
def transform(
    states: ArrayLike,
    epoch: Epoch,
    times: ArrayLike,
    source: str = "GCRF",
    target: str = "ITRF",
    *,
    span: Any = DEFAULT_SPAN,
    subdaily: bool = False,
) -> Array:
    """Change the frame of states. Velocities include the frames' own rotation.

    Args:
        states: `(..., T, 6)` in km and km/s, or `(..., 6)` for a scalar time.
        epoch: The instant of time zero.
        times: A scalar or `(T,)`, seconds from `epoch`.
        source: "GCRF", "EME2000", "TEME" (of date) or "ITRF".
        target: The same choices.
        span: The times to prepare for if `times` is traced. Those outside it give NaN.
        subdaily: Whether to add the sub-daily terms of the Earth's orientation, which are centimetres.
    """
    working_dtype()
    source, target, epoch = checked_frame(source), checked_frame(target), checked_epoch(epoch)
    states, times = _checks.vectors("states", states, 6), _checks.numbers_of("times", times)
    if times.ndim > 1 or (times.ndim and states.shape[-2:-1] != times.shape):
        raise ValueError(
            f"transform needs (..., T, 6) states and (T,) times, not {states.shape} and {times.shape}."
        )
    if source == target:
        return jnp.asarray(states)
    if not _checks.is_traced(times):
        finite = np.asarray(times)[np.isfinite(np.asarray(times))]
        span = (finite.min(), finite.max()) if finite.size else 0.0
    span = checked_span(span)
    if "ITRF" in (source, target):
        check_orientation(epoch, np.clip([0.0], *span) if _checks.is_traced(times) else np.array(span))
    return _transform(
        states, orientation_table(epoch, span[0], span[1], subdaily), times, np.array(span), source, target
    )


@functools.partial(jax.jit, static_argnums=(4, 5))
def _transform(states: Array, table: Table, times: Array, span: Array, source: str, target: str) -> Array:
    def matrix(t: Array) -> Array:
        return rotate(from_gcrf(source, table, t), from_gcrf(target, table, t))

    times = times.astype(float)
    rotation, rate = jax.jvp(jax.vmap(matrix) if times.ndim else matrix, (times,), (jnp.ones_like(times),))
    r, v = states[..., :3], states[..., 3:]
    moved = jnp.concatenate([rotate(rotation, r), rotate(rotation, v) + rotate(rate, r)], axis=-1)
    return jnp.where(((span[0] <= times) & (times <= span[1]))[..., None], moved, jnp.nan)
