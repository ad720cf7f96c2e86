"""The likelihood of measurements, for samplers and optimisers of your own."""

import math
from collections.abc import Sequence

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._tracing import pytrees, standard_promotion, take
from jaxfg.estimation._measurements import Measurements, weights_of, whitened
from jaxfg.estimation._orbits import for_each_orbit
from jaxfg.estimation._problem import EstimationProblem, checked_problem
from jaxfg.estimation._sampling import Sampling
from jaxfg.estimation._variational import states_of
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, checked_model


@standard_promotion
def log_likelihood(
    state: ArrayLike,
    measurements: Measurements | Sequence[Measurements],
    model: Model = EARTH,
    *,
    starts: ArrayLike | None = None,
    method: Method = EXACT,
    burns: Burns | None = None,
) -> Array:
    """The Gaussian log-likelihood of the measurements, with its constant. Each argument is as in `fit`.

    Missing values count for nothing, in the value and in the gradient. Biases and `Grouped` unknowns have the values
    that they were given, and their priors are not included. It is NaN if an orbit does not reach a measurement.
    """
    problem = checked_problem(state, measurements, model, starts, burns, method)
    return _log_likelihood(problem._replace(model=checked_model(model)), Sampling.of(problem))


@eqx.filter_jit
def _log_likelihood(problem: EstimationProblem, sampling: Sampling) -> Array:
    # An orbit is not propagated for the sake of a row that is all missing.
    needed = jnp.zeros(sampling.sources.array.size, bool)
    for one, samples in zip(problem.sets, sampling.samples, strict=True):
        needed = needed.at[samples.array].max(jnp.any(one.sigma != jnp.inf, axis=1, keepdims=True))
    idle = 0.0 if problem.starts is None else problem.starts[:, None]
    times = jnp.where(needed.reshape(problem.count, -1), sampling.times(problem), idle)
    states = for_each_orbit(states_of, problem, [], times).reshape(-1, 6)
    pairs = zip(problem.sets, sampling.samples, strict=True)
    return jnp.sum(
        jnp.array([_of_set(one, take(states, samples.array)) for one, samples in pairs if len(one.times)])
    )


def _of_set(one: Measurements, states: Array) -> Array:
    is_missing = one.sigma == jnp.inf
    # A row that is all missing may hold anything. It takes the inputs of one that is not, so no NaN enters a gradient.
    is_needed = ~jnp.all(is_missing, axis=1)
    rows = jnp.where(is_needed, np.arange(len(is_needed)), jnp.argmax(is_needed))
    inputs = jax.tree.map(
        lambda x: jnp.asarray(x)[rows], (states.reshape(-1, *one._state_shape), one._context_rows())
    )
    inputs = jax.tree.map(lambda x: jnp.where(jnp.any(is_needed), x, pytrees.frozen(x)), inputs)
    expected = jax.vmap(one._expected)(*inputs) + one.bias
    differences = one._wrapped(jnp.where(is_missing, 0, one.values - expected))
    sigma = jnp.where(is_missing, 1, one.sigma)
    terms = whitened(one._whitening, differences * weights_of(sigma)) ** 2 / 2 + jnp.log(
        sigma * math.tau**0.5
    )
    if one._whitening is not None:
        terms -= jnp.log(jnp.diagonal(one._whitening, axis1=1, axis2=2))
    return -jnp.sum(jnp.where(is_missing, 0, terms))
