"""A measurement model's values, and its partials by the states and the grouped unknowns of each row."""

import math
from typing import Any

import jax
import numpy as np
from jax import Array

from jaxfg._backend import short_sums_written_out
from jaxfg._runtime import HostProgram
from jaxfg._tracing import is_on_host, on_host, replaced, take, value_and_jacobian_by_columns
from jaxfg.estimation._grouped import grouped_in, is_grouped, with_grouped_as
from jaxfg.estimation._measurements import Measurements

_ROOM = 256  # Rows in a call.


def _of_rows(rows: Any, kind: Measurements, shape: tuple[int, ...], is_estimated: tuple[bool, ...]) -> Any:
    """`rows` are the states and the context. `is_estimated` flags the context's leaves that are unknowns."""

    def of_row(states: Array, context: Any) -> Any:
        leaves, tree = jax.tree.flatten(context)

        def expected(unknowns: tuple[Array, list[Array]]) -> Array:
            estimates = iter(unknowns[1])
            pairs = zip(leaves, is_estimated, strict=True)
            own = jax.tree.unflatten(tree, [next(estimates) if flag else leaf for leaf, flag in pairs])
            return short_sums_written_out(lambda: kind._expected(unknowns[0].reshape(shape), own))

        estimates = [leaf for leaf, flag in zip(leaves, is_estimated, strict=True) if flag]
        return value_and_jacobian_by_columns(expected, (states, estimates))

    return jax.vmap(of_row)(*rows)


_program = HostProgram(_of_rows)


def row_partials(
    one: Measurements, rows: np.ndarray, states: Array, is_kept: bool
) -> tuple[Array, Array, list[Array]]:
    """The `(B, R, K)` values of the rows at `(B, R, A, 6)` states, and partials by those and by each unknown."""
    context = with_grouped_as(one.context, (unknown._rows() for unknown in grouped_in(one.context)))
    inputs = states, jax.tree.map(lambda column: take(column, rows), context)
    flags = tuple(map(is_grouped, jax.tree.leaves(one.context, is_leaf=is_grouped)))
    # All that tells one kind of row from another, and none of its data.
    data = dict.fromkeys(["times", "sigma", "context", "bias", "orbits", "_whitening"])
    kind = replaced(one, values=np.zeros((0, one.values.shape[1])), fit_bias=False, **data)
    if is_on_host() and rows.size:
        flat = jax.tree.map(lambda x: x.reshape(rows.size, *x.shape[2:]), inputs)
        found = _program.by_rows(flat, _ROOM, kind, one._state_shape, flags, is_kept=is_kept)
        found = jax.tree.map(lambda x: x.reshape(*rows.shape, *x.shape[1:]), found)
    else:
        with on_host(False):
            found = jax.vmap(lambda some: _of_rows(some, kind, one._state_shape, flags))(inputs)
    expected, (by_states, by_grouped) = found
    return expected, by_states, [own.reshape(*expected.shape, math.prod(own.shape[3:])) for own in by_grouped]
