"""How an estimate turned out."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfg.propagation import Code


class Verdict(Code):
    """The `status` of a fit, a filter, an initial orbit or a transfer. Unless `OK`, the answer is NaN."""

    OK = 0
    NOT_CONVERGED = 1
    DEGENERATE = 2
    """The data or the geometry do not determine an answer."""
    INVALID = 3
    """An input is not finite or out of range, or the orbit could not be propagated."""
    POOR_FIT = 4
    """The best orbit that was found is far from the data."""
    NO_SOLUTION = 5
    AMBIGUOUS = 6
    """Several answers fit."""


def first_of(*failures: tuple[Any, Verdict]) -> Array:
    """The verdict of the first condition that holds, or `OK`."""
    status = jnp.int32(Verdict.OK)
    for failed, verdict in reversed(failures):
        status = jnp.where(failed, jnp.int32(verdict), status)
    return status


def if_ok(status: Array, value: Array) -> Array:
    return jnp.where(status == Verdict.OK, value, jnp.nan)


def not_finite(*arrays: Array) -> Array:
    return ~jnp.all(jnp.array([jnp.all(jnp.isfinite(a)) for a in arrays]))
