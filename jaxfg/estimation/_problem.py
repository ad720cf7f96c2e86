"""What an estimator is given: the orbits, their model, and the measurements."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
from jax import Array

from jaxfg._interface import checks, hints, states_about, summaries
from jaxfg._runtime import working_dtype
from jaxfg.estimation._grouped import Grouped, grouped_in
from jaxfg.estimation._measurements import Measurements, checked_sets
from jaxfg.forces import ForceModel
from jaxfg.propagation import (
    Burns,
    Method,
    Model,
    body_of,
    centre_of,
    check_burns,
    check_model,
    layout_of,
    with_variables,
)


class EstimationProblem(NamedTuple):
    """All that the unknowns are part of.

    Attributes:
        state: `(6,)`, or `(N, 6)` in a joint problem.
        starts: `(N,)`, the time of each state, or None if all are at zero.
        model: A leaf of which each orbit has its own has a leading axis `N`.
        extra: `(K,)` or `(N, K)`, any extra variables beside each state.
        mass: Each orbit's mass as it was given, if that is among them. The areas over mass belong to it.
    """

    state: Array
    starts: Array | None
    model: Model
    sets: tuple[Measurements, ...]
    burns: Burns | None
    method: Method
    extra: Array | None = None
    mass: Array | None = None

    @property
    def count(self) -> int:  # type: ignore[override]
        """The number of orbits."""
        return self.state.size // 6

    def with_extra(self, extra: Any) -> "EstimationProblem":
        """From a user's argument."""
        whole, model = with_variables(self.state, extra, self.model)
        if (layout := layout_of(model)) is None:
            return self._replace(model=model)
        mass = None if layout.mass is None else whole[..., 6 + layout.mass]
        return self._replace(model=model, extra=whole[..., 6:], mass=mass)

    def grouped(self) -> dict[str, Grouped]:
        """The `Grouped` unknowns by name, each as it first comes."""
        found: dict[str, Grouped] = {}
        for one in self.sets:
            for unknown in grouped_in(one.context):
                found.setdefault(unknown.name, unknown)
        return found


def orbits_of(one: Measurements) -> np.ndarray:
    """`(M, 1)` or `(M, 2)`, the orbits that each row measures."""
    if one.orbits is None:
        return np.zeros((len(one.times), 1), int)
    return one.orbits.array if one.orbits.array.ndim == 2 else one.orbits.array[:, None]


def checked_problem(
    state: Any,
    measurements: Measurements | Sequence[Measurements],
    model: Model,
    starts: Any,
    burns: Burns | None,
    method: Method,
    extra: Any = None,
) -> EstimationProblem:
    """A user's arguments. The model is as it was given, so that its leaves can be chosen by name."""
    dtype = working_dtype()
    check_model(model)
    with states_about(centre_of(model)):
        sets = checked_sets(measurements)
    state = checks.vectors("state", state, 6)
    if state.ndim > 2 or not state.size:
        raise ValueError(f"state must have shape (6,) or (N, 6), not {state.shape}. Use jax.vmap for many.")
    hints.check_state(state, body_of(model).mu, body_of(model).radius)
    check_burns(burns)
    if starts is not None:
        starts = checks.numbers_of("starts", starts)
        if starts.shape not in ((), state.shape[:-1]):
            raise ValueError(
                f"starts needs a time for each state, shape {state.shape[:-1]}, not {starts.shape}."
            )
        starts = starts + np.zeros(state.size // 6)
    if isinstance(model, ForceModel):
        for one in sets:
            model._check_guesses(one.times)
    problem = EstimationProblem(state.astype(dtype), starts, model, sets, burns, method).with_extra(extra)
    _check_orbits(problem)
    _check_grouped(problem)
    return problem


def _check_orbits(problem: EstimationProblem) -> None:
    for number, one in enumerate(problem.sets):
        if one.orbits is None and problem.count > 1:
            raise ValueError(
                f"There are {problem.count} states, so set {number} needs orbits= to say which each row measures. "
                "For separate estimates, use jax.vmap."
            )
        if (largest := orbits_of(one).max(initial=0)) >= problem.count:
            raise ValueError(
                f"Set {number} measures orbit {largest}, which is out of range for {problem.count} states."
            )


def _check_grouped(problem: EstimationProblem) -> None:
    """Sets that share an unknown must agree on it."""
    firsts = problem.grouped()
    for unknown in (unknown for one in problem.sets for unknown in grouped_in(one.context)):
        first = firsts[unknown.name]
        if unknown.guesses.shape != first.guesses.shape:
            raise ValueError(
                f"{unknown.name!r} has guesses of shapes {first.guesses.shape} and {unknown.guesses.shape}."
            )
        for field in "guesses", "sigma":
            ours, theirs = (hints.known(getattr(one, field)) for one in (first, unknown))
            if ours is not None and theirs is not None and not np.array_equal(ours, theirs, equal_nan=True):
                raise ValueError(f"Sets that share {unknown.name!r} must give it the same {field}.")


def check_every_orbit_is_measured(problem: EstimationProblem) -> None:
    measured = np.zeros(problem.count, bool)
    for one in problem.sets:
        measured[orbits_of(one)] = True
    if not measured.all():
        idle = np.flatnonzero(~measured)
        raise ValueError(
            f"No measurement is of orbit {summaries.first_few(idle, 8)}. Give it data, or leave it out."
        )
