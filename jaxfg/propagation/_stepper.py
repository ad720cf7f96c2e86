"""What the driver asks of a method: one step at a time, each a polynomial."""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array

from jaxfg._compiler import Layout, Vector, as_array, contiguous, kernel
from jaxfg.series._arithmetic import horner


class Node(NamedTuple):
    """Where a step starts. `r` and `v` are arrays, or `Vector`s in the unrolled form."""

    t: Array
    r: Any
    v: Any
    memory: Any = ()


class Piece(NamedTuple):
    """One step: the position is `sum(coefficients[k] * (rate * (t - start.t))**k)` up to `end`.

    A rejected step ends where it started, with a new memory.
    """

    coefficients: Any
    rate: Array
    end: Node
    derivatives: Any = ()


Test = Callable[[Node, Node], Array]
"""A condition on a step's two ends."""
Attempt = tuple[Node, Piece, Array]
"""The next node if a step passes a test, and else the same one; the step; and whether it passed."""


class Stepper(abc.ABC):
    """A method bound to a model, for one member."""

    degree: int
    valid: Array
    """Whether the method's own parameters are usable."""
    layout: Layout = Layout.PLAIN
    scalar = False
    """Whether `step` is straight-line scalar code, which the driver compiles as a kernel."""
    cheap = True
    """Whether a step costs so little that the driver's own work per step matters."""
    width = 6
    """The length of a row of `states`."""

    def start(self, state: Array, direction: Array) -> Node:
        r, v = state[:3], state[3:]
        t = jnp.zeros((), state.dtype)
        return Node(t, Vector(r), Vector(v)) if self.scalar else Node(t, r, v)

    @abc.abstractmethod
    def step(self, node: Node, direction: Array) -> Piece:
        """One step from `node`, forward if `direction` is 1 and backward if it is -1."""

    def step_if(self, node: Node, direction: Array, test: Test) -> Attempt:
        """One step, compiled together with its `test`."""

        def attempt(node: Node) -> Attempt:
            piece = self.step(node, direction)
            passed = test(node, piece.end)
            return choose(passed, piece.end, node), piece, passed

        return self.compiled(attempt)(node)

    def compiled(self, function: Callable[..., Any]) -> Callable[..., Any]:
        """`function`, which takes a step, in the form that suits this stepper."""
        return kernel(function, self.layout) if self.scalar else function

    def states(self, piece: Piece, elapsed: Array) -> Array:
        """`(M, width)` states at `(M,)` times since the start of `piece`."""
        if self.scalar and self.layout is Layout.LANES and len(elapsed) > 1:
            return unrolled_states_at(piece.coefficients, piece.rate, contiguous(list(elapsed)))
        return states_at(as_array(piece.coefficients), piece.rate, elapsed)

    def blank(self, node: Node) -> Piece:
        """A placeholder with the structure of a step."""
        if self.scalar:
            return Piece([node.r] * (self.degree + 1), node.t, node)
        return Piece(jnp.zeros((self.degree + 1, *node.r.shape), node.t.dtype), node.t, node)


class Method(eqx.Module):
    """The base of the integration methods."""

    @abc.abstractmethod
    def _stepper(self, model: Any, layout: Layout) -> Stepper:
        """Bind to `model`, in `layout` if the method can, and else in `PLAIN`."""

    def _check(self, model: Any) -> None:
        """Raise if the method cannot follow `model`."""


def exact_step(t: Array, h: Array) -> Array:
    """`h` rounded so that `t + h` is exact: the clock then never drifts from the state."""
    return (t + h) - t


def finish(node: Node, coefficients: Any, rate: Array, h: Array, memory: Any = ()) -> Piece:
    """The piece that follows a polynomial for `h` seconds."""
    r, slope = horner(coefficients, h * rate)
    return Piece(coefficients, rate, Node(node.t + h, r, slope * rate, memory))


def states_at(coefficients: Array, rate: Array, elapsed: Array) -> Array:
    """`(M, 6)` states on a `(degree + 1, 3)` position polynomial at `(M,)` times."""
    r, slope = horner(coefficients, (elapsed * rate)[:, None])
    return jnp.hstack([r, slope * rate])


def unrolled_states_at(coefficients: list[Vector], rate: Array, elapsed: list[Array]) -> Array:
    """`states_at` as a kernel."""

    def evaluate(elapsed: list[Array]) -> list[Vector]:
        pairs = (horner(coefficients, t * rate) for t in elapsed)
        return [Vector((*r, *(slope * rate))) for r, slope in pairs]

    return as_array(kernel(evaluate)(elapsed))


def choose(flag: Array, then: Any, otherwise: Any) -> Any:
    """`jnp.where` over pytrees."""
    return jax.tree.map(lambda a, b: jnp.where(flag, a, b), then, otherwise)
