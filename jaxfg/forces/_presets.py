"""A ready-made model."""

from typing import Any

from jax.typing import ArrayLike

from jaxfg.forces._bodies import Moon, SolidTides, Sun
from jaxfg.forces._drag import Drag
from jaxfg.forces._geopotential import Geopotential, GravityField
from jaxfg.forces._model import ForceModel
from jaxfg.forces._radiation import RadiationPressure
from jaxfg.frames import DEFAULT_SPAN, Epoch


def full_earth(
    epoch: Epoch,
    degree: int = 70,
    *,
    drag: ArrayLike = 0.02,
    radiation: ArrayLike = 0.02,
    field: GravityField | None = None,
    span: Any = DEFAULT_SPAN,
) -> ForceModel:
    """The Earth's field to `degree` and order, the Sun, the Moon, solid tides, drag and sunlight.

    `forces` holds them in that order. `drag` is Cd A / m and `radiation` is Cr A / m, in m^2/kg.
    The defaults suit a typical satellite; fit them for a real one. `field` is as in
    `forces.Geopotential`, and `span` as in `ForceModel`.
    """
    gravity = [Geopotential(degree, field=field), Sun(), Moon(), SolidTides()]
    return ForceModel(epoch, [*gravity, Drag(drag), RadiationPressure(radiation)], span=span)
