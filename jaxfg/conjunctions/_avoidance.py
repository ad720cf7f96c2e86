"""The smallest burn that brings the probability of collision down to a limit.

Each iteration linearises the probability, as a number of sigmas, and takes the shortest burn that meets the
limit in that form. An object can pass on either side, so the search starts from far out on both.
"""

import functools
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._tracing import choose, pytrees, standard_promotion
from jaxfg.conjunctions._assessment import log_risk
from jaxfg.conjunctions._encounter import LEAST_SIGMA, Encounter, checked_encounter, model_for
from jaxfg.conjunctions._planar import encounter_plane, log_planar
from jaxfg.frames import covariance_from_rtn, covariance_to_rtn, orbit_axes
from jaxfg.propagation import EARTH, EXACT, Burns, Method, Model, body_of, propagate, shifted
from jaxfg.solvers import Verdict, first_of, if_ok

_MOST_ITERATIONS = 40
_MARGIN = 2e-3  # The search aims this far below the limit, in its logarithm, and stops within half of that.
_CONVERGED = 0.01  # The last change, as a share of the burn. Its length is then right to about the square.
_LARGEST = 1.0  # km/s
# Differences are taken over this share of the burn, or of this many km/s.
_DIFFERENCE, _SMALLEST = (1e-3, 1e-5)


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


class _Problem(NamedTuple):
    """The search's unknown is the burn's component along each row of `directions`."""

    encounter: Encounter
    state: Array
    """The first object's, just before the burn."""
    directions: Array
    time: Array
    limit: Array
    model: Model
    method: Method

    def after_burn(self, burn: Array) -> Encounter:
        """The encounter after this burn. The first covariance keeps its size and shape in its object's RTN axes."""
        states, covariances = self.encounter.states, self.encounter.covariances
        start = self.state.at[3:].add(burn @ self.directions)
        end = propagate(start, -self.time, shifted(self.model, self.time), method=self.method).states
        covariance = covariance_from_rtn(covariance_to_rtn(covariances[0], states[0]), end)
        return pytrees.replaced(
            self.encounter,
            states=jnp.stack([end, states[1]]),
            covariances=jnp.stack([covariance, covariances[1]]),
        )


@standard_promotion
def avoid(
    encounter: Encounter,
    time: ArrayLike,
    limit: ArrayLike,
    model: Model = EARTH,
    *,
    probability: str = "3d",
    method: Method = EXACT,
    along_track: bool = False,
) -> Avoidance:
    """The smallest impulse at `time` after which the probability of collision is at most `limit`.

    Map over `time` with `jax.vmap` for the cost against the lead time. The burn is taken to have no error.

    Args:
        encounter: One. For a batch, use `jax.vmap`.
        time: Of the burn, in seconds from the encounter, and so negative.
        limit: Such as 1e-6.
        model: As in `propagate`, with the encounter at its time zero; so is `method`. The default is as in
            `monte_carlo`.
        probability: "3d" for the best estimate of `assess`, or "2d", which compiles sooner and serves where
            `assess` trusts it.
        along_track: Whether the burn must be along the track: forward or backward on the T of the RTN axes.
    """
    if checked_encounter(encounter).radius.ndim:
        raise ValueError("This holds a batch of encounters. Map over it with jax.vmap.")
    model = model_for(encounter, model)
    if probability not in ("2d", "3d"):
        raise ValueError(f'probability must be "2d" or "3d", not {probability!r}.')
    time, limit = checks.scalar("time", time), checks.scalar("limit", limit, positive=True)
    if not checks.is_traced(time) and time >= 0:
        raise ValueError(f"The burn comes before the encounter, so its time must be negative, not {time}.")
    if not checks.is_traced(limit) and limit >= 1:
        raise ValueError(f"limit is a probability, and must be below 1, not {limit}.")
    return _avoid(encounter, time, limit, model, method, probability == "3d", bool(along_track))


