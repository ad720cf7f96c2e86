"""The step loop that every method runs on, written for one member.

The inner loop steps and records outputs for as long as nothing else happens. It stops a member at an eventful step:
one that ends its leg, comes near a surface, or fails. The outer loop handles that step, and starts the inner one again.

In a batch, each loop runs until no member needs it. Members never influence each other: one that waits for the rest,
or still has outputs to record, computes the same step again.
"""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose
from jaxfg.propagation.stepping._impact import Surfaces, first_meeting
from jaxfg.propagation.stepping._status import Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Node, Piece, Stepper
from jaxfg.propagation.stepping._zeros import Until
from jaxfg.series import dot


class Outputs(NamedTuple):
    """The `rows` that a `Recorder` fills, and the index of the next one."""

    rows: Array
    cursor: Array


class Recorder(Protocol):
    """Turns steps into `Outputs`, such as the states at the requested times."""

    @property
    def needs_every_step(self) -> bool:
        """If not, it need only be given the last step of a leg."""

    def record(
        self, outputs: Outputs, t: Array, piece: Piece, use: Array, drain: bool
    ) -> tuple[Outputs, Array]:
        """Add what the step that starts at `t` holds, if `use`. Returns the outputs, and whether nothing is left.

        With `drain` it loops until nothing is left. Otherwise it does a fixed amount of work, and is given the same
        step again for the rest.
        """


class _Progress(NamedTuple):
    """What the outer loop carries. A member is `active` until its leg has ended, one way or another."""

    node: Node
    outcome: Outcome
    outputs: Outputs
    active: Array


class _Validity(NamedTuple):
    """The time up to which a step holds, the status of a member that gets there, and the sign of `until` there."""

    end: Array
    status: Array
    side: Array | None


def _is_finite(node: Node) -> Array:
    return jnp.isfinite(dot(node.r, node.r) + dot(node.v, node.v) + node.t)


def initial_status(state: Array, surfaces: Surfaces, valid: Array) -> Array:
    """The status of a member before its first step."""
    valid &= jnp.all(jnp.isfinite(state)) & (dot(state, state) > 0) & (surfaces.floor >= 0)
    status = jnp.where(surfaces.contain(state[:3]), Status.IMPACT, Status.OK)
    return jnp.where(valid, status, Status.INVALID).astype(jnp.int32)


def merge(first: Outcome, second: Outcome, second_ran: Array) -> Outcome:
    """The outcome of two legs: a failure wins over a success, and else the second leg wins."""
    wins = second_ran & ((second.status != Status.OK) | (first.status == Status.OK))
    return choose(wins, second, first)._replace(steps=first.steps + second.steps)


