"""The matrices of collocation at Lobatto's nodes, for a second-order equation on [0, 1].

The nodes include both ends, so that no jump in a force can hide between one step and the next.
Each matrix acts on accelerations at the nodes.
"""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array
from numpy.polynomial import Legendre, Polynomial, legendre

_GRID = 32


class Collocation(NamedTuple):
    nodes: np.ndarray
    position: np.ndarray
    """To the second integral at the nodes."""
    velocity: np.ndarray
    """To the first integral at the nodes. Its last row is the weights of the quadrature."""
    terms: np.ndarray
    """To the coefficients of Legendre's polynomials."""
    integrated: np.ndarray
    """From those coefficients to the powers of the second integral."""
    powers: np.ndarray
    """From those coefficients to the powers of the polynomial itself."""
    grid: np.ndarray
    """Evenly spaced points. The first is not quite at zero, where the last step may have ended on an edge."""
    to_grid: np.ndarray


@functools.cache
def collocation(count: int, dtype: Any) -> Collocation:
    slope = Legendre.basis(count - 1).deriv()
    inner = np.sort(slope.roots().real)
    inner -= slope(inner) / slope.deriv()(inner)
    x = np.concatenate([[-1], (inner - inner[::-1]) / 2, [1]])
    nodes, terms = (x + 1) / 2, np.linalg.inv(legendre.legvander(x, count - 1))
    basis = [Legendre.basis(n, [0, 1]) for n in range(count)]
    position, velocity = (np.array([p.integ(m, lbnd=0)(nodes) for p in basis]).T @ terms for m in (2, 1))
    position[0] = velocity[0] = 0
    powers = np.array([np.pad(p.convert(kind=Polynomial).coef, (0, count - 1 - p.degree())) for p in basis]).T
    k = np.arange(count)[:, None]
    integrated = np.pad(powers / ((k + 1) * (k + 2)), ((2, 0), (0, 0)))
    grid = np.maximum(np.linspace(0, 1, _GRID), 3e-4)
    to_grid = legendre.legvander(2 * grid - 1, count - 1) @ terms
    matrices = nodes, position, velocity, terms, integrated, powers, grid, to_grid
    return Collocation(*(matrix.astype(dtype) for matrix in matrices))


def apply(matrix: Any, rows: Array) -> Array:
    return jnp.matmul(matrix, rows, precision="highest")  # A GPU would round float32 further.
