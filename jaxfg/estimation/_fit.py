"""Batch least squares."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.tree_util import Partial
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._tracing import (
    as_numpy,
    constant,
    is_direct,
    is_on_host,
    on_host,
    pytrees,
    standard_promotion,
    take,
    xp,
)
from jaxfg.estimation._grouped import GroupedEstimate
from jaxfg.estimation._judging import ends_in_outliers, fits_poorly, outliers_of
from jaxfg.estimation._linearisation import Inputs, Linearisation
from jaxfg.estimation._measurements import Measurements
from jaxfg.estimation._prediction import mapped
from jaxfg.estimation._priors import checked_prior, considered_root
from jaxfg.estimation._problem import check_every_orbit_is_measured, checked_problem
from jaxfg.estimation._process_noise import ProcessNoise, noise_of, with_noise_unknown
from jaxfg.estimation._result import Fit
from jaxfg.estimation._sampling import Sampling
from jaxfg.estimation._steering import Steered
from jaxfg.estimation._unknowns import NOISE, Unknowns, unknowns_of, with_traced_model
from jaxfg.forces import ForceModel
from jaxfg.functions import captures_tracers, own_numbers, with_own_numbers
from jaxfg.propagation import EARTH, EXACT, FG, Burns, Method, Model, body_of, expected_steps, layout_of
from jaxfg.solvers import LOSSES, Estimate, Guess, Rows, Rules, Verdict, if_ok, solve

_GUESS_ERROR = 0.004  # Of the position and of the velocity: what a search first supposes.
_WEAK = 1e-3


class _Settings(NamedTuple):
    """All that a compiled fit depends on, beside its arrays' shapes."""

    unknowns: Unknowns
    sampling: Sampling
    loss: str
    iterations: int
    prediction_shape: tuple[int, ...]


class _Arguments(NamedTuple):
    """The arrays of a fit. `considered` is a square root of the covariance of the considered parameters."""

    inputs: Inputs
    considered: Array
    reject: Array | None
    max_rms: Array | None
    noise: ProcessNoise | None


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
    process_noise: ArrayLike = 0.0,
    extra: Any = None,
    fit_extra: bool | Sequence[str] = False,
) -> Fit:
    """Determine one orbit, or several together, by batch least squares (damped Gauss-Newton).

    For many separate fits, use `jax.vmap`.

    Args:
        state: `(6,)`, the first guess; or `(N, 6)`, for several satellites or several arcs of one.
        measurements: One set or several. With several states, each says which `orbits` it measures.
        model: With the first guesses of its parameters.
        parameters: Picks the model's leaves to fit, or components, as in `lambda m: (m.mu, m.zonals[1:])`. All orbits
            share them.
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
        process_noise: As in `kalman_filter`. It gathers from each state's time, and `Fit.predict` carries it on.
        extra: As in `propagate`, at each state's time. An area over mass belongs to the mass that is given here.
        fit_extra: Whether to estimate them too, or the keys of those to estimate, such as `["mass"]`.
    """
    problem = checked_problem(state, measurements, model, starts, burns, method, extra)
    check_every_orbit_is_measured(problem)
    ahead = checks.numbers_of("predict", () if predict is None else predict)
    if isinstance(problem.model, ForceModel):
        problem.model._check_times(ahead)
    if loss not in LOSSES:
        raise ValueError(f"loss must be one of {', '.join(LOSSES)}, not {loss!r}.")
    if fit_burns and burns is None:
        raise ValueError("fit_burns needs their times: give burns=jaxfg.Burns(times, first_guesses).")
    problem, unknowns = unknowns_of(problem, parameters, own_parameters, consider, bool(fit_burns), fit_extra)
    reject = checks.numbers_of("reject", reject)
    max_rms = None if max_rms is None else checks.numbers_of("max_rms", max_rms)
    iterations = checks.whole("max_iterations", max_iterations, 1)
    noise, whole = noise_of(process_noise, problem), problem
    if noise is not None:
        # The noise is a force, and under forces `FG` chooses its own order.
        method = FG(method.tol) if type(method) is FG else method
        whole = problem._replace(model=noise.added_to(problem.model), method=method)
        unknowns = with_noise_unknown(unknowns, whole.model)  # type: ignore[arg-type]
    arguments = _Arguments(
        Inputs(with_traced_model(whole, unknowns), checked_prior(prior, problem, unknowns), np.zeros(0)),  # type: ignore[arg-type]
        considered=considered_root(consider_sigma, sum(part.size for part in unknowns.considered)),
        reject=None if np.all(hints.known(reject) == np.inf) else reject,
        max_rms=max_rms,
        noise=noise,
    )
    settings = _Settings(unknowns, Sampling.of(problem), loss, iterations, ahead.shape)
    if is_direct((arguments, ahead)):
        with on_host():
            result = _on_device(_fit(as_numpy(arguments), settings))
    else:
        if noise is None:  # The iteration's own propagation then serves the prediction too.
            arguments = arguments._replace(inputs=arguments.inputs._replace(ahead=ahead.reshape(-1)))
        result = _compiled_fit(arguments, settings)
    result = pytrees.replaced(result, model=_as_given(result.model, problem.model, unknowns))
    if problem.mass is not None and problem.state.ndim == 1 and unknowns.having("extra"):
        # The areas stay those of the first guess at the mass, when the model is used with the fitted one.
        result = pytrees.replaced(result, model=result.model._with(_mass=problem.mass))
    if ahead.size and result.prediction is None:
        result = pytrees.replaced(result, prediction=result.predict(ahead))
    if hints.known(result.weak):
        position, velocity = result._largest_sigmas()
        hints.warn(
            f"The data hardly determine this orbit: its sigma is {position:.3g} km and {velocity:.3g} km/s. "
            "See Fit.predict, and add data over a longer time, or a prior."
        )
    return result


