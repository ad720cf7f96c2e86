"""Least squares, and the verdict on an estimate."""

from jaxfg.solvers._jacobian import Block, Jacobian, LocalPart
from jaxfg.solvers._least_squares import solve
from jaxfg.solvers._problem import LOSSES, NORMAL_MEDIAN, Point, Rows
from jaxfg.solvers._rules import Estimate, Rules
from jaxfg.solvers._search import Guess
from jaxfg.solvers._verdict import Verdict, are_too_large, first_of, if_ok, not_finite
