"""A continuous trajectory: the polynomials of all the steps.

The ends of the steps are found first, with no derivative. Each polynomial is then read off from
states at Chebyshev points inside its step, which is exact for its degree, and makes it as
differentiable as `propagate` is.
"""

import functools
import math
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike, DTypeLike

from jaxfg._interface import Centre, checks, hints, states_about
from jaxfg._runtime import room_for_times
from jaxfg._tracing import Module, pytrees, standard_promotion
from jaxfg.propagation._burns import Burns, chain
from jaxfg.propagation._call import Task, call
from jaxfg.propagation._crossings import Events, find_crossings, warn_past_tables
from jaxfg.propagation._propagate import EARTH, EXACT, MAX_STEPS, states_of, weighed
from jaxfg.propagation.derivatives import Budget, flow, on_members, workload_of
from jaxfg.propagation.stepping import (
    FixedStep,
    Layout,
    Leg,
    Method,
    Model,
    Outcome,
    Outputs,
    Perturbed,
    Piece,
    Problem,
    Schedule,
    Status,
    centre_of,
    layout_of,
    run_legs,
    traced_event,
)

_USUAL_EVENTS = 128


class Trajectory(Module):
    """States at any time in a span. Leading axes `...` are those of the initial state.

    Attributes:
        span: `(..., 2)`, the first and last valid times: the span asked for, cut short by a failure.
        status: `(...)`, as in `Solution`; so are `steps` and `t_stop`.
    """

    span: Array
    status: Array
    steps: Array
    t_stop: Array
    _edges: Array  # (..., K + 1), ascending, and padded with the last one.
    _terms: Array  # (..., K, degree + 1, 6 + extra), each step's Chebyshev coefficients.
    _centre: Centre | None = eqx.field(static=True, default=None)
    _layout: Layout | None = eqx.field(static=True, default=None)

    __hash__ = object.__hash__  # `jax.jit` asks a function for one.

    @standard_promotion
    def __call__(self, times: ArrayLike) -> Array:
        """The states `(..., *times.shape, 6)`, which are NaN outside the span."""
        return _evaluate(self, checks.numbers_of("times", times))[0]

    @pytrees.method
    @standard_promotion
    def extra(self, times: ArrayLike) -> Any:
        """The extra variables at these times, in the form that they were given."""
        if self._layout is None:
            raise ValueError("This trajectory has no extra variables. Give them as extra=.")
        return _evaluate(self, checks.numbers_of("times", times))[1]

    @pytrees.method
    @standard_promotion
    def events(
        self,
        function: Callable[..., ArrayLike],
        *,
        direction: int = 0,
        max_events: int | None = None,
    ) -> Events:
        """The times at which `function(t, state)` crosses zero or, if it is a condition, changes.

        Args:
            function: A JAX function, or one from `jaxfg.events`. If it has a parameter named `extra`, it is given
                those variables too.
            direction: 1 for rising crossings only, -1 for falling ones, 0 for both.
            max_events: How many events the result can hold. By default it holds all, or under `jit` and `vmap` 128.
                With more than that, the status is `OVERFLOW`.
        """
        direction = checks.whole("direction", direction, -1, 1)
        room = _USUAL_EVENTS if max_events is None else checks.whole("max_events", max_events, 1)
        with states_about(self._centre):
            ready = traced_event(function, self._layout, self.span.dtype, "An event function")
        events = _events(self._trimmed(), ready, direction, room)
        if max_events is None and not checks.is_traced(events.count) and np.any(events.overflow):
            events = _events(self._trimmed(), ready, direction, room_for_times(int(np.max(events.count))))
        warn_past_tables(function, self.span, events.status)
        return events

    def _trimmed(self) -> "Trajectory":
        """Without most of the room that no step took, if that is known now."""
        edges = hints.known(self._edges)
        if edges is None:
            return self
        used = int(np.max(np.sum(edges < edges[..., -1:], axis=-1), initial=0))
        room = room_for_times(used)
        return pytrees.replaced(self, _edges=edges[..., : room + 1], _terms=self._terms[..., :room, :, :])

    def _over_members(self, function: Callable[["Trajectory"], Any]) -> Any:
        for _ in self.status.shape:
            function = jax.vmap(function)
        return function(self)

    def _at(self, times: Array) -> Array:
        inside = (self.span[0] <= times) & (times <= self.span[1])
        times = jnp.where(inside, times, self._edges[0])
        last = jnp.maximum(jnp.sum(self._edges < self._edges[-1]) - 1, 0)
        index = jnp.clip(jnp.searchsorted(self._edges, times, side="right") - 1, 0, last)
        start, width = self._edges[index], self._edges[index + 1] - self._edges[index]
        x = (2 * (times - start) / jnp.where(width > 0, width, 1) - 1)[..., None]

        def clenshaw(k: Array, b: tuple[Array, Array]) -> tuple[Array, Array]:
            return self._terms[index, -1 - k] + 2 * x * b[0] - b[1], b[0]

        zero = jnp.zeros((*times.shape, self._terms.shape[-1]), x.dtype)
        b1, b2 = lax.fori_loop(0, self._terms.shape[1] - 1, clenshaw, (zero, zero))
        return jnp.where(inside[..., None], self._terms[index, 0] + x * b1 - b2, jnp.nan)

    def _apart(self, whole: Array) -> tuple[Array, Any]:
        """The states, and the extra variables or None."""
        return whole[..., :6], self._layout and self._layout.split(whole[..., 6:])


