"""The loop over the steps of one mean orbit."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._tracing import choose, implicit_root
from jaxfg.averaging import _control
from jaxfg.averaging._rates import AveragedModel
from jaxfg.averaging._revolution import length, orbit_of
from jaxfg.averaging._step import Shape, Step
from jaxfg.forces import ForceModel
from jaxfg.propagation import Outcome, Schedule, Status, bisect, merge

_ACCEPTED, _TOO_SHORT = 2.0, 0.45  # Shares of the allowed length. Steps aim at 1.
_LEAST_SECONDS = 1e-2
# The shortest steps in a row that an unknown force may still be too fast for. A lone jump is not.
_PATIENCE = 32


class MeanProblem(NamedTuple):
    """`state` lies on the mean orbit, and `floor` is the perigee's radius at which that ends."""

    state: Array
    times: Array
    model: ForceModel
    floor: Array


class _Progress(NamedTuple):
    """`h` is the length of the next attempt, and `rows` are the orbits at a schedule's times up to the `cursor`."""

    t: Array
    orbit: Array
    h: Array
    hurried: Array
    outcome: Outcome
    rows: Array
    cursor: Array


class _Leg:
    def __init__(self, problem: MeanProblem, model: AveragedModel, schedule: Schedule, number: Array) -> None:
        self.model, self.floor, self.times = model, problem.floor, schedule.times
        (self.direction, self.end, self.wanted), self.first, self.last = schedule.leg(number)

    def _clearance(self, step: Step, share: Array) -> Array:
        return Shape.of(step.time_mean(share), self.model.body.mu).perigee - self.floor

    def _share_until_impact(self, step: Step) -> Array:
        fixed = lax.stop_gradient(step)
        share = bisect(lambda share: self._clearance(fixed, share) > 0, jnp.zeros(()), jnp.ones(()), 40)
        return implicit_root(lambda share: self._clearance(step, share), share)

    def _recorded(self, now: _Progress, step: Step, reached: Array, use: Array) -> _Progress:
        def is_due(now: _Progress) -> Array:
            return use & (now.cursor < self.last) & (self.direction * (self.times[now.cursor] - reached) <= 0)

        def record(now: _Progress) -> _Progress:
            row = step.time_mean((self.times[now.cursor] - now.t) / step.h)
            return now._replace(rows=now.rows.at[now.cursor].set(row), cursor=now.cursor + 1)

        return lax.while_loop(is_due, record, now)

    def attempt(self, now: _Progress) -> _Progress:
        model, direction, fixed = self.model, self.direction, lax.stop_gradient(now)
        h = lax.stop_gradient(jnp.minimum(fixed.h, _control.longest_step(model, fixed.orbit)))
        piece = _control.Piece.around(model, now.t, now.orbit, direction)
        # Only a jump moves the end of a step, so that a derivative does not feel where the weather is sampled.
        end = fixed.t + direction * jnp.clip(direction * (self.end - fixed.t), _LEAST_SECONDS, h)
        end = jnp.where(direction * (piece.end - end) < 0, piece.end, end)
        step = Step.of(model, now.t, now.orbit, end - now.t, now.outcome.steps)

        seen = lax.stop_gradient(step)
        of_orbit, of_forces = lax.stop_gradient(_control.shares_of_allowed(model, seen))
        is_shortest = h * Shape.of(fixed.orbit, model.body.mu).motion < 2 * np.pi * _control.SHORTEST_TURNS
        share = jnp.maximum(of_orbit, jnp.where(is_shortest, jnp.minimum(of_forces, 1), of_forces))
        is_accepted, is_hurried = share < _ACCEPTED, of_forces > jnp.maximum(_TOO_SHORT, 2 * of_orbit)
        hurried = jnp.where(is_shortest, now.hurried + is_hurried, 0)
        later = jnp.where(share < _TOO_SHORT * abs(seen.h) / h, 2 * h, jnp.where(share <= 1, h, h / 2))

        is_brief = piece.is_brief & (direction * (piece.end - self.end) < 0)
        holds = (_control.is_averageable(model, seen) | ~is_accepted) & ~is_brief & (hurried < _PATIENCE)
        is_accepted &= holds
        falls = is_accepted & (self._clearance(seen, jnp.ones(())) <= 0)
        reached = lax.cond(falls, lambda: now.t + step.h * self._share_until_impact(step), lambda: end)
        status = jnp.select(
            [~holds, falls, later < _LEAST_SECONDS],
            [Status.UNAVERAGEABLE, Status.IMPACT, Status.INVALID],
            Status.OK,
        )
        now = self._recorded(now, step, reached, is_accepted)
        t, orbit = choose(is_accepted, (reached, step.end), (now.t, now.orbit))
        outcome = Outcome(status.astype(jnp.int32), now.outcome.steps + is_accepted, t)
        return now._replace(t=t, orbit=orbit, h=later, hurried=hurried, outcome=outcome)

    def run(self, orbit: Array, rows: Array, status: Array, max_steps: int) -> tuple[Array, Outcome]:
        def goes_on(now: _Progress) -> Array:
            return (
                (now.cursor < self.last) & (now.outcome.status == Status.OK) & (now.outcome.steps < max_steps)
            )

        zero, none = jnp.zeros(()), jnp.int32(0)
        start = _Progress(
            zero, orbit, zero + _control.LONGEST, none, Outcome(status, none, zero), rows, self.first
        )
        end = lax.while_loop(goes_on, self.attempt, start)
        is_cut = (end.cursor < self.last) & (end.outcome.status == Status.OK)
        status = jnp.where(is_cut, jnp.int32(Status.MAX_STEPS), end.outcome.status)
        return end.rows, end.outcome._replace(
            status=status, t_stop=jnp.where(status == Status.OK, self.end, end.t)
        )


def mean_orbits(problem: MeanProblem, max_steps: int) -> tuple[Array, Outcome]:
    """`(T, 7)` rows: the orbit at each time, or zeros after a failure, and then the time at which the run stopped."""
    model, schedule = AveragedModel(problem.model), Schedule(problem.times)
    given = orbit_of(problem.state, model.body.mu)
    orbit = given - model.revolution(given, problem.state[:3], jnp.zeros(()))[0].to_time_mean
    is_valid = (
        jnp.all(jnp.isfinite(problem.times)) & problem.model._usable(problem.times) & (length(given[1]) < 1)
    )
    status = jnp.where(Shape.of(given, model.body.mu).perigee < problem.floor, Status.IMPACT, Status.OK)
    status = jnp.where(is_valid, status, Status.INVALID).astype(jnp.int32)

    def along_leg(number: Array, so_far: tuple[Array, Outcome]) -> tuple[Array, Outcome]:
        leg = _Leg(problem, model, schedule, number)
        rows, outcome = leg.run(orbit, so_far[0], status, max_steps)
        return rows, merge(so_far[1], outcome, leg.wanted)

    start = jnp.zeros((schedule.count, 2, 3)), Outcome(status, jnp.int32(0), jnp.zeros(()))
    rows, outcome = lax.fori_loop(0, schedule.legs, along_leg, start)
    stop = jnp.broadcast_to(outcome.t_stop, (schedule.count, 1))
    return jnp.hstack([rows[schedule.rank].reshape(-1, 6), stop]), lax.stop_gradient(outcome)
