"""Members in tiles, on threads and on devices."""

from jaxfg.propagation.batching._devices import over_explicit_axes
from jaxfg.propagation.batching._direct import Effort, directly
from jaxfg.propagation.batching._members import over_members
from jaxfg.propagation.batching._threads import cores

__all__ = [
    "Effort", "cores", "directly", "over_explicit_axes", "over_members",
]  # fmt: skip
