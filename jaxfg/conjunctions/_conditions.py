"""What an encounter's own geometry and covariances say about which method can be trusted."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._tracing import pytrees
from jaxfg.conjunctions._encounter import LEAST_SIGMA, Encounter, is_covariance

_SHORT_ANGLE = 0.05  # Radians of the orbit, during a short encounter.
# The miss and the uncertainty, over the distance that the relative motion covers in a radian.
_SHORT_REACH = 0.1
_SURE_VELOCITY = 0.1  # The velocity's sigma over the relative speed.
_PLACEHOLDER = 1e-6  # A velocity sigma this far below what the position's implies is no real one.


class Conditions(NamedTuple):
    """An encounter as straight-line motion predicts it.

    Attributes:
        encounter: With the covariances that the 3-D method and Monte Carlo should use.
        peak_time: When a collision is likeliest; `duration` is the seconds on either side in which one is possible.
        half_window: The seconds on either side of time zero in which a collision counts.
        is_short: Whether the objects pass each other once, in a small part of a revolution, at a sure velocity.
        is_long: Whether they stay together for so long that their velocity errors shape the answer.
        displacement: A generous estimate of the km by which curvature and velocity errors move the miss.
        lacks_velocity: Whether the answer needs velocity terms that a covariance does not have.
    """

    encounter: Encounter
    peak_time: Array
    duration: Array
    half_window: Array
    is_short: Array
    is_long: Array
    displacement: Array
    lacks_velocity: Array


def _traces(blocks: Array) -> Array:
    return jnp.trace(blocks, axis1=-2, axis2=-1)


def _completed(encounter: Encounter, is_impossible: Array) -> Array:
    """The covariances with velocity terms that follow from the position's, if an along-track error is one of timing.

    That is how real orbits err, and it makes the uncertainty bend along the orbit. What a stated velocity variance
    has beyond that is kept, unless the covariance `is_impossible`.
    """

    def of_object(state: Array, covariance: Array, is_impossible: Array) -> Array:
        r, v = state.reshape(2, 3)
        acceleration = -encounter.mu * r / jnp.linalg.norm(r) ** 3
        by_position = jnp.concatenate([jnp.eye(3), jnp.outer(acceleration, v) / (v @ v)])
        timing = by_position @ covariance[:3, :3] @ by_position.T
        stated = jnp.where(is_impossible, 0, covariance[3:, 3:])
        explained = 2 * _traces(timing[3:, 3:]) / (_traces(stated) + 1e-60)
        return timing.at[3:, 3:].add(jnp.maximum(1 - explained, 0) * stated)

    return jax.vmap(of_object)(encounter.states, encounter.covariances, is_impossible)


def conditions_of(encounter: Encounter, span: Array | None) -> Conditions:
    states, covariances, radius, mu = lax.stop_gradient(
        (encounter.states, encounter.covariances, encounter.radius, encounter.mu)
    )
    miss, velocity = (states[1] - states[0]).reshape(2, 3)
    speed = jnp.linalg.norm(velocity) + 1e-30
    distance = jnp.linalg.norm(states[0, :3])
    rate = jnp.max(jnp.linalg.norm(states[:, 3:], axis=1)) / distance
    rate = jnp.maximum(rate, jnp.sqrt(mu / distance**3))

    # Given a collision, its time is Gaussian. A cloud thinner than the hard body acts as one of that size.
    own = covariances[:, :3, :3]
    variances, axes = jnp.linalg.eigh(own[0] + own[1])
    variances = jnp.maximum(variances, 0) + (LEAST_SIGMA * radius) ** 2
    precision = (axes / (variances + radius**2 / 4)) @ axes.T
    time_sigma = lax.rsqrt(velocity @ precision @ velocity + 1e-300)
    peak_time = -(velocity @ precision @ miss) * time_sigma**2
    typical_time = abs(peak_time) + time_sigma
    duration = 8 * time_sigma

    # So is each object's position error, whose square gives the bend of its orbit.
    gains = own @ precision
    least_miss = miss + peak_time * velocity
    squared_errors = (
        jnp.sum((gains @ least_miss) ** 2)
        + jnp.sum((gains @ velocity) ** 2) * time_sigma**2
        + abs(jnp.sum(_traces(own - gains @ own)))
    )
    reach = jnp.linalg.norm(miss) + 3 * jnp.sqrt(jnp.sum(variances))
    angle = rate * (abs(peak_time) + 3 * time_sigma)

    # Operators often send zeros for the velocity terms, or for those between position and velocity.
    position_variance, velocity_variance = _traces(own), _traces(covariances[:, 3:, 3:])
    is_impossible = ~is_covariance(covariances, jnp)
    has_no_velocity = is_impossible | (velocity_variance < (_PLACEHOLDER * rate) ** 2 * position_variance)
    is_uncorrelated = jnp.all(covariances[:, 3:, :3] == 0, axis=(1, 2)) & (position_variance > 0)
    is_long = angle > 4 * _SHORT_ANGLE
    is_uncorrelated &= ~is_long  # In a long encounter, the stated terms are all that there is.
    lacks_velocity = has_no_velocity | is_uncorrelated
    usable = jnp.where(
        lacks_velocity[:, None, None], _completed(encounter, is_impossible), encounter.covariances
    )
    velocity_variance = jnp.where(is_impossible, 0, velocity_variance)
    velocity_sigma = jnp.sqrt(jnp.sum(jnp.maximum(velocity_variance, rate**2 * position_variance)))

    sigmas = jnp.sqrt(least_miss @ precision @ least_miss)
    displacement = squared_errors / distance + velocity_sigma * (1 + sigmas) * typical_time

    # By default the window ends just before the opposite node, whose approach has a message of its own.
    fastest_motion = jnp.max(
        jnp.sqrt(
            mu * (2 / jnp.linalg.norm(states[:, :3], axis=1) - jnp.sum(states[:, 3:] ** 2, axis=1) / mu) ** 3
        )
    )
    window = 0.9 * np.pi / fastest_motion
    is_short = (
        (angle < _SHORT_ANGLE)
        & (rate * reach < _SHORT_REACH * speed)
        & (velocity_sigma < _SURE_VELOCITY * speed)
    )
    if span is None:
        span = jnp.where(is_short, jnp.minimum(window, 1 / rate), window)
    else:
        is_short &= (span > abs(peak_time) + duration) & (span <= window)
    return Conditions(
        pytrees.replaced(encounter, covariances=usable),
        peak_time,
        duration,
        span,
        is_short,
        is_long,
        displacement,
        jnp.any(lacks_velocity),
    )
