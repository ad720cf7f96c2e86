"""Drag and solar radiation pressure on flat plates, which do not shade each other."""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, MOON_CENTRE, Centre, checks, hints
from jaxfg._tracing import as_pytree, on_host, replaced, xp
from jaxfg.forces._attitude import LAWS
from jaxfg.forces._drag import (
    airspeed,
    checked_density,
    density_arguments,
    drag_factor,
    harris_priester,
    traced_density,
)
from jaxfg.forces._force import BuiltIn
from jaxfg.forces._now import FunctionOfNow, Now
from jaxfg.forces._radiation import SOLAR_PRESSURE
from jaxfg.frames import AU, rotate, unit
from jaxfg.functions import Traced
from jaxfg.series import total

_EDGE_ON = 1e-9  # A plate that stays edge-on has a cosine that is all rounding, and no kinks.
_MOST_PLATES = 200
_ROTATION_ERROR = 1e-4


class Plate(NamedTuple):
    """One face of the satellite's body. It feels what comes from the side that its normal points to.

    Attributes:
        area: m^2.
        normal: `(3,)`, outward, in the body's axes. Its length does not matter.
        specular: The share of the light that it mirrors.
        diffuse: The share that it scatters. The rest is absorbed.
        reradiated: The share of the absorbed light that leaves this face again as heat: 1 for insulation.
    """

    area: ArrayLike
    normal: ArrayLike
    specular: ArrayLike = 0.0
    diffuse: ArrayLike = 0.0
    reradiated: ArrayLike = 0.0


class Wing(NamedTuple):
    """A panel that turns about an `axis` of the body to face the Sun. Both its sides feel drag. See `Plate`."""

    area: ArrayLike
    axis: ArrayLike
    specular: ArrayLike = 0.0
    diffuse: ArrayLike = 0.0
    reradiated: ArrayLike = 0.0


