"""The linear problem of a few unknowns, by orthogonal factorisations. It does not square the condition number."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfg._tracing import constant, solve_triangular, take, xp
from jaxfg.solvers._jacobian import Jacobian
from jaxfg.solvers._problem import Anchor

# Of the Jacobian with its columns scaled. The partials themselves are good to about 1e-9.
_LARGEST_CONDITION = 1e8


class RootCovariance(NamedTuple):
    """The covariance `root @ root.T`."""

    root: Array

    def matrix(self, size: int) -> Array:
        """That of the first `size` unknowns."""
        return self.root[:size] @ self.root[:size].T

    def variances(self) -> Array:
        return xp.sum(self.root**2, axis=1)

    def times(self, y: Array) -> Array:
        return self.root @ (y @ self.root)

    def roots_of(self, columns: np.ndarray) -> Array:
        """`(B, W, any)` square roots of the covariances of `(B, W)` unknowns."""
        return take(self.root, columns)

    def row_variances(self, jacobian: Jacobian) -> Array:
        """The diagonal of J C J'."""
        return xp.sum((jacobian.matrix() @ self.root) ** 2, axis=1)

    def unit(self) -> "RootCovariance":
        return RootCovariance(xp.eye(len(self.root)))

    def solve_hessian(self, hessian: Callable[[Array], Array], y: Array) -> Array:
        """In the basis of the root, the cost's Hessian is near the identity, however weak the geometry."""
        return self.root @ xp.linalg.solve(jax.vmap(hessian)(self.root.T) @ self.root, y @ self.root)

    def differentiable(self, jacobian: Jacobian, anchor: Anchor) -> "RootCovariance":
        """The same covariance, with its derivative by the Jacobian that it came from."""
        # These columns are orthonormal. Making them so again changes only the derivative.
        columns = xp.vstack([jacobian.matrix(), xp.diag(anchor.weights)]) @ constant(self.root)
        return RootCovariance(self.root @ xp.linalg.inv(xp.linalg.cholesky(columns.T @ columns)).T)


def _triangle(jacobian: Jacobian, residuals: Array, anchor: Anchor | None) -> Array:
    """`(n, n + 1)`: the Jacobian's triangular factor, and the residuals in its basis."""
    system = xp.column_stack([jacobian.matrix(), residuals])
    system = xp.where(xp.isfinite(system), system, 0)
    if anchor is not None:
        anchored = xp.column_stack([xp.diag(anchor.weights), anchor.weights * anchor.offsets])
        system = xp.vstack([system, xp.nan_to_num(anchored)])
    if len(system) < jacobian.size:
        system = xp.pad(system, ((0, jacobian.size - len(system)), (0, 0)))
    return xp.linalg.qr(system, mode="r")[: jacobian.size]


class Svd(NamedTuple):
    """The singular value decomposition of the Jacobian with unit columns, and the residuals in its basis."""

    scales: Array
    directions: Array
    singular_values: Array
    misfit: Array

    @classmethod
    def of(cls, jacobian: Jacobian, residuals: Array, anchor: Anchor | None) -> "Svd":
        triangle = _triangle(jacobian, residuals, anchor)
        scales = xp.linalg.norm(triangle[:, :-1], axis=0)
        scales = xp.where(scales > 0, scales, 1)
        left, values, right = xp.linalg.svd(triangle[:, :-1] / scales)
        misfit = xp.where(values > values[0] / _LARGEST_CONDITION, triangle[:, -1] @ left, 0)
        return cls(scales, right.T / scales[:, None], values, misfit)

    @staticmethod
    def anchored(jacobian: Jacobian, residuals: Array, anchor: Anchor) -> tuple[Array, RootCovariance]:
        """The step and the covariance of a problem that its anchor keeps regular."""
        triangle = _triangle(jacobian, residuals, anchor)
        root = solve_triangular(triangle[:, :-1], xp.eye(jacobian.size))
        return -root @ triangle[:, -1], RootCovariance(root)

    @property
    def decrement(self) -> Array:
        """Newton's: the squared length of the full step, in standard deviations."""
        return xp.sum(self.misfit**2)

    @property
    def least_damping(self) -> Array:
        """The least that shortens the step much."""
        return self.singular_values[-1] ** 2 + 1e-16

    @property
    def is_hopeless(self) -> Array:
        """Whether further steps are of no use. These leave a free direction alone, so they always are."""
        return xp.array(False)

    def step(self, damping: Array | float = 0.0) -> Array:
        """Levenberg and Marquardt's."""
        shares = self.singular_values / xp.where(self.misfit == 0, 1, self.singular_values**2 + damping)
        return -self.directions @ (self.misfit * shares)

    def covariance(self) -> RootCovariance:
        floor = self.singular_values[0] / _LARGEST_CONDITION + 1e-30
        return RootCovariance(self.directions / xp.maximum(self.singular_values, floor))

    def weakest(self, covariance: RootCovariance) -> tuple[Array, Array]:
        """The least determined combination of the unknowns, and whether it is free."""
        is_free = self.singular_values[-1] <= self.singular_values[0] / _LARGEST_CONDITION
        return self.directions[:, -1], is_free
