"""States at requested times, which may come in any order and on both sides of zero."""

import functools
from collections.abc import Callable
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg import _backend
from jaxfg._tracing import choose
from jaxfg.propagation.stepping._driver import Integration, Outputs, Recorder, initial_status, merge
from jaxfg.propagation.stepping._model import Model, surfaces_of, usable
from jaxfg.propagation.stepping._status import Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Method, Piece, Stepper
from jaxfg.propagation.stepping._zeros import Until


class Problem(NamedTuple):
    """One member's inputs. `floor` is the radius below which it stops with `IMPACT`."""

    state: Array  # (6 + K,), with any extra variables.
    times: Array  # (T,)
    model: Model
    method: Method
    floor: Array
    until: Until | None = None


class Schedule:
    """The times in the order that they are reached: backward from zero, then forward from zero.

    Attributes:
        times: The sorted times, with room for a `window` past the end.
        order: The caller's index of each sorted time; `rank` is the inverse.
        window: How many times are evaluated together.
    """

    def __init__(self, times: Array) -> None:
        self.count = count = len(times)
        self.window = _backend.current().window(count)
        self.legs = min(2, count)
        fixed = lax.stop_gradient(times)
        # Zero goes with the backward leg when there is no other reason to go forward.
        self.is_back = back = (fixed < 0) | ((jnp.max(fixed) <= 0) & (jnp.min(fixed) < 0))
        self.backward = jnp.sum(back, dtype=jnp.int32)
        self.order = self.rank = indices = jnp.arange(count, dtype=jnp.int32)
        if count > 1:

            def sort() -> tuple[Array, Array]:
                order = lax.sort((~back, abs(fixed), indices), num_keys=2)[2]
                return order, indices.at[order].set(indices, unique_indices=True)

            shuffled = jnp.any(back) | jnp.any(fixed[1:] < fixed[:-1])
            self.order, self.rank = lax.cond(
                _backend.current().any_member(shuffled), sort, lambda: (indices, indices)
            )
        self.times = self.padded(times)

    def padded(self, rows: Array) -> Array:
        """`rows` in the schedule's order, with room for a window past the end."""
        rows = rows[self.order] if self.count > 1 else rows
        return jnp.pad(rows, [(0, self.window + 1)] + [(0, 0)] * (rows.ndim - 1))

    def leg(self, number: Array) -> tuple[Leg, Array, Array]:
        """A leg, and the range of indices in the schedule that it covers."""
        back = (number == 0) if self.legs == 2 else (self.backward > 0)
        first = jnp.where(back, 0, self.backward)
        last = jnp.where(back, self.backward, self.count)
        direction = jnp.where(back, -1, 1).astype(self.times.dtype)
        return Leg(direction, lax.stop_gradient(self.times[last - 1]), first < last), first, last


class _Sampler(NamedTuple):
    """The `Recorder` of the states at a schedule's times, up to the index `last`.

    Each member writes a whole window of rows at its own cursor. What it writes past the end of the step is
    overwritten later, or lies beyond the `Coverage` of a member that failed.
    """

    schedule: Schedule
    stepper: Stepper
    direction: Array
    last: Array

    @property
    def needs_every_step(self) -> bool:
        return self.schedule.count > 1

    def _is_due(self, times: Array, indices: Array, piece: Piece) -> Array:
        """Whether these times of the schedule come no later than the end of the step."""
        return (self.direction * times <= self.direction * piece.end.t) & (indices < self.last)

    def _window(self, outputs: Outputs, t: Array, piece: Piece, use: Array) -> tuple[Outputs, Array]:
        """Record one window of times, and tell whether that was all of this step's."""
        (rows, cursor), width = outputs, self.schedule.window
        times = lax.dynamic_slice_in_dim(self.schedule.times, cursor, width + 1, allow_negative_indices=False)
        due = use & self._is_due(times, cursor + np.arange(width + 1, dtype=cursor.dtype), piece)
        values = self.stepper.states(piece.curve, times[:width] - t)
        rows = lax.dynamic_update_slice_in_dim(rows, values, cursor, 0, allow_negative_indices=False)
        count = jnp.sum(due, dtype=cursor.dtype)
        return Outputs(rows, cursor + jnp.minimum(count, width)), count <= width

    def _only_time(self, outputs: Outputs, t: Array, piece: Piece, due: Array) -> Outputs:
        values = self.stepper.states(piece.curve, self.schedule.times[:1] - t)
        return Outputs(
            jnp.where(due, values, outputs.rows), outputs.cursor + due.astype(outputs.cursor.dtype)
        )

    def record(
        self, outputs: Outputs, t: Array, piece: Piece, use: Array, drain: bool
    ) -> tuple[Outputs, Array]:
        any_member, times = _backend.current().any_member, self.schedule.times
        if self.schedule.count == 1:
            due = use & self._is_due(times[0], outputs.cursor, piece)
            fill = functools.partial(self._only_time, outputs, t, piece, due)
            return fill() if self.stepper.cheap else lax.cond(any_member(due), fill, lambda: outputs), due
        if not drain:
            return self._window(outputs, t, piece, use)

        def is_any_left(carry: tuple[Outputs, Array]) -> Array:
            return any_member(~carry[1])

        following = lax.dynamic_index_in_dim(times, outputs.cursor, 0, False, allow_negative_indices=False)
        is_recorded = ~(use & self._is_due(following, outputs.cursor, piece))
        return lax.while_loop(
            is_any_left, lambda carry: self._window(carry[0], t, piece, use), (outputs, is_recorded)
        )


