"""The 2-D probability of collision: a Gaussian's integral over a disc in the encounter plane.

The integral along the wider axis is a difference of normal tails. That along the narrower is taken by
Gauss's rule, in the angle round the disc, over the stretch in which the integrand matters. All is scaled
by the integrand's peak, so the logarithm and its gradient stay finite however far the miss is.
"""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._backend import cos_sin
from jaxfg._tracing import standard_promotion
from jaxfg.conjunctions._encounter import LEAST_SIGMA, Encounter, checked_encounter, over_batch
from jaxfg.conjunctions._normal import scaled_tail
from jaxfg.frames import rotate, unit
from jaxfg.propagation import bisect

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(48)
_NEGLIGIBLE = 46.0  # Squared sigmas past the peak.
_HALVINGS = 24
_TOGETHER = 512
_NO_SHIFT = np.zeros(2)


@standard_promotion
def encounter_plane(encounter: Encounter) -> tuple[Array, Array]:
    """The second object's `(..., 2)` miss in km, and the combined `(..., 2, 2)` covariance.

    The plane is normal to the relative velocity, and its second axis is as near to radial as can be.
    """
    return over_batch(_projected, _TOGETHER)(checked_encounter(encounter))


@standard_promotion
def log_probability_2d(encounter: Encounter) -> Array:
    """The natural logarithm of `probability_2d`. It and its gradient are finite far in the tail."""
    return over_batch(log_planar, _TOGETHER)(checked_encounter(encounter))


def probability_2d(encounter: Encounter) -> Array:
    """The probability of collision if the relative motion is straight and its velocity is certain.

    This is the usual method of Foster and Estes. It fails for slow encounters and for long, bent
    uncertainties, which `assess` detects. It is NaN if there is no relative velocity or no covariance.
    """
    return jnp.exp(log_probability_2d(encounter))


def _projected(encounter: Encounter) -> tuple[Array, Array]:
    first, second = encounter.states
    miss, velocity = (second - first).reshape(2, 3)
    along = velocity / jnp.linalg.norm(velocity)
    level = jnp.cross(first[:3], along)
    is_vertical = jnp.sum(level**2) < 1e-12 * jnp.sum(first[:3] ** 2)
    level = unit(jnp.where(is_vertical, jnp.cross(first[3:], along), level))
    axes = jnp.stack([level, jnp.cross(along, level)])
    return rotate(axes, miss), _rotated_covariance(axes, jnp.sum(encounter.covariances[:, :3, :3], axis=0))


def _rotated_covariance(axes: Array, covariance: Array) -> Array:
    return rotate(axes, rotate(covariance, axes))


def log_planar(encounter: Encounter, shift: ArrayLike = _NO_SHIFT) -> Array:
    """The logarithm of the 2-D probability, with the miss moved by `shift` km along the narrow and the wide axis."""
    miss, covariance = _projected(encounter)
    # The integral does not depend on the axes, so their angle needs no derivative.
    (xx, xy), (_, yy) = lax.stop_gradient(covariance)
    cosine, sine = cos_sin(jnp.arctan2(2 * xy, xx - yy) / 2)
    axes = jnp.array([[-sine, cosine], [cosine, sine]]) / encounter.radius
    x, y = rotate(axes, miss) + shift / encounter.radius
    (narrow, shared), (_, wide) = _rotated_covariance(axes, covariance)
    narrow, wide = jnp.maximum(narrow, LEAST_SIGMA**2), jnp.maximum(wide, LEAST_SIGMA**2)
    value = _log_over_unit_disc(
        x, y, jnp.sqrt(narrow), jnp.sqrt(wide), (shared - lax.stop_gradient(shared)) / narrow
    )
    return jnp.where(encounter._is_usable(), jnp.minimum(value, 0), jnp.nan)


def _stretch(x: Array, y: Array, narrow: Array, wide: Array) -> tuple[Array, Array, Array]:
    """The angles round the disc between which the integrand matters, and its least squared sigmas."""

    def squared_sigmas(u: Array) -> Array:
        return ((u - x) / narrow) ** 2 + (jnp.maximum(abs(y) - jnp.sqrt(1 - u * u), 0) / wide) ** 2

    def is_falling(u: Array) -> Array:
        chord = jnp.sqrt(1 - u * u)
        return (u - x) * chord * wide**2 + jnp.maximum(abs(y) - chord, 0) * u * narrow**2 < 0

    peak = bisect(is_falling, -jnp.ones(()), jnp.ones(()), 2 * _HALVINGS)
    least, sides = squared_sigmas(peak), np.array([1.0, -1.0])
    ends = bisect(
        lambda u: squared_sigmas(u) < least + _NEGLIGIBLE, peak + 0 * sides, sides + 0 * peak, _HALVINGS + 8
    )
    first, last = jnp.arccos(ends)
    return first, last, least


def _log_over_unit_disc(x: Array, y: Array, narrow: Array, wide: Array, lean: Array) -> Array:
    """`lean` is zero. Its derivative is that of the slope of y's mean with x."""
    first, last, least = _stretch(*lax.stop_gradient((x, y, narrow, wide)))
    u, chord = cos_sin((first + last) / 2 + (last - first) / 2 * _NODES)
    middle = jnp.where(y < 0, -1, 1) * (y + lean * (u - x))
    near, far = (middle - chord) / wide, (middle + chord) / wide
    is_outside, common = near > 0, (least - ((u - x) / narrow) ** 2) / 2
    near_tail = jnp.exp(common - near**2 / 2) * scaled_tail(jnp.where(is_outside, near, -near))
    whole = jnp.exp(jnp.where(is_outside, 0, common))
    inside = jnp.where(is_outside, near_tail, whole - near_tail) - jnp.exp(common - far**2 / 2) * scaled_tail(
        far
    )
    total = jnp.sum(_WEIGHTS * chord * inside) * (last - first) / (2 * narrow * math.sqrt(2 * math.pi))
    return jnp.log(total) - least / 2
