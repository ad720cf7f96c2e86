"""The best estimate of the probability of collision, by the method that the encounter's conditions allow."""

import math
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._tracing import standard_promotion
from jaxfg.conjunctions._conditions import conditions_of
from jaxfg.conjunctions._encounter import Encounter, checked_encounter, over_batch
from jaxfg.conjunctions._planar import log_planar
from jaxfg.conjunctions._spatial import NEGLIGIBLE_LOG, log_spatial
from jaxfg.solvers import Verdict, first_of

_AGREEMENT = math.log(1.1)  # The most by which a 2-D value that is trusted may be off.
_SHIFTS = np.array([[0.0, 0.0], [1, 0], [-1, 0], [0, 1], [0, -1]])


class Risk(NamedTuple):
    """The probability of collision of an encounter.

    Attributes:
        pc: The best estimate: the 2-D value if the encounter is short and straight, and else the 3-D one.
        pc_2d: That of `probability_2d`.
        is_2d_trusted: Whether the 2-D value is good to 10%, or it and the 3-D one are both below 1e-30.
        status: A `Verdict`. With `AMBIGUOUS` neither method can be trusted, since the encounter is slow or bent
            and a covariance lacks velocity terms; `pc` is then the larger of the two. With the others `pc` is NaN:
            `INVALID` for an orbit that is not bound, a bad covariance, or one as large as the orbit, and
            `NOT_CONVERGED` if the 3-D value is needed and the uncertainty is too thin for its quadrature.
    """

    pc: Array
    pc_2d: Array
    is_2d_trusted: Array
    status: Array


def checked_span(encounter: Encounter, span: ArrayLike | None) -> Array | None:
    checked_encounter(encounter)
    return None if span is None else checks.scalar("span", span, positive=True) + 0 * encounter.radius


@standard_promotion
def assess(encounter: Encounter, *, span: ArrayLike | None = None) -> Risk:
    """The best estimate of the probability of collision, the 2-D value, and whether that can be trusted.

    Args:
        encounter: One, or a batch.
        span: The seconds on either side of it in which a collision counts. The default is 0.45 of the shorter
            period, or a radian of the orbit if the encounter is short. That leaves the next approach to a
            message of its own.
    """
    return over_batch(_assessed)(encounter, checked_span(encounter, span))


def probability_3d(encounter: Encounter, *, span: ArrayLike | None = None) -> Array:
    """The probability of collision along curved paths, with uncertain velocities: the `pc` of `assess`.

    It is the expected number of entries into the hard-body sphere, up to 1. So it errs on the high side
    where objects that stay together enter more than once.
    """
    return assess(encounter, span=span).pc


def _assessed(encounter: Encounter, span: Array | None) -> Risk:
    risk = log_risk(encounter, span)
    return risk._replace(pc=jnp.exp(risk.pc), pc_2d=jnp.exp(risk.pc_2d))


def log_risk(encounter: Encounter, span: Array | None) -> Risk:
    """The `Risk` of one encounter, with the logarithms of its probabilities."""
    conditions = conditions_of(encounter, span)
    # The encounter is straight if all that the 2-D method neglects could not change its value by much.
    shifted = jax.vmap(log_planar, (None, 0))(encounter, jnp.nan_to_num(conditions.displacement * _SHIFTS))
    planar = shifted[0]
    is_straight = conditions.is_short & jnp.all(abs(shifted - planar) < _AGREEMENT)
    is_straight |= conditions.is_short & (jnp.max(shifted) < 25 * NEGLIGIBLE_LOG)
    spatial, is_converged = lax.cond(
        is_straight, lambda: (planar, jnp.array(True)), lambda: log_spatial(conditions)
    )

    distances, speeds = jnp.linalg.norm(encounter.states.reshape(2, 2, 3), axis=2).T
    is_bound = jnp.all(speeds**2 * distances < 2 * encounter.mu)
    is_known = jnp.all(jnp.trace(encounter.covariances[:, :3, :3], axis1=1, axis2=2) < distances**2)
    is_valid = encounter._is_usable() & is_bound & is_known & ~jnp.isnan(spatial)
    is_valid &= is_straight | ~encounter._is_inside_the_earth()
    agrees = (abs(spatial - planar) < _AGREEMENT) | (jnp.maximum(spatial, planar) < NEGLIGIBLE_LOG)
    is_ambiguous = conditions.lacks_velocity & (conditions.is_long | ~agrees)
    status = first_of(
        (~is_valid, Verdict.INVALID),
        (~is_converged, Verdict.NOT_CONVERGED),
        (is_ambiguous, Verdict.AMBIGUOUS),
    )
    best = jnp.where(is_ambiguous & (planar > spatial), planar, spatial)
    best = jnp.where(is_valid & is_converged, best, jnp.nan)
    return Risk(best, planar, agrees & (status == Verdict.OK), status)