@jax.jit
def _evaluate(path: Trajectory, times: Array) -> tuple[Array, Any]:
    return path._apart(path._over_members(lambda one: one._at(times.astype(one.span.dtype))))


@eqx.filter_jit
def _events(path: Trajectory, function: Any, direction: int, room: int) -> Events:
    def of_member(one: Trajectory) -> Events:
        found = find_crossings(function, one._at, one._edges, one.span, direction, room)
        is_own = (found.status != Status.OK) & jnp.isfinite(one.span[0])
        status = jnp.where(is_own, found.status, one.status)
        is_cut = (status == Status.OK) & found.overflow
        status, (states, extra) = (
            jnp.where(is_cut, Status.OVERFLOW, status).astype(status.dtype),
            one._apart(found.states),
        )
        return pytrees.replaced(found, status=status, states=states, extra=extra)

    return path._over_members(of_member)


def trajectory(
    state: ArrayLike,
    span: Any,
    model: Model = EARTH,
    *,
    method: Method = EXACT,
    max_steps: int | None = None,
    min_radius: ArrayLike | None = None,
    dtype: DTypeLike | None = None,
    burns: Burns | None = None,
    extra: Any = None,
) -> Trajectory:
    """The orbit as a function of time. Arguments not listed are those of `propagate`.

    Args:
        span: An end time, or `(t_min, t_max)`, in seconds from the state.
        max_steps: How many steps the result can hold. By default it grows until it is enough.
            Under `jit`, `vmap` or `grad` it cannot, and is set for a low orbit: from the span if
            that is known, and else to 2,048. Too few give the status `MAX_STEPS`.
    """
    ends = checks.numbers_of("span", span)
    if ends.shape not in ((), (2,)):
        raise ValueError(f"span must be an end time or (t_min, t_max), not shape {ends.shape}.")
    if ends.ndim and not checks.is_traced(ends) and np.diff(np.asarray(ends))[0] < 0:
        raise ValueError(f"span must be (t_min, t_max) in that order, not {ends}.")
    room = _room(ends, model, method) if max_steps is None else max_steps
    while True:
        path = call(Task(_build, weight=8), state, ends, model, method, room, min_radius, dtype, burns, extra)
        fixed = max_steps is not None or room >= MAX_STEPS or checks.is_traced(path)
        if fixed or not np.any(np.asarray(path.status) == Status.MAX_STEPS):
            return path
        room *= 4


def _room(ends: Any, model: Model, method: Method) -> int:
    step: Any = method.step if isinstance(method, FixedStep) else None
    if checks.is_traced(ends) or not np.all(np.isfinite(ends)):
        return 2048
    if step is None or checks.is_traced(step):
        step = 10.0 if step is not None else 100.0 if isinstance(model, Perturbed) else 200.0
    steps = np.ptp(np.append(np.asarray(ends), 0)) / float(step) + 32
    return 2 ** math.ceil(math.log2(min(steps, MAX_STEPS)))  # Few sizes, so few compilations.


