"""What a fit returns."""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg import _checks, _pytrees, _tables
from jaxfg._autodiff import value_and_jacobian
from jaxfg._promotion import standard_promotion
from jaxfg.estimation._unknowns import Scene, Unknowns
from jaxfg.propagation import EXACT, Burns, Method, Perturbed, checked_model, propagate
from jaxfg.solvers import Verdict


class Prediction(NamedTuple):
    """`states` `(..., T, 6)` and their `covariances` `(..., T, 6, 6)`, with no `T` axis for a scalar time."""

    states: Array
    covariances: Array


def predicted(states: Array, spread: Array) -> Prediction:
    """From states, and roots of their covariances."""
    return Prediction(states, jnp.where(jnp.isnan(states)[..., None], jnp.nan, spread @ spread.mT))


class Fit(eqx.Module):
    """An estimate of `N` numbers: the state, the chosen parameters, the fitted biases and the fitted burns.

    Every real number in it can be differentiated.

    Attributes:
        state: `(6,)` at time zero. Like the other estimates, NaN unless `status` is `OK`.
        model: The model, with the fitted parameters in it.
        biases: The `(K,)` bias of each set of measurements.
        estimate: `(N,)`.
        covariance: `(N, N)`, from the sigmas, the prior and the considered parameters as given.
        residuals: The `(M, K)` measured less expected values of each set, at the last iterate.
        used: For each set, `(M, K)` flags of the values that are neither missing nor rejected.
        rms: The root mean square of the used residuals in units of sigma, near 1 for a right model.
        status: A `Verdict`.
        iterations: How many times the orbit was propagated.
        rejected: For each set, `(M, K)` flags of the outliers.
        times: The `(M,)` times of each set.
        burns: Those that were given, with the fitted `delta_v` if they were fitted.
        weak: Whether the data hardly determine the orbit: the sigma of its position or of its
            velocity is over a thousandth of that vector's length.
        prediction: At the times that `fit` was given as `predict`, if any.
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
    rejected: tuple[Array, ...] = ()
    times: tuple[Array, ...] = ()
    burns: Burns | None = None
    weak: Any = False
    prediction: Any = None
    _method: Method = EXACT
    # All that is uncertain and moves the orbit.
    _moving: Unknowns = eqx.field(static=True, default=Unknowns())
    _spread: Any = None  # A root of their covariance.

    @property
    def converged(self) -> Array:
        """Whether `status` is `OK`."""
        return self.status == Verdict.OK

    @property
    def sigma(self) -> Array:
        """`(N,)`, the standard deviations of `estimate`."""
        return jnp.sqrt(jnp.diagonal(self.covariance, axis1=-2, axis2=-1))

    @_pytrees.method
    @standard_promotion
    def predict(self, times: ArrayLike) -> Prediction:
        """The states at a time or `(T,)` times, and covariances that include the parameters' and the burns' shares."""
        times, fingerprint = _checks.numbers_of("times", times), None
        if not np.ndim(self.status):
            fingerprint = checked_model(self.model)[1]
            if isinstance(self.model, Perturbed):
                self.model._check_times(times)
        return _predict(self, times, fingerprint)

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each measured value of one fit, for `pandas.DataFrame`. Residuals are in the values' units."""
        if np.ndim(self.status):
            raise ValueError("This holds a batch of fits. Take one with jax.tree.map(lambda x: x[i], fits).")
        parts = []
        for i, (times, *values) in enumerate(
            zip(self.times, self.residuals, self.used, self.rejected, strict=True)
        ):
            row, component = np.indices(values[0].shape)
            parts.append(
                [np.ravel(x) for x in (0 * row + i, row, np.asarray(times)[row], component, *values)]
            )
        names = "set", "row", "time_s", "component", "residual", "used", "rejected"
        return dict(zip(names, map(np.concatenate, zip(*parts, strict=True)), strict=True))

    def __repr__(self) -> str:
        if not _tables.is_readable(self.state, self.status, self.covariance, self.rms) or not np.size(
            self.status
        ):
            return eqx.tree_pformat(self)
        used, rejected = (sum(int(np.sum(flags)) for flags in each) for each in (self.used, self.rejected))
        lines = {
            "status": _tables.tally(self.status, Verdict)
            + ", but hardly determined" * bool(np.any(self.weak)),
            "iterations": _tables.extent(self.iterations),
            "values": f"{used:,} used, {rejected:,} rejected",
            "RMS": f"{_tables.extent(self.rms)} sigma",
        }
        if not np.ndim(self.status):
            sigma = np.asarray(self.sigma)
            lines["state"] = _tables.state_text(self.state)
            lines["sigma"] = "{:.3g} km, {:.3g} km/s".format(*np.linalg.norm(sigma[:6].reshape(2, 3), axis=1))
            others = [f"{x:.6g} +- {s:.2g}" for x, s in zip(self.estimate[6:14], sigma[6:], strict=False)]
            lines |= {"others": ", ".join(others) + ", ..." * (len(sigma) > 14)} if others else {}
        return _tables.summary("Fit", lines)


@eqx.filter_jit
def _predict(fit: Fit, times: Array, fingerprint: Hashable) -> Prediction:
    if fit.status.ndim:
        return jax.vmap(functools.partial(_predict, times=times, fingerprint=fingerprint))(fit)
    scene = Scene(fit.state, fit.model, (), fit.burns)

    def states_of(x: Array) -> Array:
        state, model, _, burns = fit._moving.put(x, scene)
        return propagate(state, times, model, method=fit._method, burns=burns).states

    states, slopes = value_and_jacobian(states_of, fit._moving.of(scene))
    return predicted(states, slopes @ fit._spread)
