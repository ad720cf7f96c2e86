"""The operations that jump or have a kink, each as a mode and the margins within which that mode holds.

The mode of `a < b` is its result, and that of `abs(x)` is the sign of x. While a mode is held the operation is
smooth, and so are its margins, which are positive until the mode should change.
"""

import math
from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import internals


class Switch(NamedTuple):
    """Each function takes the equation, then any mode, and then the operands.

    Attributes:
        mode: The mode that the operands call for, as real numbers.
        margins: Pairs `(a, b)`, such that the mode holds while every a is at least its b. Both broadcast to
            `(any, *mode.shape)`.
        held: The results in a given mode. If it is None, the operation is only observed.
        is_kink: Whether the results are continuous.
    """

    mode: Callable[..., Array]
    margins: Callable[..., tuple[Array, Array]]
    held: Callable[..., list[Array]] | None
    is_kink: bool = False


def _natural(equation: internals.Equation, *args: Array) -> Array:
    return equation(*args)[0].astype(args[0].dtype)


def as_result(equation: internals.Equation, mode: Array, *args: Array) -> list[Array]:
    """For an operation whose mode is its result."""
    return [mode.astype(equation.outputs[0].dtype)]


def _ordered(is_first_greater: Array, a: Any, b: Any) -> tuple[Array, Array]:
    return jnp.where(is_first_greater, a, b)[None], jnp.where(is_first_greater, b, a)[None]


def _side(equation: internals.Equation, x: Array, *_: Array) -> Array:
    return jnp.where(x < 0, -1, 1).astype(x.dtype)


def _of_side(equation: internals.Equation, mode: Array, x: Array, *_: Array) -> tuple[Array, Array]:
    return (mode * x)[None], jnp.zeros_like(mode)


def _of_sign(equation: internals.Equation, mode: Array, x: Array) -> tuple[Array, Array]:
    """A sign of zero ends on either side."""
    return jnp.stack([jnp.where(mode < 0, jnp.inf, x), jnp.where(mode > 0, jnp.inf, -x)]), jnp.zeros_like(x)


def _chosen(takes_first: Array, a: Array, b: Array) -> list[Array]:
    return [jnp.where(jnp.isnan(a) | jnp.isnan(b), jnp.nan, jnp.where(takes_first, a, b))]


def _extreme(is_greatest: bool) -> Switch:
    return Switch(
        lambda _, a, b: (a >= b).astype(a.dtype),
        lambda _, mode, a, b: _ordered(mode > 0.5, a, b),
        lambda _, mode, a, b: _chosen((mode > 0.5) == is_greatest, a, b),
        is_kink=True,
    )


def _between(low: Array, x: Array, high: Array) -> tuple[Array, Array]:
    return jnp.stack([x, high]), jnp.stack([low, x])


def _rounding(below: float, above: float) -> Switch:
    return Switch(_natural, lambda _, mode, x: _between(mode - below, x, mode + above), as_result)


def _of_truncation(equation: internals.Equation, mode: Array, x: Array) -> tuple[Array, Array]:
    return _between(jnp.where(mode > 0, mode, mode - 1), x, jnp.where(mode < 0, mode, mode + 1))


def _held_angle(equation: internals.Equation, mode: Array, y: Array, x: Array) -> list[Array]:
    """The angle goes on past half a turn, where `atan2` would wrap."""
    (angle,) = equation(y, x)
    return [jnp.where(mode * angle < -math.pi / 2, angle + 2 * math.pi * mode, angle)]


def _candidates(equation: internals.Equation, x: Array) -> Array:
    """The reduced axes as one, in front, with the sign that makes the winner the greatest."""
    axes = equation.params["axes"]
    rows = jnp.moveaxis(x, axes, range(len(axes))).reshape(-1, *equation.outputs[0].shape)
    return rows if equation.name.endswith("max") else -rows


