"""Batch least squares."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg._config import working_dtype
from jaxfg.estimation._measurements import Measurements, as_sets
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, checked_model, propagate
from jaxfg.solvers import Verdict, if_ok, solve


class Fit(eqx.Module):
    """An estimate of `N` numbers: the state, then the chosen parameters, then the fitted biases.

    `state`, `model`, `biases` and `estimate` are differentiable. The rest carry no derivative.

    Attributes:
        state: `(6,)` at time zero. Like the other estimates, NaN unless `status` is `OK`.
        model: The model, with the fitted parameters in it.
        biases: The `(K,)` bias of each set of measurements.
        estimate: `(N,)`.
        covariance: `(N, N)`, from the sigmas and the prior as given.
        residuals: The `(M, K)` measured less expected values of each set, at the last iterate.
        used: For each set, `(M, K)` flags of the values that are neither missing nor rejected.
        rms: The root mean square of the used residuals in units of sigma, near 1 for a right model.
        status: A `Verdict`.
        iterations: How many times the orbit was propagated.
    """

    state: Array
    model: Any
    biases: tuple[Array, ...]
    estimate: Array
    covariance: Array
    residuals: tuple[Array, ...]
    used: tuple[Array, ...]
    rms: Array
    status: Array
    iterations: Array

    @property
    def converged(self) -> Array:
        """Whether `status` is `OK`."""
        return self.status == Verdict.OK


def fit(
    state: ArrayLike,
    measurements: Measurements | Sequence[Measurements],
    model: Model = EARTH,
    *,
    parameters: Callable[[Any], Any] | None = None,
    prior: ArrayLike | None = None,
    reject: ArrayLike = np.inf,
    max_rms: ArrayLike = 100.0,
    max_iterations: int = 30,
    method: Method = EXACT,
    burns: Burns | None = None,
) -> Fit:
    """Fit an orbit by damped least squares. For many fits, use `jax.vmap`.

    Args:
        state: `(6,)`, the first guess at time zero.
        measurements: One set or several.
        model: With the first guesses of its parameters.
        parameters: Picks the model's leaves to fit, such as `lambda m: (m.mu, m.zonals)`.
        prior: What is known of the first guesses, in the order of `Fit.estimate`: `(N,)` standard
            deviations, with infinity for nothing, or an `(N, N)` covariance.
        reject: Values further off than this many sigmas are left out. If the scatter is larger
            than sigma says, it counts in units of the scatter.
        max_rms: A larger `Fit.rms` gives the status `POOR_FIT`: a false minimum, or wrong sigmas.
        max_iterations: More give the status `NOT_CONVERGED`.
        method: As in `propagate`.
        burns: Known burns, as in `propagate`.
    """
    dtype, (model, fingerprint) = working_dtype(), checked_model(model)
    places = _places(model, parameters)
    start, limit, most = (jnp.asarray(x, dtype) for x in (_checks.vector("state", state, 6), reject, max_rms))
    prior = None if prior is None else jnp.asarray(_checks.numbers_of("prior", prior))
    iterations = _checks.whole("max_iterations", max_iterations, 1)
    return _fit(
        start,
        limit,
        most,
        as_sets(measurements),
        model,
        places,
        prior,
        iterations,
        method,
        burns,
        fingerprint,
    )


def _places(model: Model, parameters: Callable[[Any], Any] | None) -> tuple[int, ...]:
    """The indices of the chosen leaves. Unlike a function, they can key `jit`'s cache."""
    if parameters is None:
        return ()
    leaves, tree = jax.tree.flatten(model)
    marks = [object() for _ in leaves]
    try:
        chosen = [marks.index(x) for x in jax.tree.leaves(parameters(jax.tree.unflatten(tree, marks)))]
    except (TypeError, ValueError):
        raise ValueError(
            "parameters must return whole leaves of the model, such as lambda m: m.zonals."
        ) from None
    return tuple(i for i in dict.fromkeys(chosen) if eqx.is_inexact_array(leaves[i]))


def _whitening(prior: Array | None, size: int) -> Array:
    """The matrix that takes the distance from the first guess to units of the prior's sigma."""
    if prior is None:
        return jnp.zeros((0, size))
    if prior.shape == (size,):
        return jnp.diag(jnp.where(prior > 0, 1 / prior, jnp.nan))
    if prior.shape == (size, size):
        return jax.scipy.linalg.solve_triangular(jnp.linalg.cholesky(prior), jnp.eye(size), lower=True)
    raise ValueError(
        f"This fit estimates {size} numbers, so prior needs shape ({size},) or {size, size}, not {prior.shape}."
    )


@eqx.filter_jit
def _fit(
    state: Array,
    reject: Array,
    max_rms: Array,
    sets: tuple[Measurements, ...],
    model: Model,
    places: tuple[int, ...],
    prior: Array | None,
    iterations: int,
    method: Method,
    burns: Burns | None,
    fingerprint: Hashable,
) -> Fit:
    leaves, tree = jax.tree.flatten(model)
    start, unravel = ravel_pytree(
        (state, [leaves[i] for i in places], [s.bias if s.fit_bias else None for s in sets])
    )
    whitening, times = _whitening(prior, len(start)), jnp.concatenate([s.times for s in sets])

    def unpack(x: Array) -> tuple[Array, Model, list[Measurements]]:
        state, values, biases = unravel(x)
        new = dict(zip(places, values, strict=True))
        biased = [
            s if b is None else eqx.tree_at(lambda s: s.bias, s, b) for s, b in zip(sets, biases, strict=True)
        ]
        return state, jax.tree.unflatten(tree, [new.get(i, leaf) for i, leaf in enumerate(leaves)]), biased

    def residuals(x: Array) -> Array:
        state, model, sets = unpack(x)
        states = propagate(state, times, model, method=method, burns=burns).states
        parts = jnp.split(states, np.cumsum([len(s.times) for s in sets])[:-1])
        weighted = [s._weighted(part).ravel() for s, part in zip(sets, parts, strict=True)]
        return jnp.concatenate([*weighted, whitening @ (x - start)])

    present = jnp.concatenate([(s.sigma != jnp.inf).ravel() for s in sets])
    rows = jnp.concatenate([present, jnp.any(whitening != 0, axis=1)])
    found = solve(
        residuals,
        start,
        rows,
        jnp.arange(len(rows)) < len(present),
        reject,
        iterations,
    )

    def by_set(column: Array) -> tuple[Array, ...]:
        parts = jnp.split(column, np.cumsum([s.values.size for s in sets]))
        return tuple(part.reshape(s.values.shape) for s, part in zip(sets, parts, strict=False))

    used = found.used[: len(present)]
    rms = jnp.sqrt(jnp.mean(found.residuals[: len(present)] ** 2, where=used))
    status = jnp.where(
        (found.status == Verdict.OK) & (rms > max_rms), jnp.int32(Verdict.POOR_FIT), found.status
    )
    estimate = if_ok(status, found.x)
    state, model, fitted = unpack(estimate)
    misses = tuple(r * lax.stop_gradient(s.sigma) for r, s in zip(by_set(found.residuals), sets, strict=True))
    biases, covariance = tuple(s.bias for s in fitted), if_ok(status, found.covariance)
    return Fit(
        state, model, biases, estimate, covariance, misses, by_set(found.used), rms, status, found.iterations
    )
