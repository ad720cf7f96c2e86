"""The series on their own, in km and seconds."""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._runtime import working_dtype
from jaxfg._tracing import standard_promotion
from jaxfg.bodies import Body, earth
from jaxfg.series import _li, _zonal
from jaxfg.series._arithmetic import Looped, horner

_EARTH = earth()
_HIGHEST_ORDER = 60  # Beyond it, coefficients in powers of seconds underflow.


class LiTerms(NamedTuple):
    """The paper's six formulas, each `(..., n + 1)` with entry n in 1/s^n (F) or 1/s^(n-1) (G).

    The n-th derivative of the position is
    `(F + F1 + F2) r + (G + G1 + G2) v + (0, 0, 2 (F1 z + G1 vz))`.
    """

    F: Array
    G: Array
    F1: Array
    G1: Array
    F2: Array
    G2: Array


def _each(function: Callable[[Array, Array], Any], state: ArrayLike) -> Any:
    y = jnp.asarray(checks.vectors("state", state, 6), working_dtype())
    for _ in y.shape[:-1]:
        function = jax.vmap(function)
    return function(y[..., :3], y[..., 3:])


def _expand(r: Array, v: Array, body: Body, order: int) -> tuple[Looped, _zonal.Expansion]:
    ar = Looped(checks.whole("order", order, 2, _HIGHEST_ORDER) + 1, r.dtype)
    return ar, _zonal.expand(ar, _zonal.Field(body.mu, body.radius, jnp.asarray(body.zonals)), r, v, order)


def _in_seconds(series: Array, rate: Array) -> Array:
    return series * rate ** np.arange(len(series))[:, None]


@standard_promotion
def coefficients(state: ArrayLike, body: Body = _EARTH, order: int = 14) -> Array:
    """The exact Taylor coefficients `(..., order + 1, 3)` of the position, in km/s^k."""

    def one(r: Array, v: Array) -> Array:
        ar, expansion = _expand(r, v, body, order)
        return _in_seconds(ar.vectors(*expansion.terms[:3]), expansion.rate)

    return _each(one, state)


@standard_promotion
def lagrange(state: ArrayLike, body: Body = _EARTH, order: int = 14) -> Array:
    """The Taylor coefficients `(..., order + 1, 3)` of Lagrange's f, g (s) and h (km).

    With k the pole, the position is exactly `f r0 + g v0 + h k`.
    """

    def one(r: Array, v: Array) -> Array:
        ar, (terms, rate, *_) = _expand(r, v, body, order)
        starts = (1.0, 0.0, ar.series()), (0.0, 1 / rate, ar.series()), (0.0, 0.0, terms.C)
        return _in_seconds(
            ar.vectors(
                *(
                    _zonal.solve_linear(ar, terms.A, w, derivative, term, order)
                    for w, derivative, term in starts
                )
            ),
            rate,
        )

    return _each(one, state)


@standard_promotion
def evaluate(coefficients: ArrayLike, times: ArrayLike) -> Array:
    """The values and then the rates of `(..., order + 1, 3)` series at a scalar or `(T,)` times.

    The result is `(..., T, 6)`, with no `T` axis for a scalar: states for the position's series, and
    `(f, g, h, f', g', h')` for Lagrange's. Nothing checks that the series converges that far.
    """
    series = jnp.asarray(checks.vectors("coefficients", coefficients, 3))
    t = jnp.asarray(checks.numbers_of("times", times))
    if series.ndim < 2 or series.shape[-2] < 2 or t.ndim > 1:
        raise ValueError(
            f"evaluate needs (..., order + 1, 3) coefficients and a scalar or (T,) times, "
            f"not {series.shape} and {t.shape}."
        )
    series = jnp.moveaxis(series, -2, 0)
    value, rate = horner(series[..., None, :] if t.ndim else series, t[..., None])
    return jnp.concatenate(jnp.broadcast_arrays(value, rate), axis=-1)


def _li_arguments(r: Array, v: Array, body: Body, order: int, j2_order: int) -> tuple[Any, ...]:
    orders = tuple(
        checks.whole(*given, 2, _HIGHEST_ORDER) for given in (("order", order), ("j2_order", j2_order))
    )
    return Looped(max(orders) + 1, r.dtype), body.mu, body.radius, _li.j2_of(body), r, v, orders


@standard_promotion
def li_terms(state: ArrayLike, body: Body = _EARTH, order: int = 10, j2_order: int = 8) -> LiTerms:
    """The values of F and G to `order`, and of F1, G1, F2 and G2 to `j2_order`, with J included."""

    def one(r: Array, v: Array) -> LiTerms:
        rate, parts = _li.terms(*_li_arguments(r, v, body, order, j2_order))

        def derivatives(part: Array, is_g: int) -> Array:
            n = np.arange(len(part))
            return part * np.array([float(math.factorial(k)) for k in n]) * rate ** (n - is_g)

        return LiTerms(*(derivatives(part, i % 2) for i, part in enumerate(parts)))

    return _each(one, state)


@standard_promotion
def li_coefficients(state: ArrayLike, body: Body = _EARTH, order: int = 10, j2_order: int = 8) -> Array:
    """As `coefficients`, for the paper's corrected series."""

    def one(r: Array, v: Array) -> Array:
        rate, series = _li.expand(*_li_arguments(r, v, body, order, j2_order))
        return _in_seconds(series, rate)

    return _each(one, state)
