"""The extended Kalman filter, and the Rauch-Tung-Striebel smoother."""

from collections.abc import Hashable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks
from jaxfg._config import working_dtype
from jaxfg.estimation._measurements import Measurements, as_sets
from jaxfg.propagation import EARTH, EXACT, Method, Model, checked_model, shifted, transition
from jaxfg.solvers import Verdict, first_of, not_finite


class Filtered(eqx.Module):
    """The estimate after each of `M` measurements, in time order.

    Attributes:
        times: `(M,)`.
        states: `(M, 6)`, NaN from a failure on.
        covariances: `(M, 6, 6)`.
        innovations: `(M,)` normalised squared innovations. Their mean should be the numbers a measurement has.
        status: A `Verdict`.
    """

    times: Array
    states: Array
    covariances: Array
    innovations: Array
    status: Array
    _predictions: tuple[Array, Array, Array]  # The state, covariance and matrix that led to each.

    def smoothed(self) -> tuple[Array, Array]:
        """The states `(M, 6)` and covariances `(M, 6, 6)` given all the measurements, later ones too."""
        function: Any = _smooth
        for _ in self.status.shape:
            function = jax.vmap(function)
        return function(self)


@jax.jit
def _smooth(run: Filtered) -> tuple[Array, Array]:
    def back(later: tuple[Array, Array], row: Any) -> Any:
        state, covariance, (predicted, spread, stm) = row
        scale = jnp.sqrt(jnp.diag(spread))[:, None]
        gain = (jnp.linalg.solve(spread / scale / scale.T, stm @ covariance / scale) / scale).T
        now = state + gain @ (later[0] - predicted), covariance + gain @ (later[1] - spread) @ gain.T
        return now, now

    last = run.states[-1], run.covariances[-1]
    rows = run.states[:-1], run.covariances[:-1], tuple(x[1:] for x in run._predictions)
    _, (states, covariances) = lax.scan(back, last, rows, reverse=True)
    return jnp.concatenate([states, last[0][None]]), jnp.concatenate([covariances, last[1][None]])


def kalman_filter(
    state: ArrayLike,
    covariance: ArrayLike,
    measurements: Measurements | Sequence[Measurements],
    model: Model = EARTH,
    *,
    process_noise: ArrayLike = 0.0,
    max_rms: ArrayLike = 100.0,
    method: Method = EXACT,
) -> Filtered:
    """Filter the measurements in time order. For many filters, use `jax.vmap`.

    Args:
        state: `(6,)` at time zero.
        covariance: `(6, 6)`, its uncertainty.
        measurements: One set or several. Their biases are taken as known.
        model: As in `propagate`; so is `method`.
        process_noise: The spectral density of a white acceleration along each axis, in km^2/s^3.
        max_rms: From an innovation of more sigmas than this on, the status is `POOR_FIT`.
    """
    dtype, sets = working_dtype(), as_sets(measurements)
    if any(one.fit_bias for one in sets):
        raise ValueError(
            "The filter estimates the state alone. Estimate biases with fit, and pass them as `bias`."
        )
    if (matrix := _checks.numbers_of("covariance", covariance)).shape != (6, 6):
        raise ValueError(f"covariance must have shape (6, 6), not {matrix.shape}.")
    noise = _checks.scalar("process_noise", process_noise, least=0.0)
    y, matrix, noise, most = (
        jnp.asarray(x, dtype) for x in (_checks.vector("state", state, 6), matrix, noise, max_rms)
    )
    return _filter(
        y, matrix, noise, most, tuple(one for one in sets if len(one.times)), *checked_model(model), method
    )


@eqx.filter_jit
def _filter(
    state: Array,
    covariance: Array,
    noise: Array,
    max_rms: Array,
    sets: tuple[Measurements, ...],
    model: Model,
    fingerprint: Hashable,
    method: Method,
) -> Filtered:
    width = max(one.values.shape[1] for one in sets)

    def residual_of(one: Measurements) -> Any:
        def residual(index: Array, state: Array) -> Array:
            def rows(s: Measurements) -> Any:
                return s.times, s.values, s.sigma, s.context

            row = jax.tree.map(lambda x: jnp.asarray(x)[index][None], rows(one))
            weighted = eqx.tree_at(rows, one, row, is_leaf=lambda x: x is None)._weighted(state[None])[0]
            return jnp.pad(weighted, (0, width - len(weighted)))

        return residual

    branches = [residual_of(one) for one in sets]

    def advance(carry: Any, row: Any) -> Any:
        (before, state, covariance, lost), (t, kind, index) = carry, row
        dt = t - before
        moved = transition(state, dt, shifted(model, before), method=method)
        added = noise * abs(dt) * jnp.kron(jnp.array([[dt * dt / 3, dt / 2], [dt / 2, 1]]), jnp.eye(3))
        spread = moved.covariance(covariance) + added

        slope, residual = jax.jacfwd(lambda y: (lax.switch(kind, branches, index, y),) * 2, has_aux=True)(
            moved.states
        )
        expected = slope @ spread @ slope.T + jnp.eye(width)
        gain = -jnp.linalg.solve(expected, slope @ spread).T
        innovation = residual @ jnp.linalg.solve(expected, residual)
        keep = jnp.eye(6) + gain @ slope
        covariance = keep @ spread @ keep.T + gain @ gain.T  # Joseph's form, which stays positive.
        lost |= innovation > max_rms**2
        state, covariance = (
            jnp.where(lost, jnp.nan, x) for x in (moved.states + gain @ residual, covariance)
        )
        return (t, state, covariance, lost), (
            state,
            covariance,
            innovation,
            (moved.states, spread, moved.stm),
        )

    times = jnp.concatenate([one.times for one in sets])
    kinds = np.concatenate([np.full(len(one.times), i) for i, one in enumerate(sets)])
    indices = np.concatenate([np.arange(len(one.times)) for one in sets])
    order = jnp.argsort(times)
    rows = tuple(jnp.asarray(x)[order] for x in (times, kinds, indices))
    start = jnp.zeros(()), jnp.where(noise >= 0, state, jnp.nan), covariance, jnp.array(False)
    (*_, lost), (states, covariances, innovations, predictions) = lax.scan(advance, start, rows)
    status = first_of((lost, Verdict.POOR_FIT), (not_finite(states), Verdict.INVALID))
    return Filtered(rows[0], states, covariances, innovations, status, predictions)