def _log_probability(encounter: Encounter, is_spatial: bool) -> Array:
    if is_spatial:
        return log_risk(encounter, None).pc
    r, v = (encounter.states[1] - encounter.states[0]).reshape(2, 3)
    return log_planar(encounter.after(-(r @ v) / (v @ v)))


def _sigmas(log_probability: Array) -> Array:
    return jnp.sqrt(1e-6 - 2 * log_probability)


class _Outcome(NamedTuple):
    """A burn, and the probability's logarithm and the encounter after it."""

    burn: Array
    log_probability: Array
    encounter: Encounter


def _iterate(problem: _Problem, is_spatial: bool, burn: Array) -> tuple[_Outcome, Array]:
    """The outcome of `burn`, but with the next burn to try in its place, and the partials of the first state by it.

    The gradient is by differences. With autodiff, the derivative of the answer would need second derivatives of
    the orbit, and minutes to compile.
    """
    step = lax.stop_gradient(_DIFFERENCE * jnp.maximum(jnp.linalg.norm(burn), _SMALLEST))
    encounters = jax.vmap(problem.after_burn)(burn + step * jnp.eye(len(burn) + 1, len(burn), k=-1))
    values = lax.map(lambda encounter: _log_probability(encounter, is_spatial), encounters)
    sigmas = _sigmas(values)
    gradient = (sigmas[1:] - sigmas[0]) / step
    shortfall = _sigmas(jnp.log(problem.limit) - _MARGIN) - sigmas[0]
    following = gradient * (gradient @ burn + shortfall) / (gradient @ gradient)
    partials = (encounters.states[1:, 0] - encounters.states[0, 0]).T / step
    return _Outcome(following, values[0], jax.tree.map(lambda x: x[0], encounters)), partials


def _far_start(encounter: Encounter, partials: Array, limit: Array) -> Array:
    """A burn along the line that moves the miss by the most sigmas, and that clears the uncertainty either way."""

    def miss_of(state: Array) -> Array:
        return encounter_plane(pytrees.replaced(encounter, states=encounter.states.at[0].set(state)))[0]

    miss, covariance = encounter_plane(encounter)
    variances, axes = jnp.linalg.eigh(covariance)
    variances = jnp.maximum(variances, LEAST_SIGMA**2 * encounter.radius**2) + encounter.radius**2
    whitening = (axes / jnp.sqrt(variances)).T
    left, sensitivities, right = jnp.linalg.svd(
        whitening @ jax.jacfwd(miss_of)(encounter.states[0]) @ partials
    )
    return right[0] * (abs(left[:, 0] @ whitening @ miss) + _sigmas(jnp.log(limit))) / sensitivities[0]


class _SearchState(NamedTuple):
    side: Array
    """0 for no burn, 1 and 2 for the two sides, and 3 when all are done."""
    iterations: Array
    burn: Array
    """The next to try."""
    start: Array
    best: _Outcome


