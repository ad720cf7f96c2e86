"""The numbers that a fit or a filter estimates, as one vector."""

import math
from collections import Counter
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfg._tracing import pytrees, xp
from jaxfg.estimation._choosing import chosen_leaves
from jaxfg.estimation._grouped import grouped_in, with_grouped_as
from jaxfg.estimation._problem import EstimationProblem
from jaxfg.forces import ForceModel, Piecewise
from jaxfg.functions import own_numbers, with_own_numbers
from jaxfg.propagation import Model, checked_model, layout_of

_FEW_GROUPED = 48  # Up to this many, grouped unknowns are treated like any other.
NOISE = "process noise"  # The name of the accelerations that stand for it.


class Part(NamedTuple):
    """One array among the unknowns.

    Attributes:
        role: "state", "extra", "shared", "own", "considered", "bias", "burns" or "grouped".
        index: For a parameter, that of its leaf among the model's `own_numbers`; for a bias, that of its set.
        start: Its first index in the vector.
        force: For the values of a `Piecewise`, that force's index in the model.
        components: The flat indices of a parameter's chosen numbers, unless it is all of its leaf; or those of
            an entry among the extra variables.
    """

    name: str
    role: str
    shape: tuple[int, ...]
    index: int = -1  # type: ignore[assignment]
    start: int = 0
    force: int | None = None
    components: tuple[int, ...] | None = None

    @property
    def is_reported(self) -> bool:
        """Whether it is in `Fit.estimate`."""
        return self.role != "grouped" and self.name != NOISE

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
    """The states and their extra variables, the shared parameters, each orbit's own, the biases and the burns.

    The noise and the grouped unknowns come last.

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
        """How many come before the noise and the grouped ones, and so are in `Fit.estimate`."""
        return sum(part.size for part in self.parts if part.is_reported)

    @property
    def carried(self) -> int:
        """How many are states and extra variables, which the motion carries along."""
        return sum(part.size for part in self.having("state", "extra"))

    @property
    def dynamic(self) -> list[Part]:
        """Those that move an orbit."""
        return self.having("state", "extra", "shared", "own", "burns")

    def orbit_columns(self) -> np.ndarray:
        """`(N, D)`: for each orbit, the indices of the unknowns that move it."""
        count = self.parts[0].size // 6
        blocks = [
            part.columns.reshape(count, -1)
            if part.role in ("state", "extra", "own")
            else np.tile(part.columns.ravel(), (count, 1))
            for part in self.dynamic
        ]
        return np.hstack(blocks)

    def of(self, problem: EstimationProblem) -> Array:
        """Their values in `problem`."""
        return xp.concatenate([*map(xp.ravel, values_in(problem, self.parts))])

    def put(self, x: Array, problem: EstimationProblem) -> EstimationProblem:
        """`problem` with these values."""
        model = with_parameters(problem, {part: part.of(x) for part in self.having("shared", "own")})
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
        extra = problem.extra
        for part in self.having("extra"):
            extra = _with_components(extra, part, part.of(x))
        return problem._replace(
            state=self.parts[0].of(x), model=model, sets=tuple(sets), burns=burns, extra=extra
        )


def values_in(problem: EstimationProblem, parts: Sequence[Part]) -> list[Any]:
    numbers = own_numbers(problem.model)
    return [_value_in(problem, part, numbers) for part in parts]


def _value_in(problem: EstimationProblem, part: Part, numbers: list[Any]) -> Any:
    if part.role == "state":
        return problem.state
    if part.role == "extra":
        return problem.extra[..., np.array(part.components)]  # type: ignore[index]
    if part.role == "bias":
        return problem.sets[part.index].bias
    if part.role == "burns":
        return problem.burns and problem.burns.delta_v
    if part.role == "grouped":
        return problem.grouped()[part.name].guesses
    leaf = numbers[part.index]
    if part.components is None:
        return leaf
    return _as_rows(leaf, problem, part)[..., np.array(part.components)]


def _as_rows(leaf: Array, problem: EstimationProblem, part: Part) -> Array:
    """A leaf as one vector, or one for each orbit."""
    return leaf.reshape(*(problem.state.shape[:-1] if part.role == "own" else ()), -1)


def _with_components(rows: Any, part: Part, value: Array) -> Array:
    placement = np.eye(rows.shape[-1])[list(part.components or ())]
    return xp.where(placement.any(axis=0), value @ placement, rows)


def with_parameters(problem: EstimationProblem, values: dict[Part, Array]) -> Model:
    """The problem's model, with these values."""
    leaves, numbers = {}, own_numbers(problem.model)
    for part, value in values.items():
        if part.components is not None:
            whole = numbers[part.index]
            value = _with_components(_as_rows(whole, problem, part), part, value).reshape(whole.shape)
        leaves[part.index] = value
    return with_own_numbers(problem.model, leaves) if leaves else problem.model


