"""Users' own code in a model: as a force, or as a function within a built-in one, as a density is."""

from collections.abc import Callable, Iterable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import Array

from jaxfg._interface import checks
from jaxfg._tracing import replaced
from jaxfg.forces._force import BuiltIn, Force
from jaxfg.forces._now import SHADOW, STATE, TO_FIXED, FunctionOfNow, Now
from jaxfg.functions import Reading, Traced
from jaxfg.propagation import Layout, Sides, Switching

MOVING = frozenset([STATE, SHADOW])  # Of a function's arguments, those that follow the orbit.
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


class UserForce(BuiltIn):
    """A user's `Force` or function `f(t, state)`, once it is traced.

    Its one result is the acceleration, then the rates of all extra variables if it `drives` any, and then its limits.
    `is_declared` says that it names the jumps that cannot be found.
    """

    function: FunctionOfNow
    is_declared: bool = eqx.field(static=True)
    drives: bool = eqx.field(static=True)

    @classmethod
    def of(cls, force: Any, example: Now) -> "UserForce":
        if not isinstance(force, Force):  # So the same program serves with a date and without.
            example = replaced(example, _to_fixed=None, _sun=None, _partner=None)
        drives = isinstance(force, Force) and type(force).rates is not Force.rates
        function = FunctionOfNow.of(force, example, None, "A force", _results)
        declares = any(_declared(force, name) is not None for name in ("switch_times", "switches"))
        if declares and function.traced.program.graph.names() & _OPAQUE:
            return cls(FunctionOfNow.of(force, example, None, "A force", _with_declared_levels), True, drives)
        return cls(function, False, drives)

    def __call__(self, now: Now) -> Array:
        """With the rates after it, which are zero unless it drives them."""
        size = now._layout.size if now._layout else 0
        results = self.function(now)
        return results[: 3 + size] if self.drives else widened(results[:3], 3 + size)

    def _limits(self, now: Now) -> list[Array]:
        return list(self.function(now)[3 + (now._layout.size if self.drives and now._layout else 0) :])

    def _functions(self) -> list[Traced]:
        return [self.function.traced]

    def _arguments(self, now: Now) -> list[tuple[Any, ...]]:
        return [(self.function.argument(now),)]

    def _feels_shadow(self) -> bool:
        return self.function.reads(SHADOW)

    def _rotates_with_centre(self) -> bool:
        return self.function.reads(TO_FIXED)

    def _centres(self) -> None:
        return None


def widened(accelerations: Array, width: int) -> Array:
    """With zeros for the rates that are missing from its last axis."""
    missing = width - accelerations.shape[-1]
    return (
        jnp.pad(accelerations, [(0, 0)] * (accelerations.ndim - 1) + [(0, missing)])
        if missing
        else accelerations
    )


def acceleration_of(force: Any, now: Now) -> Any:
    """That of a `Force`, or of a plain function."""
    return force(now) if isinstance(force, Force) else force(now.t, now.state)


def _results(force: Any, now: Now) -> Array:
    name = type(force).__name__ if isinstance(force, Force) else repr(getattr(force, "func", force))
    acceleration = jnp.asarray(acceleration_of(force, now))
    if acceleration.shape != (3,):
        raise ValueError(f"A force must return shape (3,), and {name} returns shape {acceleration.shape}.")
    parts = [acceleration.astype(now.t.dtype)]
    if isinstance(force, Force):
        if type(force).rates is not Force.rates:
            parts.append(_checked_rates(force.rates(now), now._layout, name, now.t.dtype))
        parts += [limit[None] for limit in force._limits(now)]
    return jnp.concatenate(parts) if len(parts) > 1 else parts[0]


def _checked_rates(rates: Any, layout: Layout | None, name: str, dtype: Any) -> Array:
    if rates is None or (isinstance(rates, dict) and not rates):
        return jnp.zeros(layout.size if layout else 0, dtype)
    if layout is None:
        driven = ", ".join(map(repr, rates)) if isinstance(rates, dict) else "extra variables"
        raise ValueError(f"{name}.rates drives {driven}, and no extra= was given.")
    return layout.rates(rates, name, dtype)


