"""States at requested times, which may come in any order and on both sides of zero."""

from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array, lax

from jaxfg import _backend
from jaxfg.propagation.stepping._driver import March, initial_status, merge
from jaxfg.propagation.stepping._impact import Until
from jaxfg.propagation.stepping._model import Model, surfaces_of, usable
from jaxfg.propagation.stepping._status import Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Method, Stepper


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
        self.window = min(_backend.current().window, count)
        self.legs = min(2, count)
        fixed = lax.stop_gradient(times)
        # Zero goes with the backward leg when there is no other reason to go forward.
        back = (fixed < 0) | ((jnp.max(fixed) <= 0) & (jnp.min(fixed) < 0))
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
        return jnp.pad(rows, [(0, self.window)] + [(0, 0)] * (rows.ndim - 1))

    def leg(self, number: Array) -> tuple[Leg, Array, Array]:
        """A leg, and the range of places that it covers."""
        back = (number == 0) if self.legs == 2 else (self.backward > 0)
        first = jnp.where(back, 0, self.backward)
        last = jnp.where(back, self.backward, self.count)
        direction = jnp.where(back, -1, 1).astype(self.times.dtype)
        return Leg(direction, lax.stop_gradient(self.times[last - 1]), first < last), first, last

    def at(self, rows: Array, cursor: Array) -> Array:
        """The window of padded `rows` that starts at `cursor`."""
        if self.count == 1:
            return rows[:1]
        return lax.dynamic_slice_in_dim(rows, cursor, self.window, allow_negative_indices=False)


class _Samples(NamedTuple):
    """The sink whose store is the rows of states, and the place of the next one."""

    schedule: Schedule
    stepper: Stepper
    direction: Array
    last: Array

    @property
    def targets(self) -> int:
        return self.schedule.count

    def target(self, store: Any) -> Array:
        return lax.stop_gradient(self.schedule.at(self.schedule.times, store[1])[0])

    def _due(self, cursor: Array, reach: Array, use: Array) -> Array:
        """Which times of the window at `cursor` the step has reached."""
        schedule = self.schedule
        reached = self.direction * schedule.at(schedule.times, cursor) <= self.direction * reach
        return use & reached & (cursor + jnp.arange(schedule.window, dtype=cursor.dtype) < self.last)

    def _fill(self, store: Any, t: Array, curve: Any, due: Array) -> Any:
        (rows, cursor), schedule = store, self.schedule
        values = self.stepper.states(curve, schedule.at(schedule.times, cursor) - t)
        if schedule.count == 1:
            rows = jnp.where(due[:, None], values, rows)
        else:
            # Rows from the cursor on are still empty, so the whole window can be written.
            values = jnp.where(due[:, None], values, jnp.nan)
            rows = lax.dynamic_update_slice_in_dim(rows, values, cursor, 0, allow_negative_indices=False)
        return rows, cursor + jnp.sum(due, dtype=cursor.dtype)

    def take_some(self, store: Any, t: Array, curve: Any, reach: Array, use: Array) -> tuple[Any, Array]:
        store = self._fill(store, t, curve, self._due(store[1], reach, use))
        return store, ~self._due(store[1], reach, use)[0]

    def take(self, store: Any, t: Array, curve: Any, reach: Array, use: Array) -> Any:
        if self.schedule.count == 1 and self.stepper.cheap:
            return self.take_some(store, t, curve, reach, use)[0]

        def window(carry: Any) -> Any:
            store = self._fill(carry[0], t, curve, carry[1])
            return store, self._due(store[1], reach, use)

        any_member, start = _backend.current().any_member, (store, self._due(store[1], reach, use))
        return lax.while_loop(lambda carry: any_member(carry[1][0]), window, start)[0]


def run_legs(
    problem: Problem, stepper: Stepper, schedule: Schedule, max_steps: int, prepare: Any, store: Any
) -> tuple[Any, Outcome]:
    """March backward and then forward. `prepare(store, leg, first, last)` gives a sink and its store."""
    valid = stepper.valid & jnp.all(jnp.isfinite(problem.times)) & usable(problem.model, problem.times)
    surfaces = surfaces_of(problem.model, problem.floor)
    status = initial_status(problem.state, surfaces, valid)

    def run(number: Array, carry: Any) -> Any:
        store, before = carry
        leg, first, last = schedule.leg(number)
        leg = leg._replace(wanted=leg.wanted & (status == Status.OK))
        sink, store = prepare(store, leg, first, last)
        store, outcome = March(stepper, leg, surfaces, max_steps, sink, problem.until).run(
            problem.state, store
        )
        return store, merge(before, outcome, leg.wanted)

    start = store, Outcome(status, jnp.int32(0), jnp.zeros((), problem.state.dtype))
    return run(jnp.int32(0), start) if schedule.count == 1 else lax.fori_loop(0, 2, run, start)


def sample(problem: Problem, stepper: Stepper, max_steps: int) -> tuple[Array, Outcome]:
    """`(T, stepper.width)` rows of states at the problem's times."""
    schedule = Schedule(problem.times)

    def prepare(store: Any, leg: Leg, first: Array, last: Array) -> Any:
        return _Samples(schedule, stepper, leg.direction, last), (store[0], first)

    room = schedule.count + schedule.window if schedule.count > 1 else 1
    empty = jnp.full((room, stepper.width), jnp.nan, problem.state.dtype), jnp.int32(0)
    (rows, _), outcome = run_legs(problem, stepper, schedule, max_steps, prepare, empty)
    return rows.at[schedule.rank].get(mode="promise_in_bounds") if schedule.count > 1 else rows, outcome
