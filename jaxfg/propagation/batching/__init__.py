"""Members in tiles, on threads and on devices."""

from jaxfg.propagation.batching._devices import over_cores, over_explicit_axes
from jaxfg.propagation.batching._direct import Effort, directly
from jaxfg.propagation.batching._members import over_members
