"""Process noise in a batch fit: accelerations that are constant in short pieces, with a prior of zero.

A white acceleration of spectral density q has a mean over h seconds whose variance is q / h. Those means are estimated.
"""

import math
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfg._interface import checks, hints
from jaxfg._tracing import constant, on_host, replaced, xp
from jaxfg.estimation._problem import EstimationProblem, orbits_of
from jaxfg.estimation._steering import fastest_rate
from jaxfg.estimation._unknowns import NOISE, Part, Unknowns, in_a_row, piecewise_values
from jaxfg.forces import ForceModel, rtn_pieces
from jaxfg.propagation import Model, body_of

# Radians of the orbit in a piece. One of x radians loses a share x^2 / 12 of the variance at the orbit's frequency.
_USUAL_TURN, _LONGEST_TURN = 0.5, 1.5
_PIECES_A_GAP = 4  # Between two measurements, for as long as that gives no more than `_MANY`.
_FEWEST, _MANY, _MOST = 16, 256, 1024
_MOST_IN_ALL = 3000  # For all orbits together. Their normal matrix then takes 0.6 GB.
_LEAST_DENSITY = 1e-40  # km^2/s^3. It stands for none, on one axis.


class EvenPieces(NamedTuple):
    """A `process_noise` of this `density`, in pieces of about so many `seconds`. The commands know what suits them."""

    density: Any
    seconds: float


class ProcessNoise(NamedTuple):
    """The `density`, and the `(K + 1,)` edges of the pieces in seconds from each state.

    `values` are the `(..., K, 3)` accelerations in RTN axes.
    """

    density: Array
    edges: Array
    values: Array

    def added_to(self, model: Model) -> ForceModel:
        whole = model if isinstance(model, ForceModel) else ForceModel(None, body=model)  # type: ignore[arg-type]
        force = replaced(rtn_pieces([0.0, 1.0]), edges=self.edges + whole._zero, values=self.values)
        return whole._with(forces=(*whole.forces, force))

    def sigmas(self) -> Array:
        variances = xp.maximum(self.density, _LEAST_DENSITY) / xp.diff(self.edges)[:, None]
        return xp.sqrt(variances) + xp.zeros(self.values.shape)


def checked_density(process_noise: Any) -> Array | None:
    """None if it is known to be zero."""
    density = checks.numbers_of("process_noise", process_noise)
    known = hints.known(density)
    if density.shape not in ((), (3,)) or (known is not None and not np.all((known >= 0) & (known < np.inf))):
        raise ValueError("process_noise must be one number or three, finite and not negative.")
    return None if known is not None and not known.any() else density


def rate_bound(problem: EstimationProblem) -> Any:
    """The fastest that any of the orbits turns, as far as that is known now."""
    body, state = body_of(problem.model), hints.known(problem.state)
    if state is not None and not checks.is_traced(body) and np.ndim(body.mu) == 0:
        return fastest_rate(state, body)
    with on_host(not checks.is_traced(body)):
        return constant(xp.max(xp.sqrt(body.mu / body.radius**3)))


def noise_of(process_noise: Any, problem: EstimationProblem) -> ProcessNoise | None:
    """From the argument of `fit`."""
    is_even = isinstance(process_noise, EvenPieces)
    if (density := checked_density(process_noise.density if is_even else process_noise)) is None:
        return None
    with on_host(not checks.is_traced(([one.times for one in problem.sets], problem.starts))):
        starts = xp.zeros(problem.count) if problem.starts is None else xp.asarray(problem.starts)
        elapsed = [xp.ravel(xp.asarray(one.times)[:, None] - starts[orbits_of(one)]) for one in problem.sets]
        times = constant(xp.sort(xp.concatenate([xp.zeros(1), *elapsed])))
        first, span = times[0], xp.maximum(times[-1] - times[0], 1e-3)
        if is_even:
            edges = first + span * np.linspace(0, 1, max(1, round(span / process_noise.seconds)) + 1)
        else:
            # Half of the pieces are spread evenly in time, and half over the measurements.
            even = np.linspace(0, 1, _count(problem, times) + 1)
            shares = ((times - first) / span + np.linspace(0, 1, len(times))) / 2
            edges = 0.99 * xp.interp(even, shares, times) + 0.01 * (first + span * even)
    if checks.is_traced((edges, rate := rate_bound(problem))):  # What cannot be refused now fails then.
        density = xp.where(xp.max(xp.diff(edges)) * rate <= 2 * _LONGEST_TURN, density, np.nan)
    return ProcessNoise(density, edges, np.zeros((*problem.state.shape[:-1], len(edges) - 1, 3)))  # type: ignore[arg-type]


def _count(problem: EstimationProblem, times: Array) -> int:
    most = min(_MOST, _MOST_IN_ALL // problem.count)
    if checks.is_traced((times, rate := rate_bound(problem))):
        return min(_MANY, most)
    turn = rate * float(times[-1] - times[0])
    if turn > most * _LONGEST_TURN:
        raise ValueError(
            f"Process noise over {turn / math.tau:.0f} revolutions is beyond the limit of a fit of {problem.count} "
            f"orbits, which is {most * _LONGEST_TURN / math.tau:.0f}. Fit shorter arcs, or use kalman_filter."
        )
    wanted = max(2 * turn / _USUAL_TURN, min(_PIECES_A_GAP * len(np.unique(times)), _MANY), _FEWEST)
    return min(math.ceil(wanted), most)


def with_noise_unknown(unknowns: Unknowns, model: ForceModel) -> Unknowns:
    """With the values of the model's last force, before the grouped unknowns."""
    index, force = max(piecewise_values(model).items())
    part = Part(NOISE, "own", model.forces[force].values.shape, index, force=force)
    others = [one for one in unknowns.parts if one.role != "grouped"]
    return unknowns._replace(parts=in_a_row([*others, part, *unknowns.having("grouped")]))
