"""Unknowns of a measurement model, with one value for each group of rows."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg._tracing import Indices, Module, take


class Grouped(Module):
    """An unknown in the `context` of `Measurements`: a clock for each epoch, a bias for each pass, a station's place.

    The model of row m gets `estimate[groups[m]]` in its place. Sets that use one name share the unknown.

    Args:
        name: Its key in `Fit.grouped`.
        guesses: `(G, ...)`, the first guess for each group. Outside a fit or a filter, they are its values.
        groups: `(M,)` integers from 0 to G - 1, which must be known before tracing.
        sigma: The a priori standard deviations of the guesses, which broadcast to them. Infinity is no prior.
    """

    name: str = eqx.field(static=True)
    guesses: Array
    groups: Indices
    sigma: Array

    def __init__(self, name: str, guesses: ArrayLike, groups: ArrayLike, sigma: ArrayLike = np.inf) -> None:
        if not isinstance(name, str):
            raise TypeError(f"name must be text, not {name!r}.")
        self.name, self.groups = name, Indices.checked(f"groups of {name!r}", groups)
        self.guesses, sigma = checks.numbers_of("guesses", guesses), checks.numbers_of("sigma", sigma)
        if not self.guesses.ndim or not self.guesses.size or self.groups.array.ndim != 1:
            raise ValueError(
                f"{name!r} needs (G, ...) guesses and (M,) groups, not {self.guesses.shape} and "
                f"{self.groups.array.shape}."
            )
        if (largest := self.groups.array.max(initial=0)) >= len(self.guesses):
            raise ValueError(
                f"{name!r} has {len(self.guesses)} guesses, so the group {largest} is out of range."
            )
        self.sigma = prior_sigmas(name, sigma, self.guesses.shape)

    def _rows(self) -> Array:
        return take(self.guesses, self.groups.array)


class GroupedEstimate(NamedTuple):
    """A `Grouped` unknown's `estimate` and its `sigma`, both `(G, ...)`.

    A group with neither used data nor a prior keeps its guess or its last iterate, and has an infinite sigma.
    """

    estimate: Array
    sigma: Array


def prior_sigmas(name: str, sigma: Any, shape: tuple[int, ...]) -> Any:
    """A user's standard deviations for the unknown `name`, checked, and broadcast to its shape."""
    sigma = checks.numbers_of(f"The prior of {name!r}", sigma)
    if (known := hints.known(sigma)) is not None and not np.all(known > 0):
        raise ValueError(
            f"The prior's standard deviations of {name!r} must be positive. Use infinity for no knowledge."
        )
    try:
        return jnp.broadcast_to(sigma, shape) if known is None else np.broadcast_to(known, shape).copy()
    except ValueError:
        raise ValueError(
            f"{name!r} has shape {shape}, and its prior of shape {sigma.shape} does not fit."
        ) from None


def is_grouped(node: Any) -> bool:
    return isinstance(node, Grouped)


def grouped_in(context: Any) -> list[Grouped]:
    return [node for node in jax.tree.leaves(context, is_leaf=is_grouped) if is_grouped(node)]


def with_grouped_as(context: Any, values: Any) -> Any:
    """`context` with its `Grouped` unknowns replaced, in order, by `values`."""
    rest = iter(values)
    return jax.tree.map(lambda node: next(rest) if is_grouped(node) else node, context, is_leaf=is_grouped)