def _declared(function: Any, name: str) -> Any:
    """An attribute of a force, or of the function that a `Partial` wraps."""
    if hasattr(function, name) or not hasattr(function, "func"):
        return getattr(function, name, None)
    found = _declared(function.func, name)
    return jax.tree_util.Partial(found, *function.args, **function.keywords) if callable(found) else found


def _with_declared_levels(force: Any, now: Now) -> Array:
    """The results, and comparisons that change nothing but show where the force says that it jumps."""
    times, switches = _declared(force, "switch_times"), _declared(force, "switches")
    passed = jnp.sum(now.t > checks.numbers_of("switch_times", () if times is None else times))
    if callable(switches):
        levels = switches(now) if isinstance(force, Force) else switches(now.t, now.state)
        passed += jnp.sum(jnp.asarray(levels) > 0)
    return _results(force, now) + 0 * passed.astype(now.t.dtype)


def check_readable(force: BuiltIn) -> None:
    for function in force._functions():
        if function.program.plan.unfound and not getattr(force, "is_declared", False):
            raise ValueError(
                f"A force may jump where jaxfg cannot find it, since it uses {function.program.plan.unfound}. Write a "
                "loop as a `scan`, or as a `fori_loop` of fixed length. Or give the force an attribute `switches`: a "
                "function with the force's own arguments that is zero at its jumps, or () if it has none."
            )


class Parts(NamedTuple):
    """What `Functions` needs of a model.

    `now` takes `(M,)` times and states to a `Now` for them all. `in_effect` gives each force as it is on some sides,
    with its own.
    """

    now: Callable[[Array, Array], Now]
    in_effect: Callable[[Sides], Iterable[tuple[BuiltIn, Array]]]


class Functions(Switching):
    """The switches and the watched values of all the `functions` of a model's forces, in their order."""

    def __init__(self, functions: list[Traced], origin: Array, parts: Parts) -> None:
        self.origin, self.parts = origin, parts
        sites = [site for function in functions for site in function.program.plan.sites]
        watches = [watch for function in functions for watch in function.program.plan.watches]
        counts, sizes = [site.margins for site in sites], [watch.size for watch in watches]
        self.is_kink = np.repeat(np.array([site.is_kink for site in sites], bool), counts)
        self.is_linear = np.repeat(np.array([site.is_linear for site in sites], bool), counts)
        self.on_state = np.repeat(np.array([bool(MOVING & site.sources) for site in sites], bool), counts)
        self.least = np.repeat([watch.least for watch in watches], sizes)
        self.share = np.repeat([watch.share for watch in watches], sizes)

    def _readings(self, now: Now, sides: Sides, slack: Array | None, observes: bool) -> Reading:
        readings = []
        for force, modes in self.parts.in_effect(sides):
            functions = force._functions()
            for function, arguments in zip(
                functions, force._arguments(now) if functions else (), strict=True
            ):
                plan = function.program.plan
                own_modes, modes = modes[: plan.modes], modes[plan.modes :]
                own, slack = (None, None) if slack is None else (slack[: plan.margins], slack[plan.margins :])
                readings.append(
                    function.read(arguments, own_modes if len(own_modes) else None, own, observes)
                )
        vectors = zip(*(reading[1:] for reading in readings), strict=True)
        return Reading([], *(jnp.concatenate(parts).astype(now.t.dtype) for parts in vectors))

    def _now(self, t: Array, state: Array) -> Now:
        now = self.parts.now(t[None], state[None])
        return replaced(now, **jax.tree.map(lambda rows: rows[0], now._nodes()))

    def observed(self, times: Array, states: Array, sides: Sides) -> tuple[Array, Array, Array]:
        found = self.parts.now(times, states)._each(lambda now: self._readings(now, sides, None, True))
        return found.margins, found.noise, found.watched

    def modes(self, t: Array, state: Array, sides: Sides, slack: Array | None) -> Array:
        return self._readings(self._now(t, state), sides, slack, False).modes

    def acceleration(self, t: Array, state: Array, sides: Sides) -> Array:
        now, total = self._now(t, state), jnp.zeros(len(state) - 3, state.dtype)
        for force, modes in self.parts.in_effect(sides):
            if any(function.program.plan.sites for function in force._functions()):
                total += widened(force(replaced(now, _sides=modes)).astype(state.dtype), len(total))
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