def _on_device(result: Fit) -> Fit:
    """With JAX's arrays, as under a transformation. The model and what is private stay where they are."""
    names = [name for name in vars(result) if name != "model" and not name.startswith("_")]
    return pytrees.replaced(result, **jax.device_put({name: getattr(result, name) for name in names}))


def _as_given(fitted: Any, given: Model, unknowns: Unknowns) -> Model:
    """The fitted model with no process noise, and with the user's own functions back if they can leave a trace."""
    if not captures_tracers(fitted):
        numbers, parts = own_numbers(fitted), unknowns.having("shared", "own")
        return with_own_numbers(
            given, {part.index: numbers[part.index] for part in parts if part.is_reported}
        )
    return fitted._with(forces=fitted.forces[: len(given.forces)])  # type: ignore[union-attr]


def _advanced(mu: Array, x: Array, step: Array) -> Array:
    """`x + step`, where each of the `len(mu)` states gets the energy that its step has to first order.

    Any other energy would make it drift along the track.
    """
    size = 6 * len(mu)
    (r, v), (dr, dv) = (own[:size].reshape(-1, 2, 3).swapaxes(0, 1) for own in (x, step))

    def dot(a: Array, b: Array) -> Array:
        return xp.sum(a * b, axis=1)

    radius, moved = xp.sqrt(dot(r, r)), xp.sqrt(dot(r + dr, r + dr))
    excess = dot(dv, dv) / 2 + mu / radius - mu / moved - mu * dot(r, dr) / radius**3
    stretch = xp.sqrt(1 - xp.clip(2 * excess / (dot(v + dv, v + dv) + 1e-30), -0.2, 0.2))
    states = xp.hstack([r + dr, (v + dv) * stretch[:, None]])
    return xp.concatenate([states.ravel(), x[size:] + step[size:]])


def _solved(
    inputs: Inputs, linearisation: Linearisation, rows: Rows, reject: Array | None, settings: _Settings
) -> Estimate:
    problem, unknowns = inputs.problem, settings.unknowns
    states = problem.state.reshape(-1, 6)
    mu = constant(body_of(problem.model).mu) + np.zeros(problem.count)
    radii = xp.linalg.norm(states[:, :3], axis=1)
    speeds = xp.sqrt(mu / radii)
    lengths = [xp.repeat(xp.column_stack([radii, speeds]), 3)]
    lengths += [
        xp.full(part.size, speeds[0] if part.role == "burns" else xp.inf) for part in unknowns.parts[1:]
    ]
    start, is_near = unknowns.of(problem), isinstance(problem.method, Steered) and problem.method.is_near
    rules = Rules(
        rows,
        settings.iterations,
        reject=reject,
        loss=settings.loss,
        advance=Partial(_advanced, mu),
        guess=None if is_near else Guess(start, _GUESS_ERROR * xp.concatenate(lengths)),
        states=states.size,
        optional=unknowns.reported if unknowns.having("grouped") else None,
        is_exact=not linearisation.is_steered,
    )
    if is_on_host() or unknowns.having("own"):
        return solve(linearisation, rules, start, inputs)
    steps = expected_steps(states[0], settings.sampling.times(problem)[0], problem.model)
    return solve(linearisation, rules, start, inputs, cost=steps)


def _in_own_units(residuals: Array, one: Measurements) -> Array:
    """A set's `(M, K)` residuals, from the independent ones in sigmas. Missing values get NaN."""
    if one._whitening is not None:
        residuals = xp.linalg.solve(one._whitening, residuals[..., None])[..., 0]
    is_missing = one.sigma == np.inf
    return xp.where(is_missing, np.nan, residuals * xp.where(is_missing, 1, one.sigma))


