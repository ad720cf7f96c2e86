"""Ready-made functions for `Trajectory.events`, and for `until` in `propagate`."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, checked_centre, checks, hints, require
from jaxfg._tracing import as_pytree, frozen, standard_promotion
from jaxfg.bodies import MU, to_elements
from jaxfg.forces import shadow_edges
from jaxfg.frames import (
    DEFAULT_SPAN,
    EnvironmentTables,
    Epoch,
    Station,
    checked_epoch,
    checked_span,
    environment_tables,
    position_and_axes,
    rotate,
    unit,
)

__all__ = ["angle", "apsides", "eclipse", "elevation", "longitude", "nodes", "radius", "true_anomaly"]

Function = Callable[[Array, Array], Array]

_SHADOWS = "penumbra", "umbra"


def apsides(t: Array, state: Array) -> Array:
    """Rises through zero at periapsis, and falls at apoapsis."""
    return jnp.sum(state[:3] * state[3:])


def nodes(t: Array, state: Array) -> Array:
    """Rises through zero at the ascending node, and falls at the descending one."""
    return state[2]


def radius(km: ArrayLike) -> Function:
    """A function that rises through zero where the orbit climbs through this radius."""
    return Partial(_above, checks.scalar("The radius", km, positive=True))


def _above(km: Array, t: Array, state: Array) -> Array:
    return jnp.linalg.norm(state[:3]) - km


def angle(function: Function, value: ArrayLike) -> Function:
    """A function that rises through zero where the angle `function(t, state)` grows past `value` radians.

    It is their difference, from -pi to pi, so whole turns of either do not matter.
    """
    value = checks.scalar("The angle", value)
    hints.check_round_angle("The angle", value)
    return Partial(_past, as_pytree(function), value)


def _past(function: Function, value: Array, t: Array, state: Array) -> Array:
    return (function(t, state) - value + np.pi) % (2 * np.pi) - np.pi


def true_anomaly(value: ArrayLike, mu: ArrayLike = MU) -> Function:
    """A function that rises through zero where the osculating true anomaly passes `value` radians."""
    mu = checks.scalar("mu", mu, positive=True)
    is_the_earths = hints.known(mu) is not None and hints.is_earth(mu)
    return angle(Partial(_true_anomaly_about_earth if is_the_earths else _true_anomaly, mu), value)


def _true_anomaly_about_earth(mu: Array, t: Array, state: Array) -> Array:
    require(EARTH_CENTRE, "true_anomaly, with the Earth's mu,")
    return _true_anomaly(mu, t, state)


def _true_anomaly(mu: Array, t: Array, state: Array) -> Array:
    return to_elements(state, mu).nu


def longitude(value: ArrayLike, epoch: Epoch, *, span: Any = DEFAULT_SPAN) -> Function:
    """A function of GCRF states that rises through zero where the ground track passes `value` radians eastward.

    The other arguments are as in `eclipse`.
    """
    tables = environment_tables(checked_epoch(epoch), *checked_span(span))
    tables.check_times(np.zeros(1))
    return angle(Partial(_longitude, tables), value)


@standard_promotion
def _longitude(tables: EnvironmentTables, t: Array, state: Array) -> Array:
    require(EARTH_CENTRE, "The longitude")
    tables, t = frozen(tables), jnp.asarray(t, float)
    x, y, _ = rotate(tables(t[None]).to_fixed[0], jnp.asarray(state)[:3])
    return jnp.where(tables.covers(t), jnp.arctan2(y, x), jnp.nan)


def eclipse(
    epoch: Epoch, shadow: str = "umbra", *, span: Any = DEFAULT_SPAN, centre: str = "Earth"
) -> Function:
    """A function of inertial states that falls through zero into the central body's shadow, and rises out of it.

    Args:
        epoch: The instant of time zero.
        shadow: "umbra", where all of the Sun is hidden, or "penumbra", where any of it is.
        span: The times to prepare for, as in `ForceModel`. At others the function is NaN.
        centre: "Earth" or "Moon", which is taken as a sphere.
    """
    if shadow not in _SHADOWS:
        raise ValueError(f"shadow must be 'umbra' or 'penumbra', not {shadow!r}.")
    tables = environment_tables(checked_epoch(epoch), *checked_span(span), centre=checked_centre(centre))
    return _Eclipse(tables, _SHADOWS.index(shadow))


class _Eclipse(eqx.Module):
    tables: EnvironmentTables
    edge: int = eqx.field(static=True)

    __hash__ = object.__hash__  # `jax.jit` asks a function for one.

    @standard_promotion
    def __call__(self, t: Array, state: Array) -> Array:
        require(self.tables.centre, f"An eclipse with centre={self.tables.centre.name!r}")
        tables, t = frozen(self.tables), jnp.asarray(t, float)
        sun = tables.bodies.at(t[None], slice(3))[0]
        value = shadow_edges(sun, jnp.asarray(tables.centre.radius), jnp.asarray(state)[:3])[self.edge]
        return jnp.where(tables.covers(t), value, jnp.nan)


def elevation(station: Station, epoch: Epoch, mask: ArrayLike = 0.0, *, span: Any = DEFAULT_SPAN) -> Function:
    """A function of GCRF states that rises through zero where a satellite rises above `mask` radians.

    It is the sine of the geometric elevation less that of the mask. The other arguments are as in `eclipse`.
    """
    if not isinstance(station, Station):
        raise TypeError(f"station must be a jaxfg.estimation.Station, not {station!r}.")
    mask, tables = checks.scalar("mask", mask), environment_tables(checked_epoch(epoch), *checked_span(span))
    hints.check_angle("The mask", mask, np.pi / 2)
    tables.check_times(np.zeros(1))
    return _Elevation(tables, checks.numbers_of("station", station.tree_flatten()[0]), mask)


class _Elevation(eqx.Module):
    tables: EnvironmentTables
    coordinates: Array
    mask: Array

    __hash__ = object.__hash__

    @standard_promotion
    def __call__(self, t: Array, state: Array) -> Array:
        require(EARTH_CENTRE, "A station's elevation")
        tables, t = frozen(self.tables), jnp.asarray(t, float)
        position, axes = position_and_axes(self.coordinates, jnp)
        line = rotate(tables(t[None]).to_fixed[0], jnp.asarray(state)[:3]) - position
        return jnp.where(tables.covers(t), jnp.sum(unit(line) * axes[2]) - jnp.sin(self.mask), jnp.nan)
