"""From conjunction data messages to probabilities of collision, and the burns that would lower them."""

import dataclasses
import functools
import itertools
import math
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxfg import conjunctions
from jaxfg._interface import checks
from jaxfg._runtime import cached_jit
from jaxfg._tracing import standard_promotion
from jaxfg.bodies import MU, Elements, from_elements
from jaxfg.conjunctions import Encounter
from jaxfg.frames import DAY, Epoch, covariance_from_rtn, orbit_axes
from jaxfg.io import Cdm, Ephemeris, Path, States, read_cdm
from jaxfg.solvers import Verdict
from jaxfg.workflows.orbits import BY_INPUT, Propagator

LEADS = np.array([0.5, 1.5, 2.5, 4.5, 7.5, 15.5])  # Revolutions. A burn along the track does most at these.
_FAILURES = {
    Verdict.INVALID: "an orbit is not bound to the Earth or is inside it, so there is no probability",
    Verdict.NOT_CONVERGED: "the uncertainty is too small beside the radius for the 3-D probability, and the "
    "encounter is too slow or bent for the 2-D one",
}
_AMBIGUOUS = (
    "Neither method can be trusted: the encounter is slow or its uncertainty is bent, and a covariance lacks velocity "
    "terms. The probability is the larger of the two."
)
_UNTRUSTED = "The 2-D probability is not to be trusted: the encounter is slow, or its uncertainty is bent."
_UNCORRELATED = (
    "A covariance has no terms between position and velocity. If they were only left out, the 3-D probability of so "
    "long an encounter is doubtful too."
)
# A burn from the 2-D search serves if Pc is this share of the limit at least, and the methods within that factor.
_CLOSE, _FARTHEST, _RESCALINGS = 0.995, 1.5, 4
_LONGEST_LEAD = 30 * DAY
_STEP = 60.0  # s between the states of the orbit after a burn.


@dataclasses.dataclass
class Assessment:
    """The assessment of one conjunction data message. What could not be found is None.

    Attributes:
        file: The message's name.
        error: Why there is no probability.
        message: As read; `encounter` is its `Encounter`.
        pc: The best estimate of the probability of collision. It and the next two are as in `conjunctions.Risk`.
        monte_carlo: If it was asked for.
        burns: For each lead time, `lead_s`, the `time` in ISO UTC, `delta_v_m_s`, its parts
            `delta_v_rtn_m_s`, `pc` and `status`.
        notes: What a reader of the result should know.
        avoidance: The smallest of those burns, as `conjunctions.avoid` gives it.
    """

    file: str
    error: str | None = None
    message: Cdm | None = None
    encounter: Encounter | None = None
    pc: float | None = None
    pc_2d: float | None = None
    is_2d_trusted: bool | None = None
    monte_carlo: conjunctions.MonteCarlo | None = None
    burns: list[dict[str, Any]] = dataclasses.field(default_factory=list)
    notes: list[str] = dataclasses.field(default_factory=list)
    avoidance: conjunctions.Avoidance | None = None

    def orbit_after_burn(self, duration: float = DAY) -> Ephemeris:
        """The first object's precise orbit in GCRF, from the smallest burn to `duration` seconds after the TCA."""
        if self.avoidance is None or self.message is None:
            raise ValueError(f"{self.file}: no burn was found, so there is no orbit after one")
        burn_time, end = (
            float(self.avoidance.burns.times[0]),
            float(checks.scalar("duration", duration, least=0)),
        )
        times = np.linspace(burn_time, end, math.ceil((end - burn_time) / _STEP) + 1)
        at_tca = np.asarray(self.avoidance.encounter.states[:1])
        given = States([""], [""], at_tca, self.message.tca, "GCRF", areas={0: self.message._areas})
        ((_, solution),) = Propagator(given, times, BY_INPUT, None).solutions(times, np.zeros(1, int))
        (states,) = np.asarray(solution.states)
        rows = np.isfinite(states[:, 0])
        start, name = self.message.tca + burn_time, self.message.names[0]
        return Ephemeris(start, times[rows] - burn_time, states[rows, :3], states[rows, 3:], "GCRF", name)


def example_message() -> Cdm:
    """A made-up crossing of two low orbits."""
    states = np.array(from_elements(Elements(7078.0, 0.001, np.radians([98.2, 65.0]), 0.0, 0.0, 0.0)))
    relative = states[1, 3:] - states[0, 3:]
    sideways = np.cross([1, 0, 0], relative / np.linalg.norm(relative))
    states[1, :3] += np.array([0.02, 0, 0]) + 0.07 * sideways
    sigmas = np.array([[0.01, 0.2, 0.01, 2e-4, 1e-5, 1e-5], [0.03, 0.9, 0.04, 9e-4, 3e-5, 4e-5]])
    covariances = np.asarray(covariance_from_rtn(sigmas[:, None] ** 2 * np.eye(6), states))
    return Cdm(Epoch.parse("2025-01-01"), ("1", "2"), ("satellite", "debris"), states, covariances, 0.01)


