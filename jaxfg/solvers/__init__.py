"""Least squares, and the verdict on an estimate."""

from jaxfg.solvers._least_squares import solve
from jaxfg.solvers._verdict import Verdict, first_of, if_ok, not_finite

__all__ = [
    "Verdict", "first_of", "if_ok", "not_finite", "solve",
]  # fmt: skip
