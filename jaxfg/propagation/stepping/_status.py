"""How a member's run ended."""

import enum
from typing import Any, NamedTuple, Self

from jax import Array


class Code(enum.IntEnum):
    """An enum that can be looked up by a scalar array, as in `Status(solution.status)`."""

    @classmethod
    def _missing_(cls, value: Any) -> Self | None:
        return cls(value.item()) if getattr(value, "shape", None) == () else None


class Status(Code):
    """How a member's propagation ended."""

    OK = 0
    IMPACT = 1
    """The radius fell below `min_radius`, or the orbit met the Moon."""
    MAX_STEPS = 2
    INVALID = 3
    """An input was not finite or out of range, or the motion reached a singularity."""
    EVENT = 4
    """The function `until` crossed zero."""
    CHATTER = 5
    """A force switched back and forth without end, as it does when each side drives the state to the other."""
    OVERFLOW = 6
    """There are more events than the result of `Trajectory.events` holds."""
    UNAVERAGEABLE = 7
    """The forces do not average over a revolution, as in a resonance, so `propagate_mean` cannot follow them."""


class Outcome(NamedTuple):
    """The fields of a `Solution` other than its states, and with `until` that function's last sign."""

    status: Array
    steps: Array
    t_stop: Array
    side: Any = None
