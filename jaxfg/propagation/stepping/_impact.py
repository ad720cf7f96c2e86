"""Finding where a step's polynomial falls below a surface."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfg.propagation.stepping._stepper import Node, Polynomial, joined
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

    def contain(self, r: Array) -> Array:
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


def on_curve(curve: Polynomial, elapsed: Array) -> tuple[Array, Array]:
    """The `(3, M)` positions at `(M,)` times since the start of a step, and the velocities with any extra variables."""
    r, derivative = horner(as_array(curve.coefficients)[:, :, None], elapsed * curve.rate)
    return r, joined(derivative * curve.rate, curve.extra_at(elapsed))


def sampled(depth: Depth, curve: Polynomial, start: Array, low: Array, high: Array) -> Array:
    """`depth` at even times from `low` to `high` seconds after `start`."""
    elapsed = low + (high - low) / _POINTS * jnp.arange(_POINTS + 1, dtype=start.dtype)
    return depth(start + elapsed, *on_curve(curve, elapsed))


def first_meeting(
    depth: Depth, curve: Polynomial, start: Array, low: Array, high: Array
) -> tuple[Array, Array]:
    """Whether `depth` is positive from `low` to `high` seconds after `start`, and after how long it first is."""
    indices = jnp.arange(_POINTS + 1, dtype=start.dtype)

    def zoom(carry: Any, _: None) -> tuple[Any, None]:
        # Closes in on the first positive point or, until there is one, on the greatest.
        low, high, found = carry
        spacing, values = (high - low) / _POINTS, sampled(depth, curve, start, low, high)
        below = (values > 0) | (found & (indices == _POINTS))
        found = jnp.any(below)
        chosen = jnp.where(found, below, values == jnp.max(values))
        index = jnp.min(jnp.where(chosen, indices, _POINTS))
        after = jnp.where(found, index, jnp.minimum(index + 1, _POINTS))
        return (low + spacing * jnp.maximum(index - 1, 0), low + spacing * after, found), None

    (_, elapsed, found), _ = lax.scan(zoom, (low, high, jnp.array(False)), length=_ZOOMS)
    return found, elapsed
