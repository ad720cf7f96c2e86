"""The numbers that a fit or a filter estimates, as one vector."""

import math
from collections import Counter
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks, hints
from jaxfg._tracing import pytrees
from jaxfg.estimation._grouped import grouped_in, with_grouped_as
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.forces import ForceModel, Piecewise
from jaxfg.functions import own_numbers, with_own_numbers
from jaxfg.propagation import Model, checked_model

_FEW_GROUPED = 48  # Up to this many, grouped unknowns are treated like any other.


class Part(NamedTuple):
    """One array among the unknowns.

    Attributes:
        role: "state", "shared", "own", "considered", "bias", "burns" or "grouped".
        index: For a parameter, that of its leaf among the model's `own_numbers`; for a bias, that of its set.
        start: Its first index in the vector.
        force: For the values of a `Piecewise`, that force's index in the model.
    """

    name: str
    role: str
    shape: tuple[int, ...]
    index: int = -1  # type: ignore[assignment]
    start: int = 0
    force: int | None = None

    @property
    def size(self) -> int:
        return math.prod(self.shape)

    @property
    def columns(self) -> np.ndarray:
        return self.start + np.arange(self.size).reshape(self.shape)

    def of(self, x: Any) -> Any:
        """Its share of a vector over all the unknowns."""
        return x[..., self.start : self.start + self.size].reshape(x.shape[:-1] + self.shape)


class Unknowns(NamedTuple):
    """The states, the shared parameters, each orbit's own, the biases, the burns, and last the grouped unknowns.

    Attributes:
        considered: Parameters that have partials and an uncertainty, but are not in the vector.
        eliminated: The name of the last grouped unknown, if the solver is to eliminate it group by group.
    """

    parts: tuple[Part, ...] = ()
    considered: tuple[Part, ...] = ()
    eliminated: str | None = None

    def having(self, *roles: str) -> list[Part]:
        return [part for part in self.parts if part.role in roles]

    def grouped(self, name: str) -> Part:
        return next(part for part in self.having("grouped") if part.name == name)

    @property
    def size(self) -> int:
        return sum(part.size for part in self.parts)

    @property
    def reported(self) -> int:
        """How many come before the grouped ones, and so are in `Fit.estimate`."""
        return self.size - sum(part.size for part in self.having("grouped"))

    @property
    def dynamic(self) -> list[Part]:
        """Those that move an orbit."""
        return self.having("state", "shared", "own", "burns")

    def orbit_columns(self) -> np.ndarray:
        """`(N, D)`: for each orbit, the indices of the unknowns that move it."""
        count = self.parts[0].size // 6
        blocks = [
            part.columns.reshape(count, -1)
            if part.role in ("state", "own")
            else np.tile(part.columns.ravel(), (count, 1))
            for part in self.dynamic
        ]
        return np.hstack(blocks)

    def of(self, problem: EstimationProblem) -> Array:
        """Their values in `problem`."""
        return jnp.concatenate([jnp.ravel(value_in(problem, part)) for part in self.parts])

    def put(self, x: Array, problem: EstimationProblem) -> EstimationProblem:
        """`problem` with these values."""
        parameters = self.having("shared", "own")
        model = with_own_numbers(problem.model, {part.index: part.of(x) for part in parameters})
        biases = {part.index: part.of(x) for part in self.having("bias")}
        sets = []
        for number, one in enumerate(problem.sets):
            grouped = [
                pytrees.replaced(g, guesses=self.grouped(g.name).of(x)) for g in grouped_in(one.context)
            ]
            context = with_grouped_as(one.context, grouped)
            sets.append(pytrees.replaced(one, bias=biases.get(number, one.bias), context=context))
        burns = problem.burns
        for part in self.having("burns"):
            burns = pytrees.replaced(burns, delta_v=part.of(x))
        return problem._replace(state=self.parts[0].of(x), model=model, sets=tuple(sets), burns=burns)


def value_in(problem: EstimationProblem, part: Part) -> Any:
    if part.role == "state":
        return problem.state
    if part.role == "bias":
        return problem.sets[part.index].bias
    if part.role == "burns":
        return problem.burns and problem.burns.delta_v
    if part.role == "grouped":
        return problem.grouped()[part.name].guesses
    return own_numbers(problem.model)[part.index]


def with_traced_model(problem: EstimationProblem, unknowns: Unknowns) -> EstimationProblem:
    """`problem`, ready to pass through `jit`. Functions are traced with the first orbit's own parameters."""
    own = {part.index: value_in(problem, part) for part in unknowns.having("own")}
    first = {index: value[(0,) * (problem.state.ndim - 1)] for index, value in own.items()}
    model = checked_model(with_own_numbers(problem.model, first) if own else problem.model)
    return problem._replace(model=with_own_numbers(model, own) if own else model)


Chooser = Callable[[Any], Any] | None


