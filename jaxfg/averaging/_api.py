"""`propagate_mean`, and its result."""

import functools
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax
from jax.typing import ArrayLike

from jaxfg._interface import checks, hints, summaries
from jaxfg._runtime import working_dtype
from jaxfg._tracing import Module, pytrees, standard_promotion
from jaxfg.averaging._driver import MeanProblem, mean_orbits
from jaxfg.averaging._revolution import length, orbit_of, states_on
from jaxfg.averaging._step import in_plane
from jaxfg.bodies import Body, Elements, from_elements, to_elements
from jaxfg.forces import ForceModel
from jaxfg.propagation import EARTH, MAX_STEPS, Model, Status, by_jacobians_alone, check_model

REENTRY = 120.0  # km up.


class MeanSolution(Module):
    """Mean elements at the requested times, each `(..., T)`, with no `T` axis for a scalar time. NaN after a failure.

    Attributes:
        a: The semi-major axis in km. `e`, `i`, `raan` and `argp` are as in `Elements`.
        status: `(...)`, values of `Status`. `IMPACT` is a re-entry, and `UNAVERAGEABLE` says that averaging fails.
        steps: `(...)`, the steps taken.
        t_stop: `(...)`, as in `Solution`. The time of a re-entry has a derivative.
    """

    a: Array
    e: Array
    i: Array
    raan: Array
    argp: Array
    status: Array
    steps: Array
    t_stop: Array

    def __repr__(self) -> str:
        if not summaries.is_readable(self.a, self.status, self.steps, self.t_stop) or not np.size(self.a):
            return eqx.tree_pformat(self)
        lines = {
            "elements": f"{np.shape(self.a)} of a, e, i, raan and argp",
            "status": summaries.tally(self.status, Status),
            "steps": summaries.extent(self.steps),
            "stopped at": f"{summaries.extent(self.t_stop)} s",
        }
        return summaries.summary("MeanSolution", lines)


@standard_promotion
def propagate_mean(
    elements: Elements,
    times: ArrayLike,
    model: Model = EARTH,
    *,
    min_radius: ArrayLike | None = None,
    max_steps: int = MAX_STEPS,
) -> MeanSolution:
    """Propagate mean elements over years or decades, with the model's forces averaged over each revolution.

    Args:
        elements: Mean ones of bound orbits, with any shape `(...)`, as `to_mean_elements` gives them. The anomaly is
            not followed.
        times: As in `propagate`; so are `model` and `max_steps`. Build a model with a `span` that covers them.
        min_radius: A member whose mean perigee sinks below this radius stops with `IMPACT`. The default is 120 km
            above the Earth, and the surface of any other body.
    """
    working_dtype()
    check_model(model)
    if not isinstance(elements, Elements):
        raise TypeError(
            f"elements must be jaxfg.Elements, as to_mean_elements gives, not {type(elements).__name__}."
        )
    times = checks.numbers_of("times", times)
    if times.ndim > 1 or not times.size:
        raise ValueError(f"times must be a scalar or have shape (T,), not {times.shape}.")
    whole: Any = ForceModel(None, body=model) if isinstance(model, Body) else model._with_extra(None)
    whole._check_times(times)
    if min_radius is None:
        min_radius = whole.body.radius + REENTRY * (whole.centre == "Earth" and hints.is_earth(whole.body.mu))
    floor, most = (
        checks.scalar("min_radius", min_radius, least=0.0),
        checks.whole("max_steps", max_steps, 1, 2**30),
    )
    return _compiled(from_elements(elements, whole.body.mu), times, whole._traced(float), floor, most)


def mean_solution(
    states: Array, times: Array, model: ForceModel, floor: Array, max_steps: int
) -> MeanSolution:
    """For `(..., 6)` states on the mean orbits, and a traced model."""
    model = model._with_fixed_tables()
    member = functools.partial(_of_member, times=times, model=model, floor=floor, max_steps=max_steps)
    for _ in states.shape[:-1]:
        member = jax.vmap(member)  # type: ignore[assignment]
    return standard_promotion(member)(states)


_compiled = eqx.filter_jit(mean_solution)


def _of_member(state: Array, times: Array, model: ForceModel, floor: Array, max_steps: int) -> MeanSolution:
    leaves, skeleton = pytrees.split(MeanProblem(state, times.reshape(-1), model, floor))
    leaves = pytrees.cast([*map(jnp.asarray, leaves)], float)
    if (switching := model._switching()) and np.any(switching.on_state & ~switching.is_kink):
        leaves = _without_derivative(leaves)
    run = by_jacobians_alone(lambda leaves: mean_orbits(skeleton.fill(leaves), max_steps), lambda *_: None)
    rows, outcome = run(leaves)

    # A row that was not reached gets a harmless orbit, so that it puts no NaN into a gradient.
    is_reached, mu = jnp.any(rows[:, :3] != 0, axis=1), model.body.mu
    harmless = lax.stop_gradient(orbit_of(jnp.array([1, 0, 0.1, 0, 1, 0]) * jnp.cbrt(mu), mu))
    orbits = jnp.where(is_reached[:, None, None], rows[:, :6].reshape(-1, 2, 3), harmless)
    directions = lax.stop_gradient(jax.vmap(in_plane)(orbits[:, 0] / length(orbits[:, 0])[:, None]))
    found = to_elements(states_on(orbits, directions, mu), mu)
    columns = (jnp.where(is_reached, x, jnp.nan).reshape(times.shape) for x in (found.a, *found[1:5]))
    return MeanSolution(*columns, outcome.status, outcome.steps, rows[0, 6])  # type: ignore[call-arg]


@jax.custom_jvp
def _without_derivative(leaves: list[Array]) -> list[Array]:
    return leaves


@_without_derivative.defjvp
def _refuse(*_: Any) -> Any:
    raise ValueError(
        "propagate_mean has no derivative through a force that jumps along the orbit, since it would miss the jump's "
        "term. Smooth the jump with tanh."
    )
