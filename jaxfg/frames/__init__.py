"""Epochs, Earth orientation, rotations, and the Sun and the Moon."""

from jaxfg.frames._environment import (
    MOON_MU,
    SUN_MU,
    Environment,
    EnvironmentTables,
    environment_tables,
    sun_and_moon,
)
from jaxfg.frames._epoch import PRESUMED_UTC, SCALES, Epoch, checked_epoch, iso_times
from jaxfg.frames._geodetic import from_geodetic, position_and_axes, to_geodetic
from jaxfg.frames._iers import DAY, MJD_ZERO, iso_date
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
from jaxfg.frames._table import DEFAULT_SPAN, SPACING, Dated, Table, checked_span, even_times
from jaxfg.frames._transform import transform
from jaxfg.frames._waves import phases, summed, wave_tables

__all__ = [
    "AU",
    "BIAS",
    "DAY",
    "DEFAULT_SPAN",
    "EQUATORIAL_RADIUS",
    "FLATTENING",
    "LIGHT",
    "MJD_ZERO",
    "MOON_MU",
    "PRESUMED_UTC",
    "SCALES",
    "SPACING",
    "SPIN",
    "SUN_MU",
    "Dated",
    "Environment",
    "EnvironmentTables",
    "Epoch",
    "Site",
    "Source",
    "Station",
    "Table",
    "body_positions",
    "checked_epoch",
    "checked_frame",
    "checked_span",
    "covariance_from_rtn",
    "covariance_to_rtn",
    "earth_velocity",
    "environment_tables",
    "even_times",
    "from_geodetic",
    "from_relative",
    "geodetic_height",
    "host_rotation",
    "iso_date",
    "iso_times",
    "mean_pole",
    "orbit_axes",
    "phases",
    "pole",
    "position_and_axes",
    "relative",
    "rotate",
    "summed",
    "sun_and_moon",
    "to_geodetic",
    "to_teme",
    "transform",
    "true_or_mean_of_date",
    "unit",
    "wave_tables",
]  # fmt: skip
