"""Derivatives of a propagation: variations, the adjoint, and the rules that JAX calls."""

from jaxfg.propagation.derivatives._flow import flow, flow_with_transition
from jaxfg.propagation.derivatives._jacobian import by_jacobians_alone
from jaxfg.propagation.derivatives._members import Budget, expected_steps, on_members, workload_of
