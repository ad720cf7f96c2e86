"""A least-squares problem, and its linearisation at one point."""

from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfg._tracing import Indices, value_and_jacobian, xp
from jaxfg.solvers._jacobian import Jacobian

NORMAL_MEDIAN = 0.6745  # The median size of a standard normal variable.
# The residuals, in sigmas, at which the robust losses bend. Both keep 95% of the efficiency on normal noise.
HUBER, CAUCHY = 1.345, 2.385
LOSSES = "squares", "huber", "cauchy"


class Rows(NamedTuple):
    """What each residual is.

    Attributes:
        present: Whether it counts at all.
        kind: Residuals of one kind share their scatter. A prior's have -1, and are never rejected.
        samples: `(rows, 2)`, the indices of the samples of the orbits on which it depends. One may come twice.
    """

    present: Any
    kind: Indices
    samples: Indices

    @property
    def measured(self) -> np.ndarray:
        return self.kind.array >= 0


class Anchor(NamedTuple):
    """A further residual for each unknown alone: `weights * (step + offsets)`."""

    weights: Array
    offsets: Array


class Point(NamedTuple):
    """The problem at the unknowns `x`.

    Attributes:
        residuals: In units of sigma; `jacobian` has their partials by `x`.
        motion: The partials of the sampled positions, `(orbits, 3 T)` rows, in units of their own radii.
        considered: `(rows, C)`, the partials of the residuals by parameters that are not estimated.
        extra: Any arrays that are wanted at the solution.
    """

    x: Array
    residuals: Array
    jacobian: Jacobian
    motion: Jacobian
    considered: Array
    extra: Any = None

    @classmethod
    def by_autodiff(cls, function: Callable[[Array], Array], x: Array) -> "Point":
        """For a small problem that follows no orbit."""
        residuals, matrix = value_and_jacobian(function, x)
        still = Jacobian.of_matrix(xp.zeros((3, len(x))))
        return cls(x, residuals, Jacobian.of_matrix(matrix), still, xp.zeros((len(residuals), 0)))

    def residuals_after(self, step: Array) -> Array:
        """To first order."""
        return self.residuals + self.jacobian.times(step)

    def displacements(self, step: Array) -> Array:
        """`(orbits, T)`: how far a step moves each sampled position, over its radius. NaN where there is no orbit."""
        orbits = len(self.motion.blocks[0].values)
        x, y, z = xp.moveaxis(self.motion.times(step).reshape(orbits, -1, 3), -1, 0)
        return xp.sqrt(x * x + y * y + z * z)

    def under(self, loss: str, rows: Rows) -> "Point":
        """The point with residuals whose squares are the `loss` of its own."""
        if loss == "squares":
            return self
        r = self.residuals
        is_bent = rows.measured & (abs(r) > (HUBER if loss == "huber" else 1e-6))
        size = xp.where(is_bent, abs(r), 2.0)
        if loss == "huber":
            root = xp.sqrt(HUBER * (2 * size - HUBER))
            derivative = HUBER / root
        else:
            root = CAUCHY * xp.sqrt(xp.log1p((size / CAUCHY) ** 2))
            derivative = size / (1 + (size / CAUCHY) ** 2) / root
        weights = xp.where(is_bent, derivative, 1)
        return self._replace(
            residuals=xp.where(is_bent, xp.sign(r) * root, r),
            jacobian=self.jacobian.weighted(weights),
            considered=weights[:, None] * self.considered,
        )
