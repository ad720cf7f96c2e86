"""What the methods ask of a model: a `Body`, or a body with small forces on top."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple, Self, TypeGuard

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import Centre
from jaxfg._tracing import Module
from jaxfg.bodies import Body
from jaxfg.propagation.stepping._impact import Obstacle, Surfaces
from jaxfg.propagation.stepping._layout import Layout
from jaxfg.propagation.stepping._waves import Spectrum
from jaxfg.series import Formula, NoSeriesError


class Sides(NamedTuple):
    """Which smooth piece of the forces a step is in.

    Attributes:
        passed: A 0 or a 1 for each time at which a built-in force jumps: whether to act as after it.
        modes: Those of the switches in users' functions. If it is empty, each takes the one that its inputs call for.
    """

    passed: Array
    modes: Array


class Switching(abc.ABC):
    """The `M` margins and the `W` watched values of the users' functions in a model. See `jaxfg.functions`.

    Attributes:
        origin: The functions' own time at time zero.
        is_kink: `(M,)`, whether the force is continuous where that margin is zero.
        is_linear: `(M,)`, whether the margin is linear in the time.
        on_state: `(M,)`, whether the margin depends on the state.
        least: `(W,)`, how far a value may move in one step; or, if that is more, a `share` of its distance from zero.
    """

    origin: Array
    is_kink: np.ndarray
    is_linear: np.ndarray
    on_state: np.ndarray
    least: np.ndarray
    share: np.ndarray

    @abc.abstractmethod
    def observed(self, times: Array, states: Array, sides: Sides) -> tuple[Array, Array, Array]:
        """At `(N,)` times within one step, the `(N, M)` margins, their rounding errors, and the `(N, W)` values."""

    @abc.abstractmethod
    def modes(self, t: Array, state: Array, sides: Sides, slack: Array | None) -> Array:
        """The modes at one time. Those of `sides` stay if no margin is further below zero than its `slack`."""

    @abc.abstractmethod
    def acceleration(self, t: Array, state: Array, sides: Sides) -> Array:
        """That of the forces that have switches."""


class Profile(NamedTuple):
    """What the steppers should know of a model's forces, beside their values.

    Attributes:
        nodes: At how many times a step should sample them.
        longest_step: From the rate at which the position changes by its own length, to the most seconds of a step.
        spectrum: Gives that of any gravity with short waves. It has no derivative.
        rough_field: If there is a gravity field: from the environment and a position to most of its acceleration,
            for a small part of the work.
        edges: If a built-in force has kinks, as at a shadow's edges: from the environment, a state and the
            sides to smooth values that change sign there.
        obstacle: Another body that can be hit.
        has_field: Whether that field is a whole one, which is costly to sample again, and not only tilted zonals.
        has_functions: Whether any force has a function of the user's.
        switching: If those have switches, or values to watch.
    """

    nodes: int
    longest_step: Callable[[Array], Array | float]
    spectrum: Callable[[], Spectrum | None]
    rough_field: Callable[[Any, Array], Array] | None
    edges: Callable[[Any, Array, Sides], Array] | None
    obstacle: Obstacle | None
    has_field: bool
    has_functions: bool
    switching: Switching | None


class Perturbed(Module):
    """A `Body` that the series follow exactly, and other forces, which are sampled unless they have a formula.

    The steppers need the abstract methods. The others are hooks for `propagate`, and by default do nothing.
    """

    body: eqx.AbstractVar[Body]
    _layout: eqx.AbstractVar[Layout | None]
    """That of the extra variables. A `state` below has them after its six numbers."""

    @abc.abstractmethod
    def _environment(self, times: Array) -> Any:
        """What the forces need that does not depend on the state, at `(M,)` times within one step."""

    @abc.abstractmethod
    def _accelerations(self, environment: Any, states: Array, sides: Sides) -> tuple[Array, Array]:
        """At those times, a field's `(M, 3)` accelerations less the body's, and `(M, 3 + K)` others with the rates."""

    @abc.abstractmethod
    def _rates(self, environment: Any, states: Array, sides: Sides) -> Array:
        """Those `(M, K)` rates of the extra variables alone."""

    @abc.abstractmethod
    def _is_within_limits(self, t: Array, state: Array, sides: Sides) -> Array:
        """Whether the extra variables are finite, any mass is above zero, and any throttle at most 1."""

    @abc.abstractmethod
    def _with_extra(self, layout: Layout | None) -> Self:
        """The same model, for states with these extra variables. It is not yet traced."""

    @abc.abstractmethod
    def _weighed(self, state: Array) -> Self:
        """The same model, whose areas over mass are for the mass in this `state`, unless it has one already."""

    @abc.abstractmethod
    def _jump_times(self) -> Array:
        """The times at which a built-in force jumps."""

    @abc.abstractmethod
    def _profile(self) -> Profile:
        """How to step under these forces."""

    @abc.abstractmethod
    def _usable(self, times: Array) -> Array:
        """Whether the parameters are in range, and the tables cover `times` and zero."""

    @abc.abstractmethod
    def shifted(self, seconds: Any) -> Self:
        """The same model, with its time zero `seconds` later."""

    def _centre(self) -> Centre | None:
        """The body that the states are about, if the model says."""
        return None

    def _formula(self) -> Formula:
        """All the forces as one formula, for the series to follow. Raises `NoSeriesError` if they have none."""
        raise NoSeriesError("is not a formula")

    def _prepared(self) -> Self:
        """The same model, with the work that all evaluations share already done."""
        return self

    def _check_times(self, times: Any) -> None:
        """Raise or warn if it is known now that the tables do not serve `times`."""

    def _traced(self, dtype: Any) -> Self:
        """The model with its users' functions traced, so that it can pass through `jit`. The steppers need that."""
        return self

    def _with_fixed_tables(self) -> Self:
        """The same model, with no derivative by what is not a parameter."""
        return self

    def _has_forward_mode(self) -> bool:
        """Whether all its functions can be differentiated in forward mode."""
        return True

    def _check_higher_derivative(self, order: int) -> None:
        """Raise if a derivative of this order would be wrong. Each leaf is 1 if it has a tangent, and else 0."""