def _fit(arguments: _Arguments, settings: _Settings) -> Fit:
    """From the first guess to the result, on the host or within a program."""
    (inputs, considered, reject, max_rms, noise), unknowns = arguments, settings.unknowns
    problem = inputs.problem
    if noise is not None:
        place = next(i for i, part in enumerate(unknowns.parts) if part.name == NOISE)
        inputs = inputs._replace(
            prior=inputs.prior._replace(sigmas=inputs.prior.sigmas | {place: noise.sigmas()})
        )
    linearisation = Linearisation(problem, unknowns, settings.sampling)
    rows = linearisation.rows(inputs)
    found = _solved(inputs, linearisation, rows, reject, settings)
    minimum, status = found.minimum, found.status
    counted = found.used & rows.measured
    rms = xp.sqrt(xp.sum(xp.where(counted, minimum.residuals, 0) ** 2) / xp.sum(counted))
    if max_rms is None:
        outliers = outliers_of(found, rows, settings.loss)
        is_poor = fits_poorly(found, rows, outliers)
        if reject is not None or settings.loss != "squares":
            flags = map(linearisation.by_set, (rows.present, outliers))
            is_poor |= ends_in_outliers([one.times for one in problem.sets], *flags)
    elif settings.loss == "squares":
        is_poor = rms > max_rms
    else:  # A robust loss keeps its outliers, so the fit is judged by the values that it trusts.
        is_poor = 2 * xp.sum(counted & (abs(minimum.residuals) > max_rms)) > xp.sum(counted)

    x, size = if_ok(status, minimum.x), unknowns.reported
    fitted = unknowns.put(x, problem)
    shares = minimum.sensitivity @ considered  # The errors that the considered parameters cause.
    covariance = minimum.covariance.matrix(size)
    covariance = if_ok(
        status, covariance + shares[:size] @ shares[:size].T if len(considered) else covariance
    )
    variances = minimum.covariance.variances() + xp.sum(shares**2, axis=1)
    sigmas = if_ok(status, xp.where(found.is_held, xp.inf, xp.sqrt(variances)))
    state_variances, squares = (
        xp.sum(own.reshape(-1, 3) ** 2, axis=1) for own in (unknowns.parts[0].of(sigmas), fitted.state)
    )

    # For each orbit, a root of the covariance of all that moves it.
    columns = linearisation.orbit_columns
    roots = minimum.covariance.roots_of(columns)
    if len(considered):
        of_considered = xp.broadcast_to(considered, (len(columns), *considered.shape))
        added = xp.concatenate([take(shares, columns), of_considered], axis=1)
        roots = xp.concatenate([xp.pad(roots, ((0, 0), (0, len(considered)), (0, 0))), added], axis=2)

    layout = layout_of(problem.model)
    residuals = tuple(map(_in_own_units, linearisation.by_set(minimum.residuals), problem.sets))
    result = Fit(
        state=fitted.state,
        model=fitted.model,
        biases=tuple(one.bias for one in fitted.sets),
        estimate=x[:size],
        covariance=covariance,
        residuals=residuals,
        used=linearisation.by_set(found.used),
        rms=rms,
        status=xp.where((status == Verdict.OK) & is_poor, xp.int32(Verdict.POOR_FIT), status),
        iterations=found.iterations,
        rejected=linearisation.by_set(rows.present & ~found.used),
        times=tuple(one.times for one in problem.sets),
        burns=fitted.burns,
        weak=xp.any(state_variances > _WEAK**2 * squares),
        prediction=None,
        starts=problem.starts,
        grouped={
            part.name: GroupedEstimate(part.of(x), part.of(sigmas)) for part in unknowns.having("grouped")
        },
        extra=layout.split(fitted.extra) if layout and fitted.extra is not None else None,
        _variables=(fitted.extra, problem.mass),
        _method=problem.method,
        _noise=noise and noise._replace(values=fitted.model.forces[-1].values),  # type: ignore[union-attr]
        _unknowns=unknowns,
        _roots=roots,
        _weakest=constant(xp.stack([found.weakest, found.weakest * found.scales])),
    )
    if not inputs.ahead.size:
        return result
    states, partials = minimum.extra
    states += xp.einsum("ntid,nd->nti", partials[..., : columns.shape[1]], take(minimum.last_step, columns))
    shape = (*problem.state.shape[:-1], *settings.prediction_shape)
    return pytrees.replaced(result, prediction=mapped(if_ok(status, states), partials, roots, shape))


_compiled_fit = eqx.filter_jit(_fit)
