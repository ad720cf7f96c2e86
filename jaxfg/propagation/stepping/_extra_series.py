"""Extra variables in a step of the series: the integrals of their rates' series."""

from typing import Any

import jax.numpy as jnp
from jax import Array

from jaxfg._backend import polynomial, rough_log2
from jaxfg.series import Forcing, Formula, terms_needed, zonal

# A variable's size is its value, and its change in this share of a radian. So it may pass through zero.
_SHARE, _NOTHING = 0.25, 1e-80
# The logarithms of the factors on the tolerance for the last two terms. An error in the orbit grows along its track,
# and one here need not, so they are larger. They are set by `experiments/accuracy/extra_variables.py`.
_MARGINS = 5.0, 2.0
_MISMATCH, _ROUNDING = 1e-8, 1e-13  # Of a variable's size, and of what cancels in its rate.


def terms_of_rates(formula: Formula, weak: int, full: int) -> list[int]:
    """How many terms each rate gets. Variables that drive each other, as costates do, need the orbit's own order."""
    variables = formula.inputs[7:]
    read = [set(terms_needed([(rate, 1)])).intersection(variables) for rate in formula.rates]
    pairs = zip(variables, read, strict=True)
    counts = [full if own and any(node in some for some in read) else weak for node, own in pairs]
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
        for key in zip((len(terms) - 2, len(terms) - 1), _MARGINS, strict=True):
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
