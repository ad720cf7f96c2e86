"""A priori knowledge of the unknowns, from a user's arguments."""

from collections.abc import Mapping
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks, hints
from jaxfg._tracing import Indices, on_host, solve_triangular, xp
from jaxfg.estimation._choosing import chosen_leaves
from jaxfg.estimation._grouped import prior_sigmas
from jaxfg.estimation._measurements import weights_of
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._unknowns import NOISE, Part, Unknowns
from jaxfg.solvers import Block, LocalPart


class NoCovarianceError(ValueError):
    """A matrix is not symmetric and positive definite."""


class Prior(NamedTuple):
    """Residuals that hold the unknowns near their first guesses.

    Attributes:
        sigmas: By a part's index, the standard deviations of those that have any.
        whitening: From a covariance, the matrix that takes the reported unknowns' errors to units of sigma.
    """

    sigmas: dict[int, Array]
    whitening: Array | None = None

    def blocks(self, unknowns: Unknowns) -> list[Block]:
        """The Jacobian of its residuals."""
        blocks = []
        if self.whitening is not None:
            blocks.append(Block(self.whitening[None], Indices(np.arange(len(self.whitening))[None])))
        for number, sigmas in sorted(self.sigmas.items()):
            part, weights = unknowns.parts[number], weights_of(sigmas)
            if part.role == "grouped" and part.name == unknowns.eliminated:
                groups, width = len(weights), weights[0].size
                values = (weights.reshape(groups, width, 1) * np.eye(width)).reshape(1, -1, width)
                local = LocalPart(values, Indices(np.repeat(np.arange(groups), width)[None]))
                blocks.append(Block(xp.zeros((1, part.size, 0)), Indices(np.zeros((1, 0))), local))
            else:
                blocks.append(Block(weights.reshape(-1, 1, 1), Indices(part.columns.reshape(-1, 1))))
        return blocks

    def present(self) -> list[Array]:
        """For each block, flags of the rows that count."""
        whole = [] if self.whitening is None else [xp.ones(len(self.whitening), bool)]
        return whole + [xp.ravel(sigmas != np.inf) for _, sigmas in sorted(self.sigmas.items())]


def checked_prior(prior: Any, problem: EstimationProblem, unknowns: Unknowns) -> Prior:
    """From the argument of `fit`, and the sigmas of the grouped unknowns."""
    grouped, size, whitening = problem.grouped(), unknowns.reported, None
    sigmas = {i: grouped[part.name].sigma for i, part in enumerate(unknowns.parts) if part.role == "grouped"}
    if isinstance(prior, Mapping):
        for key, given in prior.items():
            sigmas |= _named(key, given, sigmas, problem, unknowns)
    elif prior is not None:
        prior = checks.numbers_of("prior", prior)
        if prior.shape == (size,):
            reported = [(i, part) for i, part in enumerate(unknowns.parts) if part.is_reported]
            sigmas |= {i: prior_sigmas(part.name, part.of(prior), part.shape) for i, part in reported}
        elif prior.shape == (size, size):
            root = covariance_root("prior", prior)
            with on_host(isinstance(root, np.ndarray)):
                whitening = solve_triangular(root, np.eye(size), lower=True)
        else:
            raise ValueError(
                f"This fit estimates {size} numbers, so prior needs shape ({size},) or {size, size}, not "
                f"{prior.shape}. It may also be a dict by name."
            )
    return Prior({i: own for i, own in sigmas.items() if not np.all(hints.known(own) == np.inf)}, whitening)


def _named(
    key: Any, given: Any, so_far: dict[int, Any], problem: EstimationProblem, unknowns: Unknowns
) -> dict[int, Any]:
    """The sigmas of the parts that one key of a prior names."""
    if key in ("position", "velocity") and all(part.name != key for part in unknowns.parts):
        shape, is_position = unknowns.parts[0].shape, np.arange(6) < 3
        half = prior_sigmas(key, given, (*shape[:-1], 3))
        with on_host(not checks.is_traced((half, so_far.get(0)))):
            return {0: xp.where(is_position == (key == "position"), xp.tile(half, 2), so_far.get(0, np.inf))}
    parts = _matching(key, problem, unknowns)
    return {unknowns.parts.index(part): prior_sigmas(part.name, given, part.shape) for part in parts}


def _matching(key: Any, problem: EstimationProblem, unknowns: Unknowns) -> list[Part]:
    named = [part for part in unknowns.parts if part.name != NOISE]
    parameters, names = (
        [part for part in named if part.role in ("shared", "own")],
        ", ".join(part.name for part in named),
    )
    if callable(key):
        indices = chosen_leaves(problem.model, key, "A key of prior")[1]
        found = [part for part in parameters if part.index in indices]
        if not indices or len(found) < len(indices):
            raise ValueError(
                f"A function in prior picks a leaf that is not estimated. The unknowns are {names}."
            )
        return found
    found = [part for part in named if part.name == key]
    if key == "biases" and not found and (biases := unknowns.having("bias")):
        return biases
    found = found or [
        part for part in (*parameters, *unknowns.having("extra")) if part.name.endswith(f".{key}")
    ]
    if len(found) != 1:
        raise ValueError(
            f"prior names {key!r}, which is {'ambiguous' if found else 'no unknown'}. They are {names}."
        )
    return found


def with_known_extra(covariance: Any, unknowns: Unknowns) -> Array:
    """A user's covariance. If it leaves out the extra variables, they get a variance of zero."""
    matrix, count = (
        checks.numbers_of("covariance", covariance).astype(float),
        sum(p.size for p in unknowns.having("extra")),
    )
    sizes = unknowns.size, unknowns.reported
    if not any(matrix.shape == (size - count,) * 2 for size in sizes) or len(matrix) in sizes:
        return matrix
    first = unknowns.parts[0].size
    placement = np.delete(np.eye(len(matrix) + count), slice(first, first + count), axis=1)
    return placement @ matrix @ placement.T


def considered_root(sigma: Any, size: int) -> Any:
    """A square root of the covariance of the considered parameters."""
    sigma = checks.numbers_of("consider_sigma", () if sigma is None else sigma)
    if sigma.shape == (size, size) and size:
        return covariance_root("consider_sigma", sigma, may_be_singular=True)
    if sigma.shape != (size,) and (sigma.ndim or not size):
        raise ValueError(
            f"consider picks {size} numbers, so consider_sigma needs shape ({size},), not {sigma.shape}."
        )
    return np.eye(size) * sigma


def covariance_root(name: str, covariance: Any, may_be_singular: bool = False) -> Array:
    """A lower triangular root. If it is no covariance that is an error, or NaN under a transformation."""
    floor = 1e-13 if may_be_singular else 0.0
    is_known = (known := hints.known(covariance)) is not None and bool(np.isfinite(known).all())
    library: Any = np if is_known else jnp
    matrix: Any = known if is_known else jnp.asarray(covariance)
    variances = library.diag(matrix)
    scale = library.sqrt(library.where(variances > 0, variances, 1))
    correlation = matrix / scale / scale[:, None]
    is_valid = library.all(abs(correlation - correlation.T) < 1e-6) & library.all(
        variances >= 0 if floor else variances > 0
    )
    correlation = (correlation + correlation.T) / 2 + floor * library.eye(len(matrix))
    if is_known and not (is_valid and np.linalg.eigvalsh(correlation)[0] > 0):
        raise NoCovarianceError(f"{name} is no covariance: it must be symmetric and positive definite.")
    return library.where(
        is_valid,
        library.where(variances > 0, scale, 0)[:, None] * library.linalg.cholesky(correlation),
        np.nan,
    )
