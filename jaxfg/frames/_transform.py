"""States from one frame to another."""

import functools
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import MOON_CENTRE, centre_of_frame, checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import standard_promotion
from jaxfg.frames._epoch import Epoch, checked_epoch
from jaxfg.frames._iers import DAY
from jaxfg.frames._moon import TO_MEAN_EARTH, check_lunar_orientation, lunar_orientation_table
from jaxfg.frames._orientation import check_orientation, checked_frame, from_gcrf, orientation_table, rotate
from jaxfg.frames._planets import Source, body_positions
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
    ephemeris: Source = None,
) -> Array:
    """Change the frame of states. Velocities include the frames' own rotation.

    Args:
        states: `(..., T, 6)` in km and km/s, or `(..., 6)` for a scalar time.
        epoch: The instant of time zero.
        times: A scalar or `(T,)`, seconds from `epoch`.
        source: "GCRF", "EME2000", "TEME" (of date) or "ITRF", about the Earth. About the Moon: "MOON_ICRF",
            which has GCRF's axes, "MOON_PA" for the principal axes of DE421, or "MOON_ME" for its mean-Earth axes.
        target: The same choices.
        span: The times to prepare for if `times` is traced. Those outside it give NaN.
        subdaily: Whether to add the sub-daily terms of the Earth's orientation, which are centimetres.
        ephemeris: For a change of centre, as in `ForceModel`.
    """
    working_dtype()
    source, target, epoch = checked_frame(source), checked_frame(target), checked_epoch(epoch)
    states, times = checks.vectors("states", states, 6), checks.numbers_of("times", times)
    if times.ndim > 1 or (times.ndim and states.shape[-2:-1] != times.shape):
        raise ValueError(
            f"transform needs (..., T, 6) states and (T,) times, not {states.shape} and {times.shape}."
        )
    if source == target:
        return jnp.asarray(states)
    if not checks.is_traced(times):
        finite = np.asarray(times)[np.isfinite(np.asarray(times))]
        span = (finite.min(), finite.max()) if finite.size else 0.0
    span = checked_span(span)
    checked = np.clip([0.0], *span) if checks.is_traced(times) else np.array(span)
    if "ITRF" in (source, target):
        check_orientation(epoch, checked)
    if {"MOON_PA", "MOON_ME"} & {source, target}:
        check_lunar_orientation(epoch._day + checked / DAY)
    tables = [
        lunar_orientation_table(epoch, *span)
        if centre_of_frame(frame) == MOON_CENTRE
        else orientation_table(epoch, span[0], span[1], subdaily)
        for frame in (source, target)[: 1 + (centre_of_frame(source) != centre_of_frame(target))]
    ]
    moon = (
        Table.of(lambda t: body_positions(["Moon"], epoch, t, ephemeris), *span) if len(tables) == 2 else None
    )
    return _transform(states, tables, moon, times, np.array(span), source, target)


def _from_icrf(frame: str, table: Table, t: Array) -> Array:
    if centre_of_frame(frame) != MOON_CENTRE or frame == "MOON_ICRF":
        return from_gcrf(frame.replace("MOON_ICRF", "GCRF"), table, t)
    principal = table(t).reshape(3, 3)
    return principal if frame == "MOON_PA" else rotate(principal.T, jnp.asarray(TO_MEAN_EARTH))


@functools.partial(jax.jit, static_argnums=(5, 6))
def _transform(
    states: Array,
    tables: list[Table],
    moon: Table | None,
    times: Array,
    span: Array,
    source: str,
    target: str,
) -> Array:
    """`tables` has the orientation of each centre. If there are two, `moon` has the Moon's geocentric position."""

    def mapping(t: Array) -> tuple[Array, Array]:
        """The rotation, and where the source's origin is in the target."""
        to_target = _from_icrf(target, tables[-1], t)
        origin = jnp.zeros(3) if moon is None else rotate(to_target, moon(t))
        sign = 1 if centre_of_frame(source) == MOON_CENTRE else -1
        return rotate(_from_icrf(source, tables[0], t), to_target), sign * origin

    times = times.astype(float)
    (rotation, origin), (rate, velocity) = jax.jvp(
        jax.vmap(mapping) if times.ndim else mapping, (times,), (jnp.ones_like(times),)
    )
    r, v = states[..., :3], states[..., 3:]
    converted = jnp.concatenate(
        [rotate(rotation, r) + origin, rotate(rotation, v) + rotate(rate, r) + velocity], axis=-1
    )
    return jnp.where(((span[0] <= times) & (times <= span[1]))[..., None], converted, jnp.nan)
