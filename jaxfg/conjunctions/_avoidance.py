"""The smallest burn that brings the probability of collision down to a limit.

Each iteration linearises the probability, as a number of sigmas, and takes the shortest burn that meets the
limit in that form. An object can pass on either side, so the search starts from far out on both.
"""

import functools
from collections.abc import Hashable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg import _checks, _pytrees
from jaxfg._backend import lenient
from jaxfg.conjunctions._encounter import LEAST_SIGMA, Encounter, checked_encounter
from jaxfg.conjunctions._planar import encounter_plane, log_planar
from jaxfg.conjunctions._spatial import log_spatial
from jaxfg.frames import covariance_from_rtn, covariance_to_rtn
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, checked_model, choose, propagate, shifted
from jaxfg.solvers import Verdict, first_of, if_ok

_MOST_TURNS = 40
_MARGIN = 2e-3  # The search aims this far below the limit, in its logarithm, and stops within half of that.
_STILL = 0.01  # Of the burn. Its length is then right to about the square.
_LARGEST = 1.0  # km/s
_NUDGE, _SMALLEST = 0.01, 1e-6  # Differences are taken over this share of the burn, or of this many km/s.


class Avoidance(NamedTuple):
    """A collision avoidance manoeuvre of the first object. Unless `status` is `OK`, its numbers are NaN.

    Attributes:
        burns: The one impulse, in the frame of the states. It is zero if the limit is met without it.
        delta_v: Its length in km/s.
        state: The first object's, just before it.
        pc: The probability of collision after it.
        encounter: What the encounter then is, at the same instant as before.
        status: A `Verdict`. It is `NO_SOLUTION` if the burn would exceed 1 km/s.
    """

    burns: Burns
    delta_v: Array
    state: Array
    pc: Array
    encounter: Encounter
    status: Array


class _Plan(NamedTuple):
    encounter: Encounter
    state: Array
    """The first object's, just before the burn."""
    time: Array
    limit: Array
    model: Model
    method: Method

    def flown(self, delta_v: Array) -> Encounter:
        """The first covariance keeps its size and shape in its object's RTN axes."""
        start, (states, covariances) = (
            self.state.at[3:].add(delta_v),
            (self.encounter.states, self.encounter.covariances),
        )
        end = propagate(start, -self.time, shifted(self.model, self.time), method=self.method).states
        covariance = covariance_from_rtn(covariance_to_rtn(covariances[0], states[0]), end)
        return _pytrees.replaced(
            self.encounter,
            states=jnp.stack([end, states[1]]),
            covariances=jnp.stack([covariance, covariances[1]]),
        )


@lenient
def avoid(
    encounter: Encounter,
    time: ArrayLike,
    limit: ArrayLike,
    model: Model = EARTH,
    *,
    probability: str = "3d",
    method: Method = EXACT,
) -> Avoidance:
    """The smallest impulse at `time` after which the probability of collision is at most `limit`.

    Map over `time` with `jax.vmap` for the cost against the lead time. The burn is taken to have no error.

    Args:
        encounter: One. For a batch, use `jax.vmap`.
        time: Of the burn, in seconds from the encounter, and so negative.
        limit: Such as 1e-6.
        model: As in `propagate`, with the encounter at its time zero; so is `method`.
        probability: "3d", or "2d", which is much faster and serves where `assess` trusts it.
    """
    model, fingerprint = checked_model(model)
    if checked_encounter(encounter).radius.ndim:
        raise ValueError("This holds a batch of encounters. Map over it with jax.vmap.")
    if probability not in ("2d", "3d"):
        raise ValueError(f'probability must be "2d" or "3d", not {probability!r}.')
    time, limit = _checks.scalar("time", time), _checks.scalar("limit", limit, positive=True)
    if not _checks.is_traced(time) and time >= 0:
        raise ValueError(f"The burn comes before the encounter, so its time must be negative, not {time}.")
    if not _checks.is_traced(limit) and limit >= 1:
        raise ValueError(f"limit is a probability, and must be below 1, not {limit}.")
    return _avoid(encounter, time, limit, model, method, probability == "3d", fingerprint)