def _winner(equation: internals.Equation, mode: Array, x: Array) -> tuple[Array, Array]:
    """Its place among the candidates, and its value."""
    rows = _candidates(equation, x)
    wins = jnp.arange(len(rows), dtype=mode.dtype).reshape(-1, *[1] * mode.ndim) == mode
    return wins, jnp.sum(jnp.where(wins, rows, 0), axis=0)


def _of_winner(equation: internals.Equation, mode: Array, x: Array) -> tuple[Array, Array]:
    wins, value = _winner(equation, mode, x)
    return jnp.where(wins, jnp.inf, value), _candidates(equation, x)


def _held_winner(equation: internals.Equation, mode: Array, x: Array) -> list[Array]:
    value = _winner(equation, mode, x)[1]
    return [value if equation.name.endswith("max") else -value]


def _winning(equation: internals.Equation, x: Array) -> Array:
    return jnp.argmax(_candidates(equation, x), axis=0).astype(x.dtype)


def _held_order(equation: internals.Equation, mode: Array, *operands: Array) -> list[Array]:
    return [jnp.take_along_axis(x, mode.astype(jnp.int32), equation.params["dimension"]) for x in operands]


def _of_order(equation: internals.Equation, mode: Array, keys: Array, *_: Array) -> tuple[Array, Array]:
    (ordered,), axis = _held_order(equation, mode, keys), equation.params["dimension"]
    following = jnp.moveaxis(jnp.moveaxis(jnp.roll(ordered, -1, axis), axis, 0).at[-1].set(jnp.inf), 0, axis)
    return following[None], ordered


def _order(equation: internals.Equation, keys: Array, *_: Array) -> Array:
    return jnp.argsort(keys, equation.params["dimension"]).astype(keys.dtype)


_GREATER = Switch(_natural, lambda _, mode, a, b: _ordered(mode > 0.5, a, b), as_result)
_LESS = Switch(_natural, lambda _, mode, a, b: _ordered(mode < 0.5, a, b), as_result)
# A zero at which a formula may jump with no operation to show it, as x / sqrt(x**2) does.
HIDDEN = Switch(_side, _of_side, None)

_SWITCHES = {
    **dict.fromkeys(["gt", "ge"], _GREATER),
    **dict.fromkeys(["lt", "le", "lt_to", "le_to"], _LESS),
    "sign": Switch(_natural, _of_sign, as_result),
    "abs": Switch(_side, _of_side, lambda _, mode, x: [mode * x], is_kink=True),
    "max": _extreme(is_greatest=True),
    "min": _extreme(is_greatest=False),
    "floor": _rounding(0.0, 1.0),
    "ceil": _rounding(1.0, 0.0),
    "round": _rounding(0.5, 0.5),
    "convert_element_type": Switch(_natural, _of_truncation, as_result),
    "rem": Switch(
        lambda equation, a, b: jnp.round((a - equation(a, b)[0]) / b),
        lambda equation, mode, a, b: _of_truncation(equation, mode, a / b),
        lambda _, mode, a, b: [jnp.where(mode == 0, a, a - mode * b)],
    ),
    "atan2": Switch(lambda e, y, x: _side(e, y + 0 * x), _of_side, _held_angle),
    **dict.fromkeys(["argmax", "argmin"], Switch(_winning, _of_winner, as_result)),
    **dict.fromkeys(["reduce_max", "reduce_min"], Switch(_winning, _of_winner, _held_winner, is_kink=True)),
    "sort": Switch(_order, _of_order, _held_order),
}
NAMES = frozenset(_SWITCHES) - {"convert_element_type"}


def switch_of(equation: internals.Equation) -> Switch | None:
    """That of an operation on real numbers, if it is not smooth."""
    if not equation.inputs or not jnp.issubdtype(equation.inputs[0].dtype, jnp.floating):
        return None
    if equation.name == "convert_element_type" and not jnp.issubdtype(equation.outputs[0].dtype, jnp.integer):
        return None
    if equation.name == "sort" and len(equation.inputs) == 1:
        return _SWITCHES["sort"]._replace(is_kink=True)
    return _SWITCHES.get(equation.name) if math.prod(equation.inputs[0].shape) else None
