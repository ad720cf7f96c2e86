"""Least squares, and the verdict on an estimate."""

from jaxfg.solvers._least_squares import Estimate, Solver
from jaxfg.solvers._linear import LOSSES, Rows
from jaxfg.solvers._verdict import Verdict, first_of, if_ok, not_finite

__all__ = [
    "LOSSES", "Estimate", "Rows", "Solver", "Verdict", "first_of", "if_ok", "not_finite",
]  # fmt: skip
