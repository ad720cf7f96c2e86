"""Whether the Earth's tesseral harmonics resonate with an orbit, so that they do not average away."""

import math

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._backend import polynomial
from jaxfg.averaging._revolution import length, seconds_a_radian
from jaxfg.forces import Geopotential
from jaxfg.frames import SPIN

_DEGREE = 4  # The resonances of higher ones move a low orbit by tens of metres.
_MOST_SWING = 4e-5  # Of the semi-major axis. That is 1.7 km at the geostationary height.


def _legendre(degree: int, order: int) -> list[float]:
    """The powers of the normalised function, without its factor of the latitude's cosine."""
    norm = math.sqrt(2 * (2 * degree + 1) * math.factorial(degree - order) / math.factorial(degree + order))
    series = np.polynomial.Legendre.basis(degree).convert(kind=np.polynomial.Polynomial)
    return [norm * float(power) for power in series.deriv(order).coef]


def resonates(field: Geopotential, states: Array, axis: Array) -> Array:
    """For the `(N, 6)` states of a revolution at even longitudes, whose semi-major `axis` is given."""
    weights, radii = seconds_a_radian(states), length(states[:, :3])
    weights, (x, y, z) = weights / jnp.sum(weights), states[:, :3].T / radii
    anomalies, motion = 2 * np.pi * (jnp.cumsum(weights) - weights / 2), jnp.sqrt(field.mu / axis**3)
    is_resonant = jnp.array(False)
    for order in range(1, min(_DEGREE + 1, field.cosines.shape[1])):
        degrees = range(max(order, 2), min(_DEGREE, field._degree) + 1)
        potential = sum(
            (field.cosines[n, order] - 1j * field.sines[n, order])
            * ((field.radius / radii) ** n * polynomial(_legendre(n, order), z))
            for n in degrees
        )
        # The harmonic of the orbit that is nearest to this order's frequency, over the central potential.
        harmonic = jnp.maximum(jnp.round(order * SPIN / motion), 1)
        waves = potential * (x + 1j * y) ** order * jnp.exp(-1j * harmonic * anomalies)
        strength = abs(jnp.sum(weights * axis / radii * waves))
        # The axis swings as a pendulum does: the less the further it is off, and at most by the resonance's width.
        swing = jnp.minimum(
            2 * strength / abs(1 - order * SPIN / (harmonic * motion)), jnp.sqrt(16 / 3 * strength)
        )
        is_resonant |= swing > _MOST_SWING
    return is_resonant
