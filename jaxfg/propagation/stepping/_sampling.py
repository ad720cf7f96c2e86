"""States at requested times, which may come in any order and on both sides of zero."""

import functools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg import _backend
from jaxfg.propagation.stepping._driver import March, initial_status, merge
from jaxfg.propagation.stepping._model import Model, surfaces_of, usable
from jaxfg.propagation.stepping._status import Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Method, Piece, Stepper, choose
from jaxfg.propagation.stepping._zeros import Until


class Problem(NamedTuple):
    """One member's inputs."""

    state: Array  # (6,)
    times: Array  # (T,)
    model: Model
    method: Method
    floor: Array
    until: Until | None = None


class Schedule:
    """The times in the order that they are reached: backward from zero, then forward from zero."""

    def __init__(self, times: Array) -> None:
        self.count = count = len(times)
        self.window = _backend.current().window(count)
        self.legs = min(2, count)
        fixed = lax.stop_gradient(times)
        # Zero goes with the backward leg when there is no other reason to go forward.
        self.is_back = back = (fixed < 0) | ((jnp.max(fixed) <= 0) & (jnp.min(fixed) < 0))
        self.backward = jnp.sum(back, dtype=jnp.int32)
        self.order = self.rank = places = jnp.arange(count, dtype=jnp.int32)
        if count > 1:

            def sort() -> tuple[Array, Array]:
                order = lax.sort((~back, abs(fixed), places), num_keys=2)[2]
                return order, places.at[order].set(places, unique_indices=True)

            shuffled = jnp.any(back) | jnp.any(fixed[1:] < fixed[:-1])
            self.order, self.rank = lax.cond(
                _backend.current().any_member(shuffled), sort, lambda: (places, places)
            )
        self.times = self.padded(times)

    def padded(self, rows: Array) -> Array:
        """`rows` in the schedule's order, with room for a window past the end."""
        rows = rows[self.order] if self.count > 1 else rows
        return jnp.pad(rows, [(0, self.window + 1)] + [(0, 0)] * (rows.ndim - 1))

    def leg(self, number: Array) -> tuple[Leg, Array, Array]:
        """A leg, and the range of places that it covers."""
        back = (number == 0) if self.legs == 2 else (self.backward > 0)
        first = jnp.where(back, 0, self.backward)
        last = jnp.where(back, self.backward, self.count)
        direction = jnp.where(back, -1, 1).astype(self.times.dtype)
        return Leg(direction, lax.stop_gradient(self.times[last - 1]), first < last), first, last


class _Samples(NamedTuple):
    """The sink whose store is the rows of states, and the place of the next one.

    Each member writes a whole window at its own place. What it writes past the end of the step is
    overwritten later, or lies beyond the `Reach` of a member that failed.
    """

    schedule: Schedule
    stepper: Stepper
    direction: Array
    last: Array

    @property
    def sees_every_step(self) -> bool:
        return self.schedule.count > 1

    def _is_due(self, times: Array, places: Array, piece: Piece) -> Array:
        return (self.direction * times <= self.direction * piece.end.t) & (places < self.last)

    def _window(self, store: Any, t: Array, piece: Piece, use: Array) -> tuple[Any, Array]:
        (rows, cursor), width = store, self.schedule.window
        times = lax.dynamic_slice_in_dim(self.schedule.times, cursor, width + 1, allow_negative_indices=False)
        due = use & self._is_due(times, cursor + np.arange(width + 1, dtype=cursor.dtype), piece)
        values = self.stepper.states(piece.curve, times[:width] - t)
        rows = lax.dynamic_update_slice_in_dim(rows, values, cursor, 0, allow_negative_indices=False)
        count = jnp.sum(due, dtype=cursor.dtype)
        return (rows, cursor + jnp.minimum(count, width)), count <= width

    def _only(self, store: Any, t: Array, piece: Piece, due: Array) -> Any:
        rows, cursor = store
        values = self.stepper.states(piece.curve, self.schedule.times[:1] - t)
        return jnp.where(due, values, rows), cursor + due.astype(cursor.dtype)

    def take(self, store: Any, t: Array, piece: Piece, use: Array, patient: bool) -> tuple[Any, Array]:
        any_member = _backend.current().any_member
        if self.schedule.count == 1:
            due = use & self._is_due(self.schedule.times[0], store[1], piece)
            fill = functools.partial(self._only, store, t, piece, due)
            return fill() if self.stepper.cheap else lax.cond(any_member(due), fill, lambda: store), due
        if not patient:
            return self._window(store, t, piece, use)
        following = lax.dynamic_index_in_dim(
            self.schedule.times, store[1], 0, False, allow_negative_indices=False
        )
        start = store, ~(use & self._is_due(following, store[1], piece))
        return lax.while_loop(lambda c: any_member(~c[1]), lambda c: self._window(c[0], t, piece, use), start)


class Reach(NamedTuple):
    """How many seconds before and after time zero were covered. Negative if not even time zero was."""

    backward: Array
    forward: Array


def run_legs(
    problem: Problem, stepper: Stepper, schedule: Schedule, max_steps: int, prepare: Any, store: Any
) -> tuple[Any, Outcome, Reach]:
    """March backward and then forward. `prepare(store, leg, first, last)` gives a sink and its store.

    A store is a pair, whose second part counts what the sink has taken.
    """
    valid = stepper.valid & jnp.all(jnp.isfinite(problem.times)) & usable(problem.model, problem.times)
    surfaces = surfaces_of(problem.model, problem.floor)
    status = initial_status(problem.state, surfaces, valid)

    def run(number: Array, carry: Any) -> Any:
        store, before, reach = carry
        leg, first, last = schedule.leg(number)
        leg = leg._replace(wanted=leg.wanted & (status == Status.OK))
        sink, empty = prepare(store, leg, first, last)
        march = March(stepper, leg, surfaces, max_steps, sink, problem.until)
        store, outcome = march.run(problem.state, empty)
        covered = jnp.where(store[1] > empty[1], abs(outcome.t_stop), -1)
        reach = choose(leg.direction < 0, reach._replace(backward=covered), reach._replace(forward=covered))
        return store, merge(before, outcome, leg.wanted), reach

    zero = jnp.zeros((), problem.state.dtype)
    start = (
        store,
        Outcome(status, jnp.int32(0), zero, problem.until and problem.until.side),
        Reach(zero - 1, zero - 1),
    )
    return run(jnp.int32(0), start) if schedule.count == 1 else lax.fori_loop(0, 2, run, start)


def sample(problem: Problem, stepper: Stepper, max_steps: int) -> tuple[Array, Outcome]:
    """`(T, stepper.width)` rows of states at the problem's times."""
    schedule = Schedule(problem.times)

    def prepare(store: Any, leg: Leg, first: Array, last: Array) -> Any:
        return _Samples(schedule, stepper, leg.direction, last), (store[0], first)

    room = schedule.count + schedule.window if schedule.count > 1 else 1
    empty = jnp.zeros((room, stepper.width), problem.state.dtype), jnp.int32(0)
    (rows, _), outcome, reach = run_legs(problem, stepper, schedule, max_steps, prepare, empty)
    rows = rows.at[schedule.rank].get(mode="promise_in_bounds") if schedule.count > 1 else rows
    is_covered = abs(problem.times) <= jnp.where(schedule.is_back, reach.backward, reach.forward)
    return jnp.where(is_covered[:, None], rows, jnp.nan), outcome
