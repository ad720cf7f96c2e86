"""Batch least squares."""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxfg import _checks, _hints, _pytrees
from jaxfg._config import working_dtype
from jaxfg._promotion import standard_promotion
from jaxfg.estimation._measurements import Measurements, checked_sets, position, position_velocity
from jaxfg.estimation._result import Fit, predicted
from jaxfg.estimation._unknowns import Scene, Unknowns, chosen_leaves, covariance_root
from jaxfg.forces import ForceModel
from jaxfg.propagation import (
    EARTH,
    EXACT,
    Burns,
    Method,
    Model,
    Perturbed,
    body_of,
    check_burns,
    checked_model,
    expected_steps,
    propagate,
)
from jaxfg.solvers import LOSSES, Estimate, Rows, Solver, Verdict, if_ok

_GUESS_ERROR = 0.004  # Of the position and of the velocity: what a search first supposes.
_WEAK = 1e-3
_CURVATURE = 4.0  # Of positions along a zonal orbit. It is about 1 on a circle.


class _Plan(NamedTuple):
    """All that a compiled fit depends on, beside its arrays' shapes."""

    unknowns: Unknowns
    considered: tuple[int, ...]
    loss: str
    iterations: int
    fingerprint: Hashable


class _Data(NamedTuple):
    scene: Scene
    method: Method
    ahead: Array  # The times to predict.
    whitening: Array  # From the distance to the first guess, to units of the prior's sigma.


@standard_promotion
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
    fit_burns: bool = False,
    loss: str = "squares",
    consider: Callable[[Any], Any] | None = None,
    consider_sigma: ArrayLike | None = None,
    predict: ArrayLike | None = None,
) -> Fit:
    """Determine an orbit by batch least squares (damped Gauss-Newton). For many fits, use `jax.vmap`.

    Args:
        state: `(6,)`, the first guess at time zero.
        measurements: One set or several.
        model: With the first guesses of its parameters.
        parameters: Picks the model's leaves to fit, such as `lambda m: (m.mu, m.zonals)`.
        prior: The a priori uncertainty of the first guesses, in the order of `Fit.estimate`: `(N,)` standard
            deviations, with infinity for nothing, or an `(N, N)` covariance.
        reject: Values further off than this many sigmas are left out. If the scatter is larger
            than sigma says, it counts in units of the scatter.
        max_rms: A larger `Fit.rms` gives the status `POOR_FIT`: a false minimum, or wrong sigmas.
        max_iterations: More give the status `NOT_CONVERGED`.
        method: As in `propagate`; so is `burns`.
        fit_burns: Whether to fit the three components of each burn. Zero will do as a first guess.
        loss: "squares", or "huber" or "cauchy", which give values less weight the further off they are.
        consider: Picks consider parameters: leaves that are not fitted, but widen the covariance.
        consider_sigma: Their `(C,)` standard deviations, or their `(C, C)` covariance.
        predict: Times for `Fit.prediction`. It equals `Fit.predict`, and saves compiling that.
    """
    dtype, (model, fingerprint) = working_dtype(), checked_model(model)
    sets, fingerprints = checked_sets(measurements)
    state = _checks.vector("state", state, 6)
    _hints.check_state(state, body_of(model).mu, body_of(model).radius)
    ahead = _checks.numbers_of("predict", () if predict is None else predict)
    if isinstance(model, ForceModel):
        model._check_times(ahead)
        for one in sets:
            model._check_guesses(one.times)
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r}.")
    check_burns(burns)
    if fit_burns and burns is None:
        raise ValueError("fit_burns needs their times: give burns=jaxfg.Burns(times, first_guesses).")
    model, indices = chosen_leaves(model, parameters)
    model, considered = chosen_leaves(model, consider, "consider")
    scene, unknowns = Scene(state.astype(dtype), model, sets, burns), Unknowns(indices, bool(fit_burns))
    if set(considered) & set(unknowns.indices):
        raise ValueError("A parameter is either fitted or considered, not both.")
    data = _Data(scene, method, ahead, _whitening(prior, unknowns.size(scene)))
    doubt = _considered_root(consider_sigma, Unknowns(considered).size(scene._replace(sets=())) - 6)
    reject, max_rms = _checks.numbers_of("reject", reject), _checks.numbers_of("max_rms", max_rms)
    iterations = _checks.whole("max_iterations", max_iterations, 1)
    result = _fit(
        data,
        doubt,
        None if np.all(_hints.known(reject) == np.inf) else reject,
        max_rms,
        _Plan(unknowns, considered, loss, iterations, (fingerprint, fingerprints)),
    )
    if _hints.known(result.weak):
        _hints.warn(
            "The data hardly determine this orbit: its sigma is {:.3g} km and {:.3g} km/s. See Fit.predict, and add "
            "data over a longer time, or a prior.".format(
                *np.linalg.norm(np.reshape(result.sigma[:6], (2, 3)), axis=1)
            )
        )
    return result


