"""The extended Kalman filter and its smoother, in square-root form.

The error of an estimate is `root @ noise`, with independent noise of unit size. Each step only rotates
that noise, by a QR decomposition, and the smoother rotates it back. No covariance is subtracted or inverted.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._backend import qr
from jaxfg._interface import checks, hints
from jaxfg._tracing import Module, pytrees, standard_promotion, value_and_jacobian
from jaxfg.estimation._judging import MOST_REJECTIONS, are_too_many
from jaxfg.estimation._measurements import Measurements, weights_of, whitened
from jaxfg.estimation._prediction import Prediction
from jaxfg.estimation._priors import covariance_root, with_known_extra
from jaxfg.estimation._problem import EstimationProblem, checked_problem, orbits_of
from jaxfg.estimation._process_noise import checked_density
from jaxfg.estimation._time_update import Dynamics, Noise, Update
from jaxfg.estimation._unknowns import Unknowns, unknowns_of, with_traced_model
from jaxfg.frames import Epoch
from jaxfg.propagation import EARTH, EXACT, Method, Model, Perturbed, layout_of
from jaxfg.solvers import Verdict, are_too_large, first_of, not_finite

_LOST = 100.0  # Sigmas. After such an innovation the filter has lost the orbit, and its estimates are NaN.
_MOST_NUMBERS = 2e8  # In the covariances. With what the smoother needs, they then take 8 GB.


class _Step(NamedTuple):
    """What the smoother needs of one step, after which the covariance is `root @ root.T`.

    The unit noise before it is `offset + rotation @ (the noise after it) + slack @ (noise of its own)`.
    """

    root: Array
    offset: Array
    rotation: Array
    slack: Array


class Filtered(Module):
    """A filter's or a smoother's estimate of `n` numbers at each of `M` measurements, in time order.

    Attributes:
        times: `(M,)`.
        states: `(M, 6)`, or `(M, N, 6)` for several satellites. NaN from a failure on.
        covariances: `(M, n, n)`.
        innovations: `(M,)` normalised squared innovations. Their mean should be a measurement's dimension.
        status: A `Verdict`.
        estimates: `(M, n)`: the states, any extra variables, the shared parameters, each orbit's own, the biases, and
            `Grouped` unknowns.
        rejected: `(M,)` flags of the outliers.
    """

    times: Array
    states: Array
    covariances: Array
    innovations: Array
    status: Array
    estimates: Array
    rejected: Array
    _predictions: _Step
    _problem: EstimationProblem
    _noise: Noise | None
    _unknowns: Unknowns = eqx.field(static=True)

    @property
    def extra(self) -> Any:
        """Any extra variables at each measurement, in the form that they were given."""
        if (layout := layout_of(self._problem.model)) is None:
            return None
        return layout.split(
            jnp.concatenate([part.of(self.estimates) for part in self._unknowns.having("extra")], -1)
        )

    @pytrees.method
    @standard_promotion
    def smoothed(self) -> tuple[Array, Array]:
        """The estimates `(M, n)` and covariances `(M, n, n)` given all the measurements, later ones too."""
        function: Any = _smooth
        for _ in self.status.shape:
            function = jax.vmap(function)
        return function(self)

    @pytrees.method
    @standard_promotion
    def predict(self, times: ArrayLike) -> Prediction:
        """From the last estimate, with the filter's noise. A time before the last measurement gives NaN."""
        times = checks.numbers_of("times", times)
        if np.ndim(self.status):
            return jax.vmap(lambda one: one.predict(times))(self)
        if isinstance(self._problem.model, Perturbed):
            self._problem.model._check_times(times)
        if not checks.is_traced((times, self.times)) and np.any(np.asarray(times) < self.times[-1]):
            raise ValueError(
                f"A filter predicts from its last measurement, at {self.times[-1]:g} s. Before it, use smoothed()."
            )
        return _predict(self, times)

    def columns(self, epoch: Epoch | None = None) -> dict[str, np.ndarray]:
        """A row for each orbit at each measurement, as in `Prediction.columns`, with the innovations."""
        if np.ndim(self.status):
            raise ValueError(
                "This holds a batch of filters. Take one with jax.tree.map(lambda x: x[i], runs)."
            )
        states = np.reshape(self.states, (len(self.times), -1, 6)).swapaxes(0, 1)
        blocks = np.array(
            [np.asarray(self.covariances)[:, i : i + 6, i : i + 6] for i in 6 * np.arange(len(states))]
        )
        others = {"innovation": self.innovations, "rejected": self.rejected}
        table = Prediction(states, blocks).columns(self.times, epoch)  # type: ignore[arg-type]
        return table | {name: np.tile(np.asarray(column), len(states)) for name, column in others.items()}


