"""A central body with a zonal gravity field."""

import functools
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._tracing import Module, pytrees, standard_promotion
from jaxfg.bodies import _egm2008

_WRITTEN_OUT = 3  # Zonals. More are summed in a loop, which compiles sooner.


class Body(Module):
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
        self.mu = checks.scalar("mu", mu, positive=True)
        self.radius = checks.scalar("radius", radius, least=0.0)
        self.zonals = checks.numbers_of("zonals", zonals)
        if self.zonals.ndim != 1:
            raise ValueError(
                f"zonals must be a sequence (J2, J3, ...), not shape {self.zonals.shape}. "
                "For J2 alone write (j2,)."
            )

    @pytrees.method
    @standard_promotion
    def acceleration(self, t: ArrayLike, state: ArrayLike) -> Array:
        """The acceleration `(..., 3)` in km/s^2 at `state` `(..., 6)`. It does not depend on `t`."""
        position = jnp.asarray(checks.numbers_of("state", state))[..., :3]
        return self._gravity(position)

    def _gravity(self, position: Array, central: float = 1.0, pole: Array | None = None) -> Array:
        """The acceleration at `(..., 3)` positions, with a weight on the central term, and any other unit `pole`."""
        x, y, z = (position[..., i] for i in range(3))
        height = z if pole is None else x * pole[0] + y * pole[1] + z * pole[2]
        inverse2 = 1 / (x * x + y * y + z * z)
        inverse = jnp.sqrt(inverse2)
        sine, ratio = height * inverse, self.radius * inverse

        def add_degree(carry: Any, term: Any) -> tuple[Any, None]:
            # `slope` is the derivative of the Legendre polynomial P_n, `before` that of P_(n-1).
            (before, slope, power, radial, polar), (of_slope, of_before, zonal) = carry, term
            after = of_slope * sine * slope - of_before * before
            weight = zonal * power
            return (slope, after, power * ratio, radial - weight * after, polar + weight * slope), None

        n, one = np.arange(2, len(self.zonals) + 2), jnp.ones_like(ratio)
        terms = [jnp.asarray(a, one.dtype) for a in (2 + 1 / n, 1 + 1 / n, self.zonals)]
        sums = (one, 3 * sine * one, ratio**2, central * one, 0 * one)
        if len(n) > _WRITTEN_OUT:
            sums, _ = lax.scan(add_degree, sums, terms)
        else:
            for i in range(len(n)):
                sums, _ = add_degree(sums, (2 + 1 / (i + 2), 1 + 1 / (i + 2), terms[2][i]))
        radial, polar = -self.mu * inverse2 * inverse * sums[3], -self.mu * inverse2 * sums[4]
        if pole is not None:
            return radial[..., None] * position + polar[..., None] * pole
        return jnp.stack([radial * x, radial * y, radial * z + polar], axis=-1)


def earth(degree: int = 2) -> Body:
    """The Earth of EGM2008 with the zonals J2 to J`degree`, up to 120. Degree 0 is two-body."""
    return _earth(checks.whole("degree", degree, 0, _egm2008.DEGREE))


@functools.cache
def _earth(degree: int) -> Body:
    cosines, _ = _egm2008.coefficients()
    zonals = [-((2 * n + 1) ** 0.5) * cosines[n, 0] for n in range(2, degree + 1)]
    return Body(_egm2008.MU, _egm2008.RADIUS, zonals)
