"""Where a function of the time and the state may jump, and what in it may hide a narrow feature.

Two things can slip between the samples of a step. One is a switch, whose margins a stepper searches. The other is a
pulse, which is a function of some inner value that moves fast. A step that moves no such value far cannot hide one.

The neurons of a network are left alone. They are many, and each has a small share in the result.
"""

import dataclasses
import math
import re
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import Array

from jaxfg._backend import internals
from jaxfg._tracing import standard_promotion
from jaxfg.functions import _traits
from jaxfg.functions._flat import SMOOTH, flattened, is_continuous, is_rectifier
from jaxfg.functions._key import RULES
from jaxfg.functions._switches import HIDDEN, NAMES, Switch, as_result, switch_of
from jaxfg.functions._traits import EXPONENTIALS, ROOTS, SIGMOIDS, Traits, Variation

_HIGH_POWER = 8  # Beyond it, a power of a value that peaks is a pulse.
_UNREAD_INTEGERS = frozenset(["approx_top_k", "bitcast_convert_type", "top_k"])


class Site(NamedTuple):
    """A switch: how many modes and margins it has, and the function's inputs on which they depend.

    One that `is_linear` has margins that are linear in the time.
    """

    modes: int
    margins: int
    is_kink: bool
    is_linear: bool
    sources: frozenset[int]


class Watch(NamedTuple):
    """`size` values, of which each may move in one step by `least`, or by a `share` of its distance from zero."""

    least: float
    share: float
    size: int = 0


_SATURATING, _PHASE, _SINGULAR = Watch(3.0, 0.5), Watch(2.0, 0.0), Watch(0.0, 1.5)


class Step(NamedTuple):
    """An operation, and what to do beside it.

    Attributes:
        hidden: A value at whose zeros the result may jump, though the operation is no switch.
        watched: From the operands to the values of a `Watch`.
        inner: The plan of the program that it holds.
        gates: The operands that can shut the others off.
        is_guarded: Whether its derivative can be infinite where the function's own is not.
    """

    equation: internals.Equation
    switch: Switch | None = None
    site: Site | None = None
    hidden: internals.Variable | None = None
    watched: Callable[..., Array] | None = None
    inner: "Plan | None" = None
    gates: tuple[int, ...] = ()
    is_guarded: bool = False


@dataclasses.dataclass
class Plan:
    """How to read a graph. The `sites` and the `watches` are in the order of the `steps`.

    Attributes:
        no_series: Why a Taylor series cannot follow it, even if each operation has one.
        unfound: An operation whose jumps cannot be found.
        has_free_kinks: Whether a network in it has kinks, at which steps do not end.
    """

    graph: internals.Graph
    steps: list[Step] = dataclasses.field(default_factory=list)
    sites: list[Site] = dataclasses.field(default_factory=list)
    watches: list[Watch] = dataclasses.field(default_factory=list)
    results: list[Traits] = dataclasses.field(default_factory=list)
    no_series: str | None = None
    unfound: str | None = None
    has_free_kinks: bool = False

    @property
    def modes(self) -> int:
        return sum(site.modes for site in self.sites)

    @property
    def margins(self) -> int:
        return sum(site.margins for site in self.sites)


@standard_promotion
def plan_of(graph: internals.Graph, arguments: int) -> Plan:
    """That of a graph whose first input is the time, and whose first `arguments` change with it."""
    inputs = [
        Traits(Variation.FREE if i else Variation.LINEAR, frozenset([i]))
        if i < arguments
        else Traits(Variation.FIXED, frozenset([i]), is_discrete=not _traits.is_real(x), keeps_sign=True)
        for i, x in enumerate(graph.inputs)
    ]
    return _Planner(graph, inputs).plan


def _watched(
    equation: internals.Equation, operands: Sequence[Traits]
) -> tuple[Watch, Callable[..., Array]] | None:
    name, divisor = equation.name, _traits.divisor_of(equation)
    if divisor is not None:
        # A sum of exponentials is small only where their arguments are, and those are watched.
        is_exponential = operands[divisor].may_overflow and operands[divisor].is_square
        is_free = operands[divisor].variation > Variation.STEPPED
        return (_SINGULAR, lambda *args: args[divisor]) if is_free and not is_exponential else None
    if name in EXPONENTIALS | SIGMOIDS:
        return _SATURATING, lambda x: x
    if name in ("sin", "cos"):
        return _PHASE, lambda x: x
    if name == "integer_pow" and equation.params["y"] > _HIGH_POWER:
        return _SATURATING, lambda x: _logarithm_of_power(x, equation.params["y"])
    if name == "pow":
        return _SATURATING, _logarithm_of_power
    singular: dict[str, Callable[..., Array]] = {
        **dict.fromkeys(["sqrt", "rsqrt", "cbrt", "log"], lambda x: x),
        **dict.fromkeys(["asin", "acos", "acosh", "atanh"], lambda x: 1 - x * x),
        **dict.fromkeys(["atan", "asinh"], lambda x: 1 + x * x),
        "log1p": lambda x: 1 + x,
        "atan2": lambda y, x: x * x + y * y,
    }
    return (_SINGULAR, singular[name]) if name in singular else None


