"""The step loop that every method runs on, written for one member.

An inner loop steps while nothing happens. It stops a member on a step that needs attention: one that
reaches a time of interest, comes near a surface or fails. The outer loop deals with those steps.
Members never influence each other: one that waits recomputes the same step.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg.propagation.stepping._impact import Depth, Surfaces, Until, first_meeting, survey
from jaxfg.propagation.stepping._status import Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Node, Piece, Stepper, choose
from jaxfg.series import dot


class Sink(Protocol):
    """Collects results from the steps into a pytree `store`."""

    @property
    def targets(self) -> float:
        """How many times of interest there are."""

    def target(self, store: Any) -> Array:
        """The next time of interest. Steps that end before it need not be shown to the sink."""

    def take(self, store: Any, t: Array, curve: Any, reach: Array, use: Array) -> Any:
        """Record, if `use`, a step that starts at `t` and is valid up to `reach`."""

    def take_some(self, store: Any, t: Array, curve: Any, reach: Array, use: Array) -> tuple[Any, Array]:
        """As `take`, with a fixed amount of work. Also returns whether that finished the step."""


# With more times of interest than this, members that wait for each other lose more than the inner loop gains.
_FEW_TARGETS = 64


def _sound(node: Node) -> Array:
    return jnp.isfinite(dot(node.r, node.r) + dot(node.v, node.v) + node.t)


def initial_status(state: Array, surfaces: Surfaces, valid: Array) -> Array:
    """The status of a member before its first step."""
    valid &= jnp.all(jnp.isfinite(state)) & (dot(state, state) > 0) & (surfaces.floor >= 0)
    status = jnp.where(surfaces.hold(state[:3]), Status.IMPACT, Status.OK)
    return jnp.where(valid, status, Status.INVALID).astype(jnp.int32)


def merge(first: Outcome, second: Outcome, second_ran: Array) -> Outcome:
    """The outcome of two legs: a failure wins over a success, and else the second leg wins."""
    wins = second_ran & ((second.status != Status.OK) | (first.status == Status.OK))
    return choose(wins, second, first)._replace(steps=first.steps + second.steps)


class March(NamedTuple):
    """The steps of one member along one leg."""

    stepper: Stepper
    leg: Leg
    surfaces: Surfaces
    max_steps: int
    sink: Sink
    until: Until | None = None

    def run(self, state: Array, store: Any) -> tuple[Any, Outcome]:
        """Step from `state` to the end of the leg, or to a failure."""
        node = self.stepper.start(state, self.leg.direction)
        start = node, Outcome(jnp.int32(Status.OK), jnp.int32(0), node.t), store, self.leg.wanted
        any_member = _backend.current().any_member
        _, outcome, store, _ = lax.while_loop(lambda carry: any_member(carry[3]), self._attend, start)
        return store, outcome

    def _is_quiet(self, start: Node, end: Node, steps: Array, target: Array) -> Array:
        """Whether a step needs no attention, and ends before `target`."""
        early = (self.leg.direction * end.t < self.leg.direction * target) & (steps + 1 < self.max_steps)
        return _sound(end) & early & ~self.surfaces.may_meet(start, end)

    def _count(self, steps: Array, piece: Piece, taken: Array) -> Array:
        return steps + (taken & self.stepper.counted(piece.curve)).astype(steps.dtype)

    def _cruise(self, node: Node, steps: Array, store: Any, active: Array) -> tuple[Node, Array, Any, Piece]:
        """Take the steps that need no attention. Also returns the first that does."""
        stepper, sink, layout = self.stepper, self.sink, _backend.current()
        blank = Piece(stepper.blank(node), node)

        def skip(carry: tuple[Node, Array]) -> Any:
            node, steps = carry
            piece = stepper.step(node, self.leg)
            passed = self._is_quiet(node, piece.end, steps, target)
            return (choose(passed, piece.end, node), self._count(steps, piece, passed)), passed, piece

        def record(carry: tuple[Node, Array, Any]) -> Any:
            node, steps, store = carry
            piece = stepper.step(node, self.leg)
            passed = active & self._is_quiet(node, piece.end, steps, self.leg.end)
            use = passed & stepper.accepted(piece.curve)
            store, finished = sink.take_some(store, node.t, piece.curve, piece.end.t, use)
            moves = passed & finished
            return (choose(moves, piece.end, node), self._count(steps, piece, moves), store), passed, piece

        if self.until:
            piece = stepper.step(node, self.leg)
        elif not layout.branches_freely and sink.targets > 1:
            (node, steps, store), piece = layout.repeat(record, (node, steps, store), blank)
        elif not layout.branches_freely or (stepper.cheap and sink.targets <= _FEW_TARGETS):
            target = jnp.where(active, sink.target(store), -self.leg.direction * jnp.inf)
            (node, steps), piece = layout.repeat(skip, (node, steps), blank)
        else:
            piece = stepper.step(node, self.leg)
        return node, steps, store, piece

    def _reach(self, node: Node, piece: Piece, usable: Array) -> tuple[Array, Array]:
        """How far a step is valid, and the status of a member that gets there."""
        curve, start, reach = lax.stop_gradient((piece.curve, node.t, piece.end.t))

        def cut(depth: Depth, suspect: Array, end: Array) -> tuple[Array, Array]:
            meets, when = lax.cond(
                _backend.current().any_member(suspect),
                lambda: first_meeting(depth, self.stepper.polynomial(curve), start, end),
                lambda: (suspect, end),
            )
            return meets & suspect, jnp.where(meets & suspect, when, end)

        meets, reach = cut(self.surfaces.depth, usable & self.surfaces.may_meet(node, piece.end), reach)
        ending = jnp.where(meets, Status.IMPACT, Status.OK)
        if self.until:
            suspect, is_broken = survey(self.until.depth, self.stepper.polynomial(curve), start, reach)
            meets, reach = cut(self.until.depth, usable & suspect, reach)
            ending = jnp.where(meets, Status.EVENT, ending)
            reach, ending = choose(usable & is_broken, (start, Status.INVALID), (reach, ending))
        return reach, ending

    def _attend(self, carry: Any) -> Any:
        node, outcome, store, active = carry
        stepper = self.stepper
        node, steps, store, piece = self._cruise(node, outcome.steps, store, active)
        sound = active & _sound(piece.end)
        usable = sound & stepper.accepted(piece.curve)

        reach, ending = self._reach(node, piece, usable)
        store = self.sink.take(store, node.t, piece.curve, reach, usable)
        before = outcome._replace(steps=self._count(steps, piece, sound))
        flags = active, sound, usable
        node, outcome, active = self._account(node, piece.end, reach, ending, before, flags)
        return node, outcome, store, active

    def _account(
        self, node: Node, end: Node, reach: Array, ending: Array, before: Outcome, flags: Any
    ) -> Any:
        """The next node, the outcome so far, and whether the member goes on."""
        active, sound, usable = flags
        arrived = usable & (self.leg.direction * reach >= self.leg.direction * self.leg.end)
        failure = jnp.where(before.steps >= self.max_steps, Status.MAX_STEPS, Status.OK)
        failure = jnp.where(sound, jnp.where(ending == Status.OK, failure, ending), Status.INVALID)
        status = jnp.where(active & ~arrived, failure.astype(jnp.int32), before.status)
        now = jnp.where(arrived, self.leg.end, jnp.where(sound, reach, node.t))
        t_stop = jnp.where(active, lax.stop_gradient(now), before.t_stop)
        active &= ~arrived & (status == Status.OK)
        return choose(active, end, node), Outcome(status, before.steps, t_stop), active