class _Ends(NamedTuple):
    """The `Recorder` of the time at which each step ends."""

    leg: Leg
    needs_every_step: bool = True

    def record(
        self, outputs: Outputs, t: Array, piece: Piece, use: Array, drain: bool
    ) -> tuple[Outputs, Array]:
        (ends, count), leg = outputs, self.leg
        end = jnp.where(leg.direction * piece.end.t < leg.direction * leg.end, piece.end.t, leg.end)
        use &= (end != t) & (end != lax.dynamic_index_in_dim(ends, jnp.maximum(count - 1, 0), 0, False))
        ends = lax.dynamic_update_index_in_dim(ends, jnp.where(use, end, jnp.inf), count, 0)
        return Outputs(ends, count + use.astype(count.dtype)), jnp.array(True)


def _step_ends(problem: Problem, budget: Budget) -> tuple[Array, Outcome]:
    """The ends of the steps in both directions, padded with infinity."""

    room = budget.max_steps

    def run(problem: Problem) -> tuple[Array, Outcome]:
        empty = Outputs(jnp.full(2 * room + 1, jnp.inf, problem.times.dtype), jnp.int32(0))
        stepper = problem.method._stepper(problem.model)
        (ends, _), outcome, coverage = run_legs(
            problem,
            stepper,
            Schedule(problem.times),
            room,
            lambda outputs, leg, *_: (_Ends(leg), outputs),
            empty,
        )
        covered = jnp.where(
            ends < 0, jnp.maximum(ends, -coverage.backward), jnp.minimum(ends, coverage.forward)
        )
        return jnp.where(jnp.isfinite(ends), covered, jnp.inf), outcome

    return on_members(run, problem, (2 * room + 1,), workload_of(problem, 2 * room))


@functools.cache
def _chebyshev(count: int) -> tuple[np.ndarray, np.ndarray]:
    """Points inside [0, 1], and the matrix from values there to Chebyshev coefficients."""
    x = np.polynomial.chebyshev.chebpts1(count)
    return (x + 1) / 2, np.linalg.inv(np.polynomial.chebyshev.chebvander(x, count - 1))


def _build(problem: Problem, burns: Burns | None, budget: Budget) -> Trajectory:
    room, ample = budget.max_steps, budget._replace(max_steps=max(budget.max_steps, MAX_STEPS))
    asked, dtype = lax.stop_gradient(problem.times), problem.times.dtype
    asked = asked if asked.ndim else jnp.stack([jnp.minimum(asked, 0), jnp.maximum(asked, 0)])
    asked = jnp.where(asked[0] <= asked[1], asked, jnp.nan)
    # An empty span still gets a step, which gives its one time a derivative.
    covered = jnp.where(jnp.all(asked == 0), jnp.array([0, 1], dtype), asked)
    frozen, frozen_burns = pytrees.frozen((weighed(problem)._replace(times=covered), burns))
    if frozen_burns is None:
        ends, outcome = _step_ends(frozen, budget)
    else:

        def arc(part: Problem, start: Array, times: Array) -> Any:
            ends, outcome = _step_ends(part, budget)
            farthest = jnp.argmax(abs(part.times))  # Keeps an arc's end exactly on its burn.
            ends = jnp.where(ends == part.times[farthest], times[farthest], start + ends)
            return flow(part, ample)[0], outcome, ends

        _, outcome, ends = chain(arc, frozen, frozen_burns)

    ends = ends.ravel()[jnp.argsort(abs(ends.ravel()))]
    dropped, ends = jnp.isfinite(ends[room]), jnp.append(ends[:room], 0)
    edges = jnp.minimum(jnp.sort(ends), jnp.max(jnp.where(jnp.isfinite(ends), ends, 0)))
    status = jnp.where(dropped, jnp.int32(Status.MAX_STEPS), outcome.status)
    t_stop = jnp.where(
        dropped, ends[room - 1], jnp.clip(outcome.t_stop, asked.min(initial=0), asked.max(initial=0))
    )

    degree = problem.method._stepper(frozen.model).degree
    points, to_terms = (jnp.asarray(a, dtype) for a in _chebyshev(degree + 1))
    widths = jnp.diff(edges)[:, None]
    times = edges[:-1, None] + widths * points
    states, _ = states_of(problem._replace(times=times), burns, ample)
    terms = jnp.einsum("kj,sjc->skc", to_terms, jnp.where(jnp.isnan(states), 0, states), precision="highest")
    span = jnp.stack([jnp.maximum(asked[0], edges[0]), jnp.minimum(asked[1], edges[-1])])
    span = jnp.where((edges[0] < edges[-1]) & (span[0] <= span[1]), span, jnp.nan)
    return Trajectory(
        span, status, outcome.steps, t_stop, edges, terms, centre_of(problem.model), layout_of(problem.model)
    )
