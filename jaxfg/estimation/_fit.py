"""Batch least squares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._tracing import pytrees, standard_promotion, take
from jaxfg.estimation._grouped import GroupedEstimate
from jaxfg.estimation._judging import ends_in_outliers, fits_poorly, outliers_of
from jaxfg.estimation._linearisation import Inputs, Linearisation
from jaxfg.estimation._measurements import Measurements
from jaxfg.estimation._priors import checked_prior, considered_root
from jaxfg.estimation._problem import check_every_orbit_is_measured, checked_problem
from jaxfg.estimation._result import Fit, predicted
from jaxfg.estimation._sampling import Sampling
from jaxfg.estimation._unknowns import Unknowns, unknowns_of, with_traced_model
from jaxfg.forces import ForceModel
from jaxfg.functions import captures_tracers, own_numbers, with_own_numbers
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, body_of, expected_steps
from jaxfg.solvers import LOSSES, Estimate, Rows, Solver, Verdict, if_ok

_GUESS_ERROR = 0.004  # Of the position and of the velocity: what a search first supposes.
_WEAK = 1e-3


class _Settings(NamedTuple):
    """All that a compiled fit depends on, beside its arrays' shapes."""

    unknowns: Unknowns
    sampling: Sampling
    loss: str
    iterations: int
    prediction_shape: tuple[int, ...]


@standard_promotion
def fit(
    state: ArrayLike,
    measurements: Measurements | Sequence[Measurements],
    model: Model = EARTH,
    *,
    parameters: Callable[[Any], Any] | None = None,
    prior: ArrayLike | Mapping[Any, ArrayLike] | None = None,
    reject: ArrayLike = np.inf,
    max_rms: ArrayLike | None = None,
    max_iterations: int = 30,
    method: Method = EXACT,
    burns: Burns | None = None,
    fit_burns: bool = False,
    loss: str = "squares",
    consider: Callable[[Any], Any] | None = None,
    consider_sigma: ArrayLike | None = None,
    predict: ArrayLike | None = None,
    starts: ArrayLike | None = None,
    own_parameters: Callable[[Any], Any] | None = None,
) -> Fit:
    """Determine one orbit, or several together, by batch least squares (damped Gauss-Newton).

    For many separate fits, use `jax.vmap`.

    Args:
        state: `(6,)`, the first guess; or `(N, 6)`, for several satellites or several arcs of one.
        measurements: One set or several. With several states, each says which `orbits` it measures.
        model: With the first guesses of its parameters.
        parameters: Picks the model's leaves to fit, such as `lambda m: (m.mu, m.zonals)`. All orbits share them.
        prior: The a priori uncertainty of the first guesses, as a dict of standard deviations by name, such as
            `{"position": 1.0, "zonals": 1e-8}`. A key is "state", "position", "velocity", "biases", "burns", any of
            `Fit.names` or its last part, or a function that picks leaves. Or else, in the order of `Fit.estimate`,
            a vector of standard deviations with infinity for nothing, or a covariance.
        reject: Values further off than this many sigmas are left out. If the scatter is larger
            than sigma says, it counts in units of the scatter.
        max_rms: By default the status is `POOR_FIT` if the residuals fail the chi-square test, if over a third are
            outliers, or if the data end in ten outliers. A number replaces those rules with a limit on `Fit.rms`.
        max_iterations: More give the status `NOT_CONVERGED`.
        method: As in `propagate`; so is `burns`.
        fit_burns: Whether to fit the three components of each burn. Zero will do as a first guess.
        loss: "squares", or "huber" or "cauchy", which give values less weight the further off they are.
        consider: Picks consider parameters: leaves that are not fitted, but widen the covariance.
        consider_sigma: Their `(C,)` standard deviations, or their `(C, C)` covariance.
        predict: Times for `Fit.prediction`. It equals `Fit.predict`, and saves compiling that.
        starts: `(N,)`, the time of each state, by default zero. All other times count from zero.
        own_parameters: Picks the leaves of which each orbit has its own. In `Fit.model` they gain a leading axis.
    """
    problem = checked_problem(state, measurements, model, starts, burns, method)
    check_every_orbit_is_measured(problem)
    ahead = checks.numbers_of("predict", () if predict is None else predict)
    if isinstance(problem.model, ForceModel):
        problem.model._check_times(ahead)
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r}.")
    if fit_burns and burns is None:
        raise ValueError("fit_burns needs their times: give burns=jaxfg.Burns(times, first_guesses).")
    problem, unknowns = unknowns_of(problem, parameters, own_parameters, consider, bool(fit_burns))
    reject = checks.numbers_of("reject", reject)
    max_rms = None if max_rms is None else checks.numbers_of("max_rms", max_rms)
    iterations = checks.whole("max_iterations", max_iterations, 1)
    traced = with_traced_model(problem, unknowns)
    result = _fit(
        Inputs(traced, checked_prior(prior, problem, unknowns), ahead.reshape(-1)),
        considered_root(consider_sigma, sum(part.size for part in unknowns.considered)),
        None if np.all(hints.known(reject) == np.inf) else reject,
        max_rms,
        _Settings(unknowns, Sampling.of(problem), loss, iterations, ahead.shape),
    )
    if not captures_tracers(traced.model):  # The result gets the user's own functions back.
        numbers = own_numbers(result.model)
        fitted = {part.index: numbers[part.index] for part in unknowns.having("shared", "own")}
        result = pytrees.replaced(result, model=with_own_numbers(problem.model, fitted))
    if hints.known(result.weak):
        position, velocity = result._largest_sigmas()
        hints.warn(
            f"The data hardly determine this orbit: its sigma is {position:.3g} km and {velocity:.3g} km/s. "
            "See Fit.predict, and add data over a longer time, or a prior."
        )
    return result


