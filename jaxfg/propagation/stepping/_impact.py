"""Finding where a step's polynomial falls below a surface, or meets the user's condition to stop."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg.propagation.stepping._stepper import Node, Polynomial
from jaxfg.series import as_array, dot, horner

_POINTS = 16
_ZOOMS = 14  # Each narrows the search at least eightfold.

# From `(M,)` times and `(3, M)` positions and velocities to values that are positive where a member must stop.
Depth = Callable[[Array, Array, Array], Array]


class Obstacle(NamedTuple):
    """A sphere that moves: `centre` takes `(M,)` close times to `(3, M)` positions."""

    centre: Callable[[Array], Array]
    radius: float
    orbit: tuple[float, float]
    """The least and the greatest distance from the origin at which it can be met."""


class Surfaces(NamedTuple):
    """What a member can hit: a sphere of radius `floor` about the origin, and perhaps another body."""

    floor: Array
    obstacle: Obstacle | None = None

    def hold(self, r: Array) -> Array:
        """Whether the position `r` is below a surface at time zero."""
        return self.depth(jnp.zeros(1, r.dtype), r[:, None])[0] > 0

    def may_meet(self, start: Node, end: Node) -> Array:
        """A cheap test that holds whenever the path between two nodes might go below a surface."""
        first, last, h = dot(start.r, start.r), dot(end.r, end.r), end.t - start.t
        rise = last - first
        # A cubic strays from its chord by at most 4/27 of `bend`. The rest is margin.
        bend = abs(2 * h * dot(start.r, start.v) - rise) + abs(2 * h * dot(end.r, end.v) - rise)
        lowest = jnp.minimum(first, last) - 0.5 * bend
        near = lowest < self.floor * self.floor
        if self.obstacle:
            inner, outer = self.obstacle.orbit
            near |= (lowest < outer**2) & (jnp.maximum(first, last) + 0.5 * bend > inner**2)
        return (self.floor > 0) & near

    def depth(self, times: Array, r: Array, v: Any = None) -> Array:
        """A `Depth` that is greatest where a surface is nearest."""
        depth = self.floor * self.floor - dot(r, r)
        if self.obstacle:
            apart = r - self.obstacle.centre(times)
            depth = jnp.maximum(depth, self.obstacle.radius**2 - dot(apart, apart))
        return jnp.where(self.floor > 0, depth, -1)


class Until(NamedTuple):
    """A `function(t, state)` whose first zero ends the run.

    Attributes:
        signs: `(2,)`: the function's, at `grace` seconds before and after time zero.
        grace: A zero this close to the start does not count.
        zero: The function's time at which this arc starts.
    """

    function: Any
    signs: Array
    grace: Array
    zero: Array

    def depth(self, times: Array, r: Array, v: Array) -> Array:
        times = times + self.zero
        values = jax.vmap(self.function, (0, 1))(times, jnp.concatenate([r, v])).astype(times.dtype)
        depth = -values * jnp.where(times < 0, self.signs[0], self.signs[1])
        return jnp.where(abs(times) < self.grace, -abs(depth), depth)


def _sampled(depth: Depth, curve: Polynomial, start: Array, low: Array, high: Array) -> Array:
    elapsed = low + (high - low) / _POINTS * jnp.arange(_POINTS + 1, dtype=start.dtype)
    r, slope = horner(as_array(curve.coefficients)[:, :, None], elapsed * curve.rate)
    return depth(start + elapsed, r, slope * curve.rate)


def survey(depth: Depth, curve: Polynomial, start: Array, end: Array) -> tuple[Array, Array]:
    """Whether a smooth depth might be positive within a step, and whether it is NaN before it is seen to be."""
    values = _sampled(depth, curve, start, 0 * start, end - start)
    unknown = jnp.isnan(values)
    is_broken = jnp.any(unknown & (jnp.cumsum(values > 0) == 0))
    values = jnp.where(unknown, values[0], values)
    return jnp.max(values) + jnp.max(abs(jnp.diff(values, 2))) > 0, is_broken


def first_meeting(depth: Depth, curve: Polynomial, start: Array, end: Array) -> tuple[Array, Array]:
    """Whether `depth` is positive in the step from `start` to `end`, and the time at which it first is."""
    places = jnp.arange(_POINTS + 1, dtype=start.dtype)

    def zoom(carry: Any, _: None) -> tuple[Any, None]:
        # Closes in on the first positive point or, until there is one, on the greatest.
        low, high, found = carry
        spacing, values = (high - low) / _POINTS, _sampled(depth, curve, start, low, high)
        below = (values > 0) | (found & (places == _POINTS))
        found = jnp.any(below)
        chosen = jnp.where(found, below, values == jnp.max(values))
        place = jnp.min(jnp.where(chosen, places, _POINTS))
        after = jnp.where(found, place, jnp.minimum(place + 1, _POINTS))
        return (low + spacing * jnp.maximum(place - 1, 0), low + spacing * after, found), None

    (_, elapsed, found), _ = lax.scan(zoom, (0 * start, end - start, jnp.array(False)), length=_ZOOMS)
    return found, start + elapsed