def _log_probability(encounter: Encounter, is_spatial: bool) -> Array:
    if is_spatial:
        value, status = log_spatial(encounter, None)
        return if_ok(status, value)
    r, v = (encounter.states[1] - encounter.states[0]).reshape(2, 3)
    return log_planar(encounter.after(-(r @ v) / (v @ v)))


def _sigmas(log_probability: Array) -> Array:
    return jnp.sqrt(1e-6 - 2 * log_probability)


def _shortest(delta_v: Array, log_probability: Array, slope: Array, limit: Array) -> Array:
    """The shortest burn that meets the limit, if the sigmas keep the `slope` that they have at `delta_v`."""
    lacking = _sigmas(jnp.log(limit) - _MARGIN) - _sigmas(log_probability)
    return slope * (slope @ delta_v + lacking) / (slope @ slope)


def _improved(plan: _Plan, is_spatial: bool, delta_v: Array) -> tuple[Array, Array, Encounter, Encounter]:
    """The next burn, and after this one the probability's logarithm, the encounter, and its partials."""

    def outcome(delta_v: Array) -> Any:
        encounter = plan.flown(delta_v)
        return ((_log_probability(encounter, is_spatial), encounter),) * 2

    (slope, slopes), (value, encounter) = jax.jacfwd(outcome, has_aux=True)(delta_v)
    return _shortest(delta_v, value, -slope / _sigmas(value), plan.limit), value, encounter, slopes


def _improved_by_differences(plan: _Plan, is_spatial: bool, delta_v: Array) -> tuple[Array, Array, Encounter]:
    """As `_improved`, whose own derivative would need second ones of the orbit, and minutes to compile."""
    step = lax.stop_gradient(_NUDGE * jnp.maximum(jnp.linalg.norm(delta_v), _SMALLEST))
    nudges = step * jnp.concatenate([jnp.zeros((1, 3)), jnp.eye(3), -jnp.eye(3)])
    encounters = jax.vmap(plan.flown)(delta_v + nudges)
    values = jax.vmap(lambda encounter: _log_probability(encounter, is_spatial))(encounters)
    slope = (_sigmas(values[1:4]) - _sigmas(values[4:])) / (2 * step)
    following = _shortest(delta_v, values[0], slope, plan.limit)
    return following, values[0], jax.tree.map(lambda x: x[0], encounters)


def _far_start(encounter: Encounter, slopes: Array, limit: Array) -> Array:
    """A burn along the line that moves the miss by the most sigmas, and that clears the cloud either way."""

    def miss_of(state: Array) -> Array:
        return encounter_plane(_pytrees.replaced(encounter, states=encounter.states.at[0].set(state)))[0]

    miss, covariance = encounter_plane(encounter)
    sizes, axes = jnp.linalg.eigh(covariance)
    whitening = (
        axes / jnp.sqrt(jnp.maximum(sizes, LEAST_SIGMA**2 * encounter.radius**2) + encounter.radius**2)
    ).T
    left, gains, right = jnp.linalg.svd(whitening @ jax.jacfwd(miss_of)(encounter.states[0]) @ slopes)
    return right[0] * (abs(left[:, 0] @ whitening @ miss) + _sigmas(jnp.log(limit))) / gains[0]


class _Search(NamedTuple):
    """`delta_v` is the next burn to try, and `best` the shortest found, with its logarithm and encounter."""

    side: Array
    """0 for no burn, 1 and 2 for the two sides, and 3 when all are done."""
    turns: Array
    delta_v: Array
    start: Array
    best: tuple[Array, Array, Encounter]


