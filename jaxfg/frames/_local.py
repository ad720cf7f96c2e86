"""Axes that move with an orbit."""

from typing import Any

import jax
import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import is_on_host, standard_promotion, xp


def unit(vector: Array) -> Array:
    """`vector` over its length, and zero for a zero vector."""
    square = xp.sum(vector * vector, axis=-1, keepdims=True)
    return vector / xp.sqrt(xp.where(square > 0, square, 1))


def _orbit_axes(state: Array) -> Array:
    radial, normal = unit(state[..., :3]), unit(xp.cross(state[..., :3], state[..., 3:]))
    return xp.stack([radial, xp.cross(normal, radial), normal], axis=-2)


_compiled_axes = jax.jit(_orbit_axes)


def orbit_axes(state: Any) -> Any:
    """`(..., 3, 3)` with the radial, along-track and cross-track unit vectors as rows."""
    return _orbit_axes(state) if is_on_host() else _compiled_axes(state)


def _states(name: str, value: ArrayLike) -> Array:
    return jnp.asarray(checks.vectors(name, value, 6), working_dtype())


def _rtn_matrices(chief: Array, turning: bool = True) -> tuple[Array, Array]:
    """`(..., 6, 6)` from a difference of states to RTN, and back. NaN if the chief's orbit has no plane."""
    r, axes = chief[..., :3], orbit_axes(chief)
    rate = jnp.linalg.norm(jnp.cross(r, chief[..., 3:]), axis=-1) / jnp.sum(r * r, axis=-1)
    axes = jnp.where((rate > 0)[..., None, None], axes, jnp.nan)
    zero = jnp.zeros_like(axes)
    rates = jnp.stack([axes[..., 1, :], -axes[..., 0, :], zero[..., 0, :]], axis=-2) * rate[..., None, None]
    rates = rates if turning else zero
    return jnp.block([[axes, zero], [rates, axes]]), jnp.block([[axes.mT, zero], [rates.mT, axes.mT]])


@standard_promotion
def relative(state: ArrayLike, chief: ArrayLike) -> Array:
    """`state` as seen from `chief`: `(..., 6)` along its radial, along-track and cross-track axes.

    Both are `(..., 6)` in one inertial frame, and broadcast. The axes are rectilinear, and rotate about the
    normal of the chief's osculating orbit, so the velocity is that of the Clohessy-Wiltshire equations.
    """
    state, chief = _states("state", state), _states("chief", chief)
    return jnp.sum(_rtn_matrices(chief)[0] * (state - chief)[..., None, :], axis=-1)


@standard_promotion
def from_relative(offset: ArrayLike, chief: ArrayLike) -> Array:
    """The inertial state `(..., 6)` whose `relative` to `chief` is `offset`."""
    offset, chief = _states("offset", offset), _states("chief", chief)
    return chief + jnp.sum(_rtn_matrices(chief)[1] * offset[..., None, :], axis=-1)


def _carried(matrix: Array, covariance: ArrayLike) -> Array:
    covariance = checks.numbers_of("covariance", covariance)
    if jnp.shape(covariance)[-2:] not in ((3, 3), (6, 6)):
        raise ValueError(
            f"covariance must have shape (..., 6, 6) or (..., 3, 3), not {jnp.shape(covariance)}."
        )
    size = jnp.shape(covariance)[-1]
    part = matrix[..., :size, :size]
    return jnp.einsum("...ij,...jk,...lk->...il", part, covariance, part, precision="highest")


@standard_promotion
def covariance_to_rtn(covariance: ArrayLike, state: ArrayLike, *, turning: bool = False) -> Array:
    """An inertial covariance, `(..., 6, 6)` or `(..., 3, 3)`, along the RTN axes of `state`.

    The axes do not rotate, as in a conjunction data message. With `turning` it is the covariance of `relative`.
    """
    return _carried(_rtn_matrices(_states("state", state), turning)[0], covariance)


@standard_promotion
def covariance_from_rtn(covariance: ArrayLike, state: ArrayLike, *, turning: bool = False) -> Array:
    """The inverse of `covariance_to_rtn`."""
    return _carried(_rtn_matrices(_states("state", state), turning)[1], covariance)
