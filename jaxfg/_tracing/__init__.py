"""Patterns of JAX that the whole package shares: pytrees, indices, promotion and differentiation."""

from jaxfg._tracing import _pytrees as pytrees
from jaxfg._tracing._arrays import (
    add_at,
    as_numpy,
    cholesky,
    choose,
    constant,
    is_direct,
    is_on_host,
    max_at,
    on_host,
    repeat,
    solve_triangular,
    while_loop,
    xp,
)
from jaxfg._tracing._autodiff import (
    implicit_root,
    solve_dense,
    value_and_jacobian,
    value_and_jacobian_by_columns,
)
from jaxfg._tracing._indices import Indices, at_run_time, take
from jaxfg._tracing._promotion import standard_promotion
from jaxfg._tracing._pytrees import Fixed, Module, as_pytree, frozen, is_fixed, replaced, with_tables_frozen
