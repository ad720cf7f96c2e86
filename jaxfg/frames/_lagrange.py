"""Lagrange's interpolation, in NumPy or in JAX."""

import math
from typing import Any

import numpy as np

_IMAGINARY_STEP = 1e-20


def lagrange_weights(nodes: np.ndarray, x: Any) -> Any:
    """The `(T, P)` weights of the values at `(T, P)` or `(1, P)` nodes, for their polynomial at `(T,)` places."""
    count = nodes.shape[1]
    others = nodes[:, [[k for k in range(count) if k != j] for j in range(count)]]
    scales = 1 / np.prod(nodes[..., None] - others, axis=2)
    gaps = x[:, None, None] - others.astype(x.dtype)
    return math.prod(gaps[..., k] for k in range(count - 1)) * scales.astype(x.dtype)


def lagrange_slopes(nodes: np.ndarray, x: np.ndarray) -> np.ndarray:
    """The same for the polynomial's derivative. A complex step gives it exactly."""
    return lagrange_weights(nodes, x + 1j * _IMAGINARY_STEP).imag / _IMAGINARY_STEP
