"""The commands' partials, which need no compiled derivative of a propagation.

The residuals come from the whole model, and the partials only steer the iteration and give its covariance. So they are
integrated in NumPy along the orbit, from the partials of the forces at even times.
"""

import math
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfg import forces
from jaxfg._interface import EARTH_CENTRE
from jaxfg._runtime import HostProgram
from jaxfg._tracing import is_on_host, replaced
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._unknowns import Part
from jaxfg.estimation._variational import as_key, values_of, with_values
from jaxfg.frames import orbit_axes
from jaxfg.propagation import EXACT, FG, body_of

# Radians in a step, whose ends and middle sample the forces: of the orbit at periapsis, and of a field's shortest wave.
_TURN, _WAVE = 0.04, 2.0
_STEPS = 2047  # At a time, which bounds the memory.
_ROOM = 256
# What these leave out changes a day's transition matrix by under 1e-4: the other forces, the Earth's shorter waves, and
# drag that is high up.
_STRONG = forces.Geopotential, forces.Sun, forces.Moon, forces.Earth
_EARTHS_DEGREE, _STRONG_DRAG = 50, 700.0  # km
_LOW = 400.0  # km. Below it, twice as many degrees are kept.


class Steered(FG):
    """`FG`, for built-in forces, with the partials of this module. Any `Piecewise` must be the process noise.

    `is_near` says that the guess is another fit's result, so that a fit needs no search.
    """

    is_near: bool = eqx.field(static=True)

    def __init__(self, is_near: bool = False) -> None:
        super().__init__()
        self.is_near = is_near


def is_steered(problem: EstimationProblem) -> bool:
    is_plain = problem.burns is None and problem.starts is None and problem.extra is None
    return is_on_host() and type(problem.method) is Steered and is_plain


def fastest_rate(state: np.ndarray, model: Any) -> float:
    """The angular rate of `(..., 6)` orbits at their lowest point above the ground, in radians a second."""
    mu, radius = float(body_of(model).mu), float(body_of(model).radius)
    r, momentum = state[..., :3], np.cross(state[..., :3], state[..., 3:])
    e = np.linalg.norm(
        np.cross(state[..., 3:], momentum) / mu - r / np.linalg.norm(r, axis=-1)[..., None], axis=-1
    )
    periapsis = np.fmax(np.sum(momentum**2, axis=-1) / mu / (1 + e), radius)
    return float(np.max(np.sqrt(mu * (1 + np.nan_to_num(e)) / periapsis**3)))


def _force_partials(
    rows: tuple[Array, Array], orbit: EstimationProblem, parts: list[Part], has_drag: bool
) -> Array:
    """`(T, 3, 6 + P)`: those of the acceleration by the state and the parameters, at some times and states."""

    def acceleration(model: Any, is_kept: Any, t: Array, state: Array) -> Array:
        if not isinstance(model, forces.ForceModel):
            return model.acceleration(t, state)
        return model._with(forces=tuple(filter(is_kept, model.forces)))._total_acceleration(t, state)

    def of_state(t: Array, state: Array) -> Array:
        return acceleration(
            orbit.model,
            lambda force: isinstance(force, (*_STRONG, forces.Drag) if has_drag else _STRONG),
            t,
            state,
        )

    def of_parameters(x: Array) -> Array:
        model = with_values(orbit, parts, unravel(x)).model
        return jax.vmap(lambda t, y: acceleration(model, lambda force: not force._is_a_field(), t, y))(*rows)

    by_state, (flat, unravel) = (
        jax.vmap(jax.jacfwd(of_state, 1))(*rows),
        ravel_pytree(values_of(orbit, parts)),
    )
    return jnp.concatenate([by_state, jax.jacfwd(of_parameters)(flat)], axis=2) if parts else by_state


_program = HostProgram(_force_partials)