def _whitening(prior: Any, size: int) -> Any:
    if prior is None:
        return np.zeros((0, size))
    prior = _checks.numbers_of("prior", prior)
    if prior.shape == (size,):
        if (known := _hints.known(prior)) is None:
            return jnp.diag(jnp.where(prior > 0, 1 / prior, jnp.nan))
        if not np.all(known > 0):
            raise ValueError(
                "The prior's standard deviations must be positive. Use infinity for no knowledge."
            )
        return np.diag(1 / known)
    if prior.shape == (size, size):
        return jax.scipy.linalg.solve_triangular(covariance_root("prior", prior), np.eye(size), lower=True)
    raise ValueError(
        f"This fit estimates {size} numbers, so prior needs shape ({size},) or {size, size}, not {prior.shape}."
    )


def _considered_root(sigma: Any, size: int) -> Any:
    sigma = _checks.numbers_of("consider_sigma", () if sigma is None else sigma)
    if sigma.shape == (size, size) and size:
        return covariance_root("consider_sigma", sigma, may_be_singular=True)
    if sigma.shape != (size,) and (sigma.ndim or not size):
        raise ValueError(
            f"consider picks {size} numbers, so consider_sigma needs shape ({size},), not {sigma.shape}."
        )
    return np.eye(size) * sigma


def _residuals(scene: Scene, method: Method, ahead: Array) -> tuple[Array, Array, Array]:
    """The residuals in units of sigma, the measured places in units of their radii, and the states `ahead`."""
    state, model, sets, burns = scene
    times = jnp.concatenate([*(one.times for one in sets), ahead.ravel()])
    states = propagate(state, times, model, method=method, burns=burns).states
    *parts, later = jnp.split(states, np.cumsum([len(one.times) for one in sets]))
    weighted = [one._weighted(part).ravel() for one, part in zip(sets, parts, strict=True)]
    positions = states[: len(times) - ahead.size, :3]
    positions /= lax.stop_gradient(jnp.linalg.norm(positions, axis=1, keepdims=True))
    return jnp.concatenate(weighted), positions, later.reshape(*ahead.shape, 6)


def _rows(sets: tuple[Measurements, ...], whitening: Array) -> Rows:
    groups, times, firsts = [], [], np.zeros(2, int)
    for one in sets:
        time, group = np.indices(one.values.shape).reshape(2, -1) + firsts[:, None]
        groups.append(group), times.append(time)  # type: ignore[func-returns-value]
        firsts += one.values.shape
    present = jnp.concatenate(
        [*((one.sigma != jnp.inf).ravel() for one in sets), jnp.any(whitening != 0, axis=1)]
    )
    of_prior = np.zeros(len(whitening), int)
    return Rows(present, np.concatenate([*groups, of_prior - 1]), np.concatenate([*times, of_prior]))


def _advanced(mu: Array, x: Array, step: Array) -> Array:
    """`x + step`, with the energy that the step has to first order. Any other would drift along the track."""
    (r, v), (dr, dv) = x[:6].reshape(2, 3), step[:6].reshape(2, 3)
    radius, speed2 = jnp.linalg.norm(r), jnp.sum((v + dv) ** 2)
    excess = dv @ dv / 2 + mu / radius - mu / jnp.linalg.norm(r + dr) - mu * (r @ dr) / radius**3
    stretch = jnp.sqrt(1 - jnp.clip(2 * excess / (speed2 + 1e-30), -0.2, 0.2))
    return (x + step).at[3:6].multiply(stretch)


def _bends_only_with_orbit(scene: Scene, plan: _Plan) -> bool:
    """Whether the residuals are linear in the states, and those depend on nothing but the first."""
    models = [getattr(one.model, "func", None) for one in scene.sets]
    is_direct = all(model is position or model is position_velocity for model in models)
    is_plain = plan.loss == "squares" and not plan.unknowns.indices and scene.burns is None
    return is_direct and is_plain and not isinstance(scene.model, Perturbed)


