"""How an estimate turned out."""

from typing import Any

from jax import Array

from jaxfg._tracing import xp
from jaxfg.propagation import Code

_UNLIKELY = 5.0  # Standard deviations of a normal variable. One right fit in a million is beyond them.
_SLACK = 1.15  # No sigma is known better than to this factor, so many values do not make the test stricter.


class Verdict(Code):
    """The `status` of a fit, a filter, an initial orbit or a transfer. Unless `OK`, the answer is NaN.

    A `POOR_FIT` alone keeps its numbers, to be looked at and not used.
    """

    OK = 0
    NOT_CONVERGED = 1
    DEGENERATE = 2
    """The data or the geometry do not determine an answer."""
    INVALID = 3
    """An input is not finite or out of range, or the orbit could not be propagated."""
    POOR_FIT = 4
    """The residuals are larger than their sigmas allow: a manoeuvre, a wrong model or sigma, or a false minimum."""
    NO_SOLUTION = 5
    AMBIGUOUS = 6
    """Several answers fit."""


def first_of(*failures: tuple[Any, Verdict]) -> Array:
    """The verdict of the first condition that holds, or `OK`."""
    status = xp.int32(Verdict.OK)
    for failed, verdict in reversed(failures):
        status = xp.where(failed, xp.int32(verdict), status)
    return status


def if_ok(status: Array, value: Array) -> Array:
    return xp.where(status == Verdict.OK, value, xp.nan)


def not_finite(*arrays: Array) -> Array:
    return ~xp.all(xp.array([xp.all(xp.isfinite(a)) for a in arrays]))


def are_too_large(squares: Any, freedom: Any) -> Any:
    """The test of every fit: whether a sum of squared residuals, in sigmas, is too large for its degrees of `freedom`.

    This is the chi-square test, with the quantile of Wilson and Hilferty (1931). With nothing left over, all data fit.
    """
    variance = 2 / (9 * (freedom + (freedom == 0)))
    quantile = (1 - variance + _UNLIKELY * abs(variance) ** 0.5) ** 3
    return (freedom > 0) & (squares > quantile * freedom) & (squares > _SLACK**2 * freedom)
