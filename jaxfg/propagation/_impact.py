"""Finding where a step's polynomial falls below a radius."""

from typing import Any

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._compiler import as_array
from jaxfg.propagation._stepper import Node
from jaxfg.series._arithmetic import dot, horner

_POINTS = 16
_ZOOMS = 14  # Each narrows the search at least eightfold.


def may_dip(start: Node, end: Node, floor: Array) -> Array:
    """A cheap test that holds whenever the radius might fall below `floor` between two nodes."""
    first, last, h = dot(start.r, start.r), dot(end.r, end.r), end.t - start.t
    rise = last - first
    # A cubic strays from its chord by at most 4/27 of `bend`. The rest is margin.
    bend = abs(2 * h * dot(start.r, start.v) - rise) + abs(2 * h * dot(end.r, end.v) - rise)
    return (floor > 0) & (jnp.minimum(first, last) - 0.5 * bend < floor * floor)


def first_dip(series: Any, tau_end: Array, floor: Array) -> tuple[Array, Array]:
    """Whether the radius falls below `floor` for tau from 0 to `tau_end`, and the first such tau."""
    coefficients = as_array(series)
    fractions = jnp.linspace(0, 1, _POINTS + 1, dtype=tau_end.dtype)

    def zoom(_: int, carry: tuple[Array, Array, Array]) -> tuple[Array, Array, Array]:
        # Closes in on the first point below the floor or, until there is one, on the lowest.
        low, high, found = carry
        tau = low + (high - low) * fractions
        r, _ = horner(coefficients[:, :, None], tau)
        square = dot(r, r)
        below = (square < floor * floor) | (found & (fractions == 1))
        found = jnp.any(below)
        index = jnp.where(found, jnp.argmax(below), jnp.argmin(square))
        return tau[jnp.maximum(index - 1, 0)], tau[jnp.minimum(index + ~found, _POINTS)], found

    _, tau, found = lax.fori_loop(0, _ZOOMS, zoom, (0 * tau_end, tau_end, jnp.array(False)))
    return found, tau
