"""The reverse sweep: a gradient whose cost does not grow with the number of parameters.

The steps are replayed in chunks. Every step of the current chunk is kept in a ring, and the starts of
some chunks as snapshots: with a chunk's number written in base `_BASE`, one snapshot for each value of its
last digit that is not zero. An arc of one chunk is replayed once, and once more for each digit.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose
from jaxfg.propagation.stepping import Node, Piece, Problem, Schedule, Stepper

RING = 256
_BASE = 16
_ATTEMPTS_A_STEP = 32  # At most.


def _slots(node: Any, count: int) -> Any:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), node)


def _get(slots: Any, index: Array) -> Any:
    return jax.tree.map(
        lambda x: lax.dynamic_index_in_dim(x, index, 0, False, allow_negative_indices=False), slots
    )


def _set(slots: Any, index: Array, node: Any) -> Any:
    def put(rows: Array, row: Array) -> Array:
        return lax.dynamic_update_index_in_dim(rows, row, index, 0, allow_negative_indices=False)

    return jax.tree.map(put, slots, node)


def _add(use: Array, total: Any, more: Any) -> Any:
    # A select, not a product: a failed member's terms may be NaN.
    return jax.tree.map(lambda a, b: a + jnp.where(use, b, 0), total, more)


def _any(flag: Array) -> Array:
    return _backend.current().any_member(flag)


class _Sums(NamedTuple):
    """The cotangents so far, and the index after the latest sample that is still to be added."""

    node: Any
    inputs: list[Array]
    times: Array
    cursor: Array


class _Sweep:
    """One leg, backward. All members are at the same attempt, and those that have ended are masked."""

    def __init__(
        self,
        stepper: Callable[[list[Array]], Stepper],
        inputs: list[Array],
        schedule: Schedule,
        cotangents: Array,
        number: Array,
        max_steps: int,
    ) -> None:
        self.stepper_of, self.inputs, self.schedule, self.cotangents = stepper, inputs, schedule, cotangents
        self.stepper = stepper(inputs)
        self.leg, self.first, last = schedule.leg(number)
        indices = jnp.arange(len(cotangents), dtype=jnp.int32)
        has_cotangent = jnp.any(cotangents != 0, axis=1) & (self.first <= indices) & (indices < last)
        self.wanted, self.stop = jnp.any(has_cotangent), jnp.max(jnp.where(has_cotangent, indices + 1, 0))
        self.horizon = self.leg.direction * lax.stop_gradient(schedule.times[self.stop - 1])
        self.ring = min(RING, max_steps)
        self.chunks = -(-max_steps * _ATTEMPTS_A_STEP // self.ring)
        self.digits = max(1, math.ceil(math.log(self.chunks + 1, _BASE)))

    def _snapshot_of(self, chunk: Array) -> tuple[Array, Array]:
        """The slot of a chunk's snapshot, and the value of its number's last digit that is not zero."""
        slot, unit = jnp.zeros_like(chunk), jnp.ones_like(chunk)
        for level in reversed(range(self.digits)):
            digit = chunk // _BASE**level % _BASE
            slot, unit = choose(digit > 0, (level * _BASE + digit, _BASE**level), (slot, unit))
        return slot, unit

    def _replay(self, node: Any, going: Array, ring: Any) -> tuple[Any, Array, Any, Array]:
        """Fill the ring. Returns the last node, whether it goes on, the ring, and the attempts in it."""

        def forward(carry: Any) -> Any:
            node, going, ring, index = carry
            curve, end = self.stepper.step(node, self.leg)
            unfinished = (self.leg.direction * end.t < self.horizon) | jnp.logical_not(
                self.stepper.accepted(curve)
            )
            saved = (
                self.stepper.checkpoint(node),
                self.stepper.replay_data(curve),
                going & self.stepper.accepted(curve),
            )
            return choose(going, end, node), going & unfinished, _set(ring, index, saved), index + 1

        start = node, going, ring, jnp.int32(0)
        return lax.while_loop(lambda carry: _any(carry[1]) & (carry[3] < self.ring), forward, start)

    def _samples_back(self, curve: Any, t: Array, use: Array, sums: _Sums) -> tuple[Any, Array, _Sums]:
        """The cotangents that the samples inside one step give its curve and its starting time."""
        times, direction = self.schedule.times, self.leg.direction

        def due(cursor: Array) -> tuple[Array, Array]:
            index = cursor - 1 - jnp.arange(self.schedule.window, dtype=jnp.int32)
            inside = (t == 0) | (direction * times[index] > direction * t)
            return index, use & inside & (index >= self.first)

        def window(carry: Any) -> Any:
            by_curve, by_start, by_times, cursor = carry
            index, mask = due(cursor)
            _, back = jax.vjp(self.stepper.states, curve, jnp.where(mask, times[index] - t, 0))
            more, by_elapsed = back(jnp.where(mask[:, None], self.cotangents[index], 0))
            by_elapsed = jnp.where(mask, by_elapsed, 0)
            cursor -= jnp.sum(mask, dtype=jnp.int32)
            return (
                _add(use, by_curve, more),
                by_start - by_elapsed.sum(),
                by_times.at[index].add(by_elapsed),
                cursor,
            )

        start = jax.tree.map(jnp.zeros_like, curve), jnp.zeros_like(t), sums.times, sums.cursor
        by_curve, by_start, by_times, cursor = lax.while_loop(lambda c: _any(due(c[3])[1][0]), window, start)
        return by_curve, by_start, sums._replace(times=by_times, cursor=cursor)

    def _unwind(self, ring: Any, count: Array, sums: _Sums) -> _Sums:
        def backward(carry: tuple[Array, _Sums]) -> tuple[Array, _Sums]:
            left, sums = carry
            node, replay_data, use = _get(ring, left - 1)

            def step(inputs: list[Array], node: Node) -> Piece:
                return self.stepper_of(inputs).replay(node, replay_data, self.leg)

            piece, back = jax.vjp(step, self.inputs, node)
            by_curve, by_start, sums = self._samples_back(piece.curve, node.t, use, sums)
            by_inputs, before = back(Piece(by_curve, sums.node))
            # A rejected attempt changed nothing that has a derivative, and may hold NaN.
            by_node = choose(use, before._replace(t=before.t + by_start), sums.node)
            return left - 1, sums._replace(node=by_node, inputs=_add(use, sums.inputs, by_inputs))

        return lax.while_loop(lambda carry: carry[0] > 0, backward, (count, sums))[1]

    def run(self, start: Any, by_inputs: list[Array], by_times: Array) -> _Sums:
        def visit(carry: Any) -> Any:
            # Climbs to the `goal`, or to the last chunk, unwinds that, and goes back for the one before.
            chunk, goal, snapshots, ring, sums = carry
            slot, unit = self._snapshot_of(chunk)
            node, going = _get(snapshots, slot)
            node, going, ring, count = self._replay(node, going, ring)
            climbing = _any(going) & (chunk < goal)
            snapshots = _set(
                snapshots, jnp.where(climbing, self._snapshot_of(chunk + 1)[0], _BASE), (node, going)
            )
            sums = self._unwind(ring, jnp.where(climbing, 0, count), sums)
            return *choose(climbing, (chunk + 1, goal), (chunk - unit, chunk - 1)), snapshots, ring, sums

        first, zero = (start, self.wanted), jnp.int32(0)
        snapshots = _set(_slots(first, self.digits * _BASE + 1), zero, first)
        checkpoint = self.stepper.checkpoint(start)
        saved = checkpoint, self.stepper.replay_data(self.stepper.placeholder(start)), self.wanted
        sums = _Sums(jax.tree.map(jnp.zeros_like, checkpoint), by_inputs, by_times, self.stop)
        carry = zero, jnp.int32(self.chunks - 1), snapshots, _slots(saved, self.ring), sums
        return lax.while_loop(lambda carry: carry[0] >= 0, visit, carry)[-1]


def adjoint_gradient(
    build: Callable[[list[Array]], Problem], inputs: list[Array], cotangent: Array, max_steps: int
) -> list[Array]:
    """The gradient by `inputs` of the `(T, 6)` states of `build(inputs)` times `cotangent`.

    The cotangent must be zero on the samples that failed.
    """

    def stepper(inputs: list[Array]) -> Stepper:
        problem = build(inputs)
        return problem.method._differentiable_stepper(problem.model)

    times, times_back = jax.vjp(lambda inputs: build(inputs).times, inputs)
    schedule = Schedule(times)
    cotangents = schedule.padded(cotangent)

    def along_leg(number: Array, totals: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        sweep = _Sweep(stepper, inputs, schedule, cotangents, number, max_steps)

        def started(inputs: list[Array]) -> tuple[Node, Node]:
            node = stepper(inputs).start(build(inputs).state, sweep.leg.direction)
            return sweep.stepper.checkpoint(node), node

        _, start_back, start = jax.vjp(started, inputs, has_aux=True)
        sums = sweep.run(start, *totals)
        return _add(sweep.wanted, sums.inputs, start_back(sums.node)[0]), sums.times

    zeros = [jnp.zeros_like(x) for x in inputs], jnp.zeros_like(schedule.times)
    by_inputs, by_times = lax.fori_loop(0, schedule.legs, along_leg, zeros)
    return _add(jnp.array(True), by_inputs, times_back(by_times[schedule.rank])[0])
