"""The 3-D probability of collision: the rate of entry into the hard-body sphere, integrated over time.

The method is that of Hall (2021), "Expected collision rates for tracked satellites". At each time both
clouds are linearised where they overlap most, which gives a Gaussian of the relative state.
"""

import math
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.scipy.special import logsumexp
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg._backend import lenient
from jaxfg.conjunctions._cloud import Cloud, half_window
from jaxfg.conjunctions._encounter import LEAST_SIGMA, Encounter, checked_encounter, over_batch
from jaxfg.conjunctions._normal import scaled_tail
from jaxfg.conjunctions._planar import log_planar
from jaxfg.solvers import Verdict, first_of, if_ok

_PARTS = 5  # Of the window. Each is searched for a peak of its own.
_ZOOMS, _LOOKS = 6, 17  # A zoom narrows a part up to eightfold.
_TIMES = 96
_NEGLIGIBLE = 40.0  # Squared sigmas past the peak.
_TURNS = 8  # Of the search for the overlap.
_LONGEST_MOVE = 0.3  # Radians along the track, in that search.
_HEIGHTS, _HEIGHT_WEIGHTS = np.polynomial.legendre.leggauss(24)
_AZIMUTHS = np.array([f(2 * np.pi * (np.arange(96) + 0.25) / 96) for f in (np.cos, np.sin)])
_SHELLS, _SHELL_WEIGHTS = (np.array(np.polynomial.legendre.leggauss(12)) + np.array([[1], [0]])) / 2
_ROUGHNESS = 0.1  # The most by which the quadrature may differ from one with half the points.
_AGREEMENT = 0.1  # The most by which a 2-D value that is trusted differs.
_NIL = math.log(1e-30)  # Below this, probabilities need not agree.


class Risk(NamedTuple):
    """The probability of collision of an encounter, by two methods.

    Attributes:
        pc: The best estimate, which is the 3-D one. NaN unless `status` is `OK`.
        pc_2d: That of `probability_2d`.
        is_2d_trusted: Whether it is within 10% of `pc`, or both are below 1e-30.
        status: A `Verdict`: `INVALID` for an orbit that is not bound or a bad covariance, and
            `NOT_CONVERGED` if the uncertainty is too small beside the radius for the quadrature.
    """

    pc: Array
    pc_2d: Array
    is_2d_trusted: Array
    status: Array


def checked_span(encounter: Encounter, span: ArrayLike | None) -> Array | None:
    checked_encounter(encounter)
    return None if span is None else _checks.scalar("span", span, positive=True) + 0 * encounter.radius


@lenient
def assess(encounter: Encounter, *, span: ArrayLike | None = None) -> Risk:
    """The 3-D and the 2-D probability of collision, and whether the second can be trusted.

    Args:
        encounter: One, or a batch.
        span: The seconds on either side of it in which a collision counts. The default is 0.45 of the
            shorter period, which leaves the next approach, half a revolution away, to a message of its own.
    """
    return over_batch(_assessed)(encounter, checked_span(encounter, span))


def probability_3d(encounter: Encounter, *, span: ArrayLike | None = None) -> Array:
    """The probability of collision along curved paths, with uncertain velocities: the `pc` of `assess`.

    It is the expected number of entries into the hard-body sphere, up to 1. So it errs on the high side
    where objects that stay together enter more than once.
    """
    return assess(encounter, span=span).pc


def _assessed(encounter: Encounter, span: Array | None) -> Risk:
    (spatial, status), planar = log_spatial(encounter, span), log_planar(encounter)
    agrees = (abs(spatial - planar) < math.log(1 + _AGREEMENT)) | (jnp.maximum(spatial, planar) < _NIL)
    return Risk(if_ok(status, jnp.exp(spatial)), jnp.exp(planar), agrees & (status == Verdict.OK), status)