def assess_messages(
    messages: Path | Cdm | Sequence[Path | Cdm],
    *,
    radius: float | None = None,
    trials: int = 0,
    limit: float | None = None,
    leads: Sequence[float] | None = None,
    along_track: bool = False,
) -> list[Assessment]:
    """The probability of collision of each message, as `jaxfg risk` finds it. A bad one costs no other.

    Args:
        messages: Files, or what `io.read_cdm` gave.
        radius: The hard-body radius in km, in place of the messages' own.
        trials: How many to count in a Monte Carlo check.
        limit: A probability. With it, the smallest avoidance burn is found for each lead time, under J2.
        leads: Seconds before the closest approach. By default, six from 0.5 to 15.5 revolutions.
        along_track: Whether burns must be along the track.
    """
    if radius is not None:
        radius = float(checks.scalar("radius", radius, positive=True))
    if limit is not None and not 0 < limit < 1:
        raise ValueError(f"the limit is a probability between 0 and 1, not {limit}")
    if leads is not None and (limit is None or not all(lead > 0 for lead in leads)):
        raise ValueError("lead times must be positive, and need a limit on the probability (`limit`)")
    if leads is not None and max(leads, default=0) > _LONGEST_LEAD:
        raise ValueError(f"a lead time may be {_LONGEST_LEAD / DAY:g} days at most")
    if along_track and limit is None:
        raise ValueError("burns along the track need a limit on the probability (`limit`)")
    results = []
    for given in [messages] if isinstance(messages, str | os.PathLike | Cdm) else messages:
        results.append(result := _assessed(given, radius))
        if result.encounter is not None and trials:
            result.monte_carlo = jax.device_get(
                conjunctions.monte_carlo(result.encounter, jax.random.key(0), trials)
            )
        if result.encounter is not None and result.pc is not None and limit is not None:
            _plan_burns(result, limit, leads, along_track)
    return results


def _assessed(given: Path | Cdm, radius: float | None) -> Assessment:
    result = Assessment(" and ".join(given.names) if isinstance(given, Cdm) else os.fspath(given))
    with warnings.catch_warnings(record=True) as caught:
        for category in UserWarning, RuntimeWarning:
            warnings.simplefilter("always", category)
        try:
            result.message = given if isinstance(given, Cdm) else read_cdm(given)
            result.encounter = result.message.encounter(radius)
        except OSError as error:
            result.error = f"{result.file}: {error.strerror}"
        except ValueError as error:
            result.error = str(error) if result.message is None else f"{result.file}: {error}"
    result.notes = [str(warning.message) for warning in caught]
    if result.encounter is None:
        return result
    pc, planar, is_trusted, status = map(np.ndarray.item, jax.device_get(_assess(result.encounter)))
    result.pc_2d, result.is_2d_trusted = planar if np.isfinite(planar) else None, is_trusted
    if status in _FAILURES:
        result.error = f"{result.file}: {_FAILURES[status]}"
        return result
    result.pc = pc
    if not is_trusted:
        result.notes.append(_AMBIGUOUS if status == Verdict.AMBIGUOUS else _UNTRUSTED)
        own = np.asarray(result.encounter.covariances)
        if status == Verdict.OK and any(one.any() and not one[3:, :3].any() for one in own):
            result.notes.append(_UNCORRELATED)
    return result


@standard_promotion
def _burn_and_its_parts(
    probability: str, along_track: bool, encounter: Encounter, time: jax.Array, limit: jax.Array
) -> tuple[conjunctions.Avoidance, jax.Array]:
    plan = conjunctions.avoid(encounter, time, limit, probability=probability, along_track=along_track)
    return plan, orbit_axes(plan.state) @ plan.burns.delta_v[0]


_assess = cached_jit(conjunctions.assess, "assess")
_avoid = {
    options: cached_jit(functools.partial(_burn_and_its_parts, *options), f"avoid {options}")
    for options in itertools.product(("2d", "3d"), (False, True))
}


def _smallest_burn(
    encounter: Encounter, time: float, limit: float, along_track: bool
) -> tuple[conjunctions.Avoidance, np.ndarray]:
    """The burn, and its parts in RTN axes.

    The search on the 2-D probability is far quicker. Where that is near the best estimate after the burn, its limit is
    scaled until the best estimate meets the true one.
    """
    scaled = limit
    for _ in range(_RESCALINGS):
        plan, parts = jax.device_get(_avoid["2d", along_track](encounter, time, np.float64(scaled)))
        pc = float(_assess(plan.encounter).pc) if plan.status == Verdict.OK else math.nan
        if pc <= limit and (not plan.delta_v or pc > _CLOSE * limit):
            return plan._replace(pc=np.float64(pc)), parts
        scaled *= limit * (1 + _CLOSE) / 2 / max(pc, 1e-300)
        if not (plan.delta_v > 0 and 1 / _FARTHEST < scaled / limit < _FARTHEST and scaled < 1):
            break
    return jax.device_get(_avoid["3d", along_track](encounter, time, np.float64(limit)))


def _plan_burns(result: Assessment, limit: float, leads: Sequence[float] | None, along_track: bool) -> None:
    """Fill in the burn for each lead time, and the smallest of them."""
    assert result.encounter is not None and result.message is not None
    r, v = np.linalg.norm(result.message.states[0].reshape(2, 3), axis=1)
    period = 2 * np.pi / np.sqrt(MU * (2 / r - v**2 / MU) ** 3)
    for lead in period * LEADS if leads is None else np.array(leads, float):
        plan, parts = _smallest_burn(result.encounter, -lead, limit, bool(along_track))
        result.burns.append(
            {
                "lead_s": float(lead),
                "time": (result.message.tca + -lead).isoformat(digits=3),
                "delta_v_m_s": 1000 * float(plan.delta_v),
                "delta_v_rtn_m_s": (np.round(1000 * parts, 12) + 0.0).tolist(),
                "pc": float(plan.pc),
                "status": Verdict(int(plan.status)).name,
            }
        )
        if plan.status == Verdict.OK and (
            result.avoidance is None or plan.delta_v < result.avoidance.delta_v
        ):
            result.avoidance = plan