def _logarithm_of_power(base: Array, exponent: Any) -> Array:
    return exponent * jnp.log(abs(base) + jnp.finfo(base.dtype).tiny ** 0.05)


def _size(function: Callable[..., Any], variables: Sequence[internals.Variable]) -> int:
    shapes = jax.eval_shape(function, *(jax.ShapeDtypeStruct(x.shape, x.dtype) for x in variables))
    return math.prod(jnp.broadcast_shapes(*(x.shape for x in jax.tree.leaves(shapes))))


def scan_layout(equation: internals.Equation) -> tuple[int, int]:
    """How many of a scan's operands are constants, and how many are carried."""
    (body,) = equation.bodies["jaxpr"]
    whole = sum(a.shape == b.shape for a, b in zip(equation.inputs, body.inputs, strict=True))
    carried = sum(a.shape == b.shape for a, b in zip(equation.outputs, body.outputs, strict=True))
    return whole - carried, carried


class _Planner:
    def __init__(self, graph: internals.Graph, inputs: Sequence[Traits]) -> None:
        self.plan = Plan(flattened(graph))
        graph = self.plan.graph
        self.known = {
            x.key: traits.in_another_graph() for x, traits in zip(graph.inputs, inputs, strict=True)
        }
        self.used = {x.key for equation in graph.equations for x in equation.inputs} | {
            x.key for x in graph.outputs
        }
        # A first pass finds the poles that a bounded function turns into jumps, as in arctan(y / x).
        self.jumping_poles: set[int] = set()
        for _ in range(2):
            poles, self.plan = len(self.jumping_poles), Plan(graph)
            for equation in graph.equations:
                self.plan.steps.append(self._step(equation))
            if len(self.jumping_poles) == poles:
                break
        self.plan.results = [*map(self._traits, graph.outputs)]

    def _traits(self, variable: internals.Variable) -> Traits:
        return self.known.get(variable.key) or _traits.of_constant(variable.constant)

    def _step(self, equation: internals.Equation) -> Step:
        operands = [*map(self._traits, equation.inputs)]
        whole = _traits.joined(operands)
        if equation.bodies and not equation.name.startswith(("scatter", "reduce")):
            return self._with_body(equation, operands, whole)
        for x in equation.outputs:
            self.known[x.key] = _traits.result_of(equation, operands, x)
        step = Step(equation, gates=_gates(equation, operands))
        if whole.variation <= Variation.STEPPED:
            return step
        if equation.name in _UNREAD_INTEGERS and _traits.is_real(equation.inputs[0]):
            self._check_integers(equation)
        if equation.name == "unread" and re.search(rf"= ({'|'.join(NAMES)})\b", equation.params["text"]):
            self.plan.unfound = "comparisons that this version of JAX does not let jaxfg read"

        switch = switch_of(equation)
        if switch and is_rectifier(equation, self.plan.graph):
            switch = switch._replace(is_kink=True)
        if whole.is_neuron and (switch is None or switch.is_kink):
            # The greatest of a layer is mostly taken only to keep a softmax from overflowing.
            self.plan.has_free_kinks |= switch is not None and not equation.name.startswith("reduce")
            return step
        step = self._with_watch(step, operands)
        if switch:
            return self._with_switch(step, switch, equation.inputs, whole)
        if hidden := self._hidden_zero(equation, operands):
            self.plan.no_series = "may have a jump or a kink, where a divisor or the root of a square is zero"
            return self._with_switch(step._replace(hidden=hidden), HIDDEN, [hidden], self._traits(hidden))
        return step

    def _hidden_zero(
        self, equation: internals.Equation, operands: Sequence[Traits]
    ) -> internals.Variable | None:
        divisor = _traits.divisor_of(equation)
        if divisor is not None and equation.inputs[divisor].key in self.jumping_poles:
            return equation.inputs[divisor]
        if divisor is not None:
            return operands[divisor].magnitude_of
        return operands[0].root if equation.name in ROOTS else None

    def _with_watch(self, step: Step, operands: Sequence[Traits]) -> Step:
        equation, whole = step.equation, _traits.joined(operands)
        name, divisor = equation.name, _traits.divisor_of(equation)
        saturates = name in EXPONENTIALS | SIGMOIDS | {"atan"}
        if saturates:
            self.jumping_poles |= whole.poles
        if (saturates and whole.may_overflow) or (divisor is not None and operands[divisor].may_overflow):
            self.plan.no_series = "has an exponential that may overflow on the way to a finite result"
        if name in ("asin", "acos"):
            self.plan.no_series = f"may have a kink, where the argument of `{name}` reaches 1"
        is_guarded = (
            name in ROOTS | {"log", "asin", "acos"} or self.known[equation.outputs[0].key].may_overflow
        )
        step = step._replace(is_guarded=is_guarded and name in _GUARDED)
        # A step ends at a hidden zero, and need not close in on it.
        if not self._hidden_zero(equation, operands) and (found := _watched(equation, operands)):
            self.plan.watches.append(found[0]._replace(size=_size(found[1], equation.inputs)))
            return step._replace(watched=found[1])
        return step

    def _with_switch(
        self, step: Step, switch: Switch, inputs: Sequence[internals.Variable], whole: Traits
    ) -> Step:
        equation = step.equation

        def margins(*args: Array) -> Any:
            return switch.margins(equation, switch.mode(equation, *args), *args)

        modes = _size(lambda *args: switch.mode(equation, *args), inputs)
        divides = equation.name == "rem" and self._traits(inputs[1]).variation > Variation.STEPPED
        is_linear = whole.variation == Variation.LINEAR and not divides
        site = Site(modes, _size(margins, inputs), switch.is_kink, is_linear, whole.sources)
        self.plan.sites.append(site)
        if switch.held is as_result:
            (result,) = equation.outputs
            self.known[result.key] = Traits(
                Variation.STEPPED, whole.sources, is_discrete=True, keeps_sign=True
            )
        return step._replace(switch=switch, site=site)

    def _check_integers(self, equation: internals.Equation) -> None:
        if any(x.key in self.used and not _traits.is_real(x) for x in equation.outputs):
            self.plan.unfound = f"an integer that comes from `{equation.name}`"

    def _with_body(self, equation: internals.Equation, operands: list[Traits], whole: Traits) -> Step:
        if whole.variation == Variation.LINEAR:
            whole = whole._replace(variation=Variation.FREE)
        for x in equation.outputs:
            self.known[x.key] = whole._replace(is_discrete=not _traits.is_real(x), poles=frozenset())
        body = next(iter(equation.bodies.values()))[0]
        if whole.variation <= Variation.STEPPED:
            return Step(equation)
        if equation.name == "scan":
            inner = _loop_plan(body, operands, *scan_layout(equation))
        elif equation.name in RULES or is_continuous(equation):
            inner = _Planner(body, operands).plan
        else:
            self._check_unread(equation)
            return Step(equation)
        for x, traits in zip(equation.outputs, inner.results, strict=True):
            self.known[x.key] = traits.in_another_graph()
        if is_continuous(equation) and whole.is_neuron:
            self.plan.has_free_kinks |= equation.params["name"] not in SMOOTH
            return Step(equation)

        turns = equation.params["length"] if equation.name == "scan" else 1
        is_kink = is_continuous(equation)
        self.plan.sites += [site._replace(is_kink=site.is_kink or is_kink) for site in inner.sites] * turns
        self.plan.watches += inner.watches * turns
        self.plan.has_free_kinks |= inner.has_free_kinks
        if equation.name in RULES:  # It keeps its own value and derivative, and is only observed.
            for x in equation.outputs:
                self.known[x.key] = self.known[x.key]._replace(variation=Variation.FREE)
        else:
            self.plan.unfound = self.plan.unfound or inner.unfound
        return Step(equation, inner=inner if inner.sites or inner.watches else None)

    def _check_unread(self, equation: internals.Equation) -> None:
        """A loop of unknown length has no modes. One that only iterates to convergence is smooth, and needs none."""
        for body in equation.bodies.get("body_jaxpr") or next(iter(equation.bodies.values())):
            used = [y for x, y in zip(equation.outputs, body.outputs, strict=False) if x.key in self.used]
            inputs = [
                Traits(Variation.FREE if _traits.is_real(x) else Variation.STEPPED) for x in body.inputs
            ]
            if not all(site.is_kink for site in _Planner(body._replace(outputs=used), inputs).plan.sites):
                self.plan.unfound = f"a comparison or a rounding inside `{equation.name}`"
        if equation.name == "while":
            self._check_integers(equation)


_GUARDED = ROOTS | EXPONENTIALS | {"log", "asin", "acos", "mul", "square", "integer_pow"}


def _gates(equation: internals.Equation, operands: Sequence[Traits]) -> tuple[int, ...]:
    """Of two flags only the first is a gate. If each could shut off the other, neither would be searched."""
    may_gate = {"select_n": (0,), "and": (0,), "or": (0,), "mul": (0, 1)}.get(equation.name, ())
    gates = (i for i in may_gate if operands[i].variation <= Variation.STEPPED and operands[i].is_discrete)
    return tuple(i for i in gates if equation.inputs[i].constant is None)[:1]


def _loop_plan(body: internals.Graph, operands: list[Traits], constants: int, carried: int) -> Plan:
    """The plan of a scan's body, once the traits of its carry have settled."""
    own = slice(constants, constants + carried)
    operands[own] = [_traits.joined([x]) for x in operands[own]]
    while True:
        plan = _Planner(body, operands).plan
        pairs = zip(operands[own], plan.results, strict=False)
        carry = [_traits.joined(pair).in_another_graph() for pair in pairs]
        if carry == operands[own]:
            return plan
        operands[own] = carry
