"""Two objects near their closest approach, with their uncertainties."""

import functools
from collections.abc import Callable
from typing import Any, Self

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._runtime import working_dtype
from jaxfg._tracing import Module, pytrees, standard_promotion
from jaxfg.bodies import MU, egm2008
from jaxfg.conjunctions._gaussian import EquinoctialGaussian
from jaxfg.estimation import Fit
from jaxfg.propagation import EARTH, Model, body_of, checked_model

# Rounding to a few digits can make a correlation matrix's least eigenvalue negative, but not this much.
_HOPELESS = -0.05
_LARGEST_RADIUS = 1.0  # km. More looks like metres.
# Of the radius. Smaller and negative variances are raised to its square, as NASA's CARA does.
LEAST_SIGMA = 1e-4
_UNDERGROUND = 6300.0  # km from the Earth's centre.


def _correlations(covariances: Any, xp: Any) -> Any:
    sigmas = xp.sqrt(xp.maximum(abs(xp.diagonal(covariances, axis1=-2, axis2=-1)), 1e-60))
    return covariances / sigmas[..., None] / sigmas[..., None, :]


def least_correlation(covariances: np.ndarray) -> float:
    """The least eigenvalue of the correlation matrices, which is negative unless all are covariances."""
    return float(np.linalg.eigvalsh(_correlations(covariances, np)).min(initial=1))


class Encounter(Module):
    """Two orbits at one instant near their closest approach. Their errors are independent.

    Leading axes `...` make a batch, which every function of this package takes.

    Args:
        states: `(..., 2, 6)` in km and km/s, in one inertial frame. The first object is the one that can burn.
        covariances: `(..., 2, 6, 6)` in the same frame. `jaxfg.covariance_from_rtn` converts from RTN axes.
        radius: The combined hard-body radius in km, one number or `(...)`.
        mu: The gravitational parameter of the central body, in km^3/s^2. The default is the Earth's.
    """

    states: Array
    covariances: Array
    radius: Array
    mu: Array

    @standard_promotion
    def __init__(
        self, states: ArrayLike, covariances: ArrayLike, radius: ArrayLike, *, mu: ArrayLike = MU
    ) -> None:
        working_dtype()
        self.states = checks.vectors("states", states, 6).astype(float)
        self.covariances = checks.numbers_of("covariances", covariances).astype(float)
        if self.states.shape[-2:] != (2, 6) or self.covariances.shape != (*self.states.shape, 6):
            raise ValueError(
                "An encounter needs (..., 2, 6) states and (..., 2, 6, 6) covariances, "
                f"not {self.states.shape} and {self.covariances.shape}."
            )
        radius = checks.numbers_of("radius", radius)
        self.radius = radius + np.zeros(self.states.shape[:-2])
        if self.radius.shape != self.states.shape[:-2]:
            raise ValueError(f"radius must be one number or have shape {self.states.shape[:-2]}.")
        self.mu = checks.scalar("mu", mu, positive=True) + np.zeros(self.radius.shape)
        hints.check_state(self.states, mu, egm2008.RADIUS)
        if (known := hints.known(radius)) is not None:
            if not np.all((known > 0) & np.isfinite(known)):
                raise ValueError("The hard-body radius must be positive and finite.")
            if np.any(known >= _LARGEST_RADIUS):
                hints.warn(f"The radius is {known.max():g} km, which looks like metres: divide it by 1000.")
        matrices = None if self.radius.ndim else hints.known(self.covariances)
        if matrices is not None and np.isfinite(matrices).all():
            if not is_covariance(matrices[:, :3, :3], np).all():
                raise ValueError("A covariance is not symmetric, or is far from positive definite.")
            if not is_covariance(matrices, np).all():
                hints.warn("A covariance has impossible velocity terms, so only its position terms are used.")

    @classmethod
    def of_fits(cls, first: Fit, second: Fit, time: ArrayLike, radius: ArrayLike) -> Self:
        """The predictions of two fits, `time` seconds after their common time zero."""
        states, covariances = zip(first.predict(time), second.predict(time), strict=True)
        mu = body_of(first.model).mu
        return cls(jnp.stack(states, axis=-2), jnp.stack(covariances, axis=-3), radius, mu=mu)

    @pytrees.method
    @standard_promotion
    def after(self, seconds: ArrayLike) -> "Encounter":
        """The states and covariances a short time later or earlier, by two-body motion."""
        if not checks.is_traced(self) and np.any(self._is_inside_the_earth(np)):
            raise ValueError(
                "These orbits are inside the Earth. For another body, give the Encounter its mu=."
            )
        return over_batch(_after)(self, checks.numbers_of("seconds", seconds) + 0 * self.radius)

    def _gaussians(self) -> EquinoctialGaussian:
        return jax.vmap(EquinoctialGaussian.of, (0, 0, None))(self.states, self.covariances, self.mu)

    def _is_usable(self) -> Array:
        """Whether the radius is positive, and the position blocks are covariances."""
        return (self.radius > 0) & jnp.all(is_covariance(self.covariances[:, :3, :3], jnp))

    def _is_inside_the_earth(self, xp: Any = jnp) -> Any:
        """If so, the orbits must be about another body, whose `mu` was not given."""
        is_low = xp.linalg.norm(self.states[..., 0, :3], axis=-1) < _UNDERGROUND
        return is_low & (abs(xp.asarray(self.mu) / MU - 1) < 0.01)