@eqx.filter_jit
def _predict(run: Filtered, times: Array) -> Prediction:
    dynamics, count = Dynamics(run._problem, run._unknowns, run._noise), run._problem.count

    def advance(now: Update, t: Array) -> tuple[Update, tuple[Array, Array]]:
        later = dynamics.updated(now.x, now.t, jnp.maximum(t, now.t))
        covariance = later.matrix @ now.covariance @ later.matrix.T + later.covariance
        blocks = jnp.einsum("ninj->nij", covariance[: 6 * count, : 6 * count].reshape(count, 6, count, 6))
        results = later.x[: 6 * count].reshape(count, 6), blocks
        return later._replace(covariance=covariance), jax.tree.map(
            lambda x: jnp.where(t < now.t, jnp.nan, x), results
        )

    last, order = run.covariances[-1], jnp.argsort(times.ravel())
    found = lax.scan(advance, Update(run.times[-1], run.estimates[-1], 0 * last, last), times.ravel()[order])[
        1
    ]
    shape = (*run._problem.state.shape[:-1], *times.shape)
    return Prediction(*(x[jnp.argsort(order)].swapaxes(0, 1).reshape(shape + x.shape[2:]) for x in found))


@jax.jit
def _smooth(run: Filtered) -> tuple[Array, Array]:
    def back(later: tuple[Array, Array], row: tuple[Array, _Step]) -> Any:
        (mean, noise_root), (estimate, step) = later, row
        root = step.root @ noise_root
        earlier = qr(jnp.hstack([step.rotation @ noise_root, step.slack]).T)[1].T
        return (step.offset + step.rotation @ mean, earlier), (estimate + step.root @ mean, root @ root.T)

    size = run.estimates.shape[1]
    smoothed = lax.scan(
        back, (jnp.zeros(size), jnp.eye(size)), (run.estimates, run._predictions), reverse=True
    )[1]
    return jax.tree.map(lambda x: jnp.where(not_finite(run.estimates), jnp.nan, x), smoothed)


class _Tuning(NamedTuple):
    noise: Noise | None
    reject: Array
    max_rms: Array | None


@standard_promotion
def kalman_filter(
    state: ArrayLike,
    covariance: ArrayLike,
    measurements: Measurements | Sequence[Measurements],
    model: Model = EARTH,
    *,
    process_noise: ArrayLike = 0.0,
    max_rms: ArrayLike | None = None,
    method: Method = EXACT,
    parameters: Callable[[Any], Any] | None = None,
    parameter_noise: ArrayLike = 0.0,
    reject: ArrayLike = np.inf,
    own_parameters: Callable[[Any], Any] | None = None,
    time_constant: ArrayLike = np.inf,
    extra: Any = None,
) -> Filtered:
    """Run an extended Kalman filter over the measurements in time order. For many filters, use `jax.vmap`.

    Args:
        state: `(6,)` at time zero, or `(N, 6)` for several satellites.
        covariance: `(n, n)`, in the order of `Filtered.estimates`. It may leave out the `Grouped` unknowns, if they
            have finite sigmas of their own.
        measurements: One set or several. The biases of those with `fit_bias` are estimated.
        model: As in `propagate`; so is `method`.
        process_noise: The spectral density of a white acceleration, in km^2/s^3: one for every axis, or
            three for the radial, along-track and cross-track axes. It is integrated along the orbit.
        max_rms: By default the status is `POOR_FIT` if the innovations from any time to the end fail the chi-square
            test. A number replaces that test with a limit on the sigmas of each innovation.
        parameters: Picks the model's leaves to estimate, as in `fit`; so does `own_parameters`.
        parameter_noise: For each unknown after the states, the variance that it gains in a second.
        reject: A measurement whose innovation has more sigmas than this is passed over. If over a
            third are, or ten in a row for each satellite, the status is `POOR_FIT`.
        time_constant: For each unknown after the states, the seconds in which it returns to its first guess by a
            factor e, as a Gauss-Markov process. Its steady variance is `parameter_noise * time_constant / 2`.
        extra: As in `propagate`. They count with the states, and gather no noise of their own. If `covariance` leaves
            them out, they are known at first. An area over mass belongs to the mass that is given here.
    """
    problem = checked_problem(state, measurements, model, None, None, method, extra)
    problem, unknowns = unknowns_of(problem, parameters, own_parameters, fit_extra=extra is not None)
    rows = sum(len(one.times) for one in problem.sets)
    if rows * unknowns.size**2 > _MOST_NUMBERS:
        raise ValueError(
            f"The covariances of {unknowns.size:,} unknowns at {rows:,} measurements are over the limit of "
            f"{_MOST_NUMBERS:.0e} numbers. Filter in parts, each from the end of the last, or use fit."
        )
    noise = _checked_noise(process_noise, parameter_noise, time_constant, unknowns.size - unknowns.carried)
    max_rms = None if max_rms is None else checks.numbers_of("max_rms", max_rms)
    tuning = _Tuning(noise, checks.numbers_of("reject", reject), max_rms)
    return _filter(
        with_traced_model(problem, unknowns), _initial_root(covariance, problem, unknowns), tuning, unknowns
    )


