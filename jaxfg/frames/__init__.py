"""Epochs, Earth orientation, rotations, and the Sun and the Moon."""

from jaxfg.frames._environment import (
    MOON_MU,
    SUN_MU,
    Environment,
    EnvironmentTables,
    environment_tables,
    sun_and_moon,
)
from jaxfg.frames._epoch import PRESUMED_UTC, SCALES, Epoch, checked_epoch, iso_times, time_columns
from jaxfg.frames._geodetic import from_geodetic, position_and_axes, to_geodetic
from jaxfg.frames._iers import DAY, MJD_ZERO, iso_date
from jaxfg.frames._lagrange import lagrange_slopes, lagrange_weights
from jaxfg.frames._local import (
    covariance_from_rtn,
    covariance_to_rtn,
    from_relative,
    orbit_axes,
    relative,
    unit,
)
from jaxfg.frames._orientation import (
    BIAS,
    EQUATORIAL_RADIUS,
    FLATTENING,
    SPIN,
    checked_frame,
    geodetic_height,
    host_rotation,
    mean_pole,
    pole,
    rotate,
    to_teme,
    true_or_mean_of_date,
)
from jaxfg.frames._planets import AU, LIGHT, Source, body_positions, earth_velocity
from jaxfg.frames._stations import Site, Station
from jaxfg.frames._table import DEFAULT_SPAN, SPACING, Dated, Table, checked_span, even_times, usual_span
from jaxfg.frames._transform import transform
from jaxfg.frames._waves import phases, summed, wave_tables
