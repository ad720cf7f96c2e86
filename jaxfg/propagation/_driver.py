"""The step loop that every method runs on, written for one member and run under `vmap`.

An inner loop steps while nothing happens. It stops a member on the step that reaches an output
time, comes near the surface or fails. The outer loop deals with those steps. Members never
influence each other: one that waits recomputes the same step.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxfg._compiler import Layout, any_member, one_function, while_any
from jaxfg.propagation._impact import first_dip, may_dip
from jaxfg.propagation._solution import Status
from jaxfg.propagation._stepper import Node, Piece, Stepper, choose
from jaxfg.series._arithmetic import dot


class Outcome(NamedTuple):
    """The fields of a `Solution` other than its states."""

    status: Array
    steps: Array
    t_stop: Array


class Leg(NamedTuple):
    """A run from time 0 in one direction, which is 1 or -1."""

    direction: Array
    end: Array
    wanted: Array


class Sink(Protocol):
    """Collects results from the steps into a pytree `store`."""

    @property
    def sparse(self) -> bool:
        """Whether most steps are expected to end before the `target`."""

    def target(self, store: Any) -> Array:
        """The next time of interest. Steps that end before it need not be shown to the sink."""

    def take(self, store: Any, t: Array, piece: Piece, reach: Array, use: Array) -> Any:
        """Record, if `use`, a step that starts at `t` and is valid up to `reach`."""


def _sound(node: Node) -> Array:
    return jnp.isfinite(dot(node.r, node.r) + dot(node.v, node.v) + node.t)


def initial_status(state: Array, floor: Array, valid: Array) -> Array:
    """The status of a member before its first step."""
    square = dot(state, state)
    valid &= jnp.all(jnp.isfinite(state)) & (square > 0) & (floor >= 0)
    status = jnp.where(square < floor * floor, Status.IMPACT, Status.OK)
    return jnp.where(valid, status, Status.INVALID).astype(jnp.int32)


def merge(first: Outcome, second: Outcome, second_ran: Array) -> Outcome:
    """The outcome of two legs: a failure wins over a success, and else the second leg wins."""
    wins = second_ran & ((second.status != Status.OK) | (first.status == Status.OK))
    return choose(wins, second, first)._replace(steps=first.steps + second.steps)


def march(
    stepper: Stepper, state: Array, leg: Leg, floor: Array, max_steps: int, sink: Sink, store: Any
) -> tuple[Any, Outcome]:
    """Step from `state` to the end of `leg`, or to a failure."""
    direction = leg.direction

    def next_of_interest(node: Node, steps: Array, target: Array) -> tuple[Node, Array, Piece]:
        if not (stepper.cheap and sink.sparse):
            return node, steps, stepper.compiled(stepper.step)(node, direction)

        def cruise(carry: Any) -> Any:
            node, steps = carry[:2]

            def quiet(start: Node, end: Node) -> Array:
                early = (direction * end.t < direction * target) & (steps + 1 < max_steps)
                return _sound(end) & early & ~may_dip(start, end, floor)

            node, piece, passed = stepper.step_if(node, direction, quiet)
            return node, steps + passed, piece, passed

        start = node, steps, stepper.blank(node), jnp.array(True)
        return while_any(lambda carry: carry[3], cruise, start, stepper.layout)[:3]

    def inspect(node: Node, end: Node, rate: Array, active: Array) -> tuple[Array, Array, Array]:
        sound = active & _sound(end)
        return sound, sound & may_dip(node, end, floor), (end.t - node.t) * rate

    def account(
        node: Node, end: Node, reach: Array, before: Outcome, flags: Any
    ) -> tuple[Node, Outcome, Array]:
        active, sound, dips = flags
        steps = before.steps + sound
        arrived = sound & (direction * reach >= direction * leg.end)
        failure = jnp.where(steps >= max_steps, Status.MAX_STEPS, Status.OK)
        failure = jnp.where(sound, jnp.where(dips, Status.IMPACT, failure), Status.INVALID)
        status = jnp.where(active & ~arrived, failure.astype(jnp.int32), before.status)
        now = jnp.where(arrived, leg.end, jnp.where(sound, reach, node.t))
        t_stop = jnp.where(active, lax.stop_gradient(now), before.t_stop)
        active &= ~arrived & (status == Status.OK)
        return choose(active, end, node), Outcome(status, steps, t_stop), active

    def together(function: Any) -> Any:
        return stepper.compiled(function) if stepper.layout is Layout.LANES else function

    def attend(carry: Any) -> Any:
        node, outcome, store, active = carry
        target = jnp.where(active, sink.target(store), -direction * jnp.inf)
        node, steps, piece = next_of_interest(node, outcome.steps, target)
        sound, suspect, tau_end = together(inspect)(node, piece.end, piece.rate, active)
        dips, tau = lax.cond(
            any_member(suspect),
            first_dip,
            lambda _, tau_end, __: (jnp.array(False), tau_end),
            *lax.stop_gradient((piece.coefficients, tau_end, floor)),
        )
        dips &= suspect
        reach = lax.stop_gradient(jnp.where(dips, node.t + tau / piece.rate, piece.end.t))
        store = sink.take(store, node.t, piece, reach, sound)
        flags = active, sound, dips
        node, outcome, active = together(account)(
            node, piece.end, reach, outcome._replace(steps=steps), flags
        )
        return node, outcome, store, active

    def run() -> tuple[Any, Outcome]:
        node = stepper.start(state, direction)
        start = (node, Outcome(jnp.int32(Status.OK), jnp.int32(0), node.t), store, leg.wanted)
        _, outcome, filled, _ = lax.while_loop(lambda carry: any_member(carry[3]), attend, start)
        return filled, outcome

    return one_function(run) if stepper.layout is Layout.ALONE else run()