class Plates(BuiltIn):
    """Drag and solar radiation pressure on a satellite with a shape, in place of `Drag` and `RadiationPressure`.

    The surfaces' numbers are kept as the arrays `areas`, `directions`, `specular`, `diffuse` and `reradiated`.

    Args:
        surfaces: `Plate`s and `Wing`s.
        mass: kg. Leave it out if the mass is among the extra variables.
        attitude: "nadir", "sun" or "yaw"; or a function or a module of `now`, which gives the `(3, 3)` matrix whose
            rows are the body's axes in the inertial frame.
        drag: Cd, on the area that faces the flow: one number, or one for each surface. None leaves out drag.
        radiation: A factor on the radiation pressure. None leaves it out.
        density: As in `Drag`.
    """

    areas: Array
    directions: Array
    specular: Array
    diffuse: Array
    reradiated: Array
    mass: Array | None
    drag: Array | None
    radiation: Array | None
    attitude: Any  # A user's own, if `_law` is None.
    density: Any
    _law: str | None = eqx.field(static=True)
    _is_wing: tuple[bool, ...] = eqx.field(static=True)

    def __init__(
        self,
        surfaces: Sequence[Plate | Wing],
        mass: ArrayLike | None = None,
        attitude: str | Callable[[Now], ArrayLike] = "nadir",
        *,
        drag: ArrayLike | None = 2.2,
        radiation: ArrayLike | None = 1.0,
        density: Callable[[Array, Array, Array], Array] = harris_priester,
    ) -> None:
        surfaces = [surfaces] if isinstance(surfaces, Plate | Wing) else list(surfaces)
        if not 0 < len(surfaces) <= _MOST_PLATES:
            raise ValueError(f"Plates needs from 1 to {_MOST_PLATES} surfaces, not {len(surfaces)}.")
        with on_host(not checks.is_traced(surfaces)):
            columns = zip(*map(_checked_surface, range(len(surfaces)), surfaces), strict=True)
            self.areas, self.directions, self.specular, self.diffuse, self.reradiated = map(xp.stack, columns)
        self._is_wing = tuple(isinstance(one, Wing) for one in surfaces)
        if not (callable(attitude) or (isinstance(attitude, str) and attitude in LAWS)):
            raise ValueError(
                f"attitude must be {', '.join(map(repr, LAWS))} or a function of now, not {attitude!r}."
            )
        self._law, self.attitude = (None, as_pytree(attitude)) if callable(attitude) else (attitude, None)
        self.mass = None if mass is None else checks.scalar("mass", mass, positive=True)
        self.drag = None if drag is None else checks.numbers_of("drag", drag)
        if self.drag is not None and self.drag.shape not in ((), self.areas.shape):
            raise ValueError(f"drag must be one number or {len(surfaces)}, not shape {self.drag.shape}.")
        self.radiation = None if radiation is None else checks.scalar("radiation", radiation)
        self.density = None if drag is None else checked_density(density)

    def __call__(self, now: Now) -> Array:
        of_attitude, of_density = self._with_own_modes(now)
        normals, force = self._normals(of_attitude), jnp.zeros(3, now.t.dtype)
        if self.drag is not None:
            wind = airspeed(now)
            flow = rotate(normals, wind)
            facing = jnp.where(np.array(self._is_wing), abs(flow), jnp.maximum(flow, 0))
            force += drag_factor(self.density, of_density) * jnp.sum(self.drag * self.areas * facing) * wind
        if self.radiation is not None:
            force += self.radiation * self._pressure(now, normals)
        return force / self._present_mass(now)

    def _present_mass(self, now: Now) -> Any:
        if (self.mass is None) == (now._mass is None):
            raise ValueError('Plates needs its mass once: as its own `mass`, or else as extra={"mass": ...}.')
        return now._mass if self.mass is None else self.mass

    def _with_own_modes(self, now: Now) -> tuple[Now, Now]:
        """For the attitude, and for the density."""
        if now._sides is None:
            return now, now
        count = self.attitude.traced.program.plan.modes if type(self.attitude) is FunctionOfNow else 0
        return replaced(now, _sides=now._sides[:count]), replaced(now, _sides=now._sides[count:])

    def _normals(self, now: Now) -> Array:
        """`(N, 3)`, in the inertial frame."""
        axes = LAWS[self._law](now) if self._law else jnp.asarray(self.attitude(now), now.t.dtype)
        if self._law is None:
            is_rotation = jnp.all(
                abs(rotate(axes[None], axes) - np.eye(3, dtype=axes.dtype)) < _ROTATION_ERROR
            )
            axes = jnp.where(is_rotation, axes, jnp.nan)
        directions = total(unit(self.directions)[:, i, None] * axes[None, i] for i in range(3))
        to_sun = (now.sun - now.state[:3])[None]
        if not any(self._is_wing):
            return directions
        turned = unit(to_sun - directions * jnp.sum(directions * to_sun, axis=1, keepdims=True))
        return jnp.where(np.array(self._is_wing)[:, None], turned, directions)

    def _pressure(self, now: Now, normals: Array) -> Array:
        """In kN. What is scattered or reradiated leaves by Lambert's law, and pushes with 2/3 of its momentum."""
        to_sun = now.sun - now.state[:3]
        cosines = jnp.maximum(rotate(normals, unit(to_sun)), 0)
        scattered = self.diffuse + self.reradiated * (1 - self.specular - self.diffuse)
        along_light = jnp.sum(self.areas * cosines * (1 - self.specular)) * unit(to_sun)
        along_normals = rotate(
            normals.T, 2 * self.areas * cosines * (self.specular * cosines + scattered / 3)
        )
        return (
            -now.sunlight
            * (SOLAR_PRESSURE / 1000)
            * AU**2
            / jnp.sum(to_sun**2)
            * (along_light + along_normals)
        )

    def _has_kinks(self) -> bool:
        return True

    def _kinks(self, now: Now) -> Array:
        normals, cosines = self._normals(self._with_own_modes(now)[0]), [jnp.ones(1, now.t.dtype)]
        if self.drag is not None:
            cosines.append(rotate(normals, unit(airspeed(now))))
        if self.radiation is not None:
            cosines.append(rotate(normals, unit(now.sun - now.state[:3])))
        return jnp.concatenate(cosines) - max(_EDGE_ON, 100 * float(jnp.finfo(now.t.dtype).eps))

    def _feels_shadow(self) -> bool:
        return self.radiation is not None or self._law is None

    def _rotates_with_centre(self) -> bool:
        return self.drag is not None

    def _centres(self) -> tuple[Centre, ...]:
        return (EARTH_CENTRE, MOON_CENTRE) if self.drag is None else (EARTH_CENTRE,)

    def _traced(self, example: Now) -> Self:
        attitude = self.attitude
        if self._law is None and type(attitude) is not FunctionOfNow:
            attitude = FunctionOfNow.of(attitude, example, (3, 3), "An attitude", lambda law, now: law(now))
        return replaced(
            self, attitude=attitude, density=self.density and traced_density(self.density, example)
        )

    def _functions(self) -> list[Traced]:
        parts = jax.tree.leaves((self.attitude, self.density), is_leaf=lambda node: type(node) is Traced)
        return [part for part in parts if type(part) is Traced]

    def _arguments(self, now: Now) -> list[tuple[Any, ...]]:
        of_attitude = [] if self._law else [(self.attitude.argument(now),)]
        return [*of_attitude, density_arguments(now)] if type(self.density) is Traced else [*of_attitude]


def _checked_surface(index: int, surface: Any) -> tuple[Array, ...]:
    if not isinstance(surface, Plate | Wing):
        raise TypeError(f"Surface {index} must be a forces.Plate or a forces.Wing, not {surface!r}.")
    name = f"{type(surface).__name__} {index}"
    area = checks.scalar(f"The area of {name}", surface.area, least=0.0)
    direction = checks.vector(f"The {surface._fields[1]} of {name}", surface[1], 3)
    if (known := hints.known(direction)) is not None and not 0 < np.linalg.norm(known) < np.inf:
        raise ValueError(f"{name} has no direction: its {surface._fields[1]} is {known}.")
    shares = [
        checks.scalar(f"{key} of {name}", getattr(surface, key), least=0.0) for key in surface._fields[2:]
    ]
    # Published coefficients are rounded, and some add up to a little more than 1.
    if not checks.is_traced(shares) and max(float(shares[0]) + float(shares[1]), float(shares[2])) > 1.05:
        raise ValueError(f"{name} gives back more light than it gets: its coefficients are shares of 1.")
    return area, direction, *shares
