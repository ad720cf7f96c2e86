"""Small smooth forces, written once for JAX and for heyoka.

Each is `force(m, t, r, v, size, scale)`: `m` is the module with the elementary functions, and `r` and `v` are lists.
"""

import equinox as eqx
import jax
import jax.numpy as jnp

MU, SPIN, LIGHT = 398600.4415, 7.292115e-5, 299792.458


def dot(a, b):
    return a[0] * b[0] + a[1] * b[1] + a[2] * b[2]


def thrust_and_drag(m, t, r, v, size=1e-8, scale=60.0):
    radius, speed = m.sqrt(dot(r, r)), m.sqrt(dot(v, v))
    factor = size / speed - 3e-11 * m.exp((6778.0 - radius) / scale) * speed
    return [factor * part for part in v]


def third_body(m, t, r, v, size=4902.8, scale=384400.0):
    """A mass on a circle, tilted by 0.4 radians."""
    angle = (MU / scale**3) ** 0.5 * t
    cosine, sine = m.cos(angle), m.sin(angle)
    body = [scale * cosine, 0.921 * scale * sine, 0.3896 * scale * sine]
    apart = [b - x for b, x in zip(body, r, strict=True)]
    factor = size * dot(apart, apart) ** -1.5
    return [factor * d - size / scale**3 * b for d, b in zip(apart, body, strict=True)]


def steered_thrust(m, t, r, v, size=1e-7, scale=900.0):
    """A rocket that loses mass, and turns once in 2 pi `scale` seconds."""
    factor = size / (1 - t / 2e6)
    return [factor * m.cos(t / scale), factor * m.sin(t / scale), 0.3 * factor]


def relativity(m, t, r, v, size=1.0, scale=1.0):
    inverse = dot(r, r) ** -0.5
    factor = size * MU / LIGHT**2 * inverse**3
    radial, along = factor * (4 * scale * MU * inverse - dot(v, v)), 4 * factor * dot(r, v)
    return [radial * x + along * w for x, w in zip(r, v, strict=True)]


def power_law_drag(m, t, r, v, size=3e-11, scale=7.3):
    """In air that turns with the Earth, and thins as a power of the height."""
    wind = [v[0] + SPIN * r[1], v[1] - SPIN * r[0], v[2]]
    factor = -size * ((m.sqrt(dot(r, r)) - 6378.137) / 400.0) ** -scale * m.sqrt(dot(wind, wind))
    return [factor * part for part in wind]


def oscillation(m, t, r, v, size, scale):
    return [size * m.sin(t / scale), 0 * t, size * m.cos(t / scale + 1)]


def ripples(m, t, r, v, size, scale):
    factor = size * m.sin((0.6 * r[0] + 0.8 * r[2]) / scale) * (7000.0**2 / dot(r, r)) ** 2
    return [0.8 * factor, 0.6 * factor, 0 * factor]


def damper(m, t, r, v, size, scale):
    """Feedback on the radial speed and on the height above the equator."""
    radial = -size * dot(r, v) / dot(r, r)
    return [radial * r[0], radial * r[1], radial * r[2] - size * r[2] / scale]


def pulse(m, t, r, v, size, scale):
    factor = size * m.exp(-(((t - 20000.0) / scale) ** 2)) / m.sqrt(dot(v, v))
    return [factor * part for part in v]


def window(m, t, r, v, size, scale):
    factor = size * (m.tanh((t - 20000.0) / scale) - m.tanh((t - 20000.0) / scale - 10)) / m.sqrt(dot(v, v))
    return [factor * part for part in v]


def kink(m, t, r, v, size, scale):
    """Absolute values, written as roots of squares."""
    factor = size * (m.sqrt(r[2] ** 2 / dot(r, r)) + m.sqrt(m.sin(t / scale) ** 2))
    return [0.6 * factor, 0 * factor, 0.8 * factor]


class AsForce(eqx.Module):
    """One of these for jaxfg. `numbers` are its size and its scale, if not the defaults."""

    formula: object = eqx.field(static=True)
    numbers: tuple[jax.Array, ...] = ()

    def __call__(self, t, state):
        return jnp.stack(self.formula(jnp, t, list(state[:3]), list(state[3:]), *self.numbers))
