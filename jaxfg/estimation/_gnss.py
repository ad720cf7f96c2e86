"""What a GNSS receiver on a satellite measures, free of the ionosphere.

A row's time is the receiver's own time tag, and its context is `(transmitter, clock, *biases)`. The receiver's clock,
and any biases such as an ambiguity or that between two systems, are in km, and are usually `Grouped` unknowns.
"""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import EARTH_CENTRE, checks, require
from jaxfg._tracing import Module, standard_promotion
from jaxfg.bodies import MU
from jaxfg.frames import LIGHT, orbit_axes
from jaxfg.series import dot


class Transmitter(NamedTuple):
    """A navigation satellite at a row's time. `io.GnssProducts.transmitters` gives these.

    Attributes:
        state: `(6,)` in GCRF, of its antenna's phase centre.
        clock: By how much its clock is ahead, in km, with the relativistic term.
        phase_correction: The km that the wind-up and its antenna's pattern add to the carrier phase.
    """

    state: Any
    clock: Any
    phase_correction: Any


def _position_after(state: Array, seconds: Array) -> Array:
    """Good to a millimetre within half a second."""
    r, v = state[:3], state[3:]
    return r + seconds * v - seconds**2 / 2 * MU * r / (dot(r, r) * _length(r))


def _length(vector: Array) -> Array:
    return jnp.sqrt(dot(vector, vector))


class Pseudorange(Module):
    """The code's range in km, with the light time, the Shapiro delay, and both clocks.

    The receiver's clock also moves the time of the measurement, by up to half a second.

    Args:
        antenna_offset: `(3,)` km from the centre of mass to the phase centre: radial, along-track and cross-track.
    """

    antenna_offset: Array

    def __init__(self, antenna_offset: ArrayLike = (0.0, 0.0, 0.0)) -> None:  # type: ignore[assignment]
        self.antenna_offset = checks.vector("antenna_offset", antenna_offset, 3)

    @standard_promotion
    def __call__(self, state: Array, context: tuple[Any, ...]) -> Array:
        if (
            not isinstance(context, tuple | list)
            or len(context) < 2
            or not isinstance(context[0], Transmitter)
        ):
            raise TypeError("The context of a GNSS model is (transmitter, clock), and then any biases.")
        require(EARTH_CENTRE, "A GNSS measurement")
        transmitter, clock, *biases = context
        reception = -clock / LIGHT
        antenna = _position_after(state, reception) + dot(self.antenna_offset, orbit_axes(state))
        distance = jnp.zeros((), state.dtype)
        for _ in range(3):  # Each turn gains a factor of v / c.
            source = _position_after(transmitter.state, reception - distance / LIGHT)
            distance = _length(source - antenna)
        radii = _length(source) + _length(antenna)
        shapiro = 2 * MU / LIGHT**2 * jnp.log((radii + distance) / (radii - distance))
        return jnp.reshape(distance + shapiro + sum(biases, clock - transmitter.clock), 1)


class CarrierPhase(Module):
    """The carrier phase in km: a `Pseudorange` with the transmitter's `phase_correction`. Its ambiguity is a bias."""

    pseudorange: Pseudorange

    def __init__(self, antenna_offset: ArrayLike = (0.0, 0.0, 0.0)) -> None:  # type: ignore[assignment]
        self.pseudorange = Pseudorange(antenna_offset)

    @standard_promotion
    def __call__(self, state: Array, context: tuple[Any, ...]) -> Array:
        return self.pseudorange(state, context) + context[0].phase_correction