class Integration(NamedTuple):
    """The steps of one member along one leg."""

    stepper: Stepper
    leg: Leg
    surfaces: Surfaces
    max_steps: int
    recorder: Recorder
    until: Until | None = None

    def run(self, state: Array, outputs: Outputs) -> tuple[Outputs, Outcome]:
        """Step from `state` to the end of the leg, or to a failure."""
        node = self.stepper.start(state, self.leg.direction)
        side = self.until.side if self.until else None
        outcome = Outcome(jnp.int32(Status.OK), jnp.int32(0), node.t, side)
        start = _Progress(node, outcome, outputs, self.leg.wanted)
        any_member = _backend.current().any_member
        end = lax.while_loop(lambda now: any_member(now.active), self._to_next_event, start)
        return end.outputs, end.outcome

    def _is_uneventful(self, start: Node, end: Node, steps: Array) -> Array:
        """Whether the inner loop can take the step between these nodes by itself."""
        is_within_leg = self.leg.direction * end.t < self.leg.direction * self.leg.end
        may_go_on = is_within_leg & (steps + 1 < self.max_steps)
        return _is_finite(end) & may_go_on & ~self.surfaces.may_meet(start, end)

    def _count(self, steps: Array, piece: Piece, taken: Array) -> Array:
        return steps + (taken & self.stepper.counted(piece.curve)).astype(steps.dtype)

    def _record(
        self, outputs: Outputs, node: Node, piece: Piece, active: Array, drain: bool
    ) -> tuple[Outputs, Array]:
        use = active & _is_finite(piece.end) & self.stepper.accepted(piece.curve)
        return self.recorder.record(outputs, node.t, piece, use, drain)

    def _inner_loop(
        self, node: Node, steps: Array, outputs: Outputs, active: Array
    ) -> tuple[Node, Array, Outputs, Piece]:
        """Take uneventful steps from `node` until an eventful one comes.

        Returns the node at which that step starts, the count of steps before it, the outputs including its own, and
        the step itself.
        """
        stepper, layout = self.stepper, _backend.current()
        records_inside = self.recorder.needs_every_step

        def body(carry: tuple[Node, Array, Outputs]) -> tuple[tuple[Node, Array, Outputs], Array, Piece]:
            node, steps, outputs = carry
            piece = stepper.step(node, self.leg)
            advances = is_busy = active & self._is_uneventful(node, piece.end, steps)
            if records_inside:
                outputs, is_recorded = self._record(outputs, node, piece, active, drain=layout.is_alone)
                advances, is_busy = advances & is_recorded, advances | ~is_recorded
                piece = piece._replace(curve=stepper.orbit_only(piece.curve))
            node = choose(advances, piece.end, node)
            return (node, self._count(steps, piece, advances), outputs), is_busy, piece

        # A costly step is not repeated while others catch up, and `until` has to look into every step.
        if self.until or (layout.branches_freely and not stepper.cheap):
            piece = stepper.step(node, self.leg)
        else:
            curve = stepper.placeholder(node)
            placeholder = Piece(stepper.orbit_only(curve) if records_inside else curve, node)
            (node, steps, outputs), piece = layout.repeat(body, (node, steps, outputs), placeholder)
            if records_inside:
                return node, steps, outputs, piece
        return node, steps, self._record(outputs, node, piece, active, drain=True)[0], piece

    def _validity(self, node: Node, piece: Piece, usable: Array, side: Array | None) -> _Validity:
        """Search a step for an impact, and for a zero of `until`, whose sign at the step's start is `side`."""
        curve, start, end = lax.stop_gradient((piece.curve, node.t, piece.end.t))
        may_meet, depth = usable & self.surfaces.may_meet(node, piece.end), self.surfaces.depth
        meets, elapsed = lax.cond(
            _backend.current().any_member(may_meet),
            lambda: first_meeting(depth, self.stepper.polynomial(curve), start, 0 * start, end - start),
            lambda: (may_meet, end),
        )
        end, status = choose(meets & may_meet, (start + elapsed, Status.IMPACT), (end, Status.OK))
        if self.until and side is not None:
            within = jnp.where(self.leg.direction * (end - self.leg.end) > 0, self.leg.end, end)
            found = self.until.first_zero(self.stepper.polynomial(curve), start, within, side, usable)
            end, status = choose(found.meets, (found.when, Status.EVENT), (end, status))
            end, status = choose(found.is_broken, (start, Status.INVALID), (end, status))
            side = jnp.where(usable & (within != start), found.side, side)
        return _Validity(end, status, side)

    def _to_next_event(self, now: _Progress) -> _Progress:
        """One iteration of the outer loop: run the inner one, and handle the step at which it stopped."""
        active, before, leg = now.active, now.outcome, self.leg
        node, steps, outputs, piece = self._inner_loop(now.node, before.steps, now.outputs, active)
        is_finite = active & _is_finite(piece.end)
        usable = is_finite & self.stepper.accepted(piece.curve)
        valid = self._validity(node, piece, usable, before.side)
        steps = self._count(steps, piece, is_finite)

        arrived = usable & (leg.direction * valid.end >= leg.direction * leg.end)
        arrived &= (valid.status != Status.EVENT) | (leg.end == 0)
        failure = jnp.where(steps >= self.max_steps, Status.MAX_STEPS, Status.OK)
        failure = jnp.where(valid.status == Status.OK, failure, valid.status)
        failure = jnp.where(is_finite, failure, self.stepper.failure(piece.end))
        status = jnp.where(active & ~arrived, failure.astype(jnp.int32), before.status)

        reached = jnp.where(arrived, leg.end, jnp.where(is_finite, valid.end, node.t))
        t_stop = jnp.where(active, lax.stop_gradient(reached), before.t_stop)
        active &= ~arrived & (status == Status.OK)
        return _Progress(
            choose(active, piece.end, node), Outcome(status, steps, t_stop, valid.side), outputs, active
        )
