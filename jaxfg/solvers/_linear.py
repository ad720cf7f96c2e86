"""A least-squares problem, and its linear form at one point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._autodiff import value_and_jacobian

# Of the Jacobian with its columns scaled. The partials themselves are good to about 1e-9.
LARGEST_CONDITION = 1e8
NORMAL_MEDIAN = 0.6745  # The median size of a standard normal variable.
# The residuals, in sigmas, at which the robust losses bend. Both keep 95% of the efficiency on normal noise.
HUBER, CAUCHY = 1.345, 2.385
LOSSES = "squares", "huber", "cauchy"

# From the unknowns and the data to: the residuals in units of sigma, the `(T, 3)` places of the orbit in units
# of their radii, and any array that is wanted at the solution.
Function = Callable[[Array, Any], tuple[Array, Array, Array]]


class Rows(NamedTuple):
    """What each residual is.

    Attributes:
        present: Whether it counts at all.
        group: Residuals of one group share their scatter. A prior's have -1, and are never rejected.
        time: The index of the place to which it belongs.
    """

    present: Array
    group: np.ndarray
    time: np.ndarray

    @property
    def measured(self) -> np.ndarray:
        return self.group >= 0


class Point(NamedTuple):
    x: Array
    residuals: Array
    jacobian: Array
    motion: Array
    """`(T, 3, N)`, the places' derivatives."""
    extra: Array
    extra_jacobian: Array

    @classmethod
    def of(cls, function: Function, x: Array, data: Any) -> "Point":
        values, slopes = value_and_jacobian(lambda x: function(x, data), x)
        return cls(x, values[0], slopes[0], slopes[1], values[2], slopes[2])

    def after(self, step: Array) -> "Point":
        """The point a small step away, to first order."""
        return self._replace(
            x=self.x + step,
            residuals=self.residuals + self.jacobian @ step,
            extra=self.extra + self.extra_jacobian @ step,
        )

    def moved(self, step: Array) -> Array:
        """`(T,)`: how far a step moves each place."""
        return jnp.linalg.norm(self.motion @ step, axis=-1)

    def under(self, loss: str, rows: Rows) -> "Point":
        """The point with residuals whose squares are the `loss` of its own."""
        if loss == "squares":
            return self
        r = self.residuals
        is_bent = rows.measured & (abs(r) > (HUBER if loss == "huber" else 1e-6))
        size = jnp.where(is_bent, abs(r), 2.0)
        if loss == "huber":
            root = jnp.sqrt(HUBER * (2 * size - HUBER))
            slope = HUBER / root
        else:
            root = CAUCHY * jnp.sqrt(jnp.log1p((size / CAUCHY) ** 2))
            slope = size / (1 + (size / CAUCHY) ** 2) / root
        jacobian = jnp.where(is_bent, slope, 1)[:, None] * self.jacobian
        return self._replace(residuals=jnp.where(is_bent, jnp.sign(r) * root, r), jacobian=jacobian)


class Linear(NamedTuple):
    """The singular value decomposition of the scaled Jacobian, with the residuals in its basis."""

    directions: Array
    sizes: Array
    misfit: Array

    @classmethod
    def at(cls, point: Point, used: Array) -> "Linear":
        n = len(point.x)
        system = jnp.where(used[:, None], jnp.column_stack([point.jacobian, point.residuals]), 0)
        system = jnp.pad(jnp.where(jnp.isfinite(system), system, 0), ((0, max(0, n - len(used))), (0, 0)))
        triangle = jnp.linalg.qr(system, mode="r")[:n]
        scale = jnp.linalg.norm(triangle[:, :n], axis=0)
        scale = jnp.where(scale > 0, scale, 1)
        left, sizes, right = jnp.linalg.svd(triangle[:, :n] / scale)
        misfit = jnp.where(sizes > sizes[0] / LARGEST_CONDITION, triangle[:, n] @ left, 0)
        return cls(right.T / scale[:, None], sizes, misfit)

    @property
    def is_degenerate(self) -> Array:
        return self.sizes[-1] <= self.sizes[0] / LARGEST_CONDITION

    @property
    def spread(self) -> Array:
        """A square root of the covariance."""
        return self.directions / jnp.maximum(self.sizes, self.sizes[0] / LARGEST_CONDITION + 1e-30)

    def step(self, damping: Array | float = 0.0) -> Array:
        shares = self.sizes / jnp.where(self.misfit == 0, 1, self.sizes**2 + damping)
        return -self.directions @ (self.misfit * shares)
