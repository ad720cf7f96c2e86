"""Users' functions: traced once, keyed by what they compute, and read for their jumps and narrow features."""

from jaxfg.functions._numbers import own_numbers, with_own_numbers
from jaxfg.functions._plan import Plan, Site, Watch
from jaxfg.functions._reading import Reading
from jaxfg.functions._traced import Traced, captures_tracers, is_all_built_in, prepared, shaped
