"""What the methods ask of a model: a `Body`, or a body with small forces on top."""

import abc
from collections.abc import Hashable
from typing import Any, NamedTuple, Self, TypeGuard

import equinox as eqx
import jax.numpy as jnp
from jax import Array

from jaxfg.bodies import Body
from jaxfg.propagation.stepping._impact import Obstacle, Surfaces
from jaxfg.propagation.stepping._waves import Spectrum


class Perturbed(eqx.Module):
    """A `Body` that the series follow exactly, and other forces that are only sampled.

    `after` holds a 0 or a 1 for each of the `_breaks`: whether to act as after that time.
    """

    body: eqx.AbstractVar[Body]

    @abc.abstractmethod
    def _surroundings(self, times: Array) -> Any:
        """What the forces need that does not depend on the state, at `(M,)` times within one step."""

    @abc.abstractmethod
    def _pulls(self, surroundings: Any, states: Array, after: Array) -> tuple[Array, Array]:
        """The `(M, 3)` accelerations at those times: a gravity field's less the body's, and all the others'."""

    @abc.abstractmethod
    def _has_field(self) -> bool:
        """Whether there is such a field."""

    @abc.abstractmethod
    def _spectrum(self) -> Spectrum | None:
        """That of the gravity which has short waves, if any does. It has no derivative."""

    @abc.abstractmethod
    def _rough_field(self, surroundings: Any, position: Array) -> Array:
        """Most of the field's acceleration, for a small part of the work."""

    @abc.abstractmethod
    def _nodes(self) -> int:
        """At how many times a step should sample the forces."""

    @abc.abstractmethod
    def _longest_step(self, rate: Array) -> Array | float:
        """The most seconds between those, where the position changes by its own length in `1 / rate`."""

    @abc.abstractmethod
    def _breaks(self) -> Array:
        """The times at which a force jumps."""

    @abc.abstractmethod
    def _has_switches(self) -> bool:
        """Whether there are any `_switches`."""

    @abc.abstractmethod
    def _switches(self, surroundings: Any, position: Array) -> Array:
        """Smooth values that change sign where a force is continuous but not smooth."""

    @abc.abstractmethod
    def _shifts_of_jumps(self, times: Array, states: Array, pull: Array, after: Array) -> list[Array]:
        """For each force that jumps on the state, `(M - 1, 3)` zeros with the derivative of that jump."""

    @abc.abstractmethod
    def _warn_of_jumps(self, moved: Self, follows_switches: bool) -> None:
        """Warn if a derivative would miss a jump. `moved` has a flag for each leaf that has a tangent."""

    @abc.abstractmethod
    def _obstacle(self) -> Obstacle | None:
        """Another body that can be hit."""

    @abc.abstractmethod
    def _usable(self, times: Array) -> Array:
        """Whether the parameters are in range, and the tables cover `times` and zero."""

    @abc.abstractmethod
    def _check_times(self, times: Any) -> None:
        """Raise if it is known now that the tables do not cover `times`."""

    @abc.abstractmethod
    def _check_guesses(self, times: Any) -> None:
        """Warn if it is known now that the tables hold only predictions at `times`."""

    @abc.abstractmethod
    def _prepared(self) -> Self:
        """The same model, with the work that all evaluations share already done."""

    @abc.abstractmethod
    def _closed(self) -> tuple[Self, Hashable]:
        """The model with the traced values that its functions close over made leaves, and a
        fingerprint of what those functions compute now."""

    @abc.abstractmethod
    def _with_fixed_tables(self) -> Self:
        """The same model, with no derivative by what is not a parameter."""

    @abc.abstractmethod
    def _bookkeeping(self) -> Any:
        """The leaves that are neither parameters nor in a table."""

    @abc.abstractmethod
    def _has_forward_mode(self) -> bool:
        """Whether all its functions can be differentiated in forward mode."""

    @abc.abstractmethod
    def shifted(self, seconds: Any) -> Self:
        """The same model, with its time zero `seconds` later."""


Model = Body | Perturbed


def is_perturbed(model: Model) -> TypeGuard[Perturbed]:
    """`isinstance(model, Perturbed)`, which on a module takes as long as many steps."""
    return Perturbed in type(model).__mro__


def body_of(model: Any) -> Body:
    return model.body if is_perturbed(model) else model


def shifted(model: Model, seconds: Any) -> Model:
    return model.shifted(seconds) if isinstance(model, Perturbed) else model


def usable(model: Model, times: Array) -> Array:
    valid = body_of(model).mu > 0
    return valid & model._usable(times) if isinstance(model, Perturbed) else valid


def surfaces_of(model: Model, floor: Array) -> Surfaces:
    return Surfaces(floor, model._obstacle() if isinstance(model, Perturbed) else None)


def perturbation(model: Perturbed, t: Array, state: Array, after: Array) -> Array:
    """The acceleration at one time and state, less the body's."""
    field, others = model._pulls(model._surroundings(t[None]), state[None], after)
    return (field + others)[0]


class Cut(NamedTuple):
    """A step that may end early, at a break."""

    h: Array
    """The signed time, which may be zero. At a break it carries the derivative of the break's time."""
    after: Array
    at_break: Array


def breaks_behind(model: Model, direction: Array) -> Array:
    """`after` at time zero. A break at zero is still to be crossed, in a step of no length."""
    times = model._breaks() if isinstance(model, Perturbed) else jnp.zeros(0, direction.dtype)
    return jnp.where(direction > 0, times < 0, times <= 0).astype(direction.dtype)


def cut_at_break(model: Model, t: Array, h: Array, direction: Array, after: Array) -> Cut:
    """Shorten the step `h` from `t` to the next break, if one lies within it."""
    if not isinstance(model, Perturbed) or not len(after):
        return Cut(h, after, jnp.array(False))
    ahead = (after > 0.5) != (direction > 0)
    gaps = jnp.where(ahead, direction * (model._breaks() - t), jnp.inf)
    is_next = jnp.arange(len(after)) == jnp.argmin(gaps)
    gap = jnp.sum(jnp.where(is_next, gaps, 0))
    cut = gap <= abs(h)
    return Cut(
        jnp.where(cut, direction * jnp.where(cut, gap, 0), h),
        after + jnp.where(cut & is_next, direction, 0),
        cut,
    )
