"""A body's gravity field in spherical harmonics."""

from collections.abc import Callable
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks, hints
from jaxfg._tracing import as_pytree, replaced
from jaxfg.bodies import Body, egm2008, grail
from jaxfg.forces._force import BuiltIn
from jaxfg.forces._harmonics import Attraction, attraction
from jaxfg.forces._now import Now
from jaxfg.frames import SPIN, Environment, rotate
from jaxfg.functions import prepared, shaped
from jaxfg.propagation import Spectrum

HIGHEST_DEGREE = 1400  # Beyond it, the recurrence overflows float64 near the poles.
_ROUGH = 9  # The degrees of the rough field, beside a sixth of all.


class GravityField(NamedTuple):
    """A gravity model: mu in km^3/s^2, radius in km, and fully normalised C and S by `[degree, order]`."""

    mu: float
    radius: float
    cosines: np.ndarray
    sines: np.ndarray


def lunar_field() -> GravityField:
    """The built-in field of the Moon: GRAIL's GRGM660PRIM to degree 150, tide-free, in DE421's principal axes."""
    return GravityField(*grail.field())


class Geopotential(BuiltIn):
    """The spherical harmonics of a gravity field, without its central term, fixed to the rotating central body.

    Args:
        degree: The highest degree. The built-in field goes to 120.
        order: The highest order, by default `degree`.
        field: From `jaxfg.io.read_gravity`. The default is EGM2008, tide-free.
        rotation: For a body other than the Earth and the Moon: a JAX function of the seconds from the epoch, that gives
            the `(3, 3)` matrix from the states' axes to the field's.
    """

    mu: Array
    radius: Array
    cosines: Array
    sines: Array
    rotation: Any

    def __init__(
        self,
        degree: int = 70,
        order: int | None = None,
        field: GravityField | None = None,
        *,
        rotation: Callable[[Array], ArrayLike] | None = None,
    ) -> None:
        if not (rotation is None or callable(rotation)):
            raise TypeError(f"rotation must be a function of the time, not {rotation!r}.")
        self.rotation = None if rotation is None else as_pytree(rotation)
        if hasattr(field, "at"):
            raise TypeError(
                "This field changes with time. Give field.at(epoch), or pass it to precise_earth."
            )
        field = field or GravityField(egm2008.MU, egm2008.RADIUS, *egm2008.coefficients())
        most = min(len(field.cosines) - 1, HIGHEST_DEGREE)
        degree = checks.whole("degree (for more, give a larger `field`)", degree, 0, most)
        order = checks.whole("order", degree if order is None else order, 0, degree)
        self.mu = checks.scalar("mu", field.mu, positive=True)
        self.radius = checks.scalar("radius", field.radius, positive=True)
        self.cosines, self.sines = (
            checks.numbers_of("the coefficients", terms)[: degree + 1, : order + 1] for terms in field[2:4]
        )

    @property
    def _degree(self) -> int:
        return len(self.cosines) - 1

    def _body(self, centre: Centre) -> Body:
        """The series follow J2 only where the pole is along the z axis, as the Earth's nearly is."""
        is_upright = centre == EARTH_CENTRE and self.rotation is None
        return Body(self.mu, self.radius, -(5**0.5) * self.cosines[2 : 2 + is_upright, 0])

    def _centres(self) -> tuple[Centre, ...] | None:
        if self.rotation is not None:
            return None
        return tuple(centre for centre in (EARTH_CENTRE, MOON_CENTRE) if hints.is_mu_of(centre, self.mu))

    def _rotates_with_centre(self) -> bool:
        return self.rotation is None

    def _traced(self, example: Now) -> Self:
        if self.rotation is None:
            return self
        return replaced(
            self,
            rotation=prepared(self.rotation, shaped((), dtype=example.t.dtype), (3, 3), "A field's rotation"),
        )

    def _usable(self) -> Array | bool:
        if self.rotation is None:
            return True
        matrix = jnp.asarray(self.rotation(jnp.zeros((), self.mu.dtype)))
        return jnp.all(abs(matrix @ matrix.T - np.eye(3)) < 1e-5)

    def _spin(self, centre: Centre) -> Any:
        """The angular velocity. The Moon's is nothing beside that of an orbit which feels its field."""
        if self.rotation is None:
            return 0.0, 0.0, SPIN if centre == EARTH_CENTRE else 0.0
        zero = jnp.zeros((), self.mu.dtype)
        matrix, rate = jax.jacrev(lambda t: (jnp.asarray(self.rotation(t), zero.dtype),) * 2, has_aux=True)(
            zero
        )[::-1]
        turning = rate.T @ matrix
        return turning[2, 1], turning[0, 2], turning[1, 0]

    def _spectrum(self, body: Body, centre: Centre) -> Spectrum:
        """That of the field less the `body`'s central term and J2."""
        degrees, orders = np.indices(self.cosines.shape)
        of_body = jnp.where((degrees == 2) & (orders == 0), -jnp.sum(body.zonals[:1]) / 5**0.5, 0)
        squares = jnp.where(degrees > 0, (self.cosines - of_body) ** 2 + self.sines**2, 0)
        return Spectrum.of(self.mu, self.radius, jnp.sum(squares, axis=1), self._spin(centre))

    def _prepared(self) -> "Field":
        whole = Attraction.of(self.cosines, self.sines)
        size = _ROUGH + (len(self.cosines) - 1) // 6
        rough = Attraction.of(self.cosines[:size, :size], self.sines[:size, :size])
        return Field(self.mu, self.radius, whole, rough, self.rotation, self._degree)

    def _is_a_field(self) -> bool:
        return True

    def __call__(self, now: Now) -> Array:
        return self._prepared()(now)


class Field(BuiltIn):
    """A `Geopotential` that is ready to be summed, as a whole and in its lowest degrees."""

    mu: Array
    radius: Array
    whole: Attraction
    rough: Attraction
    rotation: Any
    _degree: int = eqx.field(static=True)

    def _is_a_field(self) -> bool:
        return True

    def __call__(self, now: Now) -> Array:
        return self._of(self.whole, now._environment, now.body, now.state[:3])

    def _of(self, terms: Attraction, environment: Environment, body: Body, r: Array) -> Array:
        to_fixed = (
            environment.to_fixed
            if self.rotation is None
            else jnp.asarray(self.rotation(environment.t), r.dtype)
        )
        fixed = attraction(terms, rotate(to_fixed, r) / self.radius)
        return self.mu / self.radius**2 * rotate(to_fixed.T, fixed) - body._gravity(r, central=0.0)
