"""What exists only to suit XLA and the hardware. Removing it would change speed, never a result."""

from jaxfg._backend import _internals as internals
from jaxfg._backend._arctangent import mend_arctangent
from jaxfg._backend._choice import cores, default_platform, force_layout, layout_for
from jaxfg._backend._cpu import XLA_FLAGS
from jaxfg._backend._lapack import mend_lapack
from jaxfg._backend._layout import PLAIN, Workload, current, looped
from jaxfg._backend._numerics import cos_sin, polynomial, rough_exp2, rough_log2, upper_angle
from jaxfg._backend._qr import qr
from jaxfg._backend._sums import short_sums_written_out
from jaxfg._backend._versions import KNOWN_FLAGS, LONE_ORBIT_OPTIONS
