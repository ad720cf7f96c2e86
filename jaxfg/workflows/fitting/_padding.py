"""Padding measurements to a usual length, and cutting a fit's results back."""

from collections.abc import Sequence

import jax
import numpy as np

from jaxfg._runtime import padded, room_for_times
from jaxfg._tracing import replaced
from jaxfg.estimation import Fit, Measurements


def padded_set(one: Measurements) -> Measurements:
    """With copies of its last row, marked as missing."""
    room = room_for_times(len(one.times))
    columns = {name: getattr(one, name) for name in ("times", "values", "context")}
    columns = jax.tree.map(lambda column: padded(column, room), columns)
    return replaced(one, **columns, sigma=padded(one.sigma, room, np.inf))


def unpadded(result: Fit, lengths: Sequence[int], predicted: int | None = None) -> Fit:
    """A fit with only the first `lengths` rows of its sets, and the first `predicted` times."""
    columns = {
        name: tuple(rows[:length] for rows, length in zip(getattr(result, name), lengths, strict=True))
        for name in ("residuals", "used", "rejected", "times")
    }
    return replaced(result, **columns, prediction=jax.tree.map(lambda x: x[:predicted], result.prediction))
