"""Elementary functions from arithmetic alone. XLA:CPU calls a library for these, one number at a time."""

import math
from collections.abc import Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

_LOG_BITS = 12  # Of a rough logarithm's fraction.
_SINE = [(-1) ** k / math.factorial(2 * k + 1) for k in range(11)]
_COSINE = [(-1) ** k / math.factorial(2 * k) for k in range(11)]
_TAN_EIGHTH = math.tan(math.pi / 8)
# atan(x) / x in powers of x^2, to 1e-15 up to an eighth of a half turn.
_ARCTANGENT = (
    np.polynomial.Chebyshev.interpolate(lambda s: np.arctan(s**0.5) / s**0.5, 9, [0, _TAN_EIGHTH**2])
    .convert(kind=np.polynomial.Polynomial)
    .coef.tolist()
)


def bits(x: Any) -> Array:
    return lax.bitcast_convert_type(x, np.dtype(f"uint{8 * x.dtype.itemsize}"))


def rough_log2(x: Array) -> Array:
    """log2 to within 0.05, read from the bits. Converting them to a float would not vectorise."""
    info = jnp.finfo(x.dtype)
    whole = info.dtype.type(2**info.nmant)  # Its last bit is worth 1.
    top = lax.bitcast_convert_type(bits(x) >> (info.nmant - _LOG_BITS) | bits(whole), x.dtype) - whole
    return top * 2.0**-_LOG_BITS - (info.maxexp - 1.043)


def rough_exp2(x: Array) -> Array:
    """2**x to within 0.4%, for |x| < 120."""
    info = jnp.finfo(x.dtype)
    fraction = x - jnp.floor(x)
    linear = x - 0.344 * fraction * (1 - fraction)
    top = linear * 2.0**_LOG_BITS + ((info.maxexp - 1) * 2.0**_LOG_BITS + 2.0**info.nmant)
    return lax.bitcast_convert_type(bits(top) << (info.nmant - _LOG_BITS), x.dtype)


def polynomial(coefficients: Sequence[Any], x: Any) -> Any:
    """The sum of `coefficients[k] * x**k`."""
    value = coefficients[-1]
    for coefficient in coefficients[-2::-1]:
        value = value * x + coefficient
    return value


@jax.custom_jvp
def cos_sin(angle: Array) -> tuple[Array, Array]:
    """The cosine and the sine, as exact as the angle itself."""
    half = (angle - 2 * math.pi * jnp.floor(angle * (0.5 / math.pi) + 0.5)) * 0.5
    cosine, sine = polynomial(_COSINE, half * half), half * polynomial(_SINE, half * half)
    return 1 - 2 * sine * sine, 2 * sine * cosine


@cos_sin.defjvp
def _cos_sin_jvp(primals: Any, tangents: Any) -> Any:
    cosine, sine = cos_sin(*primals)
    return (cosine, sine), (-sine * tangents[0], cosine * tangents[0])


@jax.custom_jvp
def upper_angle(y: Array, x: Array) -> Array:
    """`arctan2(y, x)` for positive `y`."""
    steep = y > abs(x)
    low, high = jnp.where(steep, abs(x), y), jnp.where(steep, y, abs(x))
    wide = low > _TAN_EIGHTH * high
    tangent = jnp.where(wide, low - high, low) / jnp.where(wide, low + high, high)
    angle = tangent * polynomial(_ARCTANGENT, tangent * tangent)
    angle = jnp.where(wide, angle + math.pi / 4, angle)
    angle = jnp.where(steep, math.pi / 2 - angle, angle)
    return jnp.where(x < 0, math.pi - angle, angle)


@upper_angle.defjvp
def _upper_angle_jvp(primals: Any, tangents: Any) -> Any:
    (y, x), (dy, dx) = primals, tangents
    inverse = 1 / (x * x + y * y)
    return upper_angle(y, x), (x * inverse) * dy - (y * inverse) * dx
