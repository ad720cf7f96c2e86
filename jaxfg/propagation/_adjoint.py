"""The reverse sweep: a gradient whose cost does not grow with the number of parameters.

The steps are replayed in chunks. The start of each chunk is kept, and so is every step of the
current one, so the memory is twice the square root of `max_steps`. An arc of one chunk, a thousand
steps by default, is replayed once; a longer one twice.
"""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import Array, lax

from jaxfg._compiler import Layout, any_member
from jaxfg.propagation._sampling import Problem, Schedule
from jaxfg.propagation._stepper import Node, Piece, Stepper, choose, states_at


def _slots(node: Node, count: int) -> Node:
    return jax.tree.map(lambda x: jnp.zeros((count, *x.shape), x.dtype), node)


def _get(slots: Node, index: Array) -> Node:
    return jax.tree.map(lambda x: lax.dynamic_index_in_dim(x, index, keepdims=False), slots)


def _set(slots: Node, index: Array, node: Node) -> Node:
    return jax.tree.map(lambda x, new: lax.dynamic_update_index_in_dim(x, new, index, 0), slots, node)


def _add(use: Array, total: Any, more: Any) -> Any:
    # A select, not a product: a failed member's terms may be NaN.
    return jax.tree.map(lambda a, b: a + jnp.where(use, b, 0), total, more)


def pull_back(
    build: Callable[[list[Array]], Problem], inputs: list[Array], cotangent: Array, max_steps: int
) -> list[Array]:
    """The gradient by `inputs` of the `(T, 6)` states of `build(inputs)` times `cotangent`.

    The cotangent must be zero on the samples that failed.
    """

    def stepper(inputs: list[Array]) -> Stepper:
        problem = build(inputs)
        return problem.method._stepper(problem.model, Layout.PLAIN)

    times, times_back = jax.vjp(lambda inputs: build(inputs).times, inputs)
    schedule = Schedule(times)
    weights, places = schedule.padded(cotangent), jnp.arange(len(schedule.times), dtype=jnp.int32)
    size = math.isqrt(max_steps - 1) + 1

    def sweep(number: Array, totals: tuple[list[Array], Array]) -> tuple[list[Array], Array]:
        leg, first, last = schedule.leg(number)
        direction = leg.direction
        weighted = jnp.any(weights != 0, axis=1) & (first <= places) & (places < last)
        wanted, stop = jnp.any(weighted), jnp.max(jnp.where(weighted, places + 1, 0))
        horizon = direction * lax.stop_gradient(schedule.times[stop - 1])
        start, start_back = jax.vjp(lambda x: stepper(x).start(build(x).state, direction), inputs)

        def replay(chunk: Array, node: Node, ring: Node, active: Array) -> Any:
            """Fill the ring. Returns the last node, the step count, and whether more is to come."""

            def forward(carry: Any) -> Any:
                node, ring, index, count, going = carry
                end = stepper(inputs).step(node, direction).end
                more = going & (direction * end.t < horizon) & (chunk * size + index + 1 < max_steps)
                return choose(going, end, node), _set(ring, index, node), index + 1, count + going, more

            def running(carry: Any) -> Array:
                return any_member(carry[4]) & (carry[2] < size)

            zero = jnp.int32(0)
            node, ring, _, count, more = lax.while_loop(running, forward, (node, ring, zero, zero, active))
            return node, ring, count, more

        def samples_back(
            piece: Piece, t: Array, is_first: Array, use: Array, cursor: Array, by_time: Array
        ) -> Any:
            """The cotangents that the samples inside one step give its polynomial and its start."""

            def due(cursor: Array) -> tuple[Array, Array]:
                index = cursor - 1 - jnp.arange(schedule.window, dtype=jnp.int32)
                inside = is_first | (direction * schedule.times[index] > direction * t)
                return index, use & inside & (index >= first)

            def window(carry: Any) -> Any:
                cursor, by_polynomial, by_start, by_time = carry
                index, mask = due(cursor)
                elapsed = jnp.where(mask, schedule.times[index] - t, 0)
                _, back = jax.vjp(states_at, piece.coefficients, piece.rate, elapsed)
                *more, by_elapsed = back(jnp.where(mask[:, None], weights[index], 0))
                by_elapsed = jnp.where(mask, by_elapsed, 0)
                cursor -= jnp.sum(mask, dtype=jnp.int32)
                by_polynomial = _add(use, by_polynomial, more)
                return cursor, by_polynomial, by_start - by_elapsed.sum(), by_time.at[index].add(by_elapsed)

            zeros = [jnp.zeros_like(piece.coefficients), jnp.zeros_like(t)]
            carry = (cursor, zeros, jnp.zeros_like(t), by_time)
            return lax.while_loop(lambda c: any_member(due(c[0])[1][0]), window, carry)

        def unwind(chunk: Array, ring: Node, count: Array, sums: Any) -> Any:
            def backward(carry: Any) -> Any:
                left, (by_node, by_inputs, by_time, cursor) = carry
                use, node = left > 0, _get(ring, jnp.maximum(left - 1, 0))
                piece, back = jax.vjp(lambda x, node: stepper(x).step(node, direction), inputs, node)
                is_first = (chunk == 0) & (left == 1)
                cursor, (by_series, by_rate), by_start, by_time = samples_back(
                    piece, node.t, is_first, use, cursor, by_time
                )
                more, before = back(Piece(by_series, by_rate, by_node))
                by_node = choose(use, before._replace(t=before.t + by_start), by_node)
                return left - use, (by_node, _add(use, by_inputs, more), by_time, cursor)

            return lax.while_loop(lambda c: any_member(c[0] > 0), backward, (count, sums))[1]

        def visit(carry: Any) -> Any:
            # Climbs through the chunks to the last one, then unwinds them on the way down.
            chunk, climbing, marks, ring, sums = carry
            active = chunk >= 0
            node, ring, count, more = replay(chunk, _get(marks, jnp.maximum(chunk, 0)), ring, active)
            climbing &= more
            marks = _set(marks, jnp.where(climbing, chunk + 1, size), node)
            sums = unwind(chunk, ring, jnp.where(climbing, 0, count), sums)
            return jnp.where(climbing, chunk + 1, chunk - active), climbing, marks, ring, sums

        sums = (jax.tree.map(jnp.zeros_like, start), *totals, stop)
        marks = _set(_slots(start, size + 1), jnp.int32(0), start)
        carry = (wanted.astype(jnp.int32) - 1, wanted, marks, _slots(start, size), sums)
        by_node, by_inputs, by_time, _ = lax.while_loop(lambda c: any_member(c[0] >= 0), visit, carry)[4]
        return _add(wanted, by_inputs, start_back(by_node)[0]), by_time

    zeros = [jnp.zeros_like(x) for x in inputs], jnp.zeros_like(schedule.times)
    by_inputs, by_time = lax.fori_loop(0, schedule.legs, sweep, zeros)
    return _add(jnp.array(True), by_inputs, times_back(by_time[schedule.rank])[0])
