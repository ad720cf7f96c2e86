"""The process's settings, and what saves it a compilation: padding and the disk cache."""

from jaxfg._runtime._cache import cached_jit
from jaxfg._runtime._config import configure, cores, shared_cores, working_dtype
from jaxfg._runtime._padding import padded, room_for_members, room_for_times
from jaxfg._runtime._programs import HostProgram
