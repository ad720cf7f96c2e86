"""Drag, and the built-in atmosphere."""

import math
from collections.abc import Callable
from typing import Any, Self

import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike
from scipy.interpolate import CubicSpline

from jaxfg._interface import checks, hints
from jaxfg._tracing import as_pytree, replaced, standard_promotion
from jaxfg.forces._force import BuiltIn
from jaxfg.forces._now import Now
from jaxfg.forces._thermosphere import Thermosphere
from jaxfg.frames import SPIN, geodetic_height, rotate, unit
from jaxfg.functions import Traced, prepared, shaped

# Height in km, and the least and greatest density in g/km^3, at mean solar activity: Harris and
# Priester's model, as tabulated by Montenbruck and Gill in "Satellite Orbits".
_TABLE = np.array([
    (100, 497400, 497400), (120, 24900, 24900), (130, 8377, 8710), (140, 3899, 4059),
    (150, 2122, 2215), (160, 1263, 1344), (170, 800.8, 875.8), (180, 528.3, 601),
    (190, 361.7, 429.7), (200, 255.7, 316.2), (210, 183.9, 239.6), (220, 134.1, 185.3),
    (230, 99.49, 145.5), (240, 74.88, 115.7), (250, 57.09, 93.08), (260, 44.03, 75.55),
    (270, 34.3, 61.82), (280, 26.97, 50.95), (290, 21.39, 42.26), (300, 17.08, 35.26),
    (320, 10.99, 25.11), (340, 7.214, 18.19), (360, 4.824, 13.37), (380, 3.274, 9.955),
    (400, 2.249, 7.492), (420, 1.558, 5.684), (440, 1.091, 4.355), (460, 0.7701, 3.362),
    (480, 0.5474, 2.612), (500, 0.3916, 2.042), (520, 0.2819, 1.605), (540, 0.2042, 1.267),
    (560, 0.1488, 1.005), (580, 0.1092, 0.7997), (600, 0.0807, 0.639), (620, 0.06012, 0.5123),
    (640, 0.04519, 0.4121), (660, 0.0343, 0.3325), (680, 0.02632, 0.2691), (700, 0.02043, 0.2185),
    (720, 0.01607, 0.1779), (740, 0.01281, 0.1452), (760, 0.01036, 0.119), (780, 0.008496, 0.09776),
    (800, 0.007069, 0.08059), (840, 0.00468, 0.05741), (880, 0.0032, 0.0421), (920, 0.00221, 0.0313),
    (960, 0.00156, 0.0236), (1000, 0.00115, 0.0181),
])  # fmt: skip
# A spline, because the kinks of the usual piecewise exponential would each cost several steps.
_LOG_DENSITY = CubicSpline(_TABLE[:, 0], np.log(_TABLE[:, 1:] * 1e-12), bc_type="natural")
_BOTTOM, _TOP, _LAYER = 100.0, 1000.0, 10.0  # km. In layers of one thickness, the spline needs no search.
_CUBICS = np.stack(
    [_LOG_DENSITY(np.arange(_BOTTOM, _TOP, _LAYER), k) / math.factorial(k) for k in (3, 2, 1, 0)], 1
)
_LAG = np.radians(30)  # The bulge is this far east of the Sun.


@standard_promotion
def harris_priester(t: Array, position: Array, sun: Array) -> Array:
    """The density in kg/m^3 at an ITRF position in km, given the Sun's. It ignores solar activity.

    Below 100 km and above 1,000 km it goes on with the scale heights there.
    """
    height = geodetic_height(position)
    inside = jnp.where(height < _BOTTOM, _BOTTOM, jnp.where(height > _TOP, _TOP, height))
    index = jnp.minimum(jnp.floor((inside - _BOTTOM) * (1 / _LAYER)), len(_CUBICS) - 1)
    cubics = lax.dynamic_index_in_dim(
        jnp.asarray(_CUBICS, height.dtype),
        index.astype(jnp.int32),
        keepdims=False,
        allow_negative_indices=False,
    )
    x, (c3, c2, c1, c0) = inside - (_BOTTOM + _LAYER * index), cubics
    slope = (3 * c3 * x + 2 * c2) * x + c1
    least, most = jnp.exp(((c3 * x + c2) * x + c1) * x + c0 + slope * (height - inside))
    c, s = float(np.cos(_LAG)), float(np.sin(_LAG))
    apex = unit(jnp.stack([c * sun[0] - s * sun[1], s * sun[0] + c * sun[1], sun[2]]))
    return least + (most - least) * ((1 + jnp.sum(apex * unit(position))) / 2) ** 2


class Drag(BuiltIn):
    """Atmospheric drag, in an atmosphere that rotates with the Earth.

    Args:
        area_to_mass: Cd A / m, in m^2/kg.
        density: A function or module of `(t, position, sun)`, with ITRF positions in km, in kg/m^3.
    """

    area_to_mass: Array
    density: Any

    def __init__(
        self, area_to_mass: ArrayLike, density: Callable[[Array, Array, Array], Array] = harris_priester
    ) -> None:
        self.area_to_mass, self.density = (
            checks.scalar("area_to_mass", area_to_mass),
            checked_density(density),
        )
        hints.check_area("Drag", self.area_to_mass, "Cd", (1.8, 3.0))

    def __call__(self, now: Now) -> Array:
        wind = airspeed(now)
        return (
            drag_factor(self.density, now)
            * now._by_mass(self.area_to_mass)
            * jnp.sum(wind * unit(wind))
            * wind
        )

    def _rotates_with_centre(self) -> bool:
        return True

    def _traced(self, example: Now) -> Self:
        return replaced(self, density=traced_density(self.density, example))

    def _functions(self) -> list[Traced]:
        return [self.density] if type(self.density) is Traced else []

    def _arguments(self, now: Now) -> list[tuple[Any, ...]]:
        return [density_arguments(now)]


def airspeed(now: Now) -> Array:
    """The velocity relative to the air, in the inertial frame."""
    return now.state[3:] - SPIN * jnp.cross(now.to_fixed[2], now.state[:3])


def drag_factor(density: Any, now: Now) -> Array:
    """What takes Cd A / m and the squared airspeed to km/s^2."""
    return -500 * now._called(density, *density_arguments(now))  # 1000 m/km, over 2.


def density_arguments(now: Now) -> tuple[Array, ...]:
    return now.t, rotate(now.to_fixed, now.state[:3]), rotate(now.to_fixed, now.sun)


def checked_density(density: Any) -> Any:
    if not callable(density):
        raise TypeError(f"density must be a function of (t, position, sun), not {density!r}.")
    return as_pytree(density)


def traced_density(density: Any, example: Now) -> Any:
    """The built-in ones are known to be smooth, and stay as they are."""
    if getattr(density, "func", None) is harris_priester or type(density) is Thermosphere:
        return density
    return prepared(density, shaped((), (3,), (3,), dtype=example.t.dtype), (), "A density")
