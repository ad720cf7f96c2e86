"""The error that a step makes on a gravity field, found from the field's spectrum.

A step too long for the field's waves aliases them, and the samples then look smooth. So the samples
are not asked. Degree n is taken as one wave, with n cycles for each turn over the ground.
"""

import math
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

_ALIASED = 0.3  # The error of the mean of a wave that the nodes do not resolve, over its amplitude.


class Waves(NamedTuple):
    """What a field does in one step: the error of its mean acceleration, and its change for each km."""

    error: Array | float = 0.0
    gradient: Array | float = 0.0


class Spectrum(NamedTuple):
    """A field's `(N + 1,)` squared accelerations by degree, at its `radius`, and its angular velocity."""

    powers: Array
    radius: Array
    spin: tuple[Any, Any, Any]

    @classmethod
    def of(cls, mu: Array, radius: Array, squares: Array, spin: Any) -> "Spectrum":
        """From the sums of the squares of each degree's fully normalised coefficients."""
        degrees = np.arange(len(squares), dtype=squares.dtype)
        return cls(squares * (degrees + 1) ** 2 * (mu / radius**2) ** 2, radius, spin)

    def along(self, r: Array, v: Array, length: Array) -> Waves:
        """The waves in a step of `length` seconds, with `(nodes, 3)` positions and velocities."""
        (x, y, z), (vx, vy, vz) = r.T, v.T
        radius2 = x * x + y * y + z * z
        wx, wy, wz = self.spin
        speed2 = (vx + wz * y - wy * z) ** 2 + (vy - wz * x + wx * z) ** 2 + (vz + wy * x - wx * y) ** 2
        half_turn = jnp.sqrt(jnp.max(speed2 / radius2)) * length / 2
        lowest2, degrees = jnp.min(radius2), np.arange(len(self.powers), dtype=r.dtype)
        powers = self.powers * jnp.exp((degrees + 2) * jnp.log(self.radius**2 / lowest2))

        # Lobatto's rule first errs at this degree, whose term in a wave is a Bessel function of half its phase.
        first = 2 * len(r) - 2
        phase = jnp.minimum(degrees * half_turn, first)
        log_bessel = first * jnp.log(phase / 2) - math.lgamma(first + 1) - phase**2 / (4 * first + 4)
        log_share = jnp.minimum(log_bessel + math.log(math.pi / 2), math.log(_ALIASED))
        error2, gradient2 = jnp.sum(powers * jnp.exp(2 * log_share)), jnp.sum(powers * (degrees + 2) ** 2)
        return Waves(jnp.sqrt(error2), jnp.sqrt(gradient2 / lowest2))
