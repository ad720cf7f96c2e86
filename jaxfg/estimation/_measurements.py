"""A set of measurements of one kind."""

from collections.abc import Callable, Sequence
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import MOON_CENTRE, checks, hints, is_about
from jaxfg._tracing import (
    Indices,
    Module,
    as_pytree,
    cholesky,
    is_on_host,
    on_host,
    pytrees,
    replaced,
    standard_promotion,
    xp,
)
from jaxfg.estimation._grouped import grouped_in, with_grouped_as
from jaxfg.functions import prepared, shaped


def position(state: Array, context: Any = None) -> Array:
    """The model of a measured position."""
    return state[:3]


def position_velocity(state: Array, context: Any = None) -> Array:
    """The model of a measured state."""
    return state


class Measurements(Module):
    """`M` measurements of `K` numbers each.

    Args:
        model: A function or module `model(state, context)` that gives the `(K,)` expected numbers.
        times: `(M,)` seconds from time zero, in any order, with repeats or zero.
        values: `(M, K)`, or `(M,)` if K is 1.
        sigma: Standard deviations that broadcast to `values`. Infinity marks a missing value.
        context: A pytree with a leading `M` axis, such as a `Site`. The model gets one row of it. It may hold
            `Grouped` unknowns.
        bias: `(K,)`, added to the model.
        fit_bias: Whether a fit or a filter estimates the bias.
        periodic: The indices of the numbers that are angles, whose residuals wrap at 2 pi. The
            default is the model's own attribute `periodic`, if it has one.
        orbits: In a joint estimate, which orbit each row measures, as integers that are known before tracing. With
            `(M,)` or one number the model gets that orbit's state, and with `(M, 2)` both as `(2, 6)`.
        covariance: In place of `sigma`, the `(K, K)` or `(M, K, K)` covariance of each measurement's numbers. An
            infinite variance marks a missing value. Outliers are judged once the numbers are made independent.
    """

    model: Any
    times: Array
    values: Array
    sigma: Array
    context: Any
    bias: Array
    fit_bias: bool = eqx.field(static=True)
    periodic: tuple[int, ...] = eqx.field(static=True)
    orbits: Indices | None
    _whitening: (
        Array | None
    )  # `(M, K, K)`, from residuals in sigmas to independent ones, if they are correlated.

    def __init__(
        self,
        model: Callable[[Array, Any], Array],
        times: ArrayLike,
        values: ArrayLike,
        sigma: ArrayLike | None = None,
        context: Any = None,
        *,
        bias: ArrayLike = 0.0,
        fit_bias: bool = False,
        periodic: int | Sequence[int] | None = None,
        orbits: ArrayLike | None = None,
        covariance: ArrayLike | None = None,
    ) -> None:
        if isinstance(model, type) or not callable(model):
            raise TypeError(f"model must be a function or an instance, such as Range(), not {model!r}.")
        self.model, self.context, self.fit_bias = as_pytree(model), context, fit_bias
        self.times, values = checks.numbers_of("times", times), checks.numbers_of("values", values)
        if self.times.ndim != 1 or values.ndim not in (1, 2) or len(values) != len(self.times):
            raise ValueError(
                f"Measurements need (M,) times and (M, K) values, not {self.times.shape} and {values.shape}."
            )
        if (sigma is None) == (covariance is None):
            raise ValueError("Measurements need either sigma or covariance.")
        sigma, self._whitening = (
            (sigma, None) if covariance is None else _decorrelated(covariance, values.shape)
        )
        sigma = checks.numbers_of("sigma", sigma)
        if not checks.is_traced(sigma) and not np.all(np.asarray(sigma) > 0):
            raise ValueError("sigma must be positive. Use infinity to leave a value out.")
        self.orbits = None if orbits is None else _checked_orbits(orbits, len(self.times))
        columns = jax.tree.leaves(with_grouped_as(context, (one.groups.array for one in grouped_in(context))))
        if any(np.shape(column)[:1] != self.times.shape for column in columns):
            raise ValueError(f"Every array of context needs one row for each of the {len(self.times)} times.")
        shape = len(values), values.shape[1] if values.ndim == 2 else 1
        own = getattr(model, "periodic", getattr(getattr(model, "func", None), "periodic", ()))
        indices = np.ravel(own if periodic is None else periodic).tolist()
        if periodic is not None and not all(type(i) is int and 0 <= i < shape[1] for i in indices):
            raise ValueError(
                f"periodic must hold indices of the {shape[1]} numbers of a measurement, not {periodic}."
            )
        self.periodic, self.values = tuple(indices), _spread(values, values.shape).reshape(shape)
        self.sigma = _spread(sigma, values.shape).reshape(shape)
        self.bias = _spread(checks.numbers_of("bias", bias), shape[1:])

    @pytrees.method
    @standard_promotion
    def predict(self, states: ArrayLike) -> Array:
        """The `(M, K)` expected values, given the `(M, 6)` states at `times`, or for links the `(M, 2, 6)`."""
        return jax.vmap(self._expected)(jnp.asarray(states), self._context_rows()) + self.bias

    @pytrees.method
    @standard_promotion
    def residuals(self, states: ArrayLike) -> Array:
        """`values - predict(states)`, with angles wrapped."""
        return self._wrapped(self.values - self.predict(states))

    @property
    def _state_shape(self) -> tuple[int, ...]:
        """That of the model's first argument."""
        return (6,) if self.orbits is None else (*self.orbits.array.shape[1:], 6)

    def _context_rows(self) -> Any:
        """The context with each `Grouped` unknown as a column of its guesses."""
        return with_grouped_as(self.context, (one._rows() for one in grouped_in(self.context)))

    def _expected(self, state: Array, context: Any) -> Array:
        """The model's `(K,)` numbers for one row, without the bias."""
        expected = jnp.atleast_1d(self.model(state, context))
        if expected.shape != self.values.shape[1:]:
            raise ValueError(
                f"The model gives {expected.shape} numbers a time, and the values have {self.values.shape[1:]}."
            )
        return expected

    def _wrapped(self, differences: Array) -> Array:
        if not self.periodic:
            return differences
        wraps = np.isin(np.arange(self.values.shape[1]), self.periodic)
        return differences - xp.where(wraps, 2 * np.pi * xp.round(differences / (2 * np.pi)), 0)

    def _traced(self) -> "Measurements":
        """The set, ready to pass through `jit`."""
        function = getattr(self.model, "func", self.model)
        is_built_in = (getattr(function, "__module__", None) or "").startswith("jaxfg.")
        # About the Moon, only tracing shows whether a built-in model is for the Earth alone.
        if is_built_in and not is_about(MOON_CENTRE):
            return self
        context = with_grouped_as(self.context, (one.guesses for one in grouped_in(self.context)))
        row = jax.tree.map(
            lambda column: jax.ShapeDtypeStruct(np.shape(column)[1:], jnp.result_type(column)), context
        )
        return replaced(self, model=prepared(self.model, [*shaped(self._state_shape), row], None, "A model"))


