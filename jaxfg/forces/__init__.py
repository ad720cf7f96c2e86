"""The forces that a `jaxfg.ForceModel` is made of. Every number in them is an array leaf."""

from jaxfg.forces._bodies import Moon, SolidTides, Sun
from jaxfg.forces._drag import Drag, harris_priester
from jaxfg.forces._geopotential import Geopotential, GravityField
from jaxfg.forces._radiation import RadiationPressure
from jaxfg.forces._thrust import Empirical, FiniteBurn

__all__ = [
    "Drag", "Empirical", "FiniteBurn", "Geopotential", "GravityField", "Moon", "RadiationPressure",
    "SolidTides", "Sun", "harris_priester",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.forces._model import ForceModel
from jaxfg.forces._presets import full_earth
from jaxfg.forces._radiation import sunlight