def _initial_root(covariance: ArrayLike, problem: EstimationProblem, unknowns: Unknowns) -> Array:
    matrix, size = with_known_extra(covariance, unknowns), unknowns.size
    if matrix.shape not in ((size, size), (unknowns.reported,) * 2):
        raise ValueError(
            f"This filter estimates {size} numbers, so covariance must have shape {size, size}, not {matrix.shape}."
        )
    root = covariance_root("covariance", matrix, may_be_singular=True)
    if len(root) == size:
        return root
    grouped = [problem.grouped()[part.name] for part in unknowns.having("grouped")]
    for unknown in grouped:
        if np.any(hints.known(unknown.sigma) == np.inf):
            raise ValueError(
                f"A filter needs a finite sigma for {unknown.name!r}, or its rows in covariance."
            )
    return jax.scipy.linalg.block_diag(
        root, jnp.diag(jnp.concatenate([jnp.ravel(one.sigma) for one in grouped]))
    )


def _checked_noise(
    process_noise: ArrayLike, parameter_noise: ArrayLike, time_constant: ArrayLike, size: int
) -> Noise | None:
    """None if the unknowns gather no noise. `size` is the number of those after the states."""
    densities = checks.numbers_of("parameter_noise", parameter_noise)
    if densities.shape not in ((), (size,)) or np.any(hints.known(densities < 0)):
        raise ValueError(f"parameter_noise must be one number or {size}, and not negative.")
    seconds = checks.numbers_of("time_constant", time_constant)
    if seconds.shape not in ((), (size,)) or np.any(hints.known(~(seconds > 0))):
        raise ValueError(f"time_constant must be one number or {size}, and positive.")
    acceleration = checked_density(process_noise)
    rates = None if np.all(hints.known(seconds) == np.inf) else weights_of(seconds) + np.zeros(size)
    if rates is None and acceleration is None and np.all(hints.known(densities) == 0):
        return None
    return Noise(jnp.zeros(()) if acceleration is None else acceleration, densities + np.zeros(size), rates)


def _row_residual(
    problem: EstimationProblem, unknowns: Unknowns, number: int
) -> Callable[[Array, Array], Array]:
    """The residual of one row of one set in units of sigma, padded to the widest set's length."""
    width = max(one.values.shape[1] for one in problem.sets)

    def residual(index: Array, x: Array) -> Array:
        now = unknowns.put(x, problem)
        one = now.sets[number]
        if not len(one.times):
            return jnp.zeros(width)
        columns = orbits_of(one), one.values, one.sigma, one._context_rows(), one._whitening
        orbits, values, sigma, context, whitening = jax.tree.map(
            lambda column: jnp.asarray(column)[index], columns
        )
        states = now.state.reshape(-1, 6)[orbits] if problem.count > 1 else jnp.tile(now.state, len(orbits))
        differences = one._wrapped(
            values - one._expected(states.reshape(one._state_shape), context) - one.bias
        )
        in_sigmas = jnp.where(sigma == jnp.inf, 0, differences) * weights_of(sigma)
        return jnp.pad(whitened(whitening, in_sigmas), (0, width - len(values)))

    return residual


