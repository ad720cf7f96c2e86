"""From conjunction data messages to probabilities of collision, and the burns that would lower them."""

import dataclasses
import os
import warnings
from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxfg import _checks, conjunctions
from jaxfg._backend import lenient
from jaxfg.bodies import Elements, from_elements
from jaxfg.conjunctions import Encounter
from jaxfg.frames import Epoch, covariance_from_rtn, orbit_axes
from jaxfg.io import Cdm, Path, read_cdm
from jaxfg.solvers import Verdict

LEADS = np.array([0.5, 1.5, 2.5, 4.5, 7.5, 15.5])  # Revolutions. A burn along the track does most at these.
_FAILURES = {
    Verdict.INVALID: "an orbit is not bound to the Earth, so there is no 3-D probability",
    Verdict.NOT_CONVERGED: "the uncertainty is too small beside the radius for the 3-D probability",
}


@dataclasses.dataclass
class Assessment:
    """The assessment of one conjunction data message. What could not be found is None.

    Attributes:
        file: The message's name.
        error: Why there is no probability.
        message: As read; `encounter` is its `Encounter`.
        pc: The best estimate of the probability of collision. It and the next two are as in `conjunctions.Risk`.
        monte_carlo: If it was asked for.
        burns: For each lead time, `lead_s`, `delta_v_m_s`, its parts `delta_v_rtn_m_s`, `pc` and `status`.
        notes: What a reader of the result should know.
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
) -> list[Assessment]:
    """The probability of collision of each message, as `jaxfg risk` finds it. A bad one costs no other.

    Args:
        messages: Files, or what `io.read_cdm` gave.
        radius: The hard-body radius in km, in place of the messages' own.
        trials: How many to count in a Monte Carlo check.
        limit: A probability. With it, the smallest avoidance burn is found for each lead time, under J2.
        leads: Seconds before the closest approach. By default, six from 0.5 to 15.5 revolutions.
    """
    if radius is not None:
        radius = float(_checks.scalar("radius", radius, positive=True))
    if limit is not None and not 0 < limit < 1:
        raise ValueError(f"the limit is a probability between 0 and 1, not {limit}")
    if leads is not None and (limit is None or not all(lead > 0 for lead in leads)):
        raise ValueError("lead times must be positive, and need a limit on the probability (--limit)")
    results = []
    for given in [messages] if isinstance(messages, str | os.PathLike | Cdm) else messages:
        results.append(result := _assessed(given, radius))
        if result.encounter is not None and trials:
            result.monte_carlo = jax.device_get(
                conjunctions.monte_carlo(result.encounter, jax.random.key(0), trials)
            )
        if result.encounter is not None and result.pc is not None and limit is not None:
            result.burns = _burns(result.encounter, limit, leads)
    return results


def _assessed(given: Path | Cdm, radius: float | None) -> Assessment:
    result = Assessment(" and ".join(given.names) if isinstance(given, Cdm) else os.fspath(given))
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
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
    pc, planar, is_trusted, status = map(
        np.ndarray.item, jax.device_get(conjunctions.assess(result.encounter))
    )
    result.pc_2d, result.is_2d_trusted = planar if np.isfinite(planar) else None, is_trusted
    if status != Verdict.OK:
        result.error = f"{result.file}: {_FAILURES[status]}"
        return result
    result.pc = pc
    if not is_trusted:
        result.notes.append(
            "The 2-D probability is not to be trusted: the encounter is slow, or its uncertainty is bent."
        )
    return result


@jax.jit
@lenient
def _planned(
    encounter: Encounter, time: jax.Array, limit: jax.Array
) -> tuple[conjunctions.Avoidance, jax.Array]:
    plan = conjunctions.avoid(encounter, time, limit)
    return plan, orbit_axes(plan.state) @ plan.burns.delta_v[0]


def _burns(encounter: Encounter, limit: float, leads: Sequence[float] | None) -> list[dict[str, Any]]:
    period = 2 * np.pi / float(encounter._clouds().mean[0, 0]) if leads is None else 1.0
    rows = []
    for lead in period * np.array(LEADS if leads is None else leads, float):
        plan, local = jax.device_get(_planned(encounter, -lead, np.float64(limit)))
        speeds = {"delta_v_m_s": 1000 * float(plan.delta_v), "delta_v_rtn_m_s": (1000 * local).tolist()}
        rows.append(
            {"lead_s": float(lead), **speeds, "pc": float(plan.pc), "status": Verdict(plan.status).name}
        )
    return rows
