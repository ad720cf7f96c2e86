"""Choosing a model by name."""

import dataclasses

from jaxfg.bodies import Body, earth
from jaxfg.forces import GravityField, full_earth
from jaxfg.frames import Epoch
from jaxfg.propagation import Model

_ZONAL_DEGREES = {"two-body": 0, "j2": 2, "zonal": 6}
_HIGHEST_BY_DEFAULT = 70


@dataclasses.dataclass(frozen=True)
class ModelChoice:
    """Which model to use. What is None gets its default.

    Attributes:
        kind: "two-body", "j2", "zonal" or "full".
        degree: Of the zonal or the full model's gravity.
        field: The full model's, from `io.read_gravity`.
        drag: The full model's Cd A / m in m^2/kg; `radiation` is its Cr A / m.
    """

    kind: str = "full"
    degree: int | None = None
    field: GravityField | None = None
    drag: float | None = None
    radiation: float | None = None

    def __post_init__(self) -> None:
        if self.kind not in (*_ZONAL_DEGREES, "full"):
            raise ValueError(f"The model must be two-body, j2, zonal or full, not {self.kind!r}.")
        only_full = [name for name in ("field", "drag", "radiation") if getattr(self, name) is not None]
        if self.kind in _ZONAL_DEGREES and only_full:
            raise ValueError(f"{only_full[0]} needs the full model")
        if self.degree is not None and self.kind in ("two-body", "j2"):
            raise ValueError("degree needs the zonal or the full model")

    def _body(self) -> Body | None:
        """The model, unless it is the full one."""
        if self.kind not in _ZONAL_DEGREES:
            return None
        return earth(_ZONAL_DEGREES[self.kind] if self.degree is None else self.degree)

    def _degree(self, wanted: int = _HIGHEST_BY_DEFAULT) -> int:
        """The degree that was asked for, or else `wanted` as far as the field goes."""
        if self.degree is not None:
            return self.degree
        return min(wanted, len(self.field.cosines) - 1 if self.field else _HIGHEST_BY_DEFAULT)

    def _built(self, epoch: Epoch | None, span: float) -> tuple[Model, str]:
        """The model and its description."""
        if (body := self._body()) is not None:
            return body, {0: "two-body", 1: "J2"}.get(len(body.zonals), f"J2 to J{len(body.zonals) + 1}")
        assert epoch is not None
        areas = {
            name: getattr(self, name) for name in ("drag", "radiation") if getattr(self, name) is not None
        }
        degree = self._degree()
        return full_earth(epoch, degree, field=self.field, span=span, **areas), f"full, {degree}x{degree}"
