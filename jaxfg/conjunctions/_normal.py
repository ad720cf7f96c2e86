"""Tails of the normal distribution, in a form that neither underflows nor calls a library."""

import numpy as np
from jax import Array
from scipy.special import erfcx

from jaxfg._backend import polynomial

_SCALE = 4.0


def _smooth_part(x: np.ndarray) -> np.ndarray:
    z = _SCALE * (1 + x) / (1 - x)
    return erfcx(z / 2**0.5) / 2 * (z + _SCALE)


_POWERS = (
    np.polynomial.Chebyshev.interpolate(_smooth_part, 21).convert(kind=np.polynomial.Polynomial).coef.tolist()
)


def scaled_tail(z: Array) -> Array:
    """The probability of more than `z` >= 0 sigmas, times exp(z^2 / 2), to about 1e-14."""
    inverse = 1 / (z + _SCALE)
    return polynomial(_POWERS, (z - _SCALE) * inverse) * inverse
