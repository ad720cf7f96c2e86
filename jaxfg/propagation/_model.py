"""What the methods ask of a model: a `Body`, or a body with small forces on top."""

import abc
from typing import Any, NamedTuple, Self

import equinox as eqx
import jax.numpy as jnp
from jax import Array, lax

from jaxfg.series._body import Body


class Perturbed(eqx.Module):
    """A `Body` that the series follow exactly, and other forces that are only sampled.

    `after` holds a 0 or a 1 for each of the `_breaks`: whether to act as after that time.
    """

    body: eqx.AbstractVar[Body]

    @abc.abstractmethod
    def _surroundings(self, t: Array) -> Any:
        """Whatever the forces need at time `t` that does not depend on the state."""

    @abc.abstractmethod
    def _perturbation(self, surroundings: Any, state: Array, after: Array) -> Array:
        """The acceleration on one state, less the body's."""

    @abc.abstractmethod
    def _breaks(self) -> Array:
        """The times at which a force jumps."""

    @abc.abstractmethod
    def _switches(self, t: Array, state: Array) -> Array:
        """Values that change sign where a force is continuous but not smooth."""

    @abc.abstractmethod
    def _usable(self, times: Array) -> Array:
        """Whether the parameters are in range, and the tables cover `times` and zero."""

    @abc.abstractmethod
    def _check_times(self, times: Any) -> None:
        """Raise if it is known now that the tables do not cover `times`."""

    @abc.abstractmethod
    def _prepared(self) -> Self:
        """The same model, with the work that all evaluations share already done."""

    @abc.abstractmethod
    def _closed(self) -> Self:
        """The same model, with any traced values that its functions close over made leaves."""

    @abc.abstractmethod
    def shifted(self, seconds: Any) -> Self:
        """The same model, with its time zero `seconds` later."""


Model = Body | Perturbed


def body_of(model: Model) -> Body:
    return model.body if isinstance(model, Perturbed) else model


def shifted(model: Model, seconds: Array) -> Model:
    return model.shifted(seconds) if isinstance(model, Perturbed) else model


def usable(model: Model, times: Array) -> Array:
    valid = body_of(model).mu > 0
    return valid & model._usable(times) if isinstance(model, Perturbed) else valid


class Cut(NamedTuple):
    """A step that may end early, at a break."""

    span: Array
    """The signed time over which to build the polynomial. It is never zero."""
    h: Array
    """The signed time to follow it. At a break it carries the derivative of the break's time."""
    after: Array
    at_break: Array


def breaks_behind(model: Model, direction: Array) -> Array:
    """`after` at time zero. A break at zero is still to be crossed, in a step of no length."""
    times = model._breaks() if isinstance(model, Perturbed) else jnp.zeros(0)
    return jnp.where(direction > 0, times < 0, times <= 0).astype(direction.dtype)


def cut_at_break(model: Model, t: Array, h: Array, after: Array) -> Cut:
    """Shorten the step `h` from `t` to the next break, if one lies within it."""
    if not isinstance(model, Perturbed) or not len(after):
        return Cut(h, h, after, jnp.array(False))
    direction = jnp.sign(lax.stop_gradient(h))
    ahead = (after > 0.5) != (direction > 0)
    gaps = direction * (model._breaks() - t)
    first = jnp.argmin(jnp.where(ahead, gaps, jnp.inf))
    cut = ahead[first] & (gaps[first] <= abs(h))
    span = direction * lax.stop_gradient(jnp.maximum(gaps[first], 1e-3 * abs(h)))
    crossed = after + direction * (cut & (jnp.arange(len(after)) == first))
    return Cut(jnp.where(cut, span, h), jnp.where(cut, direction * gaps[first], h), crossed, cut)
