"""Ready-made models."""

from collections.abc import Mapping
from typing import Any

import numpy as np
from jax.typing import ArrayLike

from jaxfg._tracing import replaced
from jaxfg.forces._bodies import Earth, Moon, Planets, SolidTides, Sun
from jaxfg.forces._drag import Drag
from jaxfg.forces._geopotential import Geopotential, GravityField, lunar_field
from jaxfg.forces._model import ForceModel
from jaxfg.forces._piecewise import NEVER, Piecewise
from jaxfg.forces._radiation import EarthRadiation, RadiationPressure
from jaxfg.forces._relativity import Relativity
from jaxfg.forces._thermosphere import Thermosphere
from jaxfg.forces._tides import OCEAN_DEGREE, Tides
from jaxfg.forces._variable import VariableField, drifting_egm2008
from jaxfg.forces._weather import SpaceWeather
from jaxfg.frames import DEFAULT_SPAN, Epoch, Source, checked_epoch, checked_span

_LUNAR_LOVE = 0.02427  # The k2 that was estimated with the built-in field, GRGM660PRIM.
_AREAS: dict[type, str] = {Drag: "drag", RadiationPressure: "radiation", EarthRadiation: "radiation"}


def _at(field: Any, epoch: Epoch) -> GravityField | None:
    return field.at(epoch) if isinstance(field, VariableField) else field


def with_areas(model: ForceModel, areas: Mapping[str, float]) -> ForceModel:
    """A ready-made model with another "drag" or "radiation", for the same compiled program."""

    def changed(force: Any) -> Any:
        area = areas.get(_AREAS.get(type(force), ""))
        return force if area is None else replaced(force, area_to_mass=np.asarray(area, float))

    return replaced(model, forces=tuple(map(changed, model.forces)))


def with_masses(model: ForceModel, edges: np.ndarray, masses: np.ndarray) -> ForceModel:
    """A ready-made model whose mass, over the first, is `masses` before, between and after the `edges`."""

    def changed(force: Any) -> Any:
        if type(force) not in _AREAS:
            return force
        return Piecewise(
            force, np.r_[-NEVER, edges, NEVER], lambda own: own.area_to_mass, force.area_to_mass / masses
        )

    return replaced(model, forces=tuple(map(changed, model.forces)))


def full_earth(
    epoch: Epoch,
    degree: int = 70,
    *,
    drag: ArrayLike = 0.02,
    radiation: ArrayLike = 0.02,
    field: GravityField | None = None,
    span: Any = DEFAULT_SPAN,
) -> ForceModel:
    """The geopotential to `degree` and order, the Sun, the Moon, solid tides, drag and radiation pressure.

    `forces` holds them in that order. `drag` is Cd A / m and `radiation` is Cr A / m, in m^2/kg.
    The defaults suit a typical satellite; fit them for a real one. `field` is as in
    `forces.Geopotential`, and `span` as in `ForceModel`.
    """
    gravity = [Geopotential(degree, field=_at(field, epoch)), Sun(), Moon(), SolidTides()]
    return ForceModel(epoch, [*gravity, Drag(drag), RadiationPressure(radiation)], span=span)


def precise_earth(
    epoch: Epoch,
    degree: int = 70,
    *,
    drag: ArrayLike | None = 0.02,
    radiation: ArrayLike = 0.02,
    field: GravityField | None = None,
    weather: SpaceWeather | None = None,
    subdaily: bool = False,
    ephemeris: Source = None,
    span: Any = DEFAULT_SPAN,
) -> ForceModel:
    """The most accurate model. Arguments not listed are those of `full_earth` and `ForceModel`.

    `forces` holds `Geopotential`, `Sun`, `Moon`, `Tides`, `Drag`, `RadiationPressure`, `EarthRadiation`
    and `Relativity`, in that order, and `Planets` after them if there is an `ephemeris`.

    Args:
        degree: Of the field, up to 120 for the built-in one. The ocean tides go to a third of it.
        drag: None leaves out atmospheric drag, for a high orbit.
        field: By default EGM2008, with the trends and the seasonal terms of EIGEN-6S.
        weather: For the `Thermosphere`.
    """
    epoch, (first, last) = checked_epoch(epoch), checked_span(span)
    span = min(first, 0.0), max(last, 0.0)
    field = field or drifting_egm2008()
    static = Geopotential(degree, field=_at(field, epoch))
    changing = field if isinstance(field, VariableField) else None
    ocean = min(max(degree // 3, 4), OCEAN_DEGREE)
    forces: list[Any] = [static, Sun(), Moon(), Tides(epoch, ocean=ocean, field=changing, span=span)]
    if drag is not None:
        forces.append(Drag(drag, Thermosphere(epoch, weather, span=span)))
    forces += [RadiationPressure(radiation), EarthRadiation(radiation), Relativity()]
    if ephemeris is not None:
        forces.append(Planets(epoch, span=span, ephemeris=ephemeris))
    return ForceModel(epoch, forces, span=span, subdaily=subdaily, ephemeris=ephemeris)


def full_moon(
    epoch: Epoch,
    degree: int = 100,
    *,
    radiation: ArrayLike = 0.02,
    field: GravityField | None = None,
    ephemeris: Source = None,
    span: Any = DEFAULT_SPAN,
) -> ForceModel:
    """A model for states about the Moon's centre, in ICRF axes: the frame "MOON_ICRF".

    `forces` holds `Geopotential`, `Sun`, `Earth`, `SolidTides` and `RadiationPressure`, in that order. An orbit that
    meets the field's reference sphere, or the Earth, ends with `IMPACT`.

    Args:
        degree: Of the field, up to 150 for the built-in one.
        radiation: Cr A / m, in m^2/kg. The shadow is the Moon's alone.
        field: A tide-free one in DE421's principal axes. The default is `forces.lunar_field()`.
        ephemeris: As in `ForceModel`; so is `span`. Give it for a distant orbit, such as a halo.
    """
    gravity = Geopotential(degree, field=_at(field, epoch) or lunar_field())
    forces = [gravity, Sun(), Earth(), SolidTides(_LUNAR_LOVE), RadiationPressure(radiation)]
    return ForceModel(epoch, forces, span=span, ephemeris=ephemeris, centre="Moon")
