"""States and covariances at other times, from an estimate and its uncertainty.

Noise that enters at a time s reaches t through Phi(t) Phi(s)^-1. So its covariance is Phi(t) C(t) Phi(t)', where C is
one running integral along the orbit, which serves all times.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints, summaries
from jaxfg._runtime import working_dtype
from jaxfg._tracing import as_numpy, constant, is_direct, on_host, standard_promotion, xp
from jaxfg.estimation._orbits import for_each_orbit, orbit_partials
from jaxfg.estimation._priors import covariance_root, with_known_extra
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._process_noise import ProcessNoise, checked_density, rate_bound
from jaxfg.estimation._unknowns import Unknowns, unknowns_of, with_traced_model
from jaxfg.frames import Epoch, orbit_axes, time_columns
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, Perturbed, body_of, check_burns, check_model

_GAUSS = 0.5 + np.array([-0.5, 0.5]) / 3**0.5
_USUAL_TURN, _LONGEST_TURN = 0.5, 1.5  # Radians of the orbit for each pair of nodes.
_INTERVALS = 1024  # If the times are traced.


class Prediction(NamedTuple):
    """`states` `(..., T, 6)` and their `covariances` `(..., T, 6, 6)`, with no `T` axis for a scalar time."""

    states: Array
    covariances: Array

    def columns(self, times: ArrayLike, epoch: Epoch | None = None) -> dict[str, np.ndarray]:
        """A row for each orbit and each of the `times`, for `pandas.DataFrame`. An `epoch` adds their dates.

        The sigmas are those of the position, along the radial, along-track and cross-track axes.
        """
        seconds = np.ravel(checks.numbers_of("times", times))
        if np.ndim(times) and np.shape(self.states)[-2:-1] != seconds.shape:
            raise ValueError(
                f"These states have shape {np.shape(self.states)}, and there are {len(seconds)} times."
            )
        states, covariances = np.reshape(self.states, (-1, 6)), np.reshape(self.covariances, (-1, 6, 6))
        with on_host():
            axes = orbit_axes(states)
        sigmas = np.sqrt(np.einsum("tij,tjk,tik->it", axes, covariances[:, :3, :3], axes))
        member, row = np.divmod(np.arange(len(states)), len(seconds))
        when = {name: column[row] for name, column in time_columns(seconds, epoch).items()}
        names = "sigma_radial_km", "sigma_along_km", "sigma_cross_km"
        return (
            {"member": member}
            | when
            | summaries.state_columns(states)
            | dict(zip(names, sigmas, strict=True))
        )


@standard_promotion
def predict(
    state: ArrayLike,
    covariance: ArrayLike,
    times: ArrayLike,
    model: Model = EARTH,
    *,
    process_noise: ArrayLike = 0.0,
    parameters: Callable[[Any], Any] | None = None,
    method: Method = EXACT,
    burns: Burns | None = None,
    extra: Any = None,
) -> Prediction:
    """Propagate a state and its covariance, to first order. For many, use `jax.vmap`.

    Args:
        state: `(6,)` at time zero.
        covariance: `(n, n)`, of the state and then of the `parameters`. It may be singular.
        times: As in `propagate`; so are `model`, `method` and `burns`. Where the orbit ends, the result is NaN.
        process_noise: As in `kalman_filter`. It gathers on both sides of time zero.
        parameters: Picks the model's uncertain leaves, as in `fit`.
        extra: As in `propagate`. If they are uncertain, they follow the state in `covariance`.
    """
    check_model(model)
    check_burns(burns)
    state = checks.vector("state", state, 6).astype(working_dtype())
    hints.check_state(state, body_of(model).mu, body_of(model).radius)
    problem = EstimationProblem(state, None, model, (), burns, method).with_extra(extra)
    problem, unknowns = unknowns_of(problem, parameters, None, fit_extra=extra is not None)
    matrix, size = with_known_extra(covariance, unknowns), unknowns.size
    if matrix.shape != (size, size):
        raise ValueError(
            f"The state and the parameters are {size} numbers, so covariance needs shape {size, size}, "
            f"not {matrix.shape}."
        )
    root, density = (
        covariance_root("covariance", matrix, may_be_singular=True),
        checked_density(process_noise),
    )
    noise = None if density is None else ProcessNoise(density, np.zeros(2), np.zeros((0, 3)))  # type: ignore[arg-type]
    return predicted_from(problem, unknowns, root[None], noise, times)


def predicted_from(
    problem: EstimationProblem, unknowns: Unknowns, roots: Array, noise: ProcessNoise | None, times: ArrayLike
) -> Prediction:
    """`roots` are those of the covariance of each orbit's unknowns. They include the `noise` within its edges."""
    times = checks.numbers_of("times", times)
    if times.ndim > 1:
        raise ValueError(f"times must be a scalar or have shape (T,), not {times.shape}.")
    if isinstance(problem.model, Perturbed):
        problem.model._check_times(times)
    rate = None if noise is None else rate_bound(problem)
    intervals = _INTERVALS
    if noise is not None and not checks.is_traced((times, problem.starts, rate)):
        starts = 0.0 if problem.starts is None else np.asarray(problem.starts)
        span = np.ptp(np.append(np.nan_to_num(np.subtract.outer(np.asarray(times), starts)), 0))
        intervals = math.ceil(span * rate / _USUAL_TURN) + 1
    inputs = with_traced_model(problem, unknowns), roots, noise, times, rate
    if not is_direct(inputs):
        return _compiled(*inputs, unknowns, intervals)
    with on_host():
        return jax.device_put(_predicted(*as_numpy((*inputs, unknowns, intervals))))