def _search(problem: _Problem, is_spatial: bool) -> _Outcome:
    """All is one loop, so that the probability and the propagation are compiled once."""

    def advance(now: _SearchState) -> _SearchState:
        outcome, partials = _iterate(problem, is_spatial, now.burn)
        following, length = outcome.burn, jnp.linalg.norm(now.burn)
        excess = outcome.log_probability - jnp.log(problem.limit)
        is_first = now.side == 0
        is_still = jnp.linalg.norm(following - now.burn) < _CONVERGED * length
        is_found = is_still & (abs(excess + _MARGIN) < _MARGIN / 2)
        # The probability is all but a step at the edge of a thin uncertainty, and where its method changes.
        is_found |= (now.iterations > _MOST_ITERATIONS / 4) & (excess <= 0) & is_still
        is_found = jnp.where(is_first, excess <= 0, is_found)
        is_best = is_found & ~(length >= jnp.linalg.norm(now.best.burn))
        best = choose(is_best, outcome._replace(burn=now.burn), now.best)

        start = jnp.where(is_first, _far_start(outcome.encounter, partials, problem.limit), now.start)
        is_over = is_first | is_found | (now.iterations >= _MOST_ITERATIONS) | jnp.isnan(length)
        # After many iterations the steps are halved, in case they swing about the answer.
        following = jnp.where(now.iterations > _MOST_ITERATIONS / 4, (following + now.burn) / 2, following)
        side = jnp.where(is_first & is_found, 3, now.side + is_over)
        burn = jnp.where(is_over, jnp.where(is_first, start, -start), following)
        return _SearchState(side, jnp.where(is_over, 0, now.iterations + 1), burn, start, best)

    zero = jnp.zeros(len(problem.directions))
    nothing = _Outcome(zero + jnp.nan, jnp.array(jnp.nan), problem.encounter)
    first = _SearchState(jnp.int32(0), jnp.int32(0), zero, zero, nothing)
    return lax.while_loop(lambda now: now.side < 3, advance, first).best


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _solve(skeleton: pytrees.Skeleton, is_spatial: bool, arrays: list[Array]) -> _Outcome:
    return _search(skeleton.fill(arrays), is_spatial)


@standard_promotion
def _solve_jvp(
    skeleton: pytrees.Skeleton, is_spatial: bool, primals: Any, tangents: Any
) -> tuple[_Outcome, _Outcome]:
    """The burn is a fixed point of `_iterate`, unless none is needed."""
    found = _solve(skeleton, is_spatial, *primals)
    arrays, active = primals[0], pytrees.nonzero_tangents(tangents[0])

    def iterate(burn: Array, values: list[Array]) -> _Outcome:
        problem = skeleton.fill(pytrees.with_values(arrays, active, values))
        return _iterate(problem, is_spatial, burn)[0]

    linear = jax.linearize(iterate, found.burn, [arrays[i] for i in active])[1]
    changes, unchanged = list(active.values()), [jnp.zeros_like(arrays[i]) for i in active]
    identity = jnp.eye(len(found.burn))
    by_burn = jax.vmap(lambda unit: linear(unit, unchanged).burn, out_axes=1)(identity)
    feedback = jnp.where(jnp.any(found.burn != 0), jnp.linalg.inv(identity - by_burn), 0)
    shift = feedback @ linear(jnp.zeros_like(found.burn), changes).burn
    return found, linear(shift, changes)._replace(burn=shift)


_solve.defjvp(_solve_jvp, symbolic_zeros=True)


@eqx.filter_jit
def _avoid(
    encounter: Encounter,
    time: Array,
    limit: Array,
    model: Model,
    method: Method,
    is_spatial: bool,
    is_along_track: bool,
) -> Avoidance:
    encounter = pytrees.replaced(encounter, mu=body_of(model).mu)
    before = propagate(encounter.states[0], time, model, method=method).states
    directions = orbit_axes(before)[1:2] if is_along_track else orbit_axes(before)
    arrays, skeleton = pytrees.split(_Problem(encounter, before, directions, time, limit, model, method))
    burn, log_probability, after = _solve(skeleton, is_spatial, [*map(jnp.asarray, arrays)])
    is_needed = jnp.any(burn != 0)
    length = jnp.where(is_needed, jnp.linalg.norm(jnp.where(is_needed, burn, 1)), 0)
    is_valid = encounter._is_usable() & jnp.all(jnp.isfinite(before)) & (time < 0) & (limit > 0) & (limit < 1)
    status = first_of(
        (~is_valid, Verdict.INVALID),
        (jnp.isnan(length), Verdict.NOT_CONVERGED),
        (length > _LARGEST, Verdict.NO_SOLUTION),
    )
    delta_v, length, pc, after = jax.tree.map(
        lambda x: if_ok(status, x), (burn @ directions, length, jnp.exp(log_probability), after)
    )
    return Avoidance(Burns(time, delta_v), length, before, pc, after, status)