class _Running(NamedTuple):
    """The estimate `x` at time `t`, the root of its covariance, the rejections in a row, and whether it diverged."""

    t: Array
    x: Array
    root: Array
    rejections: Array
    is_lost: Array


@eqx.filter_jit
def _filter(problem: EstimationProblem, root: Array, tuning: _Tuning, unknowns: Unknowns) -> Filtered:
    size, sets, dynamics = len(root), problem.sets, Dynamics(problem, unknowns, tuning.noise)
    branches = [_row_residual(problem, unknowns, number) for number in range(len(sets))]
    limit = _LOST if tuning.max_rms is None else tuning.max_rms

    def advance(now: _Running, row: tuple[Array, Array, Array]) -> tuple[_Running, Any]:
        t, number, index = row

        # The time update. `mixing` rotates the old noise and the new into `size` numbers.
        _, x, matrix, added = dynamics.updated(now.x, now.t, t)
        added_root = added if tuning.noise is None else covariance_root("noise", added, may_be_singular=True)
        mixing, triangle = qr(jnp.hstack([matrix @ now.root, added_root]).T)

        # The measurement update, as the mean and the root of the covariance that it gives that noise.
        residual, jacobian = value_and_jacobian(lambda x: lax.switch(number, branches, index, x), x)
        observed = -jacobian @ triangle.T
        upper, narrowing = jnp.split(qr(jnp.vstack([observed, jnp.eye(size)]))[0], [len(observed)])
        mean = narrowing @ (residual @ upper)
        innovation = mean @ mean + jnp.sum((residual - observed @ mean) ** 2)
        is_outlier = innovation > tuning.reject**2
        mean, narrowing = jnp.where(is_outlier, 0, mean), jnp.where(is_outlier, jnp.eye(size), narrowing)

        rejections = jnp.where(is_outlier, now.rejections + 1, 0)
        is_lost = now.is_lost | (~is_outlier & (innovation > limit**2))
        is_lost |= rejections >= MOST_REJECTIONS * problem.count
        x, root = (jnp.where(is_lost, jnp.nan, a) for a in (x + triangle.T @ mean, triangle.T @ narrowing))
        slack = jnp.eye(size, 2 * size) - mixing[:size] @ mixing.T
        step = _Step(root, mixing[:size] @ mean, mixing[:size] @ narrowing, slack)
        return _Running(t, x, root, rejections, is_lost), (x, innovation, is_outlier, step)

    times = jnp.concatenate([one.times for one in sets])
    numbers = np.concatenate([np.full(len(one.times), i) for i, one in enumerate(sets)])
    indices = np.concatenate([np.arange(len(one.times)) for one in sets])
    order = jnp.argsort(times)
    rows: Any = tuple(jnp.asarray(column)[order] for column in (times, numbers, indices))
    start = _Running(jnp.zeros(()), unknowns.of(problem), root, jnp.int32(0), jnp.array(False))
    end, (estimates, innovations, rejected, steps) = lax.scan(advance, start, rows)
    dimensions = jnp.concatenate([jnp.sum(one.sigma != jnp.inf, axis=1) for one in sets])[order]
    is_poor = end.is_lost | are_too_many(rejected, dimensions > 0)
    if tuning.max_rms is None:  # The sum over all would hide a manoeuvre near the end.
        sums = lax.cumsum(jnp.where(rejected, 0, jnp.stack([innovations, dimensions])), axis=1, reverse=True)
        is_poor |= jnp.any(are_too_large(*sums))
    status = first_of((is_poor, Verdict.POOR_FIT), (not_finite(estimates), Verdict.INVALID))
    states, covariances = unknowns.parts[0].of(estimates), steps.root @ steps.root.mT
    return Filtered(
        rows[0],
        states,
        covariances,
        innovations,
        status,
        estimates,
        rejected,
        steps,
        problem,
        tuning.noise,
        unknowns,
    )
