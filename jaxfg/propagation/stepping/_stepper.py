"""What the driver asks of a method: one step at a time, each a polynomial."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import polynomial
from jaxfg._tracing import Module
from jaxfg.propagation.stepping._status import Status
from jaxfg.series import Arithmetic, Vector, horner


class Leg(NamedTuple):
    """A run from time 0 to `end`, in a `direction` that is 1 or -1. A leg without any times is not `wanted`."""

    direction: Array
    end: Array
    wanted: Array


class Node(NamedTuple):
    """Where a step starts. `r` and `v` are arrays, or `Vector`s in unrolled arithmetic.

    Any extra variables follow the velocity in `v`, since their equations are of first order too. Their rates then
    follow each acceleration.
    """

    t: Array
    r: Any
    v: Any
    memory: Any = ()


class Polynomial(NamedTuple):
    """The position is `sum(coefficients[k] * (rate * elapsed)**k)`.

    `extra` has the coefficients of any extra variables: an array with a column for each, or a list for each.
    """

    coefficients: Any
    rate: Array
    extra: Any = None

    def extra_at(self, elapsed: Array) -> list[Array]:
        """Each extra variable, in the shape of `elapsed`."""
        tau = elapsed * self.rate
        if self.extra is None or isinstance(self.extra, list):
            return [polynomial(terms, tau) for terms in self.extra or ()]
        return list(horner(self.extra.reshape(self.extra.shape + (1,) * tau.ndim), tau)[0])


class Piece(NamedTuple):
    """One step: a `curve` that its stepper can evaluate, and the node at its end."""

    curve: Any
    end: Node


class Stepper(abc.ABC):
    """A method bound to a model, for one member."""

    degree: int
    valid: Array
    """Whether the method's own parameters are usable."""
    cheap = False
    """Whether a step costs so little that the driver's own work per step matters."""
    width = 6
    """The length of a row of `states`."""

    def start(self, state: Array, direction: Array) -> Node:
        return Node(jnp.zeros((), state.dtype), state[:3], state[3:])

    @abc.abstractmethod
    def step(self, node: Node, leg: Leg) -> Piece:
        """One step from `node` along `leg`."""

    @abc.abstractmethod
    def placeholder(self, node: Node) -> Any:
        """Any value with the shapes of a curve, to start a loop with."""

    # Reverse mode keeps a checkpoint and replay data for each step, and later replays the step to differentiate it.

    def checkpoint(self, node: Node) -> Node:
        """The part of a node that `replay` needs."""
        return node

    def replay_data(self, curve: Any) -> Any:
        """What to keep of a step, so that `replay` need not solve for it again."""
        return ()

    def replay(self, node: Node, replay_data: Any, leg: Leg) -> Piece:
        """A step that was taken before, from one `checkpoint` to the next, in a form that can be differentiated."""
        return self.step(node, leg)

    def accepted(self, curve: Any) -> Array | bool:
        """Whether the curve can be used. If not, the step ends where it started, with a new memory."""
        return True

    def counted(self, curve: Any) -> Array | bool:
        """Whether the attempt counts as a step. One that only improves on the last does not."""
        return True

    def failure(self, end: Node) -> Array | int:
        """The status of a member whose step ended at a node that is not finite."""
        return Status.INVALID

    def orbit_only(self, curve: Any) -> Any:
        """The curve without any partial derivatives, which the search for impacts and events does not need."""
        return curve

    def polynomial(self, curve: Any) -> Polynomial:
        return curve

    def states(self, curve: Any, elapsed: Array) -> Array:
        """`(M, width)` states at `(M,)` times since the start of the step."""
        return states_at(self.polynomial(curve), elapsed)


class SeriesStepper(Stepper):
    """A stepper whose step is a recurrence in either arithmetic."""

    arithmetic: Arithmetic
    cheap = True

    def start(self, state: Array, direction: Array) -> Node:
        t, r, v, _ = super().start(state, direction)
        return Node(t, self.arithmetic.vector(r), self.arithmetic.vector(v))

    def placeholder(self, node: Node) -> Polynomial:
        return Polynomial(self.arithmetic.vectors(*([node.t] * (self.degree + 1),) * 3), node.t)


class Method(Module):
    """The base of the integration methods."""

    @abc.abstractmethod
    def _stepper(self, model: Any) -> Stepper:
        """Bind to `model`."""

    def _differentiable_stepper(self, model: Any) -> Stepper:
        """The same, for steps that JAX is to differentiate."""
        return self._stepper(model)

    def _for_constant_run(self, body: Any, times: Any) -> "Method":
        """The method for `times` that are constants of the caller's program, so that they may choose its form."""
        return self

    def _check(self, model: Any) -> None:
        """Raise if the method cannot follow `model`."""

    def _points(self, model: Any, is_differentiated: bool = False) -> int:
        """At how many places a step evaluates the forces at once."""
        return 1


def exact_step(t: Array, h: Array) -> Array:
    """`h` rounded so that `t + h` is exact: the clock then never drifts from the state."""
    return (t + h) - t


def finish(node: Node, curve: Polynomial, h: Array, memory: Any = ()) -> Piece:
    """The piece that follows a polynomial for `h` seconds."""
    r, derivative = horner(curve.coefficients, h * curve.rate)
    return Piece(curve, Node(node.t + h, r, joined(derivative * curve.rate, curve.extra_at(h)), memory))


def joined(v: Any, extra: list[Array]) -> Any:
    """A velocity with the extra variables after it."""
    if not extra:
        return v
    return Vector([*v, *extra]) if isinstance(v, Vector) else jnp.concatenate([v, jnp.stack(extra)])


def failed_unless(is_valid: Array, end: Node) -> Node:
    """`end`, or a node at which the run fails."""
    return end._replace(t=jnp.where(is_valid, end.t, jnp.nan))


def states_at(curve: Polynomial, elapsed: Array) -> Array:
    """`(M, 6 + K)` states at `(M,)` times."""
    coefficients, rate, _ = curve
    r, derivative = horner(
        coefficients if isinstance(coefficients, list) else coefficients[:, :, None], elapsed * rate
    )
    return jnp.stack([*r, *(derivative * rate), *curve.extra_at(elapsed)], axis=-1)
