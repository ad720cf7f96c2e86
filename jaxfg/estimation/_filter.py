"""The extended Kalman filter and its smoother, in square-root form.

The error of an estimate is `root @ noise`, with independent noise of unit size. Each step only turns
that noise, by a QR decomposition, and the smoother turns it back. No covariance is subtracted or inverted.
"""

from collections.abc import Callable, Hashable, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks, _hints, _pytrees
from jaxfg._autodiff import value_and_jacobian
from jaxfg._config import working_dtype
from jaxfg._promotion import standard_promotion
from jaxfg.estimation._measurements import Measurements, checked_sets
from jaxfg.estimation._prediction import Noise, updated
from jaxfg.estimation._unknowns import Scene, Unknowns, chosen_leaves, covariance_root
from jaxfg.propagation import EARTH, EXACT, Method, Model, body_of, checked_model, propagate, shifted
from jaxfg.solvers import Verdict, first_of, not_finite


class _Link(NamedTuple):
    """One step. The noise before it is `offset + turn @ (the noise after it) + slack @ (noise of its own)`."""

    root: Array
    offset: Array
    turn: Array
    slack: Array


class Filtered(eqx.Module):
    """A filter's or a smoother's estimate of `N` numbers at each of `M` measurements, in time order.

    Attributes:
        times: `(M,)`.
        states: `(M, 6)`, NaN from a failure on.
        covariances: `(M, N, N)`.
        innovations: `(M,)` normalised squared innovations. Their mean should be a measurement's dimension.
        status: A `Verdict`.
        estimates: `(M, N)`: the state, the chosen parameters and the fitted biases.
        rejected: `(M,)` flags of the outliers.
    """

    times: Array
    states: Array
    covariances: Array
    innovations: Array
    status: Array
    _predictions: _Link
    estimates: Any = None
    rejected: Any = None

    @_pytrees.method
    @standard_promotion
    def smoothed(self) -> tuple[Array, Array]:
        """The estimates `(M, N)` and covariances `(M, N, N)` given all the measurements, later ones too."""
        function: Any = _smooth
        for _ in self.status.shape:
            function = jax.vmap(function)
        return function(self)


@jax.jit
def _smooth(run: Filtered) -> tuple[Array, Array]:
    def back(later: tuple[Array, Array], row: tuple[Array, _Link]) -> Any:
        (mean, spread), (estimate, link) = later, row
        root = link.root @ spread
        earlier = jnp.linalg.qr(jnp.hstack([link.turn @ spread, link.slack]).T)[1].T
        return (link.offset + link.turn @ mean, earlier), (estimate + link.root @ mean, root @ root.T)

    size = run.estimates.shape[1]
    smoothed = lax.scan(
        back, (jnp.zeros(size), jnp.eye(size)), (run.estimates, run._predictions), reverse=True
    )[1]
    return jax.tree.map(lambda x: jnp.where(run.status == Verdict.OK, x, jnp.nan), smoothed)


class _Tuning(NamedTuple):
    noise: Noise | None
    reject: Array
    max_rms: Array


@standard_promotion
def kalman_filter(
    state: ArrayLike,
    covariance: ArrayLike,
    measurements: Measurements | Sequence[Measurements],
    model: Model = EARTH,
    *,
    process_noise: ArrayLike = 0.0,
    max_rms: ArrayLike = 100.0,
    method: Method = EXACT,
    parameters: Callable[[Any], Any] | None = None,
    parameter_noise: ArrayLike = 0.0,
    reject: ArrayLike = np.inf,
) -> Filtered:
    """Run an extended Kalman filter over the measurements in time order. For many filters, use `jax.vmap`.

    Args:
        state: `(6,)` at time zero.
        covariance: `(N, N)`: of the state, the chosen parameters and the fitted biases, as in `Fit`.
        measurements: One set or several. The biases of those with `fit_bias` are estimated.
        model: As in `propagate`; so is `method`.
        process_noise: The spectral density of a white acceleration, in km^2/s^3: one for every axis, or
            three for the radial, along-track and cross-track axes. It is integrated along the orbit.
        max_rms: From an innovation of more sigmas than this on, the status is `POOR_FIT`.
        parameters: Picks the model's leaves to estimate, as in `fit`.
        parameter_noise: `(N - 6,)`, the variance that each parameter and bias gains in a second.
        reject: A measurement whose innovation has more sigmas than this is passed over. If over a
            third are, or ten in a row, the status is `POOR_FIT`.
    """
    dtype, (model, fingerprint) = working_dtype(), checked_model(model)
    sets, fingerprints = checked_sets(measurements)
    state = _checks.vector("state", state, 6)
    _hints.check_state(state, body_of(model).mu, body_of(model).radius)
    model, indices = chosen_leaves(model, parameters)
    scene, unknowns = Scene(state.astype(dtype), model, sets), Unknowns(indices)
    size = unknowns.size(scene)
    if (matrix := _checks.numbers_of("covariance", covariance)).shape != (size, size):
        raise ValueError(
            f"This filter estimates {size} numbers, so covariance must have shape {size, size}, not {matrix.shape}."
        )
    walks = _checks.numbers_of("parameter_noise", parameter_noise)
    if walks.shape not in ((), (size - 6,)) or np.any(_hints.known(walks < 0)):
        raise ValueError(f"parameter_noise must be one number or {size - 6}, and not negative.")
    density = _checks.numbers_of("process_noise", process_noise)
    if density.shape not in ((), (3,)) or np.any(_hints.known(~((density >= 0) & (density < np.inf)))):
        raise ValueError("process_noise must be one number or three, finite and not negative.")
    is_quiet = all(np.all(_hints.known(x) == 0) for x in (density, walks))
    tuning = _Tuning(
        None if is_quiet else Noise(density, walks),
        _checks.numbers_of("reject", reject),
        _checks.numbers_of("max_rms", max_rms),
    )
    root = covariance_root("covariance", matrix.astype(dtype), may_be_singular=True)
    return _filter(scene, root, tuning, method, unknowns, (fingerprint, fingerprints))