def _advanced(mu: Array, x: Array, step: Array) -> Array:
    """`x + step`, where each of the `len(mu)` states gets the energy that its step has to first order.

    Any other energy would make it drift along the track.
    """

    def of_orbit(mu: Array, state: Array, change: Array) -> Array:
        (r, v), (dr, dv) = state.reshape(2, 3), change.reshape(2, 3)
        radius, speed2 = jnp.linalg.norm(r), jnp.sum((v + dv) ** 2)
        excess = dv @ dv / 2 + mu / radius - mu / jnp.linalg.norm(r + dr) - mu * (r @ dr) / radius**3
        stretch = jnp.sqrt(1 - jnp.clip(2 * excess / (speed2 + 1e-30), -0.2, 0.2))
        return jnp.concatenate([r + dr, (v + dv) * stretch])

    size = 6 * len(mu)
    states = jax.vmap(of_orbit)(mu, x[:size].reshape(-1, 6), step[:size].reshape(-1, 6))
    return jnp.concatenate([states.ravel(), x[size:] + step[size:]])


def _solved(
    inputs: Inputs, linearisation: Linearisation, rows: Rows, reject: Array | None, settings: _Settings
) -> Estimate:
    problem, unknowns = inputs.problem, settings.unknowns
    states = problem.state.reshape(-1, 6)
    mu = lax.stop_gradient(body_of(problem.model).mu) + np.zeros(problem.count)
    radii = jnp.linalg.norm(states[:, :3], axis=1)
    speeds = jnp.sqrt(mu / radii)
    lengths = [jnp.repeat(jnp.column_stack([radii, speeds]), 3)]
    lengths += [
        jnp.full(part.size, speeds[0] if part.role == "burns" else jnp.inf) for part in unknowns.parts[1:]
    ]
    optional = unknowns.reported if unknowns.having("grouped") else None
    solver = Solver(
        linearisation,
        rows,
        settings.iterations,
        reject,
        settings.loss,
        Partial(_advanced, mu),
        states.size,
        optional,
    )
    cost = 0.0
    if not unknowns.having("own"):
        cost = expected_steps(states[0], settings.sampling.times(problem)[0], problem.model)  # type: ignore[assignment]
    return solver.solve(unknowns.of(problem), inputs, _GUESS_ERROR * jnp.concatenate(lengths), cost)


