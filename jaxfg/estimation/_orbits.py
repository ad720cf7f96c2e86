"""Each orbit's states, and their partials by all that moves it, from one batched propagation.

The values of a `Piecewise` force need no columns of their own in the variational equations. With Phi the transition
matrix and B the force's partial, that by one value is Phi(t) times the integral of Phi^-1 B over its interval. The
partial S by an offset common to all values gives that running integral, as Phi^-1 S, at every edge.
"""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.flatten_util import ravel_pytree

from jaxfg._tracing import pytrees, value_and_jacobian
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._unknowns import Part, Unknowns, value_in
from jaxfg.functions import with_own_numbers
from jaxfg.propagation import propagate, shifted, transition


def states_of(orbit: EstimationProblem, times: Array) -> Array:
    """The `(T, 6)` states of a problem's lone orbit, whose `starts` is one number or None."""
    return _propagated(propagate, orbit, times).states


def _propagated(propagator: Any, orbit: EstimationProblem, times: Array) -> Any:
    state, start, model, _, burns, method = orbit
    if start is not None:
        times, model = times - start, shifted(model, start)
        burns = burns and pytrees.replaced(burns, times=burns.times - start)
    return propagator(state, times, model, method=method, burns=burns)


def for_each_orbit(function: Any, problem: EstimationProblem, own: list[Part], times: Array) -> Any:
    """`function(orbit, times)` of each orbit as a problem of its own, with its row of the `(N, T)` times."""
    count, batch = problem.count, problem.state.ndim - 1

    def of_orbit(state: Array, start: Array | None, leaves: dict[int, Array], times: Array) -> Any:
        return function(
            problem._replace(state=state, starts=start, model=with_own_numbers(problem.model, leaves)), times
        )

    leaves = {part.index: value_in(problem, part).reshape(count, *part.shape[batch:]) for part in own}
    inputs = problem.state.reshape(count, 6), problem.starts, leaves, times
    if count > 1:
        return jax.vmap(of_orbit)(*inputs)
    return jax.tree.map(lambda x: x[None], of_orbit(*jax.tree.map(lambda x: x[0], inputs)))


def states_and_partials(problem: EstimationProblem, unknowns: Unknowns, times: Array) -> tuple[Array, Array]:
    """The `(N, T, 6)` states at `(N, T)` times, and their `(N, T, 6, D + C)` partials.

    The columns are those of `Unknowns.orbit_columns`, and then the considered parameters.
    """
    parts = [*unknowns.dynamic, *unknowns.considered]
    return for_each_orbit(
        lambda orbit, times: _with_partials(orbit, parts, times), problem, unknowns.having("own"), times
    )


def _with_values(orbit: EstimationProblem, parts: list[Part], values: list[Array]) -> EstimationProblem:
    """For a `Piecewise`, the value is its common offset."""
    pairs = list(zip(parts, values, strict=True))
    leaves = {part.index: value for part, value in pairs if part.index >= 0 and part.force is None}
    model: Any = with_own_numbers(orbit.model, leaves)
    burns = orbit.burns
    for part, value in pairs:
        if part.role == "burns":
            burns = pytrees.replaced(burns, delta_v=value)
        elif part.force is not None:
            forces = list(model.forces)
            forces[part.force] = pytrees.replaced(forces[part.force], _offset=value)
            model = model._with(forces=tuple(forces))
    return orbit._replace(state=values[0], model=model, burns=burns)


def _with_partials(orbit: EstimationProblem, parts: list[Part], times: Array) -> tuple[Array, Array]:
    if len(parts) == 1:  # The state alone.
        found = _propagated(transition, orbit, times)
        return found.states, found.stm
    start = 0.0 if orbit.starts is None else orbit.starts
    values = [
        value_in(orbit, part) if part.force is None else jnp.zeros(value_in(orbit, part).shape[1:])
        for part in parts
    ]
    model: Any = orbit.model
    edges = {part: model.forces[part.force].edges - model._zero for part in parts if part.force is not None}
    if edges:  # Those beyond the times of interest would only lengthen the propagation.
        reach = lax.stop_gradient(jnp.append(times, start))
        edges = {part: jnp.clip(own, reach.min(), reach.max()) for part, own in edges.items()}

    flat, unravel = ravel_pytree(values)
    all_times = jnp.concatenate([times, *edges.values()])
    states, jacobian = value_and_jacobian(
        lambda x: states_of(_with_values(orbit, parts, unravel(x)), all_times), flat
    )
    if not edges:
        return states, jacobian

    at_times, *at_edges = jnp.split(jacobian, np.cumsum([len(times), *map(len, edges.values())])[:-1])
    by_part, columns, first = dict(zip(edges, at_edges, strict=True)), [], 0
    for part, value in zip(parts, values, strict=True):
        own = slice(first, first := first + value.size)
        if part in edges:
            columns.append(_by_each_value(times - start, edges[part] - start, at_times, by_part[part], own))
        else:
            columns.append(at_times[..., own])
    return states[: len(times)], jnp.concatenate(columns, axis=-1)


def _by_each_value(times: Array, edges: Array, at_times: Array, at_edges: Array, offset: slice) -> Array:
    """`(T, 6, K V)` partials by the `V` numbers of each of `K` intervals. Times count from the state.

    The Jacobians `at_times` and `at_edges` start with the transition matrix, and have the offset's columns at `offset`.
    """
    is_reached = jnp.any(at_edges[:, :, :6] != 0, axis=(1, 2)) & jnp.all(jnp.isfinite(at_edges), axis=(1, 2))
    at_edges = jnp.where(is_reached[:, None, None], at_edges, jnp.eye(6, at_edges.shape[2]))
    integrals = jnp.linalg.solve(at_edges[..., :6], at_edges[..., offset])
    # Each interval's integral counts from its point that is nearest to the state's time.
    origins = jnp.where((edges[:-1] > 0)[:, None, None], integrals[:-1], 0)
    origins = jnp.where((edges[1:] < 0)[:, None, None], integrals[1:], origins)

    def mapped(integrals: Array) -> Array:
        return jnp.einsum("tij,kjv->tikv", at_times[..., :6], integrals)

    is_before, is_after = (
        flags[:, None, :, None] for flags in (times[:, None] <= edges[:-1], times[:, None] >= edges[1:])
    )
    within = at_times[:, :, None, offset] - mapped(origins)
    partials = jnp.where(is_before, mapped(integrals[:-1] - origins), within)
    partials = jnp.where(is_after, mapped(integrals[1:] - origins), partials)
    return partials.reshape(len(times), 6, -1)