Model = Body | Perturbed


def is_perturbed(model: Model) -> TypeGuard[Perturbed]:
    """`isinstance(model, Perturbed)`, which on a module takes as long as many steps."""
    return Perturbed in type(model).__mro__


def formula_for(model: Model) -> Formula | None:
    """That of a model's forces, if the series can follow them. In float32 their terms could overflow."""
    if not is_perturbed(model) or model.body.mu.dtype != jnp.float64:
        return None
    try:
        return model._formula()
    except NoSeriesError:
        return None


def centre_of(model: Model) -> Centre | None:
    return model._centre() if is_perturbed(model) else None


def layout_of(model: Model) -> Layout | None:
    return model._layout if is_perturbed(model) else None


def body_of(model: Any) -> Body:
    return model.body if is_perturbed(model) else model


def shifted(model: Model, seconds: Any) -> Model:
    return model.shifted(seconds) if isinstance(model, Perturbed) else model


def usable(model: Model, times: Array) -> Array:
    valid = body_of(model).mu > 0
    return valid & model._usable(times) if isinstance(model, Perturbed) else valid


def surfaces_of(model: Model, floor: Array) -> Surfaces:
    return Surfaces(floor, model._profile().obstacle if isinstance(model, Perturbed) else None)


def perturbation(model: Perturbed, t: Array, state: Array, sides: Sides) -> Array:
    """The acceleration at one time and state, less the body's, and after it the rates of any extra variables."""
    field, others = model._accelerations(model._environment(t[None]), state[None], sides)
    return with_acceleration(others, field)[0]


def with_acceleration(rates: Array, acceleration: Array) -> Array:
    """`(..., 3 + K)` rates with `(..., 3)` added to their first three."""
    if rates.shape[-1] == 3:
        return acceleration + rates
    return jnp.concatenate([acceleration + rates[..., :3], rates[..., 3:]], axis=-1)


class Cut(NamedTuple):
    """A step that may end early, where a force jumps."""

    h: Array
    """The signed time, which may be zero. At a jump it carries the derivative of the jump's time."""
    sides: Sides
    at_jump: Array


def initial_sides(model: Model, direction: Array) -> Sides:
    """`sides` at time zero. A jump at zero is still to be crossed, in a step of no length."""
    times = model._jump_times() if isinstance(model, Perturbed) else jnp.zeros(0, direction.dtype)
    passed = jnp.where(direction > 0, times < 0, times <= 0).astype(direction.dtype)
    return Sides(passed, passed[:0])


def cut_at_jump(model: Model, t: Array, h: Array, direction: Array, sides: Sides) -> Cut:
    """Shorten the step `h` from `t` to the next jump of a force, if one lies within it."""
    if not isinstance(model, Perturbed) or not len(sides.passed):
        return Cut(h, sides, jnp.array(False))
    ahead = (sides.passed > 0.5) != (direction > 0)
    gaps = jnp.where(ahead, direction * (model._jump_times() - t), jnp.inf)
    is_next = jnp.arange(len(gaps)) == jnp.argmin(gaps)
    gap = jnp.sum(jnp.where(is_next, gaps, 0))
    cut = gap <= abs(h)
    return Cut(
        jnp.where(cut, direction * jnp.where(cut, gap, 0), h),
        sides._replace(passed=sides.passed + jnp.where(cut & is_next, direction, 0)),
        cut,
    )