@eqx.filter_jit
def _fit(
    inputs: Inputs, considered: Array, reject: Array | None, max_rms: Array | None, settings: _Settings
) -> Fit:
    """`considered` is a square root of the covariance of the considered parameters."""
    problem, unknowns = inputs.problem, settings.unknowns
    linearisation = Linearisation(problem, unknowns, settings.sampling)
    rows = linearisation.rows(inputs)
    found = _solved(inputs, linearisation, rows, reject, settings)
    minimum, status = found.minimum, found.status
    counted = found.used & rows.measured
    rms = jnp.sqrt(jnp.sum(jnp.where(counted, minimum.residuals, 0) ** 2) / jnp.sum(counted))
    if max_rms is None:
        outliers = outliers_of(found, rows, settings.loss)
        is_poor = fits_poorly(found, rows, outliers)
        if reject is not None or settings.loss != "squares":
            flags = map(linearisation.by_set, (rows.present, outliers))
            is_poor |= ends_in_outliers([one.times for one in problem.sets], *flags)
    elif settings.loss == "squares":
        is_poor = rms > max_rms
    else:  # A robust loss keeps its outliers, so the fit is judged by the values that it trusts.
        is_poor = 2 * jnp.sum(counted & (abs(minimum.residuals) > max_rms)) > jnp.sum(counted)

    x, size = if_ok(status, minimum.x), unknowns.reported
    fitted = unknowns.put(x, problem)
    shares = minimum.sensitivity @ considered  # The errors that the considered parameters cause.
    covariance = minimum.covariance.matrix(size)
    covariance = if_ok(
        status, covariance + shares[:size] @ shares[:size].T if len(considered) else covariance
    )
    variances = minimum.covariance.variances() + jnp.sum(shares**2, axis=1)
    sigmas = if_ok(status, jnp.where(found.is_held, jnp.inf, jnp.sqrt(variances)))
    state_variances, squares = (
        jnp.sum(own.reshape(-1, 3) ** 2, axis=1) for own in (unknowns.parts[0].of(sigmas), fitted.state)
    )

    # For each orbit, a root of the covariance of all that moves it.
    columns = linearisation.orbit_columns
    roots = jnp.pad(minimum.covariance.roots_of(columns), ((0, 0), (0, len(considered)), (0, 0)))
    of_considered = jnp.broadcast_to(considered, (len(columns), *considered.shape))
    roots = jnp.concatenate([roots, jnp.concatenate([take(shares, columns), of_considered], axis=1)], axis=2)

    residuals = tuple(
        jnp.where(one.sigma == jnp.inf, jnp.nan, own * jnp.where(one.sigma == jnp.inf, 1, one.sigma))
        for own, one in zip(linearisation.by_set(minimum.residuals), problem.sets, strict=True)
    )
    result = Fit(
        fitted.state,
        fitted.model,
        tuple(one.bias for one in fitted.sets),
        x[:size],
        covariance,
        residuals,
        linearisation.by_set(found.used),
        rms,
        jnp.where((status == Verdict.OK) & is_poor, jnp.int32(Verdict.POOR_FIT), status),
        found.iterations,
        rejected=linearisation.by_set(rows.present & ~found.used),
        times=tuple(one.times for one in problem.sets),
        burns=fitted.burns,
        weak=jnp.any(state_variances > _WEAK**2 * squares),
        prediction=None,
        starts=problem.starts,
        grouped={
            part.name: GroupedEstimate(part.of(x), part.of(sigmas)) for part in unknowns.having("grouped")
        },
        _method=problem.method,
        _unknowns=unknowns,
        _roots=roots,
        _weakest=lax.stop_gradient(jnp.stack([found.weakest, found.weakest * found.scales])),
    )
    if not inputs.ahead.size:
        return result
    states, partials = minimum.extra
    states += jnp.einsum("ntid,nd->nti", partials[..., : columns.shape[1]], take(minimum.last_step, columns))
    shape = (*problem.state.shape[:-1], *settings.prediction_shape)
    return pytrees.replaced(result, prediction=predicted(if_ok(status, states), partials, roots, shape))
