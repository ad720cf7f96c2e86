"""Gravity fields that change over the years."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from jaxfg.bodies import egm2008
from jaxfg.forces._geopotential import GravityField
from jaxfg.frames import DAY, Epoch, checked_epoch, iso_date

KINDS = "gfct", "trnd", "acos", "asin"  # A constant, a rate for each year, and the two parts of a wave.


class Terms(NamedTuple):
    """The changes of a field, a row for each. Dates are modified Julian dates.

    Attributes:
        kind: An index into `KINDS`.
        place: `(N, 2)`, the degree and the order.
        values: `(N, 2)`, for C and for S.
        zero: The date from which the term counts its years.
        period: In years.
        valid: `(N, 2)`, the dates between which it holds.
    """

    kind: np.ndarray
    place: np.ndarray
    values: np.ndarray
    zero: np.ndarray
    period: np.ndarray
    valid: np.ndarray

    def at(self, days: np.ndarray, degree: int) -> np.ndarray:
        """`(T, 2, degree + 1, degree + 1)`, their sums at `(T,)` dates."""
        is_near = (self.valid[:, 0] <= days.max()) & (days.min() < self.valid[:, 1])
        terms = Terms(*(column[is_near & (self.place[:, 0] <= degree)] for column in self))
        years = (days[:, None] - terms.zero) / 365.25
        angles = 2 * np.pi * years / terms.period
        factors = np.choose(terms.kind, [np.ones_like(years), years, np.cos(angles), np.sin(angles)])
        factors *= (terms.valid[:, 0] <= days[:, None]) & (days[:, None] < terms.valid[:, 1])
        sums = np.zeros((degree + 1, degree + 1, len(days), 2))
        np.add.at(sums, tuple(terms.place.T), factors.T[..., None] * terms.values[:, None])
        return sums.transpose(2, 3, 0, 1)


class VariableField(GravityField):
    """A time-variable gravity field. `full_earth` and `precise_earth` take it, and `at` gives a static one."""

    steady: np.ndarray
    terms: Terms

    @classmethod
    def of(cls, mu: float, radius: float, steady: np.ndarray, terms: Terms) -> "VariableField":
        """Its own `cosines` and `sines` are those at the latest date that a term counts from."""
        field = cls(mu, radius, *(steady + terms.at(terms.zero.max(keepdims=True), steady.shape[-1] - 1)[0]))
        field.steady, field.terms = steady, terms
        return field

    def at(self, epoch: Epoch) -> GravityField:
        """The field at one instant."""
        degree = int(self.terms.place.max())
        coefficients = self.steady.copy()
        coefficients[:, : degree + 1, : degree + 1] += self._changes(
            checked_epoch(epoch), np.zeros(1), degree
        )[0]
        return GravityField(self.mu, self.radius, *coefficients)

    def _changes(self, epoch: Epoch, times: np.ndarray, degree: int) -> np.ndarray:
        day, (first, last) = (
            epoch._day + epoch._seconds / DAY,
            (self.terms.valid.min(), self.terms.valid.max()),
        )
        if not first <= day < last:
            raise ValueError(
                f"This gravity field holds from {iso_date(first)} to {iso_date(last)}, not on {iso_date(day)}."
            )
        return self.terms.at(np.clip(day + times / DAY, first, last - 1e-6), degree)


@functools.cache
def drifting_egm2008() -> VariableField:
    """EGM2008, with its lowest degrees replaced by those of EIGEN-6S, which change."""
    with resources.files(__package__).joinpath("tables", "eigen6s.npz").open("rb") as file:
        table = np.load(file)
        terms = Terms(*(table[name] for name in Terms._fields))
    steady = np.array(egm2008.coefficients())
    steady[:, terms.place[:, 0], terms.place[:, 1]] = 0
    return VariableField.of(egm2008.MU, egm2008.RADIUS, steady, terms)
