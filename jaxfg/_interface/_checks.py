"""Checks of arguments that raise at trace time, shared by the public functions."""

import numbers
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface._units import plain


def is_traced(value: Any) -> bool:
    """Whether any part of `value` is only known at run time."""
    return any(isinstance(leaf, jax.core.Tracer) for leaf in jax.tree.leaves(value))


def numbers_of(name: str, value: Any) -> Any:
    """`value` as a real array, without any unit. What is on the host stays there, in float64."""
    if isinstance(value, jax.Array):
        array: Any = value
    else:
        value = plain(value)
        try:
            array = jnp.asarray(value) if is_traced(value) else np.asarray(value)
        except (TypeError, ValueError) as error:
            raise TypeError(f"{name} must be an array of real numbers: {error}") from None
    if (kind := array.dtype.kind) in "iu":
        return array.astype(float)
    if kind != "f":
        raise TypeError(f"{name} must be real numbers, not {type(value).__name__} ({array.dtype}).")
    return array


def scalar(name: str, value: Any, *, positive: bool = False, least: float | None = None) -> Any:
    """One real number, whose range is checked if it is known now."""
    array = numbers_of(name, value)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not shape {array.shape}. Use jax.vmap for many.")
    if not is_traced(array):
        number = float(array)
        if not np.isfinite(number) or (positive and number <= 0):
            wanted = "positive and finite" if positive else "finite"
            raise ValueError(f"{name} must be {wanted}, not {number}.")
        if least is not None and number < least:
            raise ValueError(f"{name} must be at least {least}, not {number}.")
    return array


def whole(name: str, value: Any, least: int, most: int | None = None) -> int:
    """A Python integer in a range."""
    if type(value) is not int and (isinstance(value, bool) or not isinstance(value, numbers.Integral)):
        raise TypeError(f"{name} must be a Python int, known before tracing, not {value!r}.")
    number = int(value)
    if number < least or (most is not None and number > most):
        wanted = f"at least {least}" if most is None else f"from {least} to {most}"
        raise ValueError(f"{name} must be {wanted}, not {number}.")
    return number


def vectors(name: str, value: Any, size: int) -> Array:
    """An array whose last axis has `size` entries."""
    array = numbers_of(name, value)
    if array.shape[-1:] != (size,):
        layout = " [x, y, z, vx, vy, vz]" if size == 6 else ""
        raise ValueError(f"{name} needs {size} numbers{layout} on its last axis, not shape {array.shape}.")
    return array


def vector(name: str, value: Any, size: int) -> Array:
    """Exactly one vector of `size` entries."""
    array = vectors(name, value, size)
    if array.ndim != 1:
        raise ValueError(f"{name} must have shape ({size},), not {array.shape}. Use jax.vmap for many.")
    return array
