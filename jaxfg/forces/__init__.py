"""The forces that a `jaxfg.ForceModel` is made of. Every parameter in them is an array leaf."""

from jaxfg.forces._bodies import Earth, Moon, Planets, SolidTides, Sun, ThirdBody
from jaxfg.forces._drag import Drag, harris_priester
from jaxfg.forces._force import Force
from jaxfg.forces._geopotential import Geopotential, GravityField, lunar_field
from jaxfg.forces._now import Now
from jaxfg.forces._piecewise import Piecewise
from jaxfg.forces._plates import Plate, Plates, Wing
from jaxfg.forces._radiation import EarthRadiation, RadiationPressure
from jaxfg.forces._relativity import Relativity
from jaxfg.forces._thermosphere import Thermosphere
from jaxfg.forces._thrust import Empirical, FiniteBurn, Thruster
from jaxfg.forces._tides import Tides
from jaxfg.forces._variable import VariableField
from jaxfg.forces._weather import SpaceWeather

__all__ = [
    "Drag",
    "Earth",
    "EarthRadiation",
    "Empirical",
    "FiniteBurn",
    "Force",
    "Geopotential",
    "GravityField",
    "Moon",
    "Now",
    "Piecewise",
    "Planets",
    "Plate",
    "Plates",
    "RadiationPressure",
    "Relativity",
    "SolidTides",
    "SpaceWeather",
    "Sun",
    "Thermosphere",
    "ThirdBody",
    "Thruster",
    "Tides",
    "VariableField",
    "Wing",
    "harris_priester",
    "lunar_field",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.forces._functions import UserForce
from jaxfg.forces._model import ForceModel
from jaxfg.forces._needs import AIR, apsides, degree_at, lowest_height
from jaxfg.forces._piecewise import innermost, with_padded_pieces
from jaxfg.forces._presets import full_earth, full_moon, precise_earth, with_areas, with_masses
from jaxfg.forces._shadow import shadow_edges, sunlight
from jaxfg.forces._shared import in_shared_form, propagate_alone, rtn_pieces
from jaxfg.forces._variable import KINDS, Terms
from jaxfg.forces._weather import built_in_weather