def whitened(whitening: Array | None, residuals: Array) -> Array:
    """`(..., K)` residuals in sigmas as independent ones, by a set's `_whitening` of their rows."""
    return residuals if whitening is None else xp.einsum("...ij,...j->...i", whitening, residuals)


def _decorrelated(covariance: ArrayLike, shape: tuple[int, ...]) -> tuple[Array, Array]:
    """The sigmas of values of this `shape`, and the inverse of a root of their correlations."""
    matrix, (count, width) = checks.numbers_of("covariance", covariance), (*shape, 1)[:2]
    if matrix.shape not in ((width, width), (count, width, width)):
        raise ValueError(
            f"covariance needs shape {width, width} or {count, width, width}, not {matrix.shape}."
        )
    with on_host(hints.known(matrix) is not None):
        matrix = xp.broadcast_to(xp.asarray(matrix), (count, width, width))
        is_there = xp.diagonal(matrix, axis1=1, axis2=2) != np.inf
        matrix = xp.where(is_there[:, None] & is_there[..., None], matrix, np.eye(width))
        sigma = xp.sqrt(xp.diagonal(matrix, axis1=1, axis2=2))
        correlation = matrix / sigma[:, None] / sigma[..., None]
        root = cholesky(xp.where(abs(correlation - correlation.mT) < 1e-6, correlation, np.nan))
        if is_on_host() and not np.isfinite(root).all():
            raise ValueError("covariance must be symmetric and positive definite.")
        return xp.where(is_there, sigma, np.inf).reshape(shape), xp.linalg.inv(root)


def _spread(array: Any, shape: tuple[int, ...]) -> Any:
    """`array` broadcast to `shape`, on the host if it is there. JAX would compile for each new shape."""
    return (
        jnp.broadcast_to(array, shape)
        if (known := hints.known(array)) is None
        else np.broadcast_to(known, shape)
    )


def weights_of(sigma: Array) -> Array:
    """1 / sigma, and NaN for a sigma that is not positive."""
    return xp.where(sigma > 0, 1 / sigma, np.nan)


def _checked_orbits(orbits: ArrayLike, count: int) -> Indices:
    array = Indices.checked("orbits", orbits).array
    array = array if array.ndim else np.full(count, array)
    if array.shape not in ((count,), (count, 2)):
        raise ValueError(
            f"With {count} times, orbits needs shape ({count},) or ({count}, 2), not {array.shape}."
        )
    return Indices(array)


def checked_sets(measurements: Measurements | Sequence[Measurements]) -> tuple[Measurements, ...]:
    """The sets, ready to pass through `jit`."""
    sets = tuple(measurements) if isinstance(measurements, Sequence) else (measurements,)
    if not all(isinstance(one, Measurements) for one in sets):
        raise TypeError("measurements must be a Measurements, or a list of them.")
    if not sum(len(one.times) for one in sets):
        raise ValueError("There are no measurements.")
    for one in sets:
        _check_precision(one)
    return tuple(one._traced() for one in sets)


def _check_precision(one: Measurements) -> None:
    if one.values.dtype.itemsize == 8 or checks.is_traced((one.values, one.sigma)):
        return
    if np.any(np.spacing(abs(np.asarray(one.values))) > np.asarray(one.sigma) / 10):
        raise ValueError(
            f"These measurements are {one.values.dtype}, whose rounding is not small beside their sigma. Make or "
            "load them in float64, after jaxfg.configure()."
        )
