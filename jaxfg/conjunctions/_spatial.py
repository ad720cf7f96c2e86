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

from jaxfg.conjunctions._conditions import Conditions
from jaxfg.conjunctions._encounter import LEAST_SIGMA
from jaxfg.conjunctions._gaussian import EquinoctialGaussian
from jaxfg.conjunctions._normal import scaled_tail

_ZOOMS, _LOOKS = 6, 17  # A zoom narrows a part up to eightfold.
_TIMES = 96
_NEGLIGIBLE = 40.0  # Squared sigmas past the peak.
_ITERATIONS = 8  # Of the search for the overlap.
_LONGEST_MOVE = 0.3  # Radians along the track, in that search.
_HEIGHTS, _HEIGHT_WEIGHTS = np.polynomial.legendre.leggauss(24)
_AZIMUTHS = np.array([f(2 * np.pi * (np.arange(96) + 0.25) / 96) for f in (np.cos, np.sin)])
_SHELLS, _SHELL_WEIGHTS = (np.array(np.polynomial.legendre.leggauss(12)) + np.array([[1], [0]])) / 2
_ROUGHNESS = 0.1  # The most by which the quadrature may differ from one with half the points.
NEGLIGIBLE_LOG = math.log(1e-30)  # Below this, probabilities need not agree.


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


def _overlap(gaussians: EquinoctialGaussian, radius: Array, t: Array) -> tuple[_Relative, Array, Array]:
    """The relative state at `t`, linearised where the objects are likeliest to meet.

    Far from the encounter they meet on no likely orbit. The search then wanders, and one iterate may seem close
    by chance. So this also returns the squared sigmas of the last iterate, and the most among the last three.
    """

    def relinearised(elements: Array, _: Any) -> tuple[Array, tuple[_Relative, Array]]:
        means, jacobians = jax.vmap(EquinoctialGaussian.linearised, (0, 0, None))(gaussians, elements, t)
        cross_covariances = gaussians.covariance @ jacobians.mT
        relative = _Relative(means[1] - means[0], jnp.sum(jacobians @ cross_covariances, axis=0))
        axes, precision, _ = _precision(relative, radius)
        miss = relative.mean[:3] @ axes
        moves = cross_covariances[:, :, :3] @ (axes @ precision @ miss) * np.array([[1.0], [-1.0]])
        radians = jnp.max(abs(moves / jnp.ones_like(moves).at[:, 0].set(gaussians.mean[:, 0])))
        moves *= _LONGEST_MOVE / jnp.maximum(radians, _LONGEST_MOVE)
        return gaussians.mean + moves, (relative, _squared_sigmas(*lax.stop_gradient((relative, radius))))

    relatives, squares = lax.scan(relinearised, gaussians.mean, length=_ITERATIONS)[1]
    return jax.tree.map(lambda x: x[-1], relatives), squares[-1], jnp.max(squares[-3:])


def _squared_sigmas(relative: _Relative, radius: Array) -> Array:
    """A lower bound on those from the mean to the nearest point of the hard-body sphere."""
    axes, precision, _ = _precision(relative, radius)
    mean = relative.mean[:3] @ axes
    sigmas = jnp.sqrt(mean @ precision @ mean) + 1e-30
    least = jnp.maximum(sigmas - radius * jnp.linalg.norm(precision @ mean) / sigmas, 0)
    by_widest = jnp.maximum(jnp.linalg.norm(mean) - radius, 0) * jnp.sqrt(precision[2, 2])
    return jnp.nan_to_num(jnp.maximum(least, by_widest) ** 2, nan=jnp.inf, posinf=jnp.inf)


def _zoomed(gaussians: EquinoctialGaussian, radius: Array, ends: Array) -> Array:
    """The stretch between the two `ends` in which the objects can meet."""

    def zoom(ends: Array, _: None) -> tuple[Array, None]:
        times = jnp.linspace(ends[0], ends[1], _LOOKS)
        squares = jax.vmap(lambda t: _overlap(gaussians, radius, t)[2])(times)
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


def _edges(conditions: Conditions) -> Array:
    """Those of five parts of the window, each searched for a peak of its own.

    The middle one fits the peak that straight-line motion predicts, so that however narrow it is, it is not lost.
    """
    window = conditions.half_window
    middle = jnp.clip(conditions.peak_time, -0.2 * window, 0.2 * window)
    width = jnp.minimum(conditions.duration, 0.2 * window)
    return jnp.stack([-window, -0.6 * window, middle - width, middle + width, 0.6 * window, window])


def log_spatial(conditions: Conditions) -> tuple[Array, Array]:
    """The logarithm of the probability, and whether its quadrature has converged."""
    gaussians, radius = conditions.encounter._gaussians(), conditions.encounter.radius
    edges = _edges(conditions)

    @jax.checkpoint
    def of_part(ends: Array) -> tuple[Array, _Relative]:
        """The logarithm of the entries during a part, by the fine and the coarse rule, and the state at its start."""
        zoomed = _zoomed(*lax.stop_gradient((gaussians, radius, ends)))
        first, last = jnp.where(zoomed == ends, ends, zoomed)
        times = jnp.append(first + (last - first) * (np.arange(_TIMES) + 0.5) / _TIMES, ends[0])
        relatives, squares, most_squares = jax.vmap(lambda t: _overlap(gaussians, radius, t))(times)
        rates = lax.map(
            lambda one: _over_sphere(one, radius, True), jax.tree.map(lambda x: x[:-1], relatives)
        )
        rates = jnp.where((most_squares > 2 * squares + _NEGLIGIBLE)[:-1, None], -1e30, rates)
        fine, coarse = logsumexp(rates[:, 0]), logsumexp(rates[::2, 1]) + math.log(2)
        entries = jnp.stack([fine, coarse]) + jnp.log((last - first) / _TIMES + 1e-300)
        return entries, jax.tree.map(lambda x: x[-1], relatives)

    entries, starts = lax.map(of_part, jnp.stack([edges[:-1], edges[1:]], axis=1))
    start = jax.tree.map(lambda x: x[0], starts)
    shells = lax.map(lambda share: _over_sphere(start, share * radius, False), _SHELLS)
    already_inside = shells + jnp.log(_SHELL_WEIGHTS * radius)[:, None]
    fine, coarse = logsumexp(jnp.concatenate([entries, already_inside]), axis=0)
    is_converged = (abs(fine - coarse) < _ROUGHNESS) | (jnp.maximum(fine, coarse) < NEGLIGIBLE_LOG)
    return jnp.minimum(fine, 0), is_converged
