"""Padding a job to one of a few shapes, so that a like job finds its program already compiled."""

from collections.abc import Sequence
from typing import Any

import jax
import numpy as np

from jaxfg._pytrees import replaced, rounded_up
from jaxfg.estimation import Fit, Measurements

_FEWEST, _MANY = 256, 4096  # Times. Up to the second, they cost little beside the forces.
_GROUP = 8


def padded_length(count: int) -> int:
    """The room for `count` times."""
    return rounded_up(count, _FEWEST, 4) if count <= _MANY else rounded_up(count)


def padded_members(count: int) -> int:
    """The room for `count` objects."""
    return count if count == 1 else -(-count // _GROUP) * _GROUP


def padded_set(one: Measurements) -> Measurements:
    """With copies of its last row, marked as missing."""
    extra = padded_length(len(one.times)) - len(one.times)

    def longer(column: Any) -> np.ndarray:
        return np.concatenate([column, np.repeat(np.asarray(column)[-1:], extra, axis=0)])

    columns = jax.tree.map(
        longer, {name: getattr(one, name) for name in ("times", "values", "sigma", "context")}
    )
    columns["sigma"][len(one.times) :] = np.inf
    return replaced(one, **columns)


def unpadded(result: Fit, lengths: Sequence[int], predicted: int | None = None) -> Fit:
    """A fit with only the first `lengths` rows of its sets, and the first `predicted` times."""
    columns = {
        name: tuple(rows[:length] for rows, length in zip(getattr(result, name), lengths, strict=True))
        for name in ("residuals", "used", "rejected", "times")
    }
    return replaced(result, **columns, prediction=jax.tree.map(lambda x: x[:predicted], result.prediction))
