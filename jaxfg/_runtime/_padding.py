"""Padding a job to one of a few sizes, so that a like job finds its program already compiled."""

from typing import Any

import numpy as np

_FEWEST_TIMES, _MANY_TIMES = 256, 4096  # Up to the second, times cost little beside the steps.
_MEMBER_GROUP, _MANY_MEMBERS = 8, 128


def room_for_times(count: int) -> int:
    """The padded length of a list of times, steps or measurements: 256, 1,024, 4,096, and then powers of two."""
    room = _FEWEST_TIMES
    while room < count:
        room *= 4 if room < _MANY_TIMES else 2
    return room


def room_for_members(count: int) -> int:
    """The padded size of a batch of orbits, which cost more: one, multiples of 8 up to 128, and then powers of two."""
    if count > _MANY_MEMBERS:
        return 1 << (count - 1).bit_length()
    return count if count == 1 else -(-count // _MEMBER_GROUP) * _MEMBER_GROUP


def padded(rows: Any, room: int, fill: float | None = None) -> np.ndarray:
    """`rows` lengthened to `room` along the first axis, with `fill` or else with copies of the last row."""
    rows = np.asarray(rows)
    last = rows[-1:] if fill is None else np.full((1, *rows.shape[1:]), fill, rows.dtype)
    return np.concatenate([rows, np.repeat(last, room - len(rows), axis=0)])
