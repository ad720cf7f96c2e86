"""The choice between the two ways to solve the linear problem. They have the same members."""

from jaxfg.solvers._dense import RootCovariance, Svd
from jaxfg.solvers._jacobian import Jacobian
from jaxfg.solvers._sparse import FullCovariance, NormalEquations

Factorisation = Svd | NormalEquations
Covariance = RootCovariance | FullCovariance


def factorisation_for(jacobian: Jacobian) -> type[Svd] | type[NormalEquations]:
    return Svd if jacobian.is_dense else NormalEquations