class _Relative(NamedTuple):
    """The Gaussian of the second object's state less the first's, at one time."""

    mean: Array
    covariance: Array

    def principal(self, radius: Array) -> tuple[Array, Array]:
        """The position's covariance with its variances raised if need be, and its axes as columns, thinnest first."""
        variances, axes = jnp.linalg.eigh(lax.stop_gradient(self.covariance[:3, :3]))
        lacking = jnp.maximum((LEAST_SIGMA * radius) ** 2 + 1e-14 * variances[2] - variances, 0)
        return self.covariance[:3, :3] + (axes * lacking) @ axes.T, axes


def _inverse(matrix: Array) -> tuple[Array, Array]:
    """The inverse of a 3 by 3 matrix that is nearly diagonal, and its determinant."""
    cofactors = jnp.cross(jnp.roll(matrix, -1, 0), jnp.roll(matrix, -2, 0))
    determinant = jnp.sum(matrix[0] * cofactors[0])
    return cofactors / determinant, determinant


def _precision(relative: _Relative, radius: Array) -> tuple[Array, Array, Array]:
    """The principal axes, and along them the inverse of the position's covariance, and its determinant."""
    covariance, axes = relative.principal(radius)
    return axes, *_inverse(axes.T @ covariance @ axes)


def _overlap(clouds: Cloud, radius: Array, t: Array) -> _Relative:
    def relinearised(elements: Array, _: Any) -> tuple[Array, _Relative]:
        means, slopes = jax.vmap(Cloud.linearised, (0, 0, None))(clouds, elements, t)
        spreads = clouds.covariance @ slopes.mT
        relative = _Relative(means[1] - means[0], jnp.sum(slopes @ spreads, axis=0))
        axes, precision, _ = _precision(relative, radius)
        moves = (
            spreads[:, :, :3] @ (axes @ precision @ (relative.mean[:3] @ axes)) * np.array([[1.0], [-1.0]])
        )
        # Far from the encounter the clouds do not meet on any orbit, and the search must not leave theirs.
        size = jnp.max(abs(moves / jnp.ones_like(moves).at[:, 0].set(clouds.mean[:, 0])))
        return clouds.mean + moves * (_LONGEST_MOVE / jnp.maximum(size, _LONGEST_MOVE)), relative

    return jax.tree.map(lambda x: x[-1], lax.scan(relinearised, clouds.mean, length=_TURNS)[1])


def _squared_sigmas(relative: _Relative, radius: Array) -> Array:
    """A lower bound on those from the mean to the nearest point of the hard-body sphere."""
    axes, precision, _ = _precision(relative, radius)
    mean = relative.mean[:3] @ axes
    sigmas = jnp.sqrt(mean @ precision @ mean) + 1e-30
    least = jnp.maximum(sigmas - radius * jnp.linalg.norm(precision @ mean) / sigmas, 0)
    by_widest = jnp.maximum(jnp.linalg.norm(mean) - radius, 0) * jnp.sqrt(precision[2, 2])
    return jnp.nan_to_num(jnp.maximum(least, by_widest) ** 2, nan=jnp.inf, posinf=jnp.inf)


def _zoomed(clouds: Cloud, radius: Array, ends: Array) -> Array:
    """The stretch between the two `ends` in which the objects can meet."""

    def zoom(ends: Array, _: None) -> tuple[Array, None]:
        times = jnp.linspace(ends[0], ends[1], _LOOKS)
        squares = jax.vmap(lambda t: _squared_sigmas(_overlap(clouds, radius, t), radius))(times)
        matters = squares <= jnp.min(squares) + _NEGLIGIBLE
        first, last = jnp.argmax(matters), _LOOKS - 1 - jnp.argmax(matters[::-1])
        return times[jnp.clip(jnp.stack([first - 1, last + 1]), 0, _LOOKS - 1)], None

    return lax.scan(zoom, ends, length=_ZOOMS)[0]


