"""Equinoctial elements, which are smooth on circular and equatorial orbits.

They are `(a, e cos w, e sin w, tan(i/2) cos node, tan(i/2) sin node, mean longitude)`, with w the longitude
of periapsis. They serve bound orbits, and are singular at an inclination of 180 degrees.
"""

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._backend import cos_sin


def _plane(p: Array, q: Array) -> tuple[Array, Array]:
    """The two axes in the orbit's plane from which longitudes count."""
    scale = 1 / (1 + p * p + q * q)
    first = jnp.stack([1 + p * p - q * q, 2 * p * q, -2 * q])
    second = jnp.stack([2 * p * q, 1 - p * p + q * q, 2 * p])
    return first * scale, second * scale


def to_equinoctial(state: Array, mu: Array) -> Array:
    """The elements of one `(6,)` state. They are NaN unless it is bound."""
    r, v = state[:3], state[3:]
    radius, momentum = jnp.linalg.norm(r), jnp.cross(r, v)
    a, normal = 1 / (2 / radius - v @ v / mu), momentum / jnp.linalg.norm(momentum)
    p, q = -normal[1] / (1 + normal[2]), normal[0] / (1 + normal[2])
    first, second = _plane(p, q)
    eccentricity = jnp.cross(v, momentum) / mu - r / radius
    f, g, x, y = eccentricity @ first, eccentricity @ second, r @ first, r @ second
    root = jnp.sqrt(1 - f * f - g * g)
    beta = 1 / (1 + root)
    cosine = f + ((1 - f * f * beta) * x - f * g * beta * y) / (a * root)
    sine = g + ((1 - g * g * beta) * y - f * g * beta * x) / (a * root)
    elements = jnp.stack([a, f, g, p, q, jnp.arctan2(sine, cosine) + g * cosine - f * sine])
    return jnp.where(a > 0, elements, jnp.nan)


def _eccentric_longitude(f: Array, g: Array, mean: Array) -> Array:
    """Kepler's equation, by Halley's method from Danby's start."""

    def improved(angle: Array, f: Array, g: Array, mean: Array) -> Array:
        cosine, sine = cos_sin(angle)
        bend, slope = f * sine - g * cosine, 1 - f * cosine - g * sine
        miss = angle - bend - mean
        return angle - miss / (slope - miss * bend / (2 * slope))

    fixed = lax.stop_gradient((f, g, mean))
    cosine, sine = cos_sin(fixed[2])
    start = fixed[2] + 0.85 * jnp.hypot(*fixed[:2]) * jnp.sign(fixed[0] * sine - fixed[1] * cosine)
    # One more step from the root gives it two orders of derivatives.
    return improved(lax.fori_loop(0, 6, lambda _, angle: improved(angle, *fixed), start), f, g, mean)


def from_equinoctial(elements: Array, mu: Array) -> Array:
    """The `(6,)` state of one set of elements."""
    a, f, g, p, q, mean = elements
    cosine, sine = cos_sin(_eccentric_longitude(f, g, mean))
    beta = 1 / (1 + jnp.sqrt(1 - f * f - g * g))
    along, mixed, across = 1 - g * g * beta, f * g * beta, 1 - f * f * beta
    speed, (first, second) = jnp.sqrt(mu / a) / (1 - f * cosine - g * sine), _plane(p, q)
    r = (along * cosine + mixed * sine - f) * first + (across * sine + mixed * cosine - g) * second
    v = (mixed * cosine - along * sine) * first + (across * cosine - mixed * sine) * second
    return jnp.concatenate([a * r, speed * v])