def _solved(data: _Data, reject: Array | None, plan: _Plan) -> Estimate:
    unknowns, scene = plan.unknowns, data.scene

    def function(x: Array, data: _Data) -> tuple[Array, Array, Array]:
        residuals, positions, later = _residuals(unknowns.put(x, data.scene), data.method, data.ahead)
        return jnp.concatenate([residuals, data.whitening @ (x - unknowns.of(data.scene))]), positions, later

    start, mu = unknowns.of(scene), lax.stop_gradient(body_of(scene.model).mu)
    radius = jnp.linalg.norm(scene.state[:3])
    speed = jnp.sqrt(mu / radius)
    burns = scene.burns.delta_v.size if unknowns.burns and scene.burns else 0
    lengths = jnp.repeat(
        jnp.array([radius, speed, jnp.inf, speed]), np.array([3, 3, len(start) - 6 - burns, burns])
    )
    rows = _rows(scene.sets, data.whitening)
    solver = Solver(
        function,
        rows,
        plan.iterations,
        reject,
        plan.loss,
        Partial(_advanced, mu),
        (*data.ahead.shape, 6),
        _CURVATURE if _bends_only_with_orbit(scene, plan) else None,
        with_gain=bool(plan.considered),
    )
    cost = expected_steps(scene.state, jnp.concatenate([one.times for one in scene.sets]), scene.model)
    return solver.solve(start, data, _GUESS_ERROR * lengths, cost)


def _joint_spread(
    found: Estimate, scene: Scene, method: Method, doubt: Array, chosen: tuple[int, ...]
) -> Array:
    """A root of the covariance of the estimated numbers, and after them the considered ones."""
    if (gain := found.minimum.gain) is None:
        return found.minimum.spread
    considered, bare = Unknowns(chosen), scene._replace(sets=())

    def residuals(values: Array) -> Array:
        model = considered.put(jnp.concatenate([scene.state, values]), bare).model
        return _residuals(scene._replace(model=model), method, jnp.zeros(0))[0]

    slopes = jax.jacfwd(residuals)(considered.of(bare)[6:])
    shares = gain[:, : len(slopes)] @ jnp.where(found.used[: len(slopes), None], slopes, 0) @ doubt
    return jnp.block([[found.minimum.spread, shares], [jnp.zeros((len(doubt), len(found.minimum.x))), doubt]])


@eqx.filter_jit
def _fit(data: _Data, doubt: Array, reject: Array | None, max_rms: Array, plan: _Plan) -> Fit:
    found, sets, unknowns = _solved(data, reject, plan), data.scene.sets, plan.unknowns

    def by_set(column: Array) -> tuple[Array, ...]:
        parts = jnp.split(column, np.cumsum([one.values.size for one in sets]))
        return tuple(part.reshape(one.values.shape) for one, part in zip(sets, parts, strict=False))

    rows = _rows(sets, data.whitening)
    counted = found.used & rows.measured
    rms = jnp.sqrt(jnp.sum(jnp.where(counted, found.minimum.residuals, 0) ** 2) / jnp.sum(counted))
    # A robust loss keeps its outliers, so the fit is judged by the values that it trusts.
    is_poor = (
        rms > max_rms
        if plan.loss == "squares"
        else 2 * jnp.sum(counted & (abs(found.minimum.residuals) > max_rms)) > jnp.sum(counted)
    )
    status = jnp.where((found.status == Verdict.OK) & is_poor, jnp.int32(Verdict.POOR_FIT), found.status)

    size = len(found.minimum.x)
    spread = _joint_spread(
        found, unknowns.put(found.minimum.x, data.scene), data.method, doubt, plan.considered
    )
    covariance, estimate = if_ok(status, spread[:size] @ spread[:size].T), if_ok(status, found.minimum.x)
    state, model, fitted, burns = unknowns.put(estimate, data.scene)
    variances, squares = (x[:6].reshape(2, 3).sum(axis=1) for x in (jnp.diag(covariance), state**2))

    # The biases move no orbit. The considered parameters go before the burns, as in `moving`.
    moving, bare = Unknowns(unknowns.indices + plan.considered, unknowns.burns), data.scene._replace(sets=())
    own = Unknowns(unknowns.indices).size(bare)
    order = np.r_[:own, size : len(spread), size - (unknowns.size(bare) - own) : size]
    misses = tuple(
        jnp.where(one.sigma == jnp.inf, jnp.nan, r * jnp.where(one.sigma == jnp.inf, 1, one.sigma))
        for r, one in zip(by_set(found.minimum.residuals), sets, strict=True)
    )
    result = Fit(
        state,
        model,
        tuple(one.bias for one in fitted),
        estimate,
        covariance,
        misses,
        by_set(found.used),
        rms,
        status,
        found.iterations,
        rejected=by_set(rows.present & ~found.used),
        times=tuple(one.times for one in sets),
        burns=burns,
        weak=jnp.any(variances > _WEAK**2 * squares),
        _method=data.method,
        _moving=moving,
        _spread=spread[order],
    )
    if not data.ahead.size:
        return result
    # The considered parameters have no columns in the fit's own propagation.
    ahead = (
        result.predict(data.ahead)
        if plan.considered
        else predicted(if_ok(status, found.minimum.extra), found.minimum.extra_jacobian @ spread)
    )
    return _pytrees.replaced(result, prediction=ahead)