def is_covariance(matrices: Any, xp: Any) -> Any:
    """`(2,)` flags for `(2, n, n)` matrices, by Cholesky's elimination, written out so that a batch vectorises."""
    rest = _correlations(matrices, xp) - _HOPELESS * np.eye(matrices.shape[-1])
    is_valid = xp.all(abs(rest - rest.mT) < -_HOPELESS, axis=(1, 2))
    for _ in range(matrices.shape[-1]):
        pivot = rest[:, :1, :1]
        is_valid &= pivot[:, 0, 0] > 0
        rest = rest[:, 1:, 1:] - rest[:, 1:, :1] * rest[:, :1, 1:] / xp.where(pivot > 0, pivot, 1)
    return is_valid


def _after(encounter: Encounter, seconds: Array) -> Encounter:
    def propagated(gaussian: EquinoctialGaussian) -> tuple[Array, Array]:
        state, jacobian = gaussian.linearised(gaussian.mean, seconds)
        return state, jacobian @ gaussian.covariance @ jacobian.T

    states, covariances = jax.vmap(propagated)(encounter._gaussians())
    states = jnp.where(encounter._is_inside_the_earth(), jnp.nan, states)
    return pytrees.replaced(encounter, states=states, covariances=covariances)


def checked_encounter(encounter: Any) -> Encounter:
    if not isinstance(encounter, Encounter):
        raise TypeError(
            "This needs a jaxfg.conjunctions.Encounter, such as io.read_cdm(path).encounter(), "
            f"not {type(encounter).__name__}."
        )
    return encounter


@functools.cache
def over_batch(function: Callable[..., Any], together: int = 1) -> Callable[..., Any]:
    """`function` of one encounter, jitted for any batch. The other arguments are None or have the batch's shape.

    Only so many are worked on `together`, which bounds the memory.
    """

    @jax.jit
    @standard_promotion
    def batched(encounter: Encounter, *more: Any) -> Any:
        shape = encounter.radius.shape
        if not shape:
            return function(encounter, *more)
        rows = jax.tree.map(lambda x: x.reshape(-1, *x.shape[len(shape) :]), (encounter, *more))
        count = encounter.radius.size
        size = min(together, max(count, 1))
        # One size of group means one copy of the program.
        rows = jax.tree.map(lambda x: jnp.concatenate([x, x[: -count % size]]), rows)
        results = jax.lax.map(lambda row: function(*row), rows, batch_size=size if size > 1 else None)
        return jax.tree.map(lambda x: x[:count].reshape(shape + x.shape[1:]), results)

    return batched


def model_for(encounter: Encounter, model: Model) -> Model:
    """The caller's model. The default one becomes a point mass if the encounter's `mu` is not the Earth's."""
    if model is not EARTH or (not checks.is_traced(encounter.mu) and hints.is_earth(encounter.mu)):
        return checked_model(model)
    is_earth = abs(encounter.mu / MU - 1) < 0.01
    point_mass: dict[str, Any] = {"mu": encounter.mu, "radius": 1e-3, "zonals": 0.0}
    return pytrees.replaced(
        EARTH, **{name: jnp.where(is_earth, getattr(EARTH, name), x) for name, x in point_mass.items()}
    )
