"""One orbit's states and their exact partials: within a traced program, or as a program of their own."""

from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array
from jax.flatten_util import ravel_pytree

from jaxfg._runtime import HostProgram
from jaxfg._tracing import is_on_host, pytrees, value_and_jacobian
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._unknowns import Part, values_in, with_parameters
from jaxfg.forces import with_padded_pieces
from jaxfg.propagation import Perturbed, layout_of, propagate, shifted, transition

# The times that one call takes. Under other forces the steps cost so much that spare times do not matter.
_ROOM, _PERTURBED_ROOM = 256, 4096
_MOST_CALLS = 8  # Each starts from the state's own time, so more of them get a program with more room.


def states_of(orbit: EstimationProblem, times: Array) -> Array:
    """The `(T, 6 + K)` states of a problem's lone orbit, whose `starts` is one number or None."""
    found, layout = _propagated(propagate, orbit, times), layout_of(orbit.model)
    return jnp.hstack([found.states, layout.joined(found.extra, times.shape)]) if layout else found.states


def _propagated(propagator: Any, orbit: EstimationProblem, times: Array) -> Any:
    state, start, model, _, burns, method, extra, mass = orbit
    if (layout := layout_of(model)) and extra is not None:
        model, extra = pytrees.replaced(model, _mass=mass), layout.split(extra)
    if start is not None:
        times, model = times - start, shifted(model, start)
        burns = burns and pytrees.replaced(burns, times=burns.times - start)
    return propagator(state, times, model, method=method, burns=burns, extra=extra)


def values_of(orbit: EstimationProblem, parts: list[Part]) -> list[Any]:
    """For a `Piecewise`, the value is an offset that is common to all its intervals."""
    values = values_in(orbit, parts)
    return [
        own if part.force is None else np.zeros(own.shape[1:])
        for part, own in zip(parts, values, strict=True)
    ]


def with_values(orbit: EstimationProblem, parts: list[Part], values: list[Array]) -> EstimationProblem:
    pairs = list(zip(parts, values, strict=True))
    model: Any = with_parameters(
        orbit, {part: own for part, own in pairs if part.index >= 0 and part.force is None}
    )
    for part, value in pairs:
        if part.role == "state":
            orbit = orbit._replace(state=value)
        elif part.role == "extra":
            orbit = orbit._replace(extra=value)
        elif part.role == "burns":
            orbit = orbit._replace(burns=pytrees.replaced(orbit.burns, delta_v=value))
        elif part.force is not None:
            forces = list(model.forces)
            forces[part.force] = pytrees.replaced(forces[part.force], _offset=value)
            model = model._with(forces=tuple(forces))
    return orbit._replace(model=model)


def as_key(parts: list[Part]) -> Any:
    """The parts, for a program that serves every fit with such unknowns."""
    return [part._replace(name="", shape=(), start=0) for part in parts]


def _by_autodiff(times: Array, orbit: EstimationProblem, parts: list[Part]) -> tuple[Array, Array]:
    if len(parts) == 1:  # The state alone.
        found = _propagated(transition, orbit, times)
        return found.states, found.stm
    flat, unravel = ravel_pytree([*map(jnp.asarray, values_of(orbit, parts))])
    return value_and_jacobian(lambda x: states_of(with_values(orbit, parts, unravel(x)), times), flat)


_program = HostProgram(_by_autodiff)


def exact_partials(orbit: EstimationProblem, parts: list[Part], times: Array) -> tuple[Array, Array]:
    """The `(T, 6 + K)` states, and their `(T, 6 + K, V)` partials by the `values_of` the parts.

    The first part is the state, and the second is all of any extra variables.
    """
    if not is_on_host():
        return _by_autodiff(times, orbit, parts)
    room, order = _PERTURBED_ROOM if isinstance(orbit.model, Perturbed) else _ROOM, np.argsort(times)
    while len(times) > _MOST_CALLS * room:
        room *= _MOST_CALLS
    orbit = orbit._replace(model=with_padded_pieces(orbit.model))
    (states, partials), places = _program.by_rows(times[order], room, orbit, as_key(parts)), np.argsort(order)
    return states[places], partials[places]