def _steering_model(orbit: EstimationProblem) -> Any:
    """With no `Piecewise`, so that one program serves the fits with noise and without."""
    model = orbit.model
    if not isinstance(model, forces.ForceModel):
        return model
    is_low = forces.apsides(np.asarray(orbit.state), EARTH_CENTRE)[0] < _LOW
    kept = slice(_EARTHS_DEGREE * (2 if is_low else 1) + 1 if model.centre == "Earth" else None)

    def smoothed(force: Any) -> Any:
        if not isinstance(force, forces.Geopotential):
            return force
        return replaced(force, cosines=force.cosines[kept, kept], sines=force.sines[kept, kept])

    return model._with(forces=tuple(smoothed(f) for f in model.forces if not isinstance(f, forces.Piecewise)))


def _rate_matrices(
    orbit: EstimationProblem, parts: list[Part], times: np.ndarray, states: np.ndarray
) -> np.ndarray:
    """`(T, V, V)`, of the variational equations of the state and of the constant parameters."""
    parameters = as_key([part for part in parts[1:] if part.force is None])
    has_drag = bool(forces.apsides(np.asarray(orbit.state), EARTH_CENTRE)[0] < _STRONG_DRAG)
    partials = _program.by_rows(
        (times, states), _ROOM, orbit._replace(method=EXACT), parameters, has_drag, is_kept=True
    )
    if parts[-1].force is not None:
        partials = np.concatenate([partials, orbit_axes(states).mT], axis=2)
    matrices = np.zeros((len(times), partials.shape[2], partials.shape[2]))
    matrices[:, :3, 3:6], matrices[:, 3:6] = np.eye(3), partials
    return matrices


def _integrated(start: np.ndarray, matrices: np.ndarray, h: float) -> np.ndarray:
    """The solution at every second sample, by the classical Runge-Kutta method."""
    first, middle, last, one = matrices[:-2:2], matrices[1::2], matrices[2::2], np.eye(matrices.shape[1])
    second = middle @ (one + h / 2 * first)
    third = middle @ (one + h / 2 * second)
    found = [start]
    for step in one + h / 6 * (first + 2 * second + 2 * third + last @ (one + h * third)):
        found.append(step @ found[-1])
    return np.array(found)


def _between(values: np.ndarray, changes: np.ndarray, places: np.ndarray) -> np.ndarray:
    """Hermite's cubics through `values` at whole places, where their derivatives are `changes`."""
    i = places.astype(int).clip(0, len(values) - 2)
    x, rise = (places - i)[:, None, None], values[i + 1] - values[i]
    return values[i] + x * rise + x * (1 - x) * ((1 - x) * (changes[i] - rise) - x * (changes[i + 1] - rise))


def steered_partials(orbit: EstimationProblem, parts: list[Part], times: np.ndarray) -> Any:
    """The partials of `exact_partials`, to about 1e-4."""
    size = sum(np.size(value) for value in values_of(orbit, parts))
    partials = np.tile(np.eye(6, size), (len(times), 1, 1))
    steering = orbit._replace(model=_steering_model(orbit))
    field = steering.model._field() if isinstance(steering.model, forces.ForceModel) else None
    turn = _TURN if field is None else min(_TURN, _WAVE / max(field._degree, 1))
    for end in filter(None, (times.min(initial=0), times.max(initial=0))):
        count = math.ceil(abs(end) * fastest_rate(np.asarray(orbit.state), orbit.model) / turn) + 1
        grid, places, now = np.linspace(0, end, 2 * count + 1), times / end * count, np.eye(size)
        states = forces.propagate_alone(orbit.state, grid, orbit.model).states
        for first in range(0, count, _STEPS):
            some, is_here = (
                slice(2 * first, 2 * (first + _STEPS) + 1),
                (first < places) & (places <= first + _STEPS),
            )
            matrices = _rate_matrices(steering, parts, grid[some], np.asarray(states[some]))
            found = _integrated(now, matrices, end / count)
            changes = end / count * matrices[::2, :6] @ found
            partials[is_here], now = _between(found[:, :6], changes, places[is_here] - first), found[-1]
    return partials
