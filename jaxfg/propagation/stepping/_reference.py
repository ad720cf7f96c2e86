"""Steps of the reference integrators. They use the pointwise acceleration, and none of the series."""

import abc
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose
from jaxfg.propagation.stepping._collocation import collocation
from jaxfg.propagation.stepping._lookout import Lookout
from jaxfg.propagation.stepping._model import (
    Model,
    Perturbed,
    Sides,
    body_of,
    cut_at_jump,
    initial_sides,
    layout_of,
    perturbation,
    with_acceleration,
)
from jaxfg.propagation.stepping._stepper import (
    Leg,
    Node,
    Piece,
    Polynomial,
    Stepper,
    exact_step,
    failed_unless,
    finish,
    states_at,
)

_NODES = 8  # At which a step is searched for the switches of users' forces.


class _Memory(NamedTuple):
    """`f` is the time derivative of the state, and `caution` is that of the `Lookout`, if there is one."""

    sides: Sides
    f: Array
    history: Any
    caution: Any


class _PointwiseSteps(Stepper):
    """A fixed step, which ends early where a force jumps."""

    degree = 5
    cheap = True

    def __init__(self, model: Model, step: Array, is_differentiated: bool) -> None:
        self.model, self.length = model._prepared() if isinstance(model, Perturbed) else model, step
        self.valid, self.layout = (step > 0) & jnp.isfinite(step), layout_of(model)
        self.width = 6 + (self.layout.size if self.layout else 0)
        lookout = Lookout.of(self.model, is_differentiated)
        # The step's length is the user's choice, so only switches are looked for.
        self.lookout = lookout if lookout and len(lookout.fixed.is_kink) else None

    def right_hand_side(self, t: Array, y: Array, sides: Sides) -> Array:
        """The time derivative of the state `y`."""
        model, a = self.model, body_of(self.model).acceleration(t, y[:6])
        if isinstance(model, Perturbed):
            a = with_acceleration(perturbation(model, t, y, sides), a)
        return jnp.concatenate([y[3:6], a])

    def runge_kutta(self, t: Array, y: Array, k1: Array, h: Array, sides: Sides) -> Array:
        """The change in `y` over one classical fourth-order step."""

        def stage(k: Array, fraction: Array) -> tuple[Array, Array]:
            k = self.right_hand_side(t + fraction * h, y + fraction * h * k, sides)
            return k, k

        k2, k3, k4 = lax.scan(stage, k1, jnp.array([0.5, 0.5, 1.0], h.dtype))[1]
        return h / 6 * (k1 + 2 * k2 + 2 * k3 + k4)

    @abc.abstractmethod
    def history(self, state: Array) -> Any:
        """The history before the first step."""

    @abc.abstractmethod
    def change(self, t: Array, y: Array, f: Array, h: Array, sides: Sides, history: Any, cut: Array) -> Any:
        """The change in `y`, whose time derivative is `f`, and the new history. `cut` says the step is short."""

    def start(self, state: Array, direction: Array) -> Node:
        node, sides = super().start(state, direction), initial_sides(self.model, direction)
        sides, caution = self.lookout.start(state, direction, sides) if self.lookout else (sides, ())
        f = self.right_hand_side(node.t, state, sides)
        return node._replace(memory=_Memory(sides, f, self.history(state), caution))

    def failure(self, end: Node) -> Array | int:
        return self.lookout.failure(end.memory.caution) if self.lookout else super().failure(end)

    def placeholder(self, node: Node) -> Polynomial:
        extra = jnp.zeros((4, self.layout.size), node.t.dtype) if self.layout else None
        return Polynomial(jnp.zeros((self.degree + 1, 3), node.t.dtype), node.t, extra)

    def step(self, node: Node, leg: Leg) -> Piece:
        (sides, f, history, caution), direction = node.memory, leg.direction
        is_shortened = lax.stop_gradient(caution.longest < self.length) if self.lookout else jnp.array(False)
        length = (
            jnp.where(is_shortened, lax.stop_gradient(caution.longest), self.length)
            if self.lookout
            else self.length
        )
        whole = exact_step(node.t, direction * length)
        cut = cut_at_jump(self.model, node.t, whole, direction, sides)
        # A jump may lie no time ahead, and a polynomial needs some length to be built on.
        shortened = direction * lax.stop_gradient(jnp.maximum(abs(cut.h), 1e-3 * abs(whole)))
        y, h = jnp.concatenate([node.r, node.v]), jnp.where(cut.at_jump, shortened, whole)
        change, history = self.change(node.t, y, f, h, sides, history, cut.at_jump | is_shortened)
        f_end = self.right_hand_side(node.t + h, y + change, sides)
        extra = _cubic(y[6:], change[6:], f[6:], f_end[6:], h) if self.layout else None
        curve = Polynomial(_hermite(y[:6], change[:6], f[:6], f_end[:6], h), 1 / h, extra)
        end = Node(node.t + h, node.r + change[:3], node.v + change[3:])
        if len(sides.passed):
            end = choose(cut.at_jump, finish(node, curve, cut.h).end, end)
        end = end._replace(memory=_Memory(cut.sides, f_end, history, caution))
        if self.lookout:
            end = self._overruled(self.lookout, node, curve, end, direction, cut.at_jump)
        if self.lookout or len(sides.passed):
            restart = self.right_hand_side(end.t, jnp.concatenate([end.r, end.v]), end.memory.sides)
            end = end._replace(memory=end.memory._replace(f=restart))
        if self.layout and isinstance(self.model, Perturbed):
            reached = lax.stop_gradient((end.t, jnp.concatenate([end.r, end.v]), end.memory.sides))
            end = failed_unless(self.model._is_within_limits(*reached), end)
        return Piece(curve, end)

    def _overruled(
        self, lookout: Lookout, node: Node, curve: Polynomial, end: Node, direction: Array, at_jump: Array
    ) -> Node:
        """Where the step ends, once the lookout has ruled on it. One that is void has no length."""
        sides, _, _, caution = lax.stop_gradient(node.memory)
        t, span, path = lax.stop_gradient((node.t, end.t - node.t, curve))
        elapsed = collocation(_NODES, t.dtype).nodes * span
        ruling = lookout.examine(
            caution, t + elapsed, states_at(path, elapsed), sides, direction, ~at_jump, False
        )

        t, r, v, memory = choose(ruling.is_hop, node, end)
        landing, caution = lookout.landing(
            ruling, Node(t, r, v), memory.f[3:], lax.stop_gradient(memory.sides)
        )
        across = lookout.stopped(lookout.landed(Node(t, r, v), memory.f[3:], landing, sides), caution)
        history = choose(landing.margin >= 0, self.history(memory.f), memory.history)
        onward = across._replace(
            memory=_Memory(memory.sides._replace(modes=landing.modes), memory.f, history, caution)
        )
        return choose(
            ruling.is_void, node._replace(memory=node.memory._replace(caution=ruling.retried)), onward
        )