class Coverage(NamedTuple):
    """How many seconds before and after time zero were covered. Negative if not even time zero was."""

    backward: Array
    forward: Array


# From the outputs so far, a leg and its range of a schedule's indices, to the leg's recorder and its first outputs.
Preparation = Callable[[Outputs, Leg, Array, Array], tuple[Recorder, Outputs]]


def run_legs(
    problem: Problem,
    stepper: Stepper,
    schedule: Schedule,
    max_steps: int,
    prepare: Preparation,
    outputs: Outputs,
) -> tuple[Outputs, Outcome, Coverage]:
    """Integrate backward from time zero, and then forward."""
    valid = stepper.valid & jnp.all(jnp.isfinite(problem.times)) & usable(problem.model, problem.times)
    surfaces = surfaces_of(problem.model, problem.floor)
    status = initial_status(problem.state, surfaces, valid)

    def run_leg(number: Array, carry: tuple[Outputs, Outcome, Coverage]) -> tuple[Outputs, Outcome, Coverage]:
        outputs, before, coverage = carry
        leg, first, last = schedule.leg(number)
        leg = leg._replace(wanted=leg.wanted & (status == Status.OK))
        recorder, at_start = prepare(outputs, leg, first, last)
        integration = Integration(stepper, leg, surfaces, max_steps, recorder, problem.until)
        outputs, outcome = integration.run(problem.state, at_start)
        covered = jnp.where(outputs.cursor > at_start.cursor, abs(outcome.t_stop), -1)
        coverage = choose(
            leg.direction < 0, coverage._replace(backward=covered), coverage._replace(forward=covered)
        )
        return outputs, merge(before, outcome, leg.wanted), coverage

    zero = jnp.zeros((), problem.state.dtype)
    outcome = Outcome(status, jnp.int32(0), zero, problem.until and problem.until.side)
    start = outputs, outcome, Coverage(zero - 1, zero - 1)
    return run_leg(jnp.int32(0), start) if schedule.count == 1 else lax.fori_loop(0, 2, run_leg, start)


def sample(problem: Problem, stepper: Stepper, max_steps: int) -> tuple[Array, Outcome]:
    """`(T, stepper.width)` rows of states at the problem's times. Those that were not reached are NaN."""
    schedule = Schedule(problem.times)

    def prepare(outputs: Outputs, leg: Leg, first: Array, last: Array) -> tuple[Recorder, Outputs]:
        return _Sampler(schedule, stepper, leg.direction, last), Outputs(outputs.rows, first)

    room = schedule.count + schedule.window if schedule.count > 1 else 1
    empty = Outputs(jnp.zeros((room, stepper.width), problem.state.dtype), jnp.int32(0))
    (rows, _), outcome, coverage = run_legs(problem, stepper, schedule, max_steps, prepare, empty)
    is_covered = abs(problem.times) <= jnp.where(schedule.is_back, coverage.backward, coverage.forward)
    if schedule.count == 1:
        return jnp.where(is_covered[:, None], rows, jnp.nan), outcome
    # Those times read a spare row. XLA would repeat a mask in everything that uses the result.
    rows = lax.dynamic_update_slice_in_dim(rows, jnp.full_like(rows[:1], jnp.nan), schedule.count, 0)
    return rows.at[jnp.where(is_covered, schedule.rank, schedule.count)].get(
        mode="promise_in_bounds"
    ), outcome
