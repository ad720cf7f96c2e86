"""The f and g series on their own: coefficients, their evaluation, and the paper's formulas."""

from jaxfg.series._api import LiTerms, coefficients, evaluate, lagrange, li_coefficients, li_terms
from jaxfg.series._printing import formulas

__all__ = ["LiTerms", "coefficients", "evaluate", "formulas", "lagrange", "li_coefficients", "li_terms"]

# For the packages above this one. These are not public.
from jaxfg.series import _li as li
from jaxfg.series import _variational as variational
from jaxfg.series import _zonal as zonal
from jaxfg.series._arithmetic import (
    QUINTIC,
    Arithmetic,
    Looped,
    Vector,
    arithmetic,
    as_array,
    dot,
    horner,
    total,
)
from jaxfg.series._expressions import Expression, partials, products_in, terms_needed
from jaxfg.series._factoring import scalar_product
from jaxfg.series._forcing import Forcing
from jaxfg.series._formula import Formula, NoSeriesError, formula_of
from jaxfg.series._zonal import lagrange_start