def _row_residual(scene: Scene, unknowns: Unknowns, number: int) -> Callable[[Array, Array], Array]:
    """The residual of one row of one set, padded to the widest set's length."""
    width = max(one.values.shape[1] for one in scene.sets)

    def residual(index: Array, x: Array) -> Array:
        one = unknowns.put(x, scene).sets[number]
        if not len(one.times):
            return jnp.zeros(width)
        columns = {name: getattr(one, name) for name in ("times", "values", "sigma", "context")}
        row = _pytrees.replaced(one, **jax.tree.map(lambda column: jnp.asarray(column)[index][None], columns))
        return jnp.pad(row._weighted(x[None, :6])[0], (0, width - one.values.shape[1]))

    return residual


@eqx.filter_jit
def _filter(
    scene: Scene, root: Array, tuning: _Tuning, method: Method, unknowns: Unknowns, fingerprint: Hashable
) -> Filtered:
    size, sets = len(root), scene.sets
    branches = [_row_residual(scene, unknowns, number) for number in range(len(sets))]

    def motion(x: Array, t: Array, elapsed: Array) -> Array:
        state, model, *_ = unknowns.put(x, scene)
        states = propagate(state, elapsed, shifted(model, t), method=method).states
        return jnp.hstack([states, jnp.tile(x[6:], (len(elapsed), 1))])

    def advance(carry: Any, row: Any) -> Any:
        (before, x, root, misses, is_lost), (t, number, index) = carry, row

        _, x, matrix, added = updated(motion, tuning.noise, body_of(scene.model).mu, x, before, t)
        gained = added if tuning.noise is None else covariance_root("noise", added, may_be_singular=True)
        mixing, triangle = jnp.linalg.qr(jnp.hstack([matrix @ root, gained]).T)

        residual, slope = value_and_jacobian(lambda x: lax.switch(number, branches, index, x), x)
        seen = -slope @ triangle.T
        upper, narrowing = jnp.split(jnp.linalg.qr(jnp.vstack([seen, jnp.eye(size)]))[0], [len(seen)])
        mean = narrowing @ (residual @ upper)
        innovation = mean @ mean + jnp.sum((residual - seen @ mean) ** 2)
        is_outlier = innovation > tuning.reject**2
        mean, narrowing = jnp.where(is_outlier, 0, mean), jnp.where(is_outlier, jnp.eye(size), narrowing)
        misses = jnp.where(is_outlier, misses + 1, 0)
        is_lost |= (~is_outlier & (innovation > tuning.max_rms**2)) | (misses >= 10)

        x, root = (jnp.where(is_lost, jnp.nan, a) for a in (x + triangle.T @ mean, triangle.T @ narrowing))
        slack = jnp.eye(size, 2 * size) - mixing[:size] @ mixing.T
        link = _Link(root, mixing[:size] @ mean, mixing[:size] @ narrowing, slack)
        return (t, x, root, misses, is_lost), (x, innovation, is_outlier, link)

    times = jnp.concatenate([one.times for one in sets])
    numbers = np.concatenate([np.full(len(one.times), i) for i, one in enumerate(sets)])
    indices = np.concatenate([np.arange(len(one.times)) for one in sets])
    rows = tuple(jnp.asarray(column)[jnp.argsort(times)] for column in (times, numbers, indices))
    start = jnp.zeros(()), unknowns.of(scene), root, jnp.int32(0), jnp.array(False)
    (*_, is_lost), (estimates, innovations, rejected, links) = lax.scan(advance, start, rows)
    is_lost |= 3 * jnp.sum(rejected) > len(times)
    status = first_of((is_lost, Verdict.POOR_FIT), (not_finite(estimates), Verdict.INVALID))
    covariances = links.root @ links.root.mT
    return Filtered(rows[0], estimates[:, :6], covariances, innovations, status, links, estimates, rejected)
