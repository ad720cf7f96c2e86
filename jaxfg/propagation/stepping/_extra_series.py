"""Extra variables in a step of the series: the integrals of their rates' series."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import polynomial, rough_log2
from jaxfg.series import Expression, Forcing, Formula, terms_needed, zonal

# A variable's size is its value, and its change in this share of a radian. So it may pass through zero.
_SHARE, _NOTHING = 0.125, 1e-80
_LAST_TERM = -3.32  # As for the orbit's own.
_MISMATCH, _ROUNDING = 1e-8, 1e-13  # Of a variable's size, and of what cancels in its rate.


def terms_of_rates(formula: Formula, weak: int, full: int) -> list[int]:
    """How many terms each rate gets. Variables that drive each other, as costates do, need the orbit's own order."""
    variables = formula.inputs[7:]

    def is_driven(rate: Expression) -> bool:
        return any(node in variables for node in terms_needed([(rate, 1)]))

    counts = [full if is_driven(rate) else weak for rate in formula.rates]
    needed = terms_needed(zip(formula.rates, counts, strict=True))
    counts = [max(count, needed.get(node, 0) - 1) for node, count in zip(variables, counts, strict=True)]
    return [int(min(count, rate.degree + 1)) for rate, count in zip(formula.rates, counts, strict=True)]


def coefficients(expansion: zonal.Expansion, counts: list[int]) -> list[list[Array]]:
    """Those of each variable's polynomial in `rate * elapsed`."""
    forcing, unit = expansion.forcing, 1 / expansion.rate
    return [
        [value, *(term * (unit * (1 / k)) for k, term in enumerate(expansion.force_terms(rate, count), 1))]
        for value, rate, count in zip(forcing.point[7:], forcing.formula.rates, counts, strict=True)
    ]


def _size(terms: list[Array]) -> Array:
    return abs(terms[0]) + abs(terms[1]) * _SHARE + _NOTHING


def step_limits(expansion: zonal.Expansion, counts: list[int], log_tol: Array) -> list[Array]:
    """Logarithms of steps, in units of 1 / rate, that keep the last two terms of each small beside its own size."""
    greatest: dict[tuple[int, float], Any] = {}
    for terms, rate in zip(coefficients(expansion, counts), expansion.forcing.formula.rates, strict=True):
        if rate.degree < len(terms) - 1:  # Its polynomial is exact.
            continue
        inverse = 1 / _size(terms)
        for key in (len(terms) - 2, 0.0), (len(terms) - 1, _LAST_TERM):
            share = abs(terms[key[0]]) * inverse
            greatest[key] = jnp.maximum(greatest[key], share) if key in greatest else share
    return [(log_tol + margin - rough_log2(share)) * (1 / k) for (k, margin), share in greatest.items()]


def excesses(expansion: zonal.Expansion, counts: list[int], at_end: Forcing, tau: Array) -> list[Array]:
    """How far each rate's series is from its formula at the step's end, over what is allowed."""
    h, uncancelled, found = abs(tau / expansion.rate), at_end.uncancelled(), []
    for rate, count, *ends in zip(
        at_end.formula.rates, counts, expansion.forcing.point[7:], at_end.point[7:], strict=True
    ):
        if rate.degree >= count:
            miss = abs(at_end.values[rate] - polynomial(expansion.force_terms(rate, count), tau))
            allowed = _MISMATCH * (abs(ends[0]) + abs(ends[1])) + _ROUNDING * uncancelled[rate] * h
            found.append(miss * h / (allowed + _NOTHING))
    return found
