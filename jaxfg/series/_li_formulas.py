"""The paper's formulas, derived from its recurrences in exact integers. Equation numbers are its own."""

import collections
import functools
from collections.abc import Mapping
from types import MappingProxyType

# A polynomial maps the exponents of these variables to a coefficient.
VARIABLES = ("u", "p", "q", "z", "vz")
Polynomial = Mapping[tuple[int, ...], int]

# For each pair of formulas: the power of 1 / r in front of it, its first order, and F at that order.
# As in the appendices, the factors J and -5 J are left out.
PARTS: dict[str, tuple[int, int, Polynomial]] = {
    "": (0, 0, {(0, 0, 0, 0, 0): 1}),
    "1": (5, 2, {(0, 0, 0, 0, 0): 1}),  # Eq. 23
    "2": (7, 2, {(0, 0, 0, 2, 0): 1}),  # Eq. 28
}

_U: Polynomial = {(1, 0, 0, 0, 0): 1}
_P: Polynomial = {(0, 1, 0, 0, 0): 1}
# Each variable's rate along the Keplerian motion.
_RATES: tuple[Polynomial, ...] = (
    {(1, 1, 0, 0, 0): -3},  # u' = -3 u p, eq. 10
    {(0, 0, 1, 0, 0): 1, (0, 2, 0, 0, 0): -2},  # p' = q - 2 p^2, eq. 11
    {(1, 1, 0, 0, 0): -1, (0, 1, 1, 0, 0): -2},  # q' = -p (u + 2 q), eq. 12
    {(0, 0, 0, 0, 1): 1},  # z' = vz
    {(1, 0, 0, 1, 0): -1},  # vz' = -u z
)


def _sum(*polynomials: Polynomial) -> Polynomial:
    total: collections.Counter[tuple[int, ...]] = collections.Counter()
    for polynomial in polynomials:
        total.update(polynomial)
    return MappingProxyType({powers: c for powers, c in sorted(total.items(), reverse=True) if c})


def _product(factor: int, a: Polynomial, b: Polynomial) -> Polynomial:
    def times(powers: tuple[int, ...], c: int) -> Polynomial:
        return {
            tuple(i + j for i, j in zip(powers, key, strict=True)): factor * c * d for key, d in b.items()
        }

    return _sum(*(times(powers, c) for powers, c in a.items()))


def _rate(polynomial: Polynomial, power: int) -> Polynomial:
    """The time derivative of polynomial / r^power, times r^power. Here r' = r p."""
    terms = [_product(-power, _P, polynomial)]
    for i, rate in enumerate(_RATES):
        partial = {(*e[:i], e[i] - 1, *e[i + 1 :]): e[i] * c for e, c in polynomial.items() if e[i]}
        terms.append(_product(1, rate, partial))
    return _sum(*terms)


@functools.cache
def derive(part: str, order: int) -> tuple[tuple[Polynomial, Polynomial], ...]:
    """The pairs (F_n, G_n) of one of the `PARTS`, for n from 0 to `order`."""
    power, first, F = PARTS[part]
    pairs: list[tuple[Polynomial, Polynomial]] = [({}, {})] * first + [(_sum(F), {})]
    while len(pairs) <= order:
        F, G = pairs[-1]
        # Eqs. 7 and 8, which eqs. 22 and 27 repeat. Eq. 8 is misprinted with a minus.
        pairs.append((_sum(_rate(F, power), _product(-1, _U, G)), _sum(F, _rate(G, power))))
    return tuple(pairs[: order + 1])
