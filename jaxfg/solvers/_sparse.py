"""The linear problem of many unknowns, by the normal equations.

Each block adds a small matrix to the normal matrix. The local unknowns are eliminated group by group (a Schur
complement), so their cost is in proportion to their number, and the rest is one Cholesky factorisation.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.sparse
from jax import Array

from jaxfg._tracing import (
    add_at,
    at_run_time,
    cholesky,
    is_on_host,
    repeat,
    solve_triangular,
    take,
    while_loop,
    xp,
)
from jaxfg.solvers._jacobian import Block, Jacobian
from jaxfg.solvers._problem import Anchor

# These are eigenvalues of the normal matrix with a unit diagonal.
_RIDGE = 2e-15  # Added to all, so that rounding seldom stops the factorisation.
_SINGULAR = 2e-14  # A direction with less is free. The Jacobian's condition number is then about 1e7.
_LARGEST_DIRECT_INVERSE = 300
_MOST_CONJUGATE_STEPS = 50
_WIDE = 100  # Columns.


class _Elimination(NamedTuple):
    """For `G` groups of `k` local unknowns: the `(G, k, k)` inverses of their own normal matrices, and `(G, k, n)`
    `coupling`, by which a change of the global unknowns moves them the other way."""

    inverses: Array
    coupling: Array

    def solve(self, solve_global: Callable[[Array], Array], y: Array) -> Array:
        """The whole normal matrix's inverse times `y`, given that of the reduced one."""
        size = self.coupling.shape[2]
        own = y[size:].reshape(self.inverses.shape[:2])
        common = solve_global(y[:size] - xp.einsum("gkn,gk->n", self.coupling, own))
        local = xp.sum(self.inverses * own[:, None], axis=2) - self.coupling @ common
        return xp.concatenate([common, local.ravel()])


def _times(rows: Array, matrix: Array) -> Array:
    """`rows @ matrix` as one product. NumPy would make one for each leading index."""
    return (rows.reshape(math.prod(rows.shape[:-1]), len(matrix)) @ matrix).reshape(rows.shape)


def _squares(values: Array) -> Array:
    """`values.mT @ values`. On the host it skips columns of zeros, such as those of accelerations still to come."""
    if not is_on_host() or values.shape[2] < _WIDE:
        return values.mT @ values
    squares = np.zeros((len(values), values.shape[2], values.shape[2]))
    for matrix, square in zip(values, squares, strict=True):
        (live,) = np.nonzero(matrix.any(axis=0))
        square[live[:, None], live] = (narrow := matrix[:, live]).T @ narrow
    return squares  # type: ignore[return-value]


class FullCovariance(NamedTuple):
    """The covariance of the global unknowns, and what gives that of the local ones."""

    common: Array
    elimination: _Elimination

    def matrix(self, size: int) -> Array:
        """That of the first `size` unknowns."""
        return self.common[:size, :size]

    def _local_variances(self) -> Array:
        inverses, coupling = self.elimination
        return xp.diagonal(inverses, axis1=1, axis2=2) + xp.sum(
            _times(coupling, self.common) * coupling, axis=2
        )

    def variances(self) -> Array:
        return xp.concatenate([xp.diag(self.common), self._local_variances().ravel()])

    def times(self, y: Array) -> Array:
        return self.elimination.solve(lambda y: self.common @ y, y)

    def _among(self, columns: np.ndarray) -> Array:
        indices = at_run_time(columns)
        return self.common[indices[:, :, None], indices[:, None]]

    def roots_of(self, columns: np.ndarray) -> Array:
        """`(B, W, W)` square roots of the covariances of `(B, W)` unknowns."""
        blocks = self._among(columns)
        return cholesky(blocks * (1 + _RIDGE * np.eye(columns.shape[1])))

    def row_variances(self, jacobian: Jacobian) -> Array:
        """The diagonal of J C J', but for the correlation of local with global unknowns."""
        local_variances = self._local_variances() if any(block.local for block in jacobian.blocks) else None

        def of_block(block: Block) -> Array:
            variances = xp.sum((block.values @ self._among(block.columns.array)) * block.values, axis=2)
            if block.local:
                variances += xp.sum(
                    block.local.values**2 * take(local_variances, block.local.groups.array), axis=2
                )
            return variances.ravel()

        return xp.maximum(xp.concatenate([*map(of_block, jacobian.blocks)]), 0)

    def unit(self) -> "FullCovariance":
        inverses, coupling = self.elimination
        unit_inverses = xp.broadcast_to(xp.eye(inverses.shape[1]), inverses.shape)
        return FullCovariance(xp.eye(len(self.common)), _Elimination(unit_inverses, xp.zeros_like(coupling)))

    def solve_hessian(self, hessian: Callable[[Array], Array], y: Array) -> Array:
        """By conjugate gradients. The covariance is nearly the inverse of the cost's Hessian, so few steps do."""
        sigmas = xp.sqrt(self.variances())  # The test of convergence needs like units.

        def solve(_: Any, y: Array) -> Array:
            scaled, _ = jax.scipy.sparse.linalg.cg(
                lambda z: sigmas * hessian(sigmas * z),
                sigmas * y,
                M=lambda z: self.times(z / sigmas) / sigmas,
                tol=1e-12,
                maxiter=_MOST_CONJUGATE_STEPS,
            )
            return sigmas * scaled

        # Reverse mode cannot transpose `cg` itself, whose first guess seems to depend on `y`.
        return jax.lax.custom_linear_solve(hessian, y, solve, symmetric=True)

    def differentiable(self, jacobian: Jacobian, anchor: Anchor) -> "FullCovariance":
        """The same covariance, with its derivative by the Jacobian that it came from."""
        normal, scales, elimination = _reduced_normal_matrix(jacobian, anchor)
        return FullCovariance(_inverse(_as_matrix(_factor(normal, scales, _RIDGE))), elimination)


