"""The Earth's gravity field in spherical harmonics."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg import _checks
from jaxfg.forces import _harmonics
from jaxfg.forces._force import Force
from jaxfg.frames._orientation import rotate
from jaxfg.frames._sky import Surroundings
from jaxfg.series import _egm2008
from jaxfg.series._body import Body

HIGHEST_DEGREE = 1400  # Beyond it, the recurrence overflows float64 near the poles.


class GravityField(NamedTuple):
    """A gravity model: mu in km^3/s^2, radius in km, and fully normalised C and S by `[degree, order]`."""

    mu: float
    radius: float
    cosines: np.ndarray
    sines: np.ndarray


class Geopotential(Force):
    """All of a gravity field but its central term, fixed to the turning Earth.

    Args:
        degree: The highest degree. The built-in field goes to 70.
        order: The highest order, by default `degree`.
        field: From `jaxfg.io.read_gravity`. The default is EGM2008, tide-free.
    """

    mu: Array
    radius: Array
    cosines: Array
    sines: Array

    def __init__(self, degree: int = 70, order: int | None = None, field: GravityField | None = None) -> None:
        field = field or GravityField(_egm2008.MU, _egm2008.RADIUS, *_egm2008.coefficients())
        most = min(len(field.cosines) - 1, HIGHEST_DEGREE)
        degree = _checks.whole("degree (for more, give a larger `field`)", degree, 0, most)
        order = _checks.whole("order", degree if order is None else order, 0, degree)
        self.mu = _checks.scalar("mu", field.mu, positive=True)
        self.radius = _checks.scalar("radius", field.radius, positive=True)
        self.cosines, self.sines = (
            _checks.numbers_of("the coefficients", terms)[: degree + 1, : order + 1] for terms in field[2:]
        )

    def _body(self) -> Body:
        return Body(self.mu, self.radius, -(5**0.5) * self.cosines[2:3, 0])

    def _prepared(self) -> Force:
        return _Field(
            self.mu, self.radius, _harmonics.gradient(_harmonics.arranged(self.cosines, self.sines))
        )

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        return self._prepared()._pull(around, body, state, after)


class _Field(Force):
    """A `Geopotential`, as the coefficients of its acceleration."""

    mu: Array
    radius: Array
    terms: Array

    def _pull(self, around: Surroundings, body: Body, state: Array, after: Array) -> Array:
        r = state[:3]
        fixed = _harmonics.evaluate(self.terms, rotate(around.to_itrf, r) / self.radius)
        zonals = body.acceleration(around.t, state) + body.mu * r / jnp.linalg.norm(r) ** 3
        return self.mu / self.radius**2 * rotate(around.to_itrf.T, fixed) - zonals
