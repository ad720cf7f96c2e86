"""One revolution of a mean orbit, as the points at which its forces are averaged.

An orbit is `(2, 3)`: the angular momentum and the eccentricity vector, which are regular for every bound orbit. They
are averaged over the true longitude. Each point is where J2 puts the satellite, which gives the rates to second order:
J2 squared, and the drag at the true height.
"""

import functools
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._backend import cos_sin
from jaxfg._tracing import replaced
from jaxfg.bodies import Body

NODES = 64


def length(vectors: Array) -> Array:
    """With a finite derivative at zero."""
    return jnp.sqrt(jnp.sum(vectors * vectors, axis=-1) + 1e-40)


def orbit_of(state: Array, mu: Array) -> Array:
    r, v = state[:3], state[3:]
    momentum = jnp.cross(r, v)
    return jnp.stack([momentum, jnp.cross(v, momentum) / mu - r / length(r)])


def states_on(orbits: Array, directions: Array, mu: Array) -> Array:
    """The `(..., 6)` states of `(..., 2, 3)` orbits, at the points of their planes that are nearest to `directions`."""
    size = length(orbits[..., 0, :])[..., None]
    normal, eccentricity = orbits[..., 0, :] / size, orbits[..., 1, :]
    up = directions - normal * jnp.sum(normal * directions, axis=-1, keepdims=True)
    up /= length(up)[..., None]
    radius = size**2 / mu / (1 + jnp.sum(eccentricity * up, axis=-1, keepdims=True))
    return jnp.concatenate([radius * up, mu / size * jnp.cross(normal, eccentricity + up)], axis=-1)


def seconds_a_radian(states: Array) -> Array:
    r = states[:, :3]
    return jnp.sum(r * r, axis=1) / length(jnp.cross(r, states[:, 3:]))


def changes_a_radian(states: Array, accelerations: Array, mu: Array) -> Array:
    """`(N, 2, 3)`: what the accelerations do to the orbit in a radian of longitude."""
    r, v = states[:, :3], states[:, 3:]
    torque = jnp.cross(r, accelerations)
    of_eccentricity = (jnp.cross(accelerations, jnp.cross(r, v)) + jnp.cross(v, torque)) / mu
    return jnp.stack([torque, of_eccentricity], axis=1) * seconds_a_radian(states)[:, None, None]


@functools.cache
def _integration(count: int) -> np.ndarray:
    """From a periodic function at even points to the integral of its waves, which has a mean of zero."""
    orders, angles = np.arange(1, count // 2), 2 * np.pi / count * np.subtract.outer(*[np.arange(count)] * 2)
    return np.sin(angles[..., None] * orders) @ (2 / count / orders)


class Revolution(NamedTuple):
    """The `(N, 6)` osculating `states` at even longitudes, and the `(N, 2, 3)` short-period `terms` in their orbits."""

    states: Array
    terms: Array

    @classmethod
    def of(
        cls, orbit: Array, start: Array, body: Body, pole: Array | None, count: int = NODES
    ) -> "Revolution":
        """The first point lies toward `start`, which need not be quite in the plane."""
        first = states_on(orbit, start, body.mu)[:3]
        first /= length(first)
        cosines, sines = cos_sin(jnp.arange(count) * (2 * np.pi / count))
        directions = cosines[:, None] * first + sines[:, None] * jnp.cross(orbit[0] / length(orbit[0]), first)
        mean = states_on(orbit, directions, body.mu)
        oblateness = replaced(body, zonals=body.zonals[:1])._gravity(mean[:, :3], central=0.0, pole=pole)
        changes = changes_a_radian(mean, oblateness, body.mu).reshape(count, 6)
        terms = (_integration(count) @ changes).reshape(count, 2, 3)
        return cls(states_on(orbit + terms, directions, body.mu), terms)

    @property
    def to_time_mean(self) -> Array:
        """The orbit's mean over time, as `to_mean_elements` has it, less its mean over longitude."""
        weights = seconds_a_radian(self.states)
        return jnp.sum(self.terms * (weights / jnp.sum(weights))[:, None, None], axis=0)


def mean_state(state: Array, body: Body, pole: Array) -> Array:
    """A state on the mean orbit of an osculating one, by the short-period terms of J2 alone."""
    osculating = orbit = orbit_of(state, body.mu)
    for _ in range(2):
        revolution = Revolution.of(orbit, state[:3], body, pole)
        orbit = osculating - revolution.terms[0]
    return states_on(orbit + revolution.to_time_mean, state[:3], body.mu)
