"""Each orbit's states, and their partials by all that moves it.

The values of a `Piecewise` force need no columns of their own in the variational equations. With Phi the transition
matrix and B the force's partial, that by one value is Phi(t) times the integral of Phi^-1 B over its interval. The
partial S by an offset common to all values gives that running integral, as Phi^-1 S, at every edge.
"""

from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfg._tracing import constant, is_on_host, replaced, xp
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.estimation._steering import is_steered, steered_partials
from jaxfg.estimation._unknowns import NOISE, Part, Unknowns
from jaxfg.estimation._variational import exact_partials, values_of
from jaxfg.forces import propagate_alone
from jaxfg.functions import own_numbers, with_own_numbers


def for_each_orbit(function: Any, problem: EstimationProblem, own: list[Part], times: Array) -> Any:
    """`function(orbit, times)` of each orbit as a problem of its own, with its row of the `(N, T)` times."""
    count, batch = problem.count, problem.state.ndim - 1

    def of_orbit(
        state: Array, start: Array | None, beside: Any, leaves: dict[int, Array], times: Array
    ) -> Any:
        model: Any = with_own_numbers(problem.model, leaves) if leaves else problem.model
        if (
            start is not None and own and own[-1].name == NOISE
        ):  # Each orbit gathers noise from its own start.
            *others, noise = model.forces
            model = model._with(forces=(*others, replaced(noise, edges=noise.edges + constant(start))))
        return function(problem._replace(state=state, starts=start, model=model, sets=(), **beside), times)

    whole = {part.index: own_numbers(problem.model)[part.index] for part in own}
    leaves = {index: leaf.reshape(count, *leaf.shape[batch:]) for index, leaf in whole.items()}
    beside = jax.tree.map(
        lambda x: x.reshape(count, *x.shape[batch:]), {"extra": problem.extra, "mass": problem.mass}
    )
    inputs = problem.state.reshape(count, 6), problem.starts, beside, leaves, times
    if count > 1 and not is_on_host():
        return jax.vmap(of_orbit)(*inputs)
    # On the host one program then serves any number of orbits.
    each = [of_orbit(*jax.tree.map(lambda x, i=i: x[i], inputs)) for i in range(count)]
    return jax.tree.map(lambda *parts: xp.stack(parts) if count > 1 else parts[0][None], *each)


def states_and_partials(problem: EstimationProblem, unknowns: Unknowns, times: Array) -> tuple[Array, Array]:
    """The `(N, T, 6 + K)` states at `(N, T)` times, and their `(N, T, 6 + K, D + C)` partials.

    The columns are those of `Unknowns.orbit_columns`, and then the considered parameters.
    """
    parts = [*unknowns.dynamic, *unknowns.considered]
    return for_each_orbit(
        lambda orbit, times: orbit_partials(orbit, parts, times), problem, unknowns.having("own"), times
    )


def steered_states(orbit: EstimationProblem, times: Any) -> Array:
    return propagate_alone(orbit.state, times, orbit.model).states


def orbit_partials(
    orbit: EstimationProblem, parts: list[Part], times: Array, count: int | None = None
) -> tuple[Array, ...]:
    """One orbit's states and partials. With a `count`, only so many times get partials, and all get an STM too."""
    if orbit.extra is None:
        return _partials(orbit, parts, times, count)
    # The transition matrix has to be whole, though some of the extra variables may be known.
    size = len(orbit.extra)
    whole = Part("extra", "extra", (size,), components=tuple(range(size)))
    others = [part for part in parts[1:] if part.role != "extra"]
    states, partials, *stms = _partials(orbit, [parts[0], whole, *others], times, count)
    known = set(range(size)).difference(*(part.components or () for part in parts if part.role == "extra"))
    return states, partials[..., np.delete(np.arange(partials.shape[-1]), [6 + i for i in known])], *stms


def _partials(
    orbit: EstimationProblem, parts: list[Part], times: Array, count: int | None
) -> tuple[Array, ...]:
    model: Any = orbit.model
    start = 0.0 if orbit.starts is None else orbit.starts
    edges = {part: model.forces[part.force].edges - model._zero for part in parts if part.force is not None}
    if edges:  # Those beyond the times of interest would only lengthen the propagation.
        reach = constant(xp.append(times, start))
        edges = {part: xp.clip(own, reach.min(), reach.max()) for part, own in edges.items()}

    all_times: Any = xp.concatenate([times, *edges.values()])
    if is_steered(orbit):
        states, jacobian = steered_states(orbit, times), steered_partials(orbit, parts, all_times)
    else:
        states, jacobian = exact_partials(orbit, parts, all_times)
    at_times, *at_edges = xp.split(jacobian, np.cumsum([len(times), *map(len, edges.values())])[:-1])
    partials = wanted = at_times[:count]
    if edges:
        by_part, columns, first = dict(zip(edges, at_edges, strict=True)), [], 0
        for part, value in zip(parts, values_of(orbit, parts), strict=True):
            own = slice(first, first := first + value.size)
            if part in edges:
                columns.append(
                    _by_each_value(times[:count] - start, edges[part] - start, wanted, by_part[part], own)
                )
            else:
                columns.append(wanted[..., own])
        partials = xp.concatenate(columns, axis=-1)
    return (
        (states[: len(times)], partials)
        if count is None
        else (states[: len(times)], partials, at_times[..., : states.shape[1]])
    )


def _by_each_value(times: Array, edges: Array, at_times: Array, at_edges: Array, offset: slice) -> Array:
    """`(T, width, K V)` partials by the `V` numbers of each of `K` intervals. Times count from the state.

    The Jacobians `at_times` and `at_edges` start with the transition matrix, and have the offset's columns at `offset`.
    """
    width = at_edges.shape[1]
    is_reached = xp.any(at_edges[:, :, :width] != 0, axis=(1, 2)) & xp.all(xp.isfinite(at_edges), axis=(1, 2))
    at_edges = xp.where(is_reached[:, None, None], at_edges, xp.eye(width, at_edges.shape[2]))
    integrals = xp.linalg.solve(at_edges[..., :width], at_edges[..., offset])
    # Each interval's integral counts from its point that is nearest to the state's time.
    origins = xp.where((edges[:-1] > 0)[:, None, None], integrals[:-1], 0)
    origins = xp.where((edges[1:] < 0)[:, None, None], integrals[1:], origins)

    def mapped(integrals: Array) -> Array:
        products = at_times[..., :width].reshape(-1, width) @ integrals.swapaxes(0, 1).reshape(width, -1)
        return products.reshape(len(times), width, len(integrals), -1)

    is_before, is_after = (
        flags[:, None, :, None] for flags in (times[:, None] <= edges[:-1], times[:, None] >= edges[1:])
    )
    within = at_times[:, :, None, offset] - mapped(origins)
    partials = xp.where(is_before, mapped(integrals[:-1] - origins), within)
    partials = xp.where(is_after, mapped(integrals[1:] - origins), partials)
    return partials.reshape(len(times), width, -1)