def with_traced_model(problem: EstimationProblem, unknowns: Unknowns) -> EstimationProblem:
    """`problem`, ready to pass through `jit`. Functions are traced with the first orbit's own parameters."""
    own = {part.index: own_numbers(problem.model)[part.index] for part in unknowns.having("own")}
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
    fit_extra: bool | Sequence[str] = False,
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
    piecewise = piecewise_values(model)

    def parameter(role: str, index: int, components: tuple[int, ...] | None) -> Part:
        name = jax.tree_util.keystr(paths[index]).lstrip(".")
        if components is not None and index in piecewise:
            raise ValueError(
                f"The values of a Piecewise are estimated all together, so pick the whole of {name}."
            )
        shape = leaves[index].shape if components is None else (len(components),)
        shape = (*problem.state.shape[:-1], *shape) if role == "own" else shape
        return Part(name, role, shape, index, force=piecewise.get(index), components=components)

    parts = [Part("state", "state", problem.state.shape), *_extra_parts(problem, fit_extra)]
    parts += [parameter("shared", *chosen) for chosen in shared.items()]
    parts += [parameter("own", *chosen) for chosen in own.items()]
    parts += [
        Part(f"biases[{i}]", "bias", one.bias.shape, i) for i, one in enumerate(problem.sets) if one.fit_bias
    ]
    if fit_burns and problem.burns:
        parts.append(Part("burns", "burns", problem.burns.delta_v.shape))
    eliminated = _to_eliminate(problem)
    for name, unknown in sorted(problem.grouped().items(), key=lambda item: item[0] == eliminated):
        parts.append(Part(name, "grouped", unknown.guesses.shape))

    copies = {i: leaves[i] + np.zeros(problem.state.shape[:-1] + leaves[i].shape) for i in own}
    others = [parameter("considered", *chosen) for chosen in considered.items()]
    unknowns = Unknowns(in_a_row(parts), in_a_row(others), eliminated)
    return problem._replace(model=with_own_numbers(model, copies)), unknowns


def _extra_parts(problem: EstimationProblem, chosen: bool | Sequence[str]) -> list[Part]:
    if not chosen:
        return []
    if (layout := layout_of(problem.model)) is None:
        raise ValueError("fit_extra needs their first guesses: give extra=.")
    keys, names = layout.keys or ("",), [chosen] if isinstance(chosen, str) else chosen
    if unknown := [] if isinstance(names, bool) else [name for name in names if name not in keys]:
        raise ValueError(f"fit_extra names {unknown[0]!r}, which is no key of extra.")
    batch, parts = problem.state.shape[:-1], []
    for key, own in zip(keys, layout.slices, strict=True):
        if isinstance(names, bool) or key in names:
            components = tuple(range(own.start, own.stop))
            parts.append(
                Part(f"extra.{key}".rstrip("."), "extra", (*batch, len(components)), components=components)
            )
    return parts


def in_a_row(parts: list[Part]) -> tuple[Part, ...]:
    starts = np.cumsum([0, *(part.size for part in parts)]).tolist()
    return tuple(part._replace(start=start) for part, start in zip(parts, starts, strict=False))


def piecewise_values(model: Model) -> dict[int, int]:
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
