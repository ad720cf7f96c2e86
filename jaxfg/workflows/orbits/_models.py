"""Choosing a model by name."""

import dataclasses
import functools
from typing import Any

import numpy as np

from jaxfg._interface import CENTRES, EARTH_CENTRE, MOON_CENTRE, Centre, hints
from jaxfg.bodies import Body, earth, egm2008, grail
from jaxfg.forces import (
    AIR,
    ForceModel,
    Geopotential,
    GravityField,
    SpaceWeather,
    degree_at,
    full_earth,
    full_moon,
    lunar_field,
    precise_earth,
)
from jaxfg.frames import DAY, Epoch, Source, usual_span
from jaxfg.propagation import Model

_ZONAL_DEGREES = {"two-body": 0, "j2": 2, "zonal": 6}
_HIGHEST_BY_DEFAULT = {"full": 70, "precise": egm2008.DEGREE}
_LONGEST_KEPT = 16 * DAY
_kept_precise_earth = functools.lru_cache(maxsize=4)(precise_earth)  # A constellation's fits share one model.


@dataclasses.dataclass(frozen=True)
class ModelChoice:
    """Which model to use. What is None gets its default.

    Attributes:
        kind: "two-body", "j2", "zonal", "full" for `full_earth` or "precise" for `precise_earth`. About the
            Moon, both of the last two are `full_moon`.
        degree: Of the gravity field, but for the first two. For the last two it follows from the lowest orbit's height.
        field: From `io.read_gravity`. This and the rest are for the last two.
        drag: Cd A / m in m^2/kg; `radiation` is Cr A / m. They replace a file's own. In a fit they are first guesses.
        weather: As in `precise_earth`; so is `ephemeris`.
        subdaily: As in `precise_earth`. By default a fit to an ephemeris takes whichever fits better.
    """

    kind: str = "precise"
    degree: int | None = None
    field: GravityField | None = None
    drag: float | None = None
    radiation: float | None = None
    weather: SpaceWeather | None = None
    ephemeris: Source = None
    subdaily: bool | None = None
    _is_by_input: bool = dataclasses.field(default=False, repr=False)

    def __post_init__(self) -> None:
        if self.kind not in (*_ZONAL_DEGREES, *_HIGHEST_BY_DEFAULT):
            raise ValueError(f"The model must be two-body, j2, zonal, full or precise, not {self.kind!r}.")
        for name in "weather", "ephemeris", "subdaily":
            if self.kind != "precise" and getattr(self, name):
                raise ValueError(f"`{name}` needs the precise `model`")
        if self.field and not any(hints.is_mu_of(centre, self.field.mu) for centre in CENTRES.values()):
            raise ValueError(
                f"this gravity field is not the Earth's or the Moon's: its constant is {self.field.mu:g} km^3/s^2"
            )
        only_full = [name for name in ("field", "drag", "radiation") if getattr(self, name) is not None]
        if self.kind in _ZONAL_DEGREES and only_full:
            raise ValueError(f"`{only_full[0]}` needs the full or the precise `model`")
        if self.degree is not None and self.kind in ("two-body", "j2"):
            raise ValueError("`degree` needs the zonal, the full or the precise `model`")

    def _body(self) -> Body | None:
        """The model, if it is a zonal one."""
        if self.kind not in _ZONAL_DEGREES:
            return None
        return earth(_ZONAL_DEGREES[self.kind] if self.degree is None else self.degree)

    def _degree(self, wanted: int, centre: Centre = EARTH_CENTRE) -> int:
        """The degree that was asked for, or else `wanted` as far as the field goes."""
        if self.degree is not None:
            return self.degree
        built_in = _HIGHEST_BY_DEFAULT[self.kind] if centre == EARTH_CENTRE else grail.DEGREE
        return min(wanted, len(self.field.cosines) - 1 if self.field else built_in)

    def _areas(self) -> dict[str, Any]:
        return {name: area for name in ("drag", "radiation") if (area := getattr(self, name)) is not None}

    def _check_field(self, centre: Centre) -> None:
        if self.field and not hints.is_mu_of(centre, self.field.mu):
            raise ValueError(
                f"this gravity field is not the {centre.name}'s: its constant is {self.field.mu:g} km^3/s^2"
            )

    def _moon(self, epoch: Epoch, degree: int, span: Any) -> ForceModel:
        self._check_field(MOON_CENTRE)
        for name in "drag", "weather", "subdaily":
            if getattr(self, name):
                raise ValueError(
                    f"`{name}` is only for orbits about the Earth, and this one is about the Moon"
                )
        area = {} if self.radiation is None else {"radiation": self.radiation}
        return full_moon(
            epoch, degree, field=self.field, ephemeris=self.ephemeris, span=usual_span(span), **area
        )

    def _built_for_moon(self, epoch: Epoch, span: Any, height: float) -> tuple[Model, str]:
        if self.kind not in _ZONAL_DEGREES:
            degree = self._degree(degree_at(height, MOON_CENTRE), MOON_CENTRE)
            return self._moon(epoch, degree, span), f"full Moon, {degree}x{degree}"
        # The Moon's pole is far from the z axis, so even its zonals are a field that turns.
        degree = _ZONAL_DEGREES[self.kind] if self.degree is None else self.degree
        zonals = [Geopotential(degree, 0, lunar_field())] if degree else []
        description = f"the Moon's zonals to degree {degree}" if degree else "two-body"
        return ForceModel(epoch, zonals, span=span, centre="Moon"), description

    def _earth(self, epoch: Epoch, degree: int, span: Any, **areas: Any) -> ForceModel:
        self._check_field(EARTH_CENTRE)
        if self.kind == "full":
            return full_earth(epoch, degree, field=self.field, span=usual_span(span), **areas)
        tables: Any = {"field": self.field, "weather": self.weather, "ephemeris": self.ephemeris}
        is_usual = not any(tables.values()) and np.ptp(usual_span(span)) <= _LONGEST_KEPT
        build = _kept_precise_earth if is_usual else precise_earth
        return build(epoch, degree, span=usual_span(span), subdaily=bool(self.subdaily), **tables, **areas)

    def _built(
        self, epoch: Epoch | None, span: Any, centre: Centre, height: float = 0.0
    ) -> tuple[Model, str]:
        """The model for orbits that come down to `height` km, and its description."""
        if centre == MOON_CENTRE and epoch is not None:
            return self._built_for_moon(epoch, span, height)
        if (body := self._body()) is not None:
            return body, {0: "two-body", 1: "J2"}.get(len(body.zonals), f"J2 to J{len(body.zonals) + 1}")
        assert epoch is not None
        degree, areas = self._degree(degree_at(height, EARTH_CENTRE)), self._areas()
        if self.kind == "precise" and height >= AIR:
            areas.setdefault("drag", None)
        return self._earth(epoch, degree, span, **areas), f"{self.kind}, {degree}x{degree}"


J2 = ModelChoice("j2")
BY_INPUT = ModelChoice(_is_by_input=True)
"""SGP4 for element sets, the precise model for states with an epoch and a frame, and J2 for any others."""