def _over_sphere(relative: _Relative, radius: Array, is_flux: bool) -> Array:
    """The logarithm of the density's integral over a sphere, or of the inward flux. Also with half the points."""
    axes, precision, determinant = _precision(relative, radius)
    mean, velocity = relative.mean.reshape(2, 3) @ axes
    # The pole is the cloud's thinnest axis, and only the heights that the cloud reaches are sampled.
    middle, reach = lax.stop_gradient(
        (jnp.clip(mean[0] / radius, -1, 1), 7 * lax.rsqrt(precision[0, 0]) / radius)
    )
    low, high = jnp.maximum(middle - reach, -1), jnp.minimum(middle + reach, 1)
    heights = ((low + high) / 2 + (high - low) / 2 * _HEIGHTS)[:, None]
    normal = [heights, *(jnp.sqrt(1 - heights**2) * row for row in _AZIMUTHS)]
    offset = [radius * normal[i] - mean[i] for i in range(3)]

    def form(left: list[Array], matrix: Array, right: list[Array]) -> Array:
        return sum(left[i] * sum(matrix[i, j] * right[j] for j in range(3)) for i in range(3))  # type: ignore[return-value]

    exponents = -form(offset, precision, offset) / 2
    peak = lax.stop_gradient(jnp.max(exponents))
    values = jnp.exp(exponents - peak) * _HEIGHT_WEIGHTS[:, None]
    if is_flux:
        cross, own = (axes.T @ relative.covariance[3:, part] @ axes for part in (slice(3), slice(3, 6)))
        regression = cross @ precision
        inward = -sum(normal[i] * velocity[i] for i in range(3)) - form(normal, regression, offset)
        values *= _positive_part(
            inward, jnp.sqrt(jnp.maximum(form(normal, own - regression @ cross.T, normal), 1e-40))
        )
    area = radius**2 * (high - low) * np.pi / jnp.sqrt((2 * np.pi) ** 3 * determinant)
    means = jnp.stack([jnp.mean(values, axis=1).sum(), jnp.mean(values[:, ::2], axis=1).sum()])
    return peak + jnp.log(area * means + 1e-300)


def _positive_part(mean: Array, sigma: Array) -> Array:
    """The expectation of max(x, 0) for a normal x."""
    z = jnp.minimum(abs(mean) / sigma, 30)
    return jnp.maximum(mean, 0) + sigma * jnp.exp(-z * z / 2) * (
        1 / math.sqrt(2 * math.pi) - z * scaled_tail(z)
    )


def log_spatial(encounter: Encounter, span: Array | None) -> tuple[Array, Array]:
    """The logarithm of the probability, and a `Verdict`."""
    clouds, radius = encounter._clouds(), encounter.radius
    edges = half_window(clouds, span) * np.linspace(-1, 1, _PARTS + 1)

    @jax.checkpoint
    def of_part(ends: Array) -> tuple[Array, _Relative]:
        zoomed = _zoomed(*lax.stop_gradient((clouds, radius, ends)))
        first, last = jnp.where(zoomed == ends, ends, zoomed)
        times = first + (last - first) * np.append((np.arange(_TIMES) + 0.5) / _TIMES, 0)
        relatives = jax.vmap(lambda t: _overlap(clouds, radius, t))(times.at[-1].set(ends[0]))
        rates = lax.map(
            lambda one: _over_sphere(one, radius, True), jax.tree.map(lambda x: x[:-1], relatives)
        )
        fine, coarse = logsumexp(rates[:, 0]), logsumexp(rates[::2, 1]) + math.log(2)
        entries = jnp.stack([fine, coarse]) + jnp.log((last - first) / _TIMES)
        return entries, jax.tree.map(lambda x: x[-1], relatives)

    entries, openings = lax.map(of_part, jnp.stack([edges[:-1], edges[1:]], axis=1))
    opening = jax.tree.map(lambda x: x[0], openings)
    shells = lax.map(lambda share: _over_sphere(opening, share * radius, False), _SHELLS)
    already_inside = shells + jnp.log(_SHELL_WEIGHTS * radius)[:, None]
    fine, coarse = logsumexp(jnp.concatenate([entries, already_inside]), axis=0)
    is_rough = (abs(fine - coarse) > _ROUGHNESS) & (jnp.maximum(fine, coarse) > _NIL)
    status = first_of(
        (~encounter._is_usable() | jnp.isnan(fine), Verdict.INVALID), (is_rough, Verdict.NOT_CONVERGED)
    )
    return jnp.minimum(fine, 0), status