def _finite(x: Array) -> Array:
    is_finite = xp.isfinite(x)
    return (
        x if is_on_host() and is_finite.all() else xp.where(is_finite, x, 0)
    )  # A copy would double the memory.


def _cross_terms(block: Block, total: Array) -> Array:
    """`total`, `(G, k, n)`, plus the block's terms of the normal matrix between local and global unknowns."""
    assert block.local is not None
    # The rows of one group within one matrix are summed first, since they share their columns.
    (count, length, width), groups = block.values.shape, len(total)
    keys = groups * np.arange(count)[:, None] + block.local.groups.array
    pairs, pair_of_row = np.unique(keys.ravel(), return_inverse=True)
    if is_on_host():
        places = pair_of_row, np.arange(count * length)
        own = (scipy.sparse.csr_array((one.ravel(), places)) for one in block.local.values.transpose(2, 0, 1))
        sums: Any = np.stack([one @ block.values.reshape(-1, width) for one in own], axis=1)
    else:
        products = block.local.values[..., None] * block.values[:, :, None]
        sums = jax.ops.segment_sum(
            products.reshape(count * length, -1, width), at_run_time(pair_of_row), len(pairs)
        )
    columns = at_run_time(block.columns.array)[at_run_time(pairs // groups)]
    return add_at(total, (at_run_time(pairs % groups)[:, None], slice(None), columns), sums.mT)


def _reduced_normal_matrix(jacobian: Jacobian, anchor: Anchor | None) -> tuple[Array, Array, _Elimination]:
    """The normal matrix of the global unknowns with the local ones eliminated, and the lengths of all columns."""
    size, (groups, width) = jacobian.size, jacobian.local_shape
    normal, own, cross = (
        xp.zeros((size, size)),
        xp.zeros((groups, width, width)),
        xp.zeros((groups, width, size)),
    )
    for block in jacobian.blocks:
        columns = at_run_time(block.columns.array)
        normal = add_at(normal, (columns[:, :, None], columns[:, None]), _squares(block.values))
        if block.local:
            values = block.local.values
            own = add_at(own, at_run_time(block.local.groups.array), values[..., None] * values[..., None, :])
            cross = _cross_terms(block, cross) if block.values.size else cross
    if anchor is not None:
        common, local = jacobian.split(anchor.weights**2)
        normal, own = add_at(normal, xp.diag_indices(size), common), own + local[..., None] * np.eye(width)

    squares = xp.concatenate([xp.diag(normal), xp.diagonal(own, axis1=1, axis2=2).ravel()])
    scales = xp.sqrt(xp.where(squares > 0, squares, 1))
    if not groups:
        return normal, scales, _Elimination(own, cross)
    own += _RIDGE * jacobian.split(scales)[1][..., None] ** 2 * np.eye(width)
    inverses = 1 / own if width == 1 else xp.linalg.inv(own)
    coupling = xp.sum(inverses[..., None] * cross[:, None], axis=2)
    return (
        normal - cross.reshape(-1, size).T @ coupling.reshape(-1, size),
        scales,
        _Elimination(inverses, coupling),
    )


def _factor(normal: Array, scales: Array, ridge: Array | float) -> Array:
    """Cholesky's lower factor, flattened by columns. Its rounding errors do not depend on the unknowns' units.

    LAPACK works by columns, and XLA would transpose a matrix on its way into and out of each loop.
    """
    size = len(normal)
    raised = add_at(normal.copy(), xp.diag_indices(size), ridge * scales[:size] ** 2)
    return cholesky(raised.T).T.ravel()


def _as_matrix(factor: Array) -> Array:
    size = math.isqrt(len(factor))
    return factor.reshape(size, size).T


def _symmetric_product(a: Array, b: Array) -> Array:
    """`a.T @ b`, which is known to be symmetric."""
    half = a.shape[1] // 2
    top, corner = a[:, :half].T @ b, a[:, half:].T @ b[:, half:]
    return xp.block([[top], [top[:, half:].T, corner]])


def _inverse(factor: Array) -> Array:
    """That of `factor @ factor.T`. By halves it takes 0.4 of the work of two triangular solves."""
    half = len(factor) // 2
    if len(factor) <= _LARGEST_DIRECT_INVERSE:
        root = solve_triangular(factor, xp.eye(len(factor)), lower=True)
        return root.T @ root
    first, last = factor[:half, :half], _inverse(factor[half:, half:])
    regression = solve_triangular(first.T, factor[half:, :half].T).T
    between = -last @ regression
    upper_left = _inverse(first) - _symmetric_product(regression, between)
    return xp.block([[upper_left, between.T], [between, last]])


class NormalEquations(NamedTuple):
    """Factorised, and solved. The members are those of `Svd`.

    Attributes:
        ridge: What had to be added to the diagonal.
    """

    scales: Array
    factor: Array
    ridge: Array
    elimination: _Elimination
    full_step: Array
    decrement: Array

    @classmethod
    def of(cls, jacobian: Jacobian, residuals: Array, anchor: Anchor | None) -> "NormalEquations":
        jacobian, residuals = jax.tree.map(_finite, (jacobian, residuals))
        normal, scales, elimination = _reduced_normal_matrix(jacobian, anchor)
        gradient = jacobian.transposed_times(residuals)
        if anchor is not None:
            gradient += anchor.weights**2 * anchor.offsets

        def has_failed(attempt: tuple[Array, Array]) -> Array:
            return xp.isnan(attempt[0][-1]) & (attempt[1] < 1)

        def again(attempt: tuple[Array, Array]) -> tuple[Array, Array]:
            return _factor(normal, scales, 100 * attempt[1]), 100 * attempt[1]

        factor, ridge = while_loop(has_failed, again, (_factor(normal, scales, _RIDGE), xp.array(_RIDGE)))
        lower = _as_matrix(factor)
        step = -elimination.solve(
            lambda y: solve_triangular(lower.T, solve_triangular(lower, y, lower=True)), gradient
        )
        return cls(scales, factor, ridge, elimination, step, -step @ gradient)

    @classmethod
    def anchored(cls, jacobian: Jacobian, residuals: Array, anchor: Anchor) -> tuple[Array, FullCovariance]:
        solved = cls.of(jacobian, residuals, anchor)
        return solved.full_step, solved.covariance()

    @property
    def least_damping(self) -> Array:
        return xp.ones(())

    @property
    def is_hopeless(self) -> Array:
        """Whether the step runs along a free direction. Its Rayleigh quotient bounds the least eigenvalue."""
        return (self.ridge > _RIDGE) | (
            self.decrement < _SINGULAR * xp.sum((self.scales * self.full_step) ** 2)
        )

    def step(self, damping: Array | float = 0.0) -> Array:
        """Damping shortens it, and needs no new factorisation."""
        return self.full_step / (1 + damping)

    def covariance(self) -> FullCovariance:
        return FullCovariance(_inverse(_as_matrix(self.factor)), self.elimination)

    def weakest(self, covariance: FullCovariance) -> tuple[Array, Array]:
        """By the power method, from the unknown that is known least."""

        def improve(_: int, last: tuple[Array, Array]) -> tuple[Array, Array]:
            direction = self.scales * covariance.times(self.scales * last[0])
            length = xp.linalg.norm(direction)
            return direction / length, length

        variances = covariance.variances() * self.scales**2
        start = (xp.arange(len(variances)) == xp.argmax(variances)).astype(float)
        direction, largest = repeat(2, improve, (start, xp.zeros(())))
        return direction / self.scales, self.is_hopeless | ~(largest < 1 / _SINGULAR)
