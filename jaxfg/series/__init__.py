"""The f and g series on their own: coefficients, their evaluation, and the paper's formulas."""

from jaxfg.series._api import LiTerms, coefficients, evaluate, lagrange, li_coefficients, li_terms
from jaxfg.series._printing import formulas

__all__ = ["LiTerms", "coefficients", "evaluate", "formulas", "lagrange", "li_coefficients", "li_terms"]
