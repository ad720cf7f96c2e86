"""Users' own functions in a model: as forces, or within a built-in one, as a density is."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks
from jaxfg.bodies import Body
from jaxfg.forces._force import Force
from jaxfg.frames import Environment
from jaxfg.functions import Reading, Traced, prepared, shaped
from jaxfg.propagation import Sides, Switching

STATE = (
    1  # Of a function's arguments, the one that holds the state or the position. The others follow the time.
)
# What these do cannot all be read from a trace.
_OPAQUE = frozenset(
    [
        "approx_top_k",
        "bitcast_convert_type",
        "cond",
        "ffi_call",
        "io_callback",
        "pure_callback",
        "top_k",
        "while",
    ]
)


def called(function: Any, modes: Array, *args: Array) -> Array:
    """`function(*args)`, with the switches of a traced one held in `modes`, if any are given."""
    if type(function) is not Traced:
        return function(*args)
    return function.read(args, modes if len(modes) else None).results[0]


class UserForce(Force):
    """A function `f(t, state)`, once it is traced. `is_declared` says that it names the jumps that cannot be found."""

    function: Traced
    is_declared: bool = eqx.field(static=True)

    @classmethod
    def of(cls, function: Any, dtype: Any) -> "UserForce":
        signature = shaped((), (6,), dtype=dtype), (3,), "A force f(t, state)"
        traced = prepared(function, *signature)
        declares = any(_declared(function, name) is not None for name in ("switch_times", "switches"))
        if declares and traced.program.graph.names() & _OPAQUE:
            return cls(prepared(function, *signature, call=_with_declared_levels), True)
        return cls(traced, False)

    def _acceleration(self, environment: Environment, body: Body, state: Array, sides: Array) -> Array:
        return called(self.function, sides, environment.t, state)

    def _function(self) -> Traced:
        return self.function

    def _arguments(self, environment: Environment, state: Array) -> tuple[Array, ...]:
        return environment.t, state

    def _centres(self) -> None:
        return None


def _declared(function: Any, name: str) -> Any:
    """An attribute of a force, or of the function that a `Partial` wraps."""
    if hasattr(function, name) or not hasattr(function, "func"):
        return getattr(function, name, None)
    found = _declared(function.func, name)
    return jax.tree_util.Partial(found, *function.args, **function.keywords) if callable(found) else found


def _with_declared_levels(function: Any, t: Array, state: Array) -> Array:
    """The force, and comparisons that change nothing but show where it says that it jumps."""
    times, switches = _declared(function, "switch_times"), _declared(function, "switches")
    passed = jnp.sum(t > checks.numbers_of("switch_times", () if times is None else times))
    if callable(switches):
        passed += jnp.sum(jnp.asarray(switches(t, state)) > 0)
    return jnp.asarray(function(t, state)) + 0 * passed.astype(state.dtype)


def check_readable(force: Force) -> None:
    function = force._function()
    if function and function.program.plan.unfound and not getattr(force, "is_declared", False):
        raise ValueError(
            f"A force may jump where jaxfg cannot find it, since it uses {function.program.plan.unfound}. Write a "
            "loop as a `scan`, or as a `fori_loop` of fixed length. Or give the force an attribute `switches`: a "
            "function of (t, state) that is zero at its jumps, or () if it has none."
        )


class Parts(NamedTuple):
    """What `Functions` needs of a model. `in_effect` gives each force as it is on some sides, with its own."""

    body: Body
    environment: Callable[[Array], Environment]
    in_effect: Callable[[Sides], Iterable[tuple[Force, Array]]]


class Functions(Switching):
    """The switches and the watched values of all the `functions` of a model's forces, in their order."""

    def __init__(self, functions: list[Traced], origin: Array, parts: Parts) -> None:
        self.origin, self.parts = origin, parts
        sites = [site for function in functions for site in function.program.plan.sites]
        watches = [watch for function in functions for watch in function.program.plan.watches]
        counts, sizes = [site.margins for site in sites], [watch.size for watch in watches]
        self.is_kink = np.repeat(np.array([site.is_kink for site in sites], bool), counts)
        self.is_linear = np.repeat(np.array([site.is_linear for site in sites], bool), counts)
        self.on_state = np.repeat(np.array([STATE in site.sources for site in sites], bool), counts)
        self.least = np.repeat([watch.least for watch in watches], sizes)
        self.share = np.repeat([watch.share for watch in watches], sizes)

    def _with_functions(self, sides: Sides) -> Iterable[tuple[Force, Traced, Array]]:
        for force, own in self.parts.in_effect(sides):
            if function := force._function():
                yield force, function, own

    def _readings(
        self, environment: Environment, state: Array, sides: Sides, slack: Array | None, observes: bool
    ) -> Reading:
        readings = []
        for force, function, modes in self._with_functions(sides):
            count = function.program.plan.margins
            own, slack = (None, None) if slack is None else (slack[:count], slack[count:])
            readings.append(
                function.read(
                    force._arguments(environment, state), modes if len(modes) else None, own, observes
                )
            )
        vectors = zip(*(reading[1:] for reading in readings), strict=True)
        return Reading([], *(jnp.concatenate(parts).astype(state.dtype) for parts in vectors))

    def _environment_at(self, t: Array) -> Environment:
        return jax.tree.map(lambda rows: rows[0], self.parts.environment(t[None]))

    def observed(self, times: Array, states: Array, sides: Sides) -> tuple[Array, Array, Array]:
        found = jax.vmap(lambda environment, state: self._readings(environment, state, sides, None, True))(
            self.parts.environment(times), states
        )
        return found.margins, found.noise, found.watched

    def modes(self, t: Array, state: Array, sides: Sides, slack: Array | None) -> Array:
        return self._readings(self._environment_at(t), state, sides, slack, False).modes

    def acceleration(self, t: Array, state: Array, sides: Sides) -> Array:
        environment, total = self._environment_at(t), jnp.zeros(3, state.dtype)
        for force, function, modes in self._with_functions(sides):
            if function.program.plan.sites:
                total += force._acceleration(environment, self.parts.body, state, modes).astype(state.dtype)
        return total


def check_higher_derivative(function: Traced, order: int, varied: set[int]) -> None:
    """Raise unless this derivative can be had right. `varied` are the function's inputs that have tangents."""
    plan = function.program.plan
    moving = [site for site in plan.sites if site.sources & varied]
    if plan.has_free_kinks:
        cause, remedy = (
            "the kinks of a network's neurons",
            "Use a smooth activation, such as tanh or softplus.",
        )
    elif any(not site.is_kink for site in moving):
        cause, remedy = (
            "a force's jump that it moves",
            "Smooth the jump with tanh, or use a FiniteBurn or a Piecewise.",
        )
    elif moving and order > 2:
        cause, remedy = "a force's kink that it moves", "Smooth the kink."
    else:
        return
    raise ValueError(
        f"A derivative of order {order} cannot be found through {cause}: it would miss a term. First derivatives can, "
        f"but that of a fit is of second order. {remedy}"
    )
