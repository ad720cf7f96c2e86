"""The Earth's gravity field in spherical harmonics."""

from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg import _checks
from jaxfg.bodies import Body, egm2008
from jaxfg.forces._force import Force
from jaxfg.forces._harmonics import Attraction, attraction
from jaxfg.frames import SPIN, Environment, rotate
from jaxfg.propagation import Spectrum

HIGHEST_DEGREE = 1400  # Beyond it, the recurrence overflows float64 near the poles.
_ROUGH = 9  # The degrees of the rough field, beside a sixth of all.


class GravityField(NamedTuple):
    """A gravity model: mu in km^3/s^2, radius in km, and fully normalised C and S by `[degree, order]`."""

    mu: float
    radius: float
    cosines: np.ndarray
    sines: np.ndarray


class Geopotential(Force):
    """The spherical harmonics of a gravity field, without its central term, fixed to the rotating Earth.

    Args:
        degree: The highest degree. The built-in field goes to 120.
        order: The highest order, by default `degree`.
        field: From `jaxfg.io.read_gravity`. The default is EGM2008, tide-free.
    """

    mu: Array
    radius: Array
    cosines: Array
    sines: Array

    def __init__(self, degree: int = 70, order: int | None = None, field: GravityField | None = None) -> None:
        if hasattr(field, "at"):
            raise TypeError(
                "This field changes with time. Give field.at(epoch), or pass it to precise_earth."
            )
        field = field or GravityField(egm2008.MU, egm2008.RADIUS, *egm2008.coefficients())
        most = min(len(field.cosines) - 1, HIGHEST_DEGREE)
        degree = _checks.whole("degree (for more, give a larger `field`)", degree, 0, most)
        order = _checks.whole("order", degree if order is None else order, 0, degree)
        self.mu = _checks.scalar("mu", field.mu, positive=True)
        self.radius = _checks.scalar("radius", field.radius, positive=True)
        self.cosines, self.sines = (
            _checks.numbers_of("the coefficients", terms)[: degree + 1, : order + 1] for terms in field[2:4]
        )

    @property
    def _degree(self) -> int:
        return len(self.cosines) - 1

    def _body(self) -> Body:
        return Body(self.mu, self.radius, -(5**0.5) * self.cosines[2:3, 0])

    def _spectrum(self, body: Body) -> Spectrum:
        """That of the field less the `body`'s central term and J2."""
        degrees, orders = np.indices(self.cosines.shape)
        of_body = jnp.where((degrees == 2) & (orders == 0), -jnp.sum(body.zonals[:1]) / 5**0.5, 0)
        squares = jnp.where(degrees > 0, (self.cosines - of_body) ** 2 + self.sines**2, 0)
        return Spectrum.of(self.mu, self.radius, jnp.sum(squares, axis=1), SPIN)

    def _prepared(self) -> "Field":
        whole = Attraction.of(self.cosines, self.sines)
        size = _ROUGH + (len(self.cosines) - 1) // 6
        rough = Attraction.of(self.cosines[:size, :size], self.sines[:size, :size])
        return Field(self.mu, self.radius, whole, rough, self._degree)

    def _is_a_field(self) -> bool:
        return True

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        return self._prepared()._acceleration(environment, body, state, sides)


class Field(Force):
    """A `Geopotential` that is ready to be summed, as a whole and in its lowest degrees."""

    mu: Array
    radius: Array
    whole: Attraction
    rough: Attraction
    _degree: int = eqx.field(static=True)

    def _is_a_field(self) -> bool:
        return True

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        return self._of(self.whole, environment, body, state[:3])

    def _of(self, terms: Attraction, environment: Environment, body: Body, r: Array) -> Array:
        fixed = attraction(terms, rotate(environment.to_itrf, r) / self.radius)
        return self.mu / self.radius**2 * rotate(environment.to_itrf.T, fixed) - body._gravity(r, central=0.0)
