"""The step loop that every method runs on, written for one member.

An inner loop steps and samples while nothing else happens. It stops a member on a step that needs
attention: one that ends its leg, comes near a surface or fails. The outer loop deals with those steps.
Members never influence each other: one that waits, or has samples left, recomputes the same step.
"""

from typing import Any, NamedTuple, Protocol

import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg.propagation.stepping._impact import Surfaces, first_meeting
from jaxfg.propagation.stepping._status import Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Node, Piece, Stepper, choose
from jaxfg.propagation.stepping._zeros import Until
from jaxfg.series import dot


class Sink(Protocol):
    """Collects results from the steps into a pytree `store`."""

    @property
    def sees_every_step(self) -> bool:
        """If not, it need only be shown the last step of a leg."""

    def take(self, store: Any, t: Array, piece: Piece, use: Array, patient: bool) -> tuple[Any, Array]:
        """Record, if `use`, a step that starts at `t`. The same step may be shown again.

        Also returns whether it is done with the step. Unless `patient`, it does a fixed amount of work.
        """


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
        side = self.until.side if self.until else None
        start = node, Outcome(jnp.int32(Status.OK), jnp.int32(0), node.t, side), store, self.leg.wanted
        any_member = _backend.current().any_member
        _, outcome, store, _ = lax.while_loop(lambda carry: any_member(carry[3]), self._attend, start)
        return store, outcome

    def _is_quiet(self, start: Node, end: Node, steps: Array) -> Array:
        """Whether a step needs no attention."""
        early = (self.leg.direction * end.t < self.leg.direction * self.leg.end) & (
            steps + 1 < self.max_steps
        )
        return _sound(end) & early & ~self.surfaces.may_meet(start, end)

    def _count(self, steps: Array, piece: Piece, taken: Array) -> Array:
        return steps + (taken & self.stepper.counted(piece.curve)).astype(steps.dtype)

    def _shown(self, store: Any, node: Node, piece: Piece, active: Array, patient: bool) -> tuple[Any, Array]:
        use = active & _sound(piece.end) & self.stepper.accepted(piece.curve)
        return self.sink.take(store, node.t, piece, use, patient)

    def _cruise(self, node: Node, steps: Array, store: Any, active: Array) -> tuple[Node, Array, Any, Piece]:
        """Take the steps that need no attention. Also returns the first that does, which the sink has seen."""
        stepper, layout = self.stepper, _backend.current()

        def turn(carry: tuple[Node, Array, Any]) -> Any:
            node, steps, store = carry
            piece = stepper.step(node, self.leg)
            moves = busy = active & self._is_quiet(node, piece.end, steps)
            if self.sink.sees_every_step:
                store, is_done = self._shown(store, node, piece, active, patient=layout.is_alone)
                moves, busy = moves & is_done, moves | ~is_done
                piece = piece._replace(curve=stepper.outline(piece.curve))
            return (choose(moves, piece.end, node), self._count(steps, piece, moves), store), busy, piece

        # A costly step is not repeated while others catch up, and `until` has to look into every step.
        if self.until or (layout.branches_freely and not stepper.cheap):
            piece = stepper.step(node, self.leg)
        else:
            blank = stepper.outline(stepper.blank(node)) if self.sink.sees_every_step else stepper.blank(node)
            (node, steps, store), piece = layout.repeat(turn, (node, steps, store), Piece(blank, node))
            if self.sink.sees_every_step:
                return node, steps, store, piece
        return node, steps, self._shown(store, node, piece, active, patient=True)[0], piece

    def _reach(self, node: Node, piece: Piece, usable: Array, side: Any) -> tuple[Array, Array, Any]:
        """How far a step is valid, the status of a member that gets there, and the sign of `until` there."""
        curve, start, end = lax.stop_gradient((piece.curve, node.t, piece.end.t))
        suspect, depth = usable & self.surfaces.may_meet(node, piece.end), self.surfaces.depth
        meets, elapsed = lax.cond(
            _backend.current().any_member(suspect),
            lambda: first_meeting(depth, self.stepper.polynomial(curve), start, 0 * start, end - start),
            lambda: (suspect, end),
        )
        reach, ending = choose(meets & suspect, (start + elapsed, Status.IMPACT), (end, Status.OK))
        if self.until:
            within = jnp.where(self.leg.direction * (reach - self.leg.end) > 0, self.leg.end, reach)
            found = self.until.first_zero(self.stepper.polynomial(curve), start, within, side, usable)
            reach, ending = choose(found.meets, (found.when, Status.EVENT), (reach, ending))
            reach, ending = choose(found.is_broken, (start, Status.INVALID), (reach, ending))
            side = jnp.where(usable & (within != start), found.side, side)
        return reach, ending, side

    def _attend(self, carry: Any) -> Any:
        node, outcome, store, active = carry
        stepper = self.stepper
        node, steps, store, piece = self._cruise(node, outcome.steps, store, active)
        sound = active & _sound(piece.end)
        usable = sound & stepper.accepted(piece.curve)

        reach, ending, side = self._reach(node, piece, usable, outcome.side)
        before = outcome._replace(steps=self._count(steps, piece, sound), side=side)
        flags = active, sound, usable
        node, outcome, active = self._account(node, piece.end, reach, ending, before, flags)
        return node, outcome, store, active

    def _account(
        self, node: Node, end: Node, reach: Array, ending: Array, before: Outcome, flags: Any
    ) -> Any:
        """The next node, the outcome so far, and whether the member goes on."""
        active, sound, usable = flags
        arrived = usable & (self.leg.direction * reach >= self.leg.direction * self.leg.end)
        arrived &= (ending != Status.EVENT) | (self.leg.end == 0)
        failure = jnp.where(before.steps >= self.max_steps, Status.MAX_STEPS, Status.OK)
        failure = jnp.where(sound, jnp.where(ending == Status.OK, failure, ending), Status.INVALID)
        status = jnp.where(active & ~arrived, failure.astype(jnp.int32), before.status)
        now = jnp.where(arrived, self.leg.end, jnp.where(sound, reach, node.t))
        t_stop = jnp.where(active, lax.stop_gradient(now), before.t_stop)
        active &= ~arrived & (status == Status.OK)
        return choose(active, end, node), before._replace(status=status, t_stop=t_stop), active
