"""Evaluating a function by its `Plan`: with its switches held, and with the values that a stepper watches."""

import functools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._backend import internals
from jaxfg.functions._key import RULES
from jaxfg.functions._plan import Plan, Step, scan_layout
from jaxfg.functions._switches import Switch
from jaxfg.functions._traits import ROOTS

_ROUNDING = 32  # The most units in the last place by which the two sides of a comparison may be off.
_PARTIAL = ROOTS | {"log", "asin", "acos"}  # These are NaN for some arguments.


class Reading(NamedTuple):
    """All but the `results` are vectors, in the order of the plan.

    Attributes:
        margins: Positive while the modes hold. NaN in a branch that is not taken; so are the `watched` values.
        noise: The rounding error of each margin.
    """

    results: list[Array]
    modes: Array
    margins: Array
    noise: Array
    watched: Array


def read(
    plan: Plan, inputs: Sequence[Any], modes: Array | None, slack: Array | None, observes: bool
) -> Reading:
    """Evaluate in the `modes`, or with None in those that the inputs call for.

    With a `slack` for each margin, a mode changes if a margin is further below zero than that. The margins, their
    noise and the watched values are empty unless it `observes`.
    """
    return _Reader(plan, jnp.result_type(inputs[0]), observes, modes, slack).run(inputs)


