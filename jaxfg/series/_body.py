"""A central body with a zonal gravity field."""

import functools
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg.series import _egm2008


class Body(eqx.Module):
    """A central body, whose pole is the frame's z axis.

    Args:
        mu: Gravitational parameter, km^3/s^2.
        radius: Reference radius of the zonals, and the default surface for impacts, km.
        zonals: `(J2, J3, ...)`, unnormalised, of any length.
    """

    mu: Array
    radius: Array
    zonals: Array

    def __init__(self, mu: ArrayLike, radius: ArrayLike, zonals: Any = ()) -> None:
        self.mu = _checks.scalar("mu", mu, positive=True)
        self.radius = _checks.scalar("radius", radius, least=0.0)
        self.zonals = _checks.numbers_of("zonals", zonals)
        if self.zonals.ndim != 1:
            raise ValueError(
                f"zonals must be a sequence (J2, J3, ...), not shape {self.zonals.shape}. "
                "For J2 alone write (j2,)."
            )

    def acceleration(self, t: ArrayLike, state: ArrayLike) -> Array:
        """The acceleration `(..., 3)` in km/s^2 at `state` `(..., 6)`. It does not depend on `t`."""
        position = jnp.asarray(state)[..., :3]
        r = jnp.sqrt(jnp.sum(position**2, axis=-1, keepdims=True))
        sine, ratio = position[..., 2:] / r, self.radius / r

        def add_degree(carry: Any, term: Any) -> tuple[Any, None]:
            # `slope` is the derivative of the Legendre polynomial P_n, `before` that of P_(n-1).
            (before, slope, power, radial, polar), (n, zonal) = carry, term
            after = ((2 * n + 1) * sine * slope - (n + 1) * before) / n
            weight = zonal * power
            return (slope, after, power * ratio, radial - weight * after, polar + weight * slope), None

        one, count = jnp.ones_like(ratio), len(self.zonals)
        terms = jnp.arange(2, count + 2, dtype=one.dtype), jnp.asarray(self.zonals, one.dtype)
        start = (one, 3 * sine * one, ratio**2, one, 0 * one)
        (*_, radial, polar), _ = lax.scan(add_degree, start, terms, unroll=count <= 8)
        pole = jnp.array([0, 0, 1], one.dtype)
        return -self.mu / r**2 * (radial * position / r + polar * pole)


def earth(degree: int = 2) -> Body:
    """The Earth of EGM2008 with the zonals J2 to J`degree`, up to 70. Degree 0 is two-body."""
    return _earth(_checks.whole("degree", degree, 0, _egm2008.DEGREE))


@functools.cache
def _earth(degree: int) -> Body:
    cosines, _ = _egm2008.coefficients()
    zonals = [-((2 * n + 1) ** 0.5) * cosines[n, 0] for n in range(2, degree + 1)]
    return Body(_egm2008.MU, _egm2008.RADIUS, zonals)
