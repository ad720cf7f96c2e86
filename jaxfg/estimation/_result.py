"""What a fit returns."""

from typing import Any

import equinox as eqx
import jax
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import hints, summaries
from jaxfg._tracing import Module, as_numpy, on_host, pytrees, standard_promotion, xp
from jaxfg.estimation._grouped import GroupedEstimate
from jaxfg.estimation._orbits import states_and_partials
from jaxfg.estimation._prediction import Prediction, predicted_from
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._process_noise import ProcessNoise
from jaxfg.estimation._unknowns import Unknowns, with_traced_model
from jaxfg.propagation import Burns, Method
from jaxfg.solvers import Verdict

_INVOLVED = 1e-3  # The share of a free combination from which an unknown is named.


class Fit(Module):
    """An estimate of `n` numbers: the states, any fitted extra variables, the parameters, the biases and the burns.

    The shared parameters come before each orbit's own. Every real number in it can be differentiated.

    Attributes:
        state: `(6,)` or `(N, 6)`, at time zero or at `starts`. Like the other estimates, NaN unless `status` is `OK`
            or `POOR_FIT`.
        model: The model, with the fitted parameters and no process noise. Those
            that are each orbit's own have a leading axis `N`.
        biases: The `(K,)` bias of each set of measurements.
        estimate: `(n,)`. `names` says what its parts are.
        covariance: `(n, n)`, from the sigmas, the prior and the considered parameters as given.
        residuals: The `(M, K)` measured less expected values of each set, at the last iterate.
        used: For each set, `(M, K)` flags of the values that are neither missing nor rejected.
        rms: The root mean square of the used residuals in units of sigma, near 1 for a right model.
        status: A `Verdict`.
        iterations: How many times the orbit was propagated.
        rejected: For each set, `(M, K)` flags of the outliers.
        times: The `(M,)` times of each set.
        burns: Those that were given, with the fitted `delta_v` if they were fitted.
        weak: Whether the data hardly determine an orbit: the sigma of its position or of its
            velocity is over a thousandth of that vector's length.
        prediction: At the times that `fit` was given as `predict`, if any.
        starts: `(N,)`, the times of the states, if they were given.
        grouped: By name, the `estimate` and the `sigma` of each `Grouped` unknown.
        extra: Any extra variables beside the state, in the form that they were given, fitted or not.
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
    rejected: tuple[Array, ...]
    times: tuple[Array, ...]
    burns: Burns | None
    weak: Array
    prediction: Any
    starts: Array | None
    grouped: dict[str, GroupedEstimate]
    extra: Any
    _variables: tuple[Array | None, Array | None]  # The `extra` and the `mass` of the problem.
    _method: Method
    _noise: ProcessNoise | None
    _unknowns: Unknowns = eqx.field(static=True)
    _roots: Array  # For each orbit, a square root of the covariance of all that moves it.
    _weakest: Array  # The least determined combination, in the unknowns' units and scaled by their effects.

    @property
    def converged(self) -> Array:
        """Whether `status` is `OK`."""
        return self.status == Verdict.OK

    @property
    def sigma(self) -> Array:
        """`(n,)`, the standard deviations of `estimate`."""
        with on_host(hints.known(self.covariance) is not None):
            return jax.device_put(xp.sqrt(xp.diagonal(xp.asarray(self.covariance), axis1=-2, axis2=-1)))

    @property
    def names(self) -> dict[str, slice]:
        """Where each unknown is in `estimate`, `sigma` and `covariance`, by a name that `prior` takes too."""
        parts = (part for part in self._unknowns.parts if part.is_reported)
        return {part.name: slice(part.start, part.start + part.size) for part in parts}

    def free_combination(self) -> dict[str, np.ndarray]:
        """The change of the unknowns that the data determine least: in a `DEGENERATE` fit, one that they cannot see.

        It has the unknowns that take part, by name and in their own shapes and units. Its length means nothing.
        """
        self._check_single()
        direction, scaled = np.asarray(self._weakest)
        parts = [part for part in self._unknowns.parts if np.sum(part.of(scaled) ** 2) > _INVOLVED**2]
        return {part.name: part.of(direction) for part in parts}

    @pytrees.method
    @standard_promotion
    def predict(self, times: ArrayLike) -> Prediction:
        """The states at a time or `(T,)` times, and covariances that include the shares of all unknowns and the noise.

        In a joint fit both have a leading axis `N`.
        """
        if np.ndim(self.status):
            return jax.vmap(lambda one: one.predict(times))(self)
        return predicted_from(self._problem(), self._unknowns, self._roots, self._noise, times)

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each measured value of one fit, for `pandas.DataFrame`. Residuals are in the values' units."""
        self._check_single()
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

    def _check_single(self) -> None:
        if np.ndim(self.status):
            raise ValueError("This holds a batch of fits. Take one with jax.tree.map(lambda x: x[i], fits).")

    def _whole_model(self) -> Any:
        """With the accelerations that the process noise is estimated to have had."""
        return self.model if self._noise is None else self._noise.added_to(self.model)

    def _problem(self) -> EstimationProblem:
        return EstimationProblem(
            self.state, self.starts, self._whole_model(), (), self.burns, self._method, *self._variables
        )

    def _partials(self, times: np.ndarray) -> np.ndarray:
        """`(T, 6, D)`, of a lone orbit's states by all that moves it."""
        problem = as_numpy(with_traced_model(self._problem(), self._unknowns))
        with on_host():
            return np.asarray(states_and_partials(problem, self._unknowns, times[None])[1][0])  # type: ignore[arg-type]

    def _largest_sigmas(self) -> np.ndarray:
        """Those of any orbit's position and of any orbit's velocity."""
        return np.linalg.norm(np.reshape(np.asarray(self.sigma)[: self.state.size], (-1, 2, 3)), axis=2).max(
            axis=0
        )

    def __repr__(self) -> str:
        if not summaries.is_readable(self.state, self.status, self.covariance, self.rms) or not np.size(
            self.status
        ):
            return eqx.tree_pformat(self)
        used, rejected = (sum(int(np.sum(flags)) for flags in each) for each in (self.used, self.rejected))
        lines = {
            "status": summaries.tally(self.status, Verdict)
            + (", but hardly determined" if np.any(self.weak) else ""),
            "iterations": summaries.extent(self.iterations),
            "values": f"{used:,} used, {rejected:,} rejected",
            "RMS": f"{summaries.extent(self.rms)} sigma",
        }
        if not np.ndim(self.status):
            lines |= self._estimate_lines()
        return summaries.summary("Fit", lines)

    def _estimate_lines(self) -> dict[str, str]:
        is_joint, first = self.state.ndim > 1, self.state.size
        lines = (
            {"states": f"{len(self.state):,}"} if is_joint else {"state": summaries.state_text(self.state)}
        )
        lines["sigma"] = "{:.3g} km, {:.3g} km/s".format(*self._largest_sigmas()) + (
            " at most" if is_joint else ""
        )
        pairs = zip(
            np.asarray(self.estimate)[first : first + 8], np.asarray(self.sigma)[first:], strict=False
        )
        if others := [f"{value:.6g} +- {sigma:.2g}" for value, sigma in pairs]:
            lines["others"] = ", ".join(others) + (", ..." if len(self.estimate) > first + 8 else "")
        if self.grouped:
            lines["grouped"] = ", ".join(
                f"{len(one.estimate):,} of {name}" for name, one in self.grouped.items()
            )
        if self.status == Verdict.DEGENERATE:
            lines["free"] = f"a combination of {', '.join(self.free_combination())}; see free_combination()"
        return lines
