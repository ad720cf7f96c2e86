"""The values of the paper's formulas, and its corrected series. Equation numbers are the paper's."""

import functools
import math
from collections.abc import Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg.bodies import Body
from jaxfg.series._arithmetic import Arithmetic, Unrolled, dot, total
from jaxfg.series._li_formulas import derive


def check(body: Body) -> None:
    """Raise if the body has zonals beyond J2."""
    if body.zonals.shape[-1] > 1:
        raise ValueError(
            f"Li's corrected series covers J2 alone, and this body has zonals up to "
            f"J{body.zonals.shape[-1] + 1}. Use the exact series, jaxfg.FG(), or jaxfg.earth(2)."
        )


def j2_of(body: Body) -> Any:
    """J2, or None for a two-body model."""
    check(body)
    return body.zonals[0] if len(body.zonals) else None


def products(order: int, j2_order: int) -> int:
    """About how many multiplications `expand` makes."""
    parts = ("", order), ("1", j2_order), ("2", j2_order)
    return 2 * sum(len(F) + len(G) for part, n in parts for F, G in derive(part, n))


def _evaluate(ar: Arithmetic, part: str, order: int, variables: Sequence[Any]) -> tuple[Any, Any]:
    """F_n / n! and G_n / n! for n up to `order`, without the power of 1 / r in front."""
    rows = [
        {powers: c / math.factorial(n) for powers, c in pair[which].items()}
        for which in (0, 1)
        for n, pair in enumerate(derive(part, order))
    ]
    values: Any
    if isinstance(ar, Unrolled):

        @functools.cache
        def monomial(powers: tuple[int, ...]) -> Any:
            if not any(powers):
                return 1.0
            i = max(i for i, e in enumerate(powers) if e)
            return monomial((*powers[:i], powers[i] - 1, *powers[i + 1 :])) * variables[i]

        values = [total(c * monomial(powers) for powers, c in row.items()) for row in rows]
    else:
        keys = sorted({powers for row in rows for powers in row} | {(0,) * len(variables)})
        table = np.array([[row.get(powers, 0.0) for powers in keys] for row in rows], ar.dtype)
        repeated = jnp.broadcast_to(jnp.stack(variables), (order + 2, len(variables)))
        ladder = jnp.cumprod(repeated.at[0].set(1), axis=0)  # Unlike a power, smooth at zero.
        monomials = functools.reduce(jnp.multiply, (ladder[e, i] for i, e in enumerate(np.array(keys).T)))
        values = jnp.sum(table * monomials, axis=1)
    return values[: order + 1], values[order + 1 :]


def terms(ar: Arithmetic, mu: Any, radius: Any, j2: Any, r: Any, v: Any, orders: tuple[int, int]) -> Any:
    """The rate, and F, G, F1, G1, F2 and G2 over n!, in the time unit 1 / rate."""
    inverse = 1 / jnp.sqrt(dot(r, r))
    u = mu * inverse**3
    rate = lax.stop_gradient(jnp.sqrt(u))  # A free choice, with no derivative.
    unit = 1 / rate
    u, scale = u * unit**2, inverse * unit
    variables = (
        u,
        dot(r, v) * inverse * scale,
        dot(v, v) * scale**2 - u,
        r[2] * inverse,
        v[2] * scale,
    )  # Eq. 9
    J = 0.0 if j2 is None else -1.5 * j2 * u * (radius * inverse) ** 2
    results = list(_evaluate(ar, "", orders[0], variables))
    for part, factor in (("1", J), ("2", -5 * J)):
        for values in _evaluate(ar, part, orders[1], variables):
            results.append([factor * c for c in values] if isinstance(values, list) else factor * values)
    return rate, results


def expand(
    ar: Arithmetic, mu: Any, radius: Any, j2: Any, r: Any, v: Any, orders: tuple[int, int]
) -> tuple[Array, Any]:
    """The rate, and the corrected position series in powers of rate * t."""
    orders = orders[0], 0 if j2 is None else orders[1]
    rate, parts = terms(ar, mu, radius, j2, r, v, orders)
    size, w = max(orders) + 1, v * (1 / rate)

    def derivative(F: Any, G: Any, F1: Any, G1: Any, F2: Any, G2: Any) -> tuple[Any, Any, Any]:
        f, g = F + F1 + F2, G + G1 + G2  # Eq. 32
        polar = 2 * (F1 * r[2] + G1 * w[2])  # Eq. 33, which is misprinted with z for vz.
        return f * r[0] + g * w[0], f * r[1] + g * w[1], f * r[2] + g * w[2] + polar

    if isinstance(ar, Unrolled):
        padded = [part + [0.0] * (size - len(part)) for part in parts]
        return rate, ar.vectors(*zip(*map(derivative, *padded), strict=True))
    return rate, ar.vectors(*derivative(*(jnp.pad(part, (0, size - len(part))) for part in parts)))
