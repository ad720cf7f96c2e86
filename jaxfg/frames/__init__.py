"""Epochs, Earth orientation, rotations, and the Sun and the Moon."""

from jaxfg.frames._epoch import SCALES, Epoch, checked_epoch
from jaxfg.frames._local import orbit_axes, unit
from jaxfg.frames._orientation import (
    BIAS,
    EQUATORIAL_RADIUS,
    FLATTENING,
    SPIN,
    checked_frame,
    geodetic_height,
    rotate,
)
from jaxfg.frames._sky import AU, Sky, Surroundings, earth_velocity, sky
from jaxfg.frames._table import SPACING
from jaxfg.frames._transform import DEFAULT_SPAN, checked_span, transform

__all__ = [
    "AU",
    "BIAS",
    "DEFAULT_SPAN",
    "EQUATORIAL_RADIUS",
    "FLATTENING",
    "SCALES",
    "SPACING",
    "SPIN",
    "Epoch",
    "Sky",
    "Surroundings",
    "checked_epoch",
    "checked_frame",
    "checked_span",
    "earth_velocity",
    "geodetic_height",
    "orbit_axes",
    "rotate",
    "sky",
    "transform",
    "unit",
]  # fmt: skip
