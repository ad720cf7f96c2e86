"""The probability of collision by counting, on propagated orbits."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._tracing import pytrees, standard_promotion
from jaxfg.conjunctions._assessment import checked_span
from jaxfg.conjunctions._conditions import conditions_of
from jaxfg.conjunctions._encounter import Encounter, model_for
from jaxfg.conjunctions._gaussian import EquinoctialGaussian
from jaxfg.propagation import EARTH, Model, body_of, propagate
from jaxfg.series import QUINTIC, horner

_TOGETHER = 1000
_GAPS = 64  # Between the samples of a pair's window.
_SIGMAS = 1.959964  # Of a two-sided 95% interval.


class MonteCarlo(NamedTuple):
    """The share `pc` of `trials` that were `hits`, and Wilson's 95% confidence interval from `low` to `high`.

    The three probabilities are NaN if a covariance is bad, or any trial could not be propagated.
    """

    pc: Array
    low: Array
    high: Array
    hits: Array
    trials: Array


@standard_promotion
def monte_carlo(
    encounter: Encounter,
    key: Array,
    trials: int = 100_000,
    model: Model = EARTH,
    *,
    span: ArrayLike | None = None,
) -> MonteCarlo:
    """Draw pairs of orbits in equinoctial elements, propagate them, and count those that touch.

    Missing velocity terms are completed as in `assess`. A count has no derivative.
    For 10% at one sigma, it needs a hundred hits.

    Args:
        encounter: One. For a batch, use `jax.vmap`.
        key: From `jax.random.key`.
        trials: How many pairs, rounded up to a multiple of 1,000.
        model: As in `propagate`, with the encounter at its time zero. The default is the Earth with J2, or a
            point mass if the encounter has another `mu`.
        span: As in `assess`.
    """
    span = checked_span(encounter, span)
    if encounter.radius.ndim:
        raise ValueError("This holds a batch of encounters. Map over it with jax.vmap.")
    model = model_for(encounter, model)
    rounds = -(-checks.whole("trials", trials, 1, 10**10) // _TOGETHER)
    return _counted(*pytrees.frozen((encounter, model, span)), key, jnp.asarray(rounds))


def _least_distances(states: Array, accelerations: Array, gap: Array) -> Array:
    """`(N,)`, from the `(N, T, 6)` relative states and `(N, T, 3)` accelerations, by a quintic over each gap."""
    columns = [
        jnp.moveaxis(x, -1, 0) for x in (states[..., :3], states[..., 3:] * gap, accelerations * gap**2)
    ]
    known = [column[..., ends] for column in columns for ends in (slice(-1), slice(1, None))]
    powers = jnp.stack(
        [sum(float(w) * x for w, x in zip(row, known, strict=True) if abs(w) > 1e-9) for row in QUINTIC]
    )

    def nearer(_: int, x: Array) -> Array:
        r, v = horner(powers, x)
        return jnp.clip(x - jnp.sum(r * v, axis=0) / (jnp.sum(v * v, axis=0) + 1e-300), 0, 1)

    r = horner(powers, lax.fori_loop(0, 4, nearer, jnp.full(powers.shape[2:], 0.5)))[0]
    return jnp.sqrt(jnp.min(jnp.sum(r * r, axis=0), axis=1))


@eqx.filter_jit
def _counted(encounter: Encounter, model: Model, span: Array | None, key: Array, rounds: Array) -> MonteCarlo:
    conditions = conditions_of(pytrees.replaced(encounter, mu=body_of(model).mu), span)
    gaussians = conditions.encounter._gaussians()
    times = conditions.half_window * np.linspace(-1, 1, _GAPS + 1)

    def count(number: Array, hits: Array) -> Array:
        noise = jax.random.normal(jax.random.fold_in(key, number), (2, _TOGETHER, 6))
        states = propagate(
            jax.vmap(EquinoctialGaussian.sample)(gaussians, noise), times, model, min_radius=0.0
        ).states
        accelerations = body_of(model).acceleration(0.0, states)
        least = _least_distances(
            states[1] - states[0], accelerations[1] - accelerations[0], times[1] - times[0]
        )
        return hits + jnp.sum(jnp.where(jnp.isnan(least), jnp.nan, least < encounter.radius))

    hits = lax.fori_loop(0, rounds, count, jnp.where(encounter._is_usable(), 0.0, jnp.nan))
    trials = rounds * _TOGETHER
    middle, total = hits + _SIGMAS**2 / 2, trials + _SIGMAS**2
    width = _SIGMAS * jnp.sqrt(hits * (1 - hits / trials) + _SIGMAS**2 / 4)
    low, high = jnp.maximum(middle - width, 0) / total, (middle + width) / total
    return MonteCarlo(hits / trials, low, high, jnp.nan_to_num(hits).astype(int), trials)