def unknowns_of(
    problem: EstimationProblem,
    parameters: Chooser,
    own_parameters: Chooser,
    consider: Chooser = None,
    fit_burns: bool = False,
) -> tuple[EstimationProblem, Unknowns]:
    """What a user's arguments ask to estimate, and the problem with a copy of each own parameter for each orbit."""
    model, shared = chosen_leaves(problem.model, parameters, "parameters")
    model, own = chosen_leaves(model, own_parameters, "own_parameters")
    model, considered = chosen_leaves(model, consider, "consider")
    if set(considered) & {*shared, *own}:
        raise ValueError("A parameter is either fitted or considered, not both.")
    if set(shared) & set(own):
        raise ValueError("A parameter is either shared or each orbit's own, not both.")
    paths = [path for path, leaf in jax.tree.leaves_with_path(model) if pytrees.is_number(leaf)]
    leaves = own_numbers(model)
    piecewise = _piecewise_values(model)

    def parameter(role: str, index: int) -> Part:
        shape = (*problem.state.shape[:-1], *leaves[index].shape) if role == "own" else leaves[index].shape
        return Part(
            jax.tree_util.keystr(paths[index]).lstrip("."), role, shape, index, force=piecewise.get(index)
        )

    parts = [Part("state", "state", problem.state.shape)]
    parts += [parameter("shared", index) for index in shared] + [parameter("own", index) for index in own]
    parts += [
        Part(f"biases[{i}]", "bias", one.bias.shape, i) for i, one in enumerate(problem.sets) if one.fit_bias
    ]
    if fit_burns and problem.burns:
        parts.append(Part("burns", "burns", problem.burns.delta_v.shape))
    eliminated = _to_eliminate(problem)
    for name, unknown in sorted(problem.grouped().items(), key=lambda item: item[0] == eliminated):
        parts.append(Part(name, "grouped", unknown.guesses.shape))

    copies = {part.index: leaves[part.index] + np.zeros(part.shape) for part in parts if part.role == "own"}
    unknowns = Unknowns(
        _in_a_row(parts), _in_a_row([parameter("considered", i) for i in considered]), eliminated
    )
    return problem._replace(model=with_own_numbers(model, copies)), unknowns


def _in_a_row(parts: list[Part]) -> tuple[Part, ...]:
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    return tuple(part._replace(start=start) for part, start in zip(parts, starts, strict=False))


def _piecewise_values(model: Model) -> dict[int, int]:
    """By the index of its leaf `values`, the index of each `Piecewise` among the model's forces."""
    if not isinstance(model, ForceModel):
        return {}
    numbered = with_own_numbers(model, {i: i for i in range(len(own_numbers(model)))})
    return {force.values: i for i, force in enumerate(numbered.forces) if isinstance(force, Piecewise)}  # type: ignore[misc]


def _to_eliminate(problem: EstimationProblem) -> str | None:
    """The largest grouped unknown of which no row has two groups, as a link between two clocks would."""
    sizes = {
        name: unknown.guesses.size for name, unknown in problem.grouped().items() if len(unknown.guesses) > 1
    }
    for one in problem.sets:
        for name, uses in Counter(unknown.name for unknown in grouped_in(one.context)).items():
            if uses > 1:
                sizes.pop(name, None)
    return max((name for name in sizes if sizes[name] > _FEW_GROUPED), key=sizes.__getitem__, default=None)


def chosen_leaves(
    model: Model, choose: Callable[[Any], Any] | None, name: str = "parameters"
) -> tuple[Model, tuple[int, ...]]:
    """The model with the chosen numbers as float arrays, and the indices of those leaves, less those of tables.

    Unlike a function, indices can key `jit`'s cache.
    """
    if choose is None:
        return model, ()
    leaves, tree = jax.tree.flatten(model)
    marks = [object() for _ in leaves]
    marked = jax.tree.unflatten(tree, marks)
    try:
        picked = choose(marked)
        chosen = [marks.index(x) for x in jax.tree.leaves(picked)]
    except (TypeError, ValueError):
        raise ValueError(
            f"{name} must return whole leaves of the model, such as lambda m: m.zonals."
        ) from None
    tables = [node for node in jax.tree.leaves(marked, is_leaf=pytrees.is_fixed) if pytrees.is_fixed(node)]
    fixed = jax.tree.leaves([tables, marked._bookkeeping() if isinstance(marked, ForceModel) else ()])
    named = jax.tree.leaves(picked, is_leaf=lambda node: isinstance(node, eqx.Module))
    indices = []
    for i in (i for i in dict.fromkeys(chosen) if marks[i] not in fixed):
        kind = jnp.result_type(leaves[i]).kind if eqx.is_array_like(leaves[i]) else "other"
        is_named = any(marks[i] is node for node in named)
        if kind == "f" or (kind in "iu" and is_named):
            indices.append(i)
            leaves[i] = leaves[i] if eqx.is_inexact_array(leaves[i]) else checks.numbers_of(name, leaves[i])
        elif is_named:
            raise ValueError(f"{name} picks {leaves[i]!r}, which is no number, and so cannot be estimated.")
        elif type(leaves[i]) is int:  # Within a module, an integer may be a count or a size.
            hints.warn(f"{name} picks {leaves[i]!r}, which is left as it is. Make it a float to estimate it.")
    places = [i for i, leaf in enumerate(leaves) if pytrees.is_number(leaf)]
    return jax.tree.unflatten(tree, leaves), tuple(map(places.index, indices))