def _hermite(y: Array, change: Array, f: Array, f_end: Array, h: Array) -> Array:
    """The quintic in t / h that has the position, velocity and acceleration of both ends."""
    c1, c2 = h * y[3:], h * h * f[3:] / 2
    r, v, a = change[:3] - c1 - c2, h * change[3:] - 2 * c2, h * h * (f_end[3:] - f[3:])
    return jnp.stack([y[:3], c1, c2, 10 * r - 4 * v + a / 2, 7 * v - 15 * r - a, 6 * r - 3 * v + a / 2])


def _cubic(y: Array, change: Array, f: Array, f_end: Array, h: Array) -> Array:
    """The cubic in t / h that has the values and the rates of both ends."""
    return jnp.stack([y, h * f, 3 * change - h * (2 * f + f_end), h * (f + f_end) - 2 * change])


class RungeKuttaSteps(_PointwiseSteps):
    def history(self, state: Array) -> Any:
        return ()

    def change(self, t: Array, y: Array, f: Array, h: Array, sides: Sides, history: Any, cut: Array) -> Any:
        return self.runge_kutta(t, y, f, h, sides), ()


class AdamsSteps(_PointwiseSteps):
    """The history is the last three time derivatives, and how many of them are real."""

    def history(self, state: Array) -> Any:
        return jnp.zeros((3, len(state)), state.dtype), jnp.zeros((), state.dtype)

    def change(self, t: Array, y: Array, f: Array, h: Array, sides: Sides, history: Any, cut: Array) -> Any:
        (f1, f2, f3), known = history
        predicted = y + h / 24 * (55 * f - 59 * f1 + 37 * f2 - 9 * f3)
        corrected = h / 24 * (9 * self.right_hand_side(t + h, predicted, sides) + 19 * f - 5 * f1 + f2)
        starting = cut | (known < 3)
        change = lax.cond(
            _backend.current().any_member(starting),
            lambda: jnp.where(starting, self.runge_kutta(t, y, f, h, sides), corrected),
            lambda: corrected,
        )
        return change, (jnp.stack([f, f1, f2]), jnp.where(cut, 0, jnp.minimum(known + 1, 3)))
