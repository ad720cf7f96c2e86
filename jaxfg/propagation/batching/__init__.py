"""Members in tiles, on threads and on devices."""

from jaxfg.propagation.batching._devices import over_explicit_axes
from jaxfg.propagation.batching._members import over_members
from jaxfg.propagation.batching._threads import cores, on_cores

__all__ = [
    "cores", "on_cores", "over_explicit_axes", "over_members",
]  # fmt: skip
