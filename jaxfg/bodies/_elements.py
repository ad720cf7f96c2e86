"""Classical orbital elements."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._runtime import working_dtype
from jaxfg._tracing import standard_promotion
from jaxfg.bodies._egm2008 import MU, RADIUS

_TINY = 1e-13  # Below this, e and sin i are rounding error and define no direction.


class Elements(NamedTuple):
    """Osculating elements of any conic. Angles are in radians, from 0 to 2 pi.

    On an equatorial orbit `raan` is 0, so angles start from the x axis. On a circular one `argp`
    is 0, so `nu` starts from the node. There the elements have no true derivative; they are given
    a finite one, that of the convention.

    Attributes:
        p: Semi-latus rectum in km, which unlike `a` is finite on a parabola.
        e: Eccentricity.
        i: Inclination.
        raan: Right ascension of the ascending node.
        argp: Argument of periapsis.
        nu: True anomaly.
    """

    p: Any
    e: Any
    i: Any
    raan: Any
    argp: Any
    nu: Any

    @property
    def a(self) -> Array:
        """The semi-major axis in km, negative on a hyperbola."""
        return self.p / (1 - jnp.square(self.e))


def _polar(x: Array, y: Array, scale: ArrayLike = 1.0) -> tuple[Array, Array]:
    """The length and the angle of (x, y). Both are zero if it is tiny beside `scale`."""
    tiny = x * x + y * y <= (_TINY * scale) ** 2
    x, y = jnp.where(tiny, 1, x), jnp.where(tiny, 0, y)
    return jnp.where(tiny, 0, jnp.hypot(x, y)), jnp.arctan2(y, x)


def _turn(angle: Array) -> Array:
    angle %= 2 * jnp.pi
    # What is a whole turn but for rounding becomes zero, and keeps its derivative.
    return angle - lax.stop_gradient(jnp.where(angle > 2 * jnp.pi - _TINY, angle, 0))


def _plane(i: Any, raan: Any) -> tuple[Array, Array]:
    """Unit vectors to the ascending node, and to a quarter turn past it."""
    node = jnp.stack([jnp.cos(raan), jnp.sin(raan), 0 * raan], axis=-1)
    return node, jnp.stack([-jnp.sin(raan) * jnp.cos(i), jnp.cos(raan) * jnp.cos(i), jnp.sin(i)], axis=-1)


@standard_promotion
def to_elements(state: ArrayLike, mu: ArrayLike = MU) -> Elements:
    """The elements `(...)` of states `(..., 6)`. A state with no angular momentum gives NaN."""
    state, mu = checks.vectors("state", state, 6), checks.numbers_of("mu", mu)
    if np.ndim(mu) == 0 and hints.is_earth(mu):
        hints.check_state(state, mu, RADIUS)
    return _to_elements(jnp.asarray(state, working_dtype()), mu)


@jax.jit
def _to_elements(y: Array, mu: Array) -> Elements:
    r, v = y[..., :3], y[..., 3:]
    h = jnp.cross(r, v)
    momentum, radius = jnp.linalg.norm(h, axis=-1), jnp.linalg.norm(r, axis=-1)
    tilt, raan = _polar(-h[..., 1], h[..., 0], momentum)
    i = jnp.arctan2(tilt, h[..., 2])
    node, across = _plane(i, raan)
    latitude = jnp.arctan2(jnp.sum(r * across, axis=-1), jnp.sum(r * node, axis=-1))
    p = momentum**2 / mu
    e, nu = _polar(p / radius - 1, momentum * jnp.sum(r * v, axis=-1) / (mu * radius))
    nu = jnp.where(e == 0, latitude, nu)
    elements = p, e, i, _turn(raan), _turn(latitude - nu), _turn(nu)
    return Elements(*(jnp.where(momentum > 0, x, jnp.nan) for x in elements))


@standard_promotion
def from_elements(elements: Elements, mu: ArrayLike = MU) -> Array:
    """The states `(..., 6)`. Impossible elements, such as `nu` past an asymptote, give NaN."""
    if len(elements) != 6:
        raise ValueError(f"Elements are (p, e, i, raan, argp, nu), not {len(elements)} values.")
    dtype, mu = working_dtype(), checks.numbers_of("mu", mu)
    given = Elements(*map(checks.numbers_of, Elements._fields, elements))
    # Angles such as 90 are degrees. An anomaly or a node may well have grown through some turns.
    hints.check_angle("The inclination", given.i, 2 * np.pi)
    for name in "raan", "argp", "nu":
        hints.check_round_angle(name, getattr(given, name))
    hints.check_length("p", given.p, mu)
    return _from_elements([jnp.asarray(x, dtype) for x in given], mu)


@jax.jit
def _from_elements(elements: list[Array], mu: Array) -> Array:
    p, e, i, raan, argp, nu = jnp.broadcast_arrays(*elements)
    node, across = _plane(i, raan)
    latitude, closeness = argp + nu, 1 + e * jnp.cos(nu)
    radius, speed = p / closeness, jnp.sqrt(mu / p)

    def in_plane(x: Array, y: Array) -> Array:
        return x[..., None] * node + y[..., None] * across

    r = in_plane(radius * jnp.cos(latitude), radius * jnp.sin(latitude))
    v = in_plane(
        -speed * (jnp.sin(latitude) + e * jnp.sin(argp)), speed * (jnp.cos(latitude) + e * jnp.cos(argp))
    )
    possible = (p > 0) & (e >= 0) & (closeness > 0)
    return jnp.where(possible[..., None], jnp.concatenate([r, v], axis=-1), jnp.nan)