def _predicted(
    problem: EstimationProblem,
    roots: Array,
    noise: ProcessNoise | None,
    times: Array,
    rate: Any,
    unknowns: Unknowns,
    intervals: int,
) -> Prediction:
    parts = [*unknowns.dynamic, *unknowns.considered]

    def of_orbit(orbit: EstimationProblem, times: Array) -> Any:
        if noise is None:
            return [x[:, :6] for x in orbit_partials(orbit, parts, times)]
        start = 0.0 if orbit.starts is None else orbit.starts
        reach = xp.append(times, start)
        ends = xp.clip(start + noise.edges[np.array([0, -1])], reach.min(), reach.max())
        even = constant(xp.linspace(reach.min(), reach.max(), intervals + 1))
        order = xp.argsort(knots := xp.concatenate([times, ends, even]))
        knots = knots[order]
        nodes = knots[:-1, None] + xp.diff(knots)[:, None] * _GAUSS
        states, partials, stms = orbit_partials(orbit, parts, xp.append(times, nodes), len(times))
        density = xp.where((even[1] - even[0]) * rate <= _LONGEST_TURN, noise.density, np.nan)
        gathered = _gathered(knots, ends, states[len(times) :, :6], stms[len(times) :], density)
        own = stms[: len(times), :6]
        return (
            states[: len(times), :6],
            partials[:, :6],
            own @ gathered[xp.argsort(order)[: len(times)]] @ own.mT,
        )

    each = xp.broadcast_to(times.reshape(-1), (problem.count, times.size))
    states, partials, *added = for_each_orbit(of_orbit, problem, unknowns.having("own"), each)
    return mapped(states, partials, roots, (*problem.state.shape[:-1], *times.shape), *added)


_compiled = eqx.filter_jit(_predicted)


def _gathered(knots: Array, ends: Array, states: Array, stms: Array, density: Array) -> Array:
    """C at each of the increasing knots, from two nodes between each two. It grows outward from the `ends`."""
    is_reached = xp.all(xp.isfinite(stms), axis=(1, 2)) & xp.any(stms != 0, axis=(1, 2))
    axes = orbit_axes(xp.where(is_reached[:, None], states, np.eye(6)[0] + np.eye(6)[4]))
    width = stms.shape[1]
    kicks = xp.pad(axes.mT, ((0, 0), (3, width - 6), (0, 0)))
    effects = xp.linalg.solve(xp.where(is_reached[:, None, None], stms, np.eye(width)), kicks)
    rates = ((effects * density) @ effects.mT).reshape(-1, 2, width, width)
    gains = xp.diff(knots)[:, None, None] * xp.mean(rates, axis=1)
    before = xp.where((knots[1:] <= ends[0])[:, None, None], gains, 0)
    after = xp.where((knots[:-1] >= ends[1])[:, None, None], gains, 0)
    zero = xp.zeros((1, width, width))
    return xp.concatenate([xp.cumsum(before[::-1], axis=0)[::-1], zero]) + xp.concatenate(
        [zero, xp.cumsum(after, axis=0)]
    )


def mapped(
    states: Array, partials: Array, roots: Array, shape: tuple[int, ...], added: Any = None
) -> Prediction:
    """From `(N, T, 6)` states, their partials, roots of each orbit's covariance, and any that is `added`."""
    errors = (partials.reshape(len(roots), -1, partials.shape[-1]) @ roots).reshape(
        *states.shape, roots.shape[-1]
    )
    covariances = errors @ errors.mT if added is None else errors @ errors.mT + added
    covariances = xp.where(xp.isnan(states)[..., None], np.nan, covariances)
    return Prediction(states.reshape(*shape, 6), covariances.reshape(*shape, 6, 6))