def _searched(plan: _Plan, is_spatial: bool) -> tuple[Array, Array, Encounter]:
    """All is one loop, so that the probability and the propagation are compiled once."""

    def turn(now: _Search) -> _Search:
        following, value, encounter, slopes = _improved(plan, is_spatial, now.delta_v)
        length, excess, is_first = jnp.linalg.norm(now.delta_v), value - jnp.log(plan.limit), now.side == 0
        is_still = jnp.linalg.norm(following - now.delta_v) < _STILL * length
        is_found = jnp.where(is_first, excess <= 0, is_still & (abs(excess + _MARGIN) < _MARGIN / 2))
        is_best = is_found & ~(length >= jnp.linalg.norm(now.best[0]))
        best = choose(is_best, (now.delta_v, value, encounter), now.best)
        start = jnp.where(is_first, _far_start(encounter, slopes.states[0], plan.limit), now.start)
        is_over = is_first | is_found | (now.turns >= _MOST_TURNS) | jnp.isnan(length)
        # After many turns the steps are halved, in case they swing about the answer.
        following = jnp.where(now.turns > _MOST_TURNS / 4, (following + now.delta_v) / 2, following)
        side = jnp.where(is_first & is_found, 3, now.side + is_over)
        delta_v = jnp.where(is_over, jnp.where(is_first, start, -start), following)
        return _Search(side, jnp.where(is_over, 0, now.turns + 1), delta_v, start, best)

    zero, nothing = jnp.zeros(3), (jnp.full(3, jnp.nan), jnp.array(jnp.nan), plan.encounter)
    return lax.while_loop(
        lambda now: now.side < 3, turn, _Search(jnp.int32(0), jnp.int32(0), zero, zero, nothing)
    ).best


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solved(
    skeleton: _pytrees.Skeleton, is_spatial: bool, arrays: list[Array]
) -> tuple[Array, Array, Encounter]:
    return _searched(skeleton.fill(arrays), is_spatial)


@lenient
def _solved_slopes(skeleton: _pytrees.Skeleton, is_spatial: bool, primals: Any, tangents: Any) -> Any:
    """The burn is a fixed point of `_improved`, unless none is needed."""
    found = _solved(skeleton, is_spatial, *primals)
    arrays, moved = primals[0], _pytrees.moved(tangents[0])

    def improved(delta_v: Array, values: list[Array]) -> tuple[Array, Array, Encounter]:
        plan = skeleton.fill(_pytrees.with_values(arrays, moved, values))
        return _improved_by_differences(plan, is_spatial, delta_v)

    linear = jax.linearize(improved, found[0], [arrays[i] for i in moved])[1]
    changes, unchanged = list(moved.values()), [jnp.zeros_like(arrays[i]) for i in moved]
    by_burn = jax.vmap(lambda unit: linear(unit, unchanged)[0], out_axes=1)(jnp.eye(3))
    feedback = jnp.where(jnp.any(found[0] != 0), jnp.linalg.inv(jnp.eye(3) - by_burn), 0)
    shift = feedback @ linear(jnp.zeros(3), changes)[0]
    return found, (shift, *linear(shift, changes)[1:])


_solved.defjvp(_solved_slopes, symbolic_zeros=True)


@eqx.filter_jit
def _avoid(
    encounter: Encounter,
    time: Array,
    limit: Array,
    model: Model,
    method: Method,
    is_spatial: bool,
    _: Hashable,
) -> Avoidance:
    before = propagate(encounter.states[0], time, model, method=method).states
    arrays, skeleton = _pytrees.split(_Plan(encounter, before, time, limit, model, method))
    delta_v, value, after = _solved(skeleton, is_spatial, [*map(jnp.asarray, arrays)])
    is_needed = jnp.any(delta_v != 0)
    length = jnp.where(is_needed, jnp.linalg.norm(jnp.where(is_needed, delta_v, 1)), 0)
    is_sound = encounter._is_usable() & jnp.all(jnp.isfinite(before)) & (time < 0) & (limit > 0) & (limit < 1)
    status = first_of(
        (~is_sound, Verdict.INVALID),
        (jnp.isnan(length), Verdict.NOT_CONVERGED),
        (length > _LARGEST, Verdict.NO_SOLUTION),
    )
    delta_v, length, pc, after = jax.tree.map(
        lambda x: if_ok(status, x), (delta_v, length, jnp.exp(value), after)
    )
    return Avoidance(Burns(time, delta_v), length, before, pc, after, status)