class _Reader:
    def __init__(
        self, plan: Plan, dtype: Any, observes: bool, modes: Array | None, slack: Array | None
    ) -> None:
        self.plan, self.dtype, self.observes, self.modes, self.slack = plan, dtype, observes, modes, slack
        self.values: dict[int, Any] = {}
        self.is_past: Any = None  # Whether a mode so far is held beyond its margins.
        self.has_roots = any(step.is_guarded and step.equation.name in _PARTIAL for step in plan.steps)

    def _value(self, variable: internals.Variable) -> Any:
        return self.values.get(variable.key, variable.constant)

    def run(self, inputs: Sequence[Any]) -> Reading:
        graph, parts = self.plan.graph, {}
        self.values = {x.key: value for x, value in zip(graph.inputs, inputs, strict=True)}
        for number, step in enumerate(self.plan.steps):
            args = [*map(self._value, step.equation.inputs)]
            if step.inner:
                parts[number] = found = self._inner(step, step.inner, args)
            elif step.switch or step.watched:
                parts[number] = found = self._own(step, [*map(jnp.asarray, args)])
            else:
                found = self._with_results(self._operated(step, args))
            self.values.update(zip((x.key for x in step.equation.outputs), found.results, strict=True))

        matters = self._relevance() if parts and self.observes else dict.fromkeys(parts, True)
        masked = [
            part._replace(
                margins=_if(matters[number], part.margins), watched=_if(matters[number], part.watched)
            )
            for number, part in parts.items()
        ]
        vectors = zip(*(part[1:] for part in [self._with_results([]), *masked]), strict=True)
        return Reading([*map(self._value, graph.outputs)], *map(jnp.concatenate, vectors))

    def _with_results(self, results: list[Array]) -> Reading:
        empty: Any = np.zeros(0, self.dtype)
        return Reading(results, empty, empty, empty, empty)

    def _taken(self, modes: int, margins: int) -> tuple[Array | None, Array | None]:
        """The next few of the given modes and of the slack."""
        own_modes = own_slack = None
        if self.modes is not None:
            own_modes, self.modes = self.modes[:modes], self.modes[modes:]
        if self.slack is not None:
            own_slack, self.slack = self.slack[:margins], self.slack[margins:]
        return own_modes, own_slack

    def _flat(self, array: Array) -> Array:
        return array.astype(self.dtype).ravel()

    def _own(self, step: Step, args: list[Array]) -> Reading:
        equation, switch, site = step.equation, step.switch, step.site
        found = self._with_results([])
        if step.watched and self.observes:
            found = found._replace(watched=self._flat(lax.stop_gradient(step.watched(*args))))
        if switch is None or site is None:
            return found._replace(results=self._operated(step, args))

        operands = args if step.hidden is None else [self._value(step.hidden)]
        mode = self._mode(step.equation, switch, operands, *self._taken(site.modes, site.margins))
        if self.observes or self.has_roots:
            greater, lesser = switch.margins(equation, mode, *operands)
            margins = self._flat(greater - lesser)
            self.is_past = jnp.any(margins < 0) | (False if self.is_past is None else self.is_past)
        if self.observes:
            noise = _ROUNDING * jnp.finfo(mode.dtype).eps * lax.stop_gradient(abs(greater) + abs(lesser))
            found = found._replace(margins=margins, noise=self._flat(noise))
        results = switch.held(equation, mode, *args) if switch.held else self._operated(step, args)
        return found._replace(results=results, modes=self._flat(mode))

    @staticmethod
    def _mode(
        equation: Any, switch: Switch, operands: list[Array], given: Array | None, slack: Array | None
    ) -> Array:
        natural = switch.mode(equation, *lax.stop_gradient(operands))
        if given is None:
            return natural
        mode = given.astype(natural.dtype).reshape(natural.shape)
        if slack is None:
            return mode
        margins = operator.sub(*switch.margins(equation, mode, *operands))
        # A value that has come to rest on its level, as max(x, 0) does on zero, would never cross it.
        holds = (margins == jnp.inf) | ((margins >= -slack.reshape(margins.shape)) & (margins != 0))
        # A permutation has to change as a whole.
        return jnp.where(jnp.all(holds, axis=None if equation.name == "sort" else 0), mode, natural)

    def _operated(self, step: Step, args: list[Any]) -> list[Array]:
        """The operation itself. A guarded one has no derivative where that would turn the function's into NaN."""
        equation = step.equation
        if not step.is_guarded:
            return equation(*args)
        x, info = args[0], jnp.finfo(equation.outputs[0].dtype)
        if equation.name in ("asin", "acos"):  # Rounding takes a cosine past 1.
            args = [jnp.where(abs(abs(x) - 1) < 4 * info.eps, lax.stop_gradient(jnp.sign(x)), x)]
        (plain,) = equation(*lax.stop_gradient(args))
        if equation.name in ROOTS | {"log"}:
            is_singular = ~jnp.isfinite(plain) | (x == 0)
        elif equation.name in ("asin", "acos"):
            is_singular = ~(abs(args[0]) < 1)
        else:  # Its square, which the derivative of a quotient has, is about to overflow.
            is_singular = ~(abs(plain) < info.max**0.45)
        # In reverse mode the first `where` drops the NaN, and in forward mode the second.
        (result,) = equation(*(_fixed_where(is_singular, arg) for arg in args))
        result = jnp.where(is_singular, plain, result)
        if self.is_past is not None and equation.name in _PARTIAL:
            # A step that runs past a switch is cut, but first its path has to be finite.
            result = jnp.where(self.is_past & jnp.isnan(plain), 0, result)
        return [result]

    def _inner(self, step: Step, plan: Plan, args: list[Any]) -> Reading:
        equation = step.equation
        if equation.name != "scan":
            found = _Reader(plan, self.dtype, self.observes, *self._taken(plan.modes, plan.margins)).run(args)
            return found._replace(results=equation(*args)) if equation.name in RULES else found

        (constants, carried), turns = scan_layout(equation), equation.params["length"]
        given = self._taken(turns * plan.modes, turns * plan.margins)
        given_rows = [None if x is None else x.reshape(turns, len(x) // turns) for x in given]

        def turn(carry: list[Array], rows: Any) -> tuple[list[Array], Reading]:
            found = _Reader(plan, self.dtype, self.observes, *rows[1]).run(
                [*args[:constants], *carry, *rows[0]]
            )
            return found.results[:carried], found._replace(results=found.results[carried:])

        first, rows = args[constants : constants + carried], args[constants + carried :]
        last, found = lax.scan(turn, first, (rows, given_rows), turns, equation.params["reverse"])
        return Reading([*last, *found.results], *(vector.ravel() for vector in found[1:]))

    def _relevance(self) -> dict[int, Any]:
        """By the number of a step, whether the results depend on it now. They do not on a branch that is shut off."""
        needed: dict[int, Any] = {x.key: True for x in self.plan.graph.outputs}
        matters = {}
        for number, step in reversed(list(enumerate(self.plan.steps))):
            equation = step.equation
            matters[number] = _either(*(needed.get(x.key, False) for x in equation.outputs))
            for index, x in enumerate(equation.inputs):
                is_open: Any = matters[number]
                for gate in set(step.gates) - {index}:
                    is_open = (
                        _lets_through(equation.name, self._value(equation.inputs[gate]), index) & is_open
                    )
                needed[x.key] = _either(needed.get(x.key, False), is_open)
        return matters


def _lets_through(name: str, gate: Array, index: int) -> Array:
    if name == "select_n":
        return jnp.any(gate.astype(jnp.int32) == index - 1)
    return jnp.any(~gate != 0) if name == "or" else jnp.any(gate != 0)


def _either(*flags: Any) -> Any:
    """Without an operation, if the answer is known now."""
    if any(flag is True for flag in flags):
        return True
    unknown = [flag for flag in flags if flag is not False]
    return functools.reduce(operator.or_, unknown) if unknown else False


def _if(flag: Any, values: Array) -> Array:
    return values if flag is True or not len(values) else jnp.where(flag, values, jnp.nan)


def _fixed_where(flag: Array, x: Any) -> Any:
    if not isinstance(x, jax.core.Tracer) or not jnp.issubdtype(x.dtype, jnp.floating):
        return x
    return jnp.where(flag, lax.stop_gradient(x), x)
