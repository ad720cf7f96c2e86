"""An orbit with no guess: a point solution at each epoch, and a dynamic fit to those positions."""

from typing import Any, NamedTuple

import numpy as np

from jaxfg._runtime import HostProgram
from jaxfg.estimation import Measurements, Transmitter, herrick_gibbs, position
from jaxfg.forces import propagate_alone
from jaxfg.frames import EQUATORIAL_RADIUS, LIGHT
from jaxfg.propagation import shifted
from jaxfg.solvers import Verdict
from jaxfg.workflows.fitting import Setup
from jaxfg.workflows.gnss._signals import Signals

_ITERATIONS = 10
_WORST_DILUTION, _WORST_MISFIT = 15.0, 0.05  # Of a point solution: its PDOP, and its residuals' RMS in km.
_MOST_FIXES, _CLOSEST_FIXES = 1024, 30.0  # How many are fitted, and the seconds between them at the least.
_FEWEST_FIXES = 6
_FIX_SIGMA = 0.003  # km
_LOWEST = 80.0  # km above the equator.
_herrick_gibbs = HostProgram(herrick_gibbs)


class Fixes(NamedTuple):
    """Point solutions: `(F,)` true times, and `(F, 3)` positions in GCRF."""

    times: np.ndarray
    positions: np.ndarray


def _solved(
    sources: np.ndarray, ranges: np.ndarray, epochs: np.ndarray, extra: np.ndarray
) -> tuple[np.ndarray, ...]:
    """For each epoch the position, the clock and the bias of the `extra` rows; the PDOP; and the residuals' RMS."""
    starts, counts = np.unique(epochs, return_index=True, return_counts=True)[1:]
    unknowns = np.zeros((len(starts), 5))
    for _ in range(_ITERATIONS):
        lines = unknowns[epochs, :3] - sources
        distances = np.linalg.norm(lines, axis=1)
        partials = np.column_stack([lines / distances[:, None], np.ones(len(lines)), extra])
        residuals = ranges - distances - unknowns[epochs, 3] - unknowns[epochs, 4] * extra
        normal = np.add.reduceat(partials[:, :, None] * partials[:, None], starts)
        inverse = np.linalg.inv(normal + 1e-9 * np.eye(5))
        step = np.einsum("eij,ej->ei", inverse, np.add.reduceat(partials * residuals[:, None], starts))
        unknowns += step.clip(-2e4, 2e4)
    dilution = np.sqrt(abs(np.trace(inverse[:, :3, :3], axis1=1, axis2=2)))
    return unknowns, dilution, np.sqrt(np.add.reduceat(residuals**2, starts) / counts)


def point_solutions(signals: Signals, transmitters: Transmitter) -> Fixes:
    """Those of the epochs whose satellites are enough, and agree."""
    tags, epochs = np.unique(signals.times, return_inverse=True)
    # The time tag less the pseudorange is the time of transmission, whatever the receiver's clock.
    ranges, is_galileo = signals.code + transmitters.clock, signals.is_galileo
    sources = transmitters.state[:, :3] - transmitters.state[:, 3:] * (ranges / LIGHT)[:, None]
    if is_galileo.any():
        unknowns, dilution, _ = _solved(sources, ranges, epochs, is_galileo)
        biases = unknowns[(dilution < _WORST_DILUTION) & (np.bincount(epochs, is_galileo) > 0), 4]
        ranges = ranges - is_galileo * (np.median(biases) if len(biases) else 0)
    unknowns, dilution, misfit = _solved(sources, ranges, epochs, np.zeros(len(ranges)))
    is_good = (dilution < _WORST_DILUTION) & (misfit < _WORST_MISFIT)
    if is_good.sum() < _FEWEST_FIXES:
        raise ValueError(
            f"only {is_good.sum()} epochs have four satellites that agree, and a first orbit needs {_FEWEST_FIXES}. "
            "Check the time system, and that the products are of the same days"
        )
    fixes = Fixes((tags - unknowns[:, 3] / LIGHT)[is_good], unknowns[is_good, :3])
    if np.median(np.linalg.norm(fixes.positions, axis=1)) < EQUATORIAL_RADIUS + _LOWEST:
        raise ValueError("this receiver is on or near the ground, and not in orbit")
    spacing = max(np.ptp(fixes.times) / (_MOST_FIXES - 1), min(_CLOSEST_FIXES, np.ptp(fixes.times) / 20))
    kept = np.unique((fixes.times - fixes.times[0]) // spacing, return_index=True)[1]
    return Fixes(fixes.times[kept], fixes.positions[kept])


def first_guess(fixes: Fixes) -> tuple[float, np.ndarray]:
    """A time and a state, from the first three fixes that are close together."""
    spans = fixes.times[2:] - fixes.times[:-2]
    first = int(np.argmax(spans <= 1.5 * np.median(spans)))
    three = slice(first, first + 3)
    found = _herrick_gibbs(fixes.positions[three], fixes.times[three], is_kept=True)
    if found.status != Verdict.OK:
        raise ValueError("the point solutions are too far apart in time to give a first orbit")
    return fixes.times[first + 1], found.state


class InitialOrbit(NamedTuple):
    """A `state` and a `model`, the `noise` of the fixes, and the `misfit` that is left beside it, as 3-D RMS in km."""

    state: np.ndarray
    model: Any
    noise: float
    misfit: float


def fitted_to(fixes: Fixes, when: float, guess: np.ndarray, chosen: Setup) -> InitialOrbit:
    """From a `guess` of the state at the time `when`."""
    start = propagate_alone(guess, np.array([-when]), shifted(chosen.model, when)).states[0]
    data = Measurements(position, fixes.times, fixes.positions, _FIX_SIGMA)
    found = chosen.fit(np.asarray(start), [data], reject=5.0, max_rms=np.inf)
    if found.status != Verdict.OK:
        raise ValueError(
            f"no orbit fits the point solutions ({Verdict(int(found.status)).name}). "
            "A manoeuvre needs arcs on either side"
        )
    residuals = np.asarray(found.residuals[0])[np.asarray(found.used[0]).all(axis=1)]
    noise = np.mean(np.sum(np.diff(residuals, axis=0) ** 2, axis=1)) / 2
    misfit = max(np.mean(np.sum(residuals**2, axis=1)) - noise, 0)
    return InitialOrbit(np.asarray(found.state), found.model, float(np.sqrt(noise)), float(np.sqrt(misfit)))
