"""What a fit to a file models and estimates, chosen from the orbit alone."""

from typing import Any, NamedTuple

import numpy as np

from jaxfg import forces
from jaxfg._interface import EARTH_CENTRE, Centre
from jaxfg._tracing import replaced
from jaxfg.estimation import Fit
from jaxfg.frames import Epoch
from jaxfg.propagation import Model
from jaxfg.workflows.orbits import ModelChoice

_AREA = 0.02  # m^2/kg, the first guess.
_NANO = 1e-12  # A nanometre per second squared, in km/s^2.
_AREAS: dict[type, str] = {
    forces.Drag: "drag_m2_kg",
    forces.RadiationPressure: "radiation_m2_kg",
    forces.EarthRadiation: "earth_radiation_m2_kg",
}
# Their partials by the state change a day's transition matrix by under 1e-4, and take a third of a fit's time.
_WEAK = (
    forces.Tides,
    forces.SolidTides,
    forces.RadiationPressure,
    forces.EarthRadiation,
    forces.Relativity,
    forces.Empirical,
)
_WEAK_DRAG = 700.0  # km. Above it, so do drag's.


class Regime(NamedTuple):
    """Satellites in one regime can be fitted as one batch."""

    degree: int
    drag: bool
    high: bool
    has_strong_drag: bool
    centre: Centre

    @classmethod
    def of(cls, state: np.ndarray, centre: Centre = EARTH_CENTRE) -> "Regime":
        height = float(forces.apsides(np.asarray(state), centre)[0])
        degree = forces.degree_at(height, centre)
        if centre != EARTH_CENTRE:
            return cls(degree, False, False, False, centre)
        return cls(degree, height < forces.AIR, height > 10000, height < _WEAK_DRAG, centre)


class Setup(NamedTuple):
    model: Model
    description: str
    priors: dict[str, float]  # By the parameter's name.

    def parameters(self, model: Any) -> Any:
        """The areas, and the empirical terms, which come last."""
        if not self.priors:
            return ()
        areas = [force.area_to_mass for force in model.forces if type(force) in _AREAS]
        return areas, model.forces[-1].values

    def check_span(self, span: float) -> None:
        """Give the warnings that a compiled fit cannot."""
        if isinstance(self.model, forces.ForceModel):
            self.model._check_times(np.array([0.0, span]))

    def prior(self, biases: int = 0) -> np.ndarray:
        return np.array([np.inf] * 6 + list(self.priors.values()) + [np.inf] * biases)

    def estimates(self, result: Fit) -> dict[str, tuple[float, float]]:
        sigmas = np.sqrt(np.diag(result.covariance)[6:]).tolist()
        return dict(
            zip(self.priors, zip(np.asarray(result.estimate)[6:].tolist(), sigmas, strict=True), strict=False)
        )


def _empirical(axes: str, *sigmas: tuple[float, float, float]) -> tuple[Any, dict[str, float]]:
    """The terms that have a sigma, which is in nm/s^2, and their priors."""
    names = [f"{axis}_{term}_km_s2" for term in ("constant", "cosine", "sine") for axis in axes]
    (indices,) = np.nonzero(np.ravel(sigmas))
    priors = {names[i]: float(np.ravel(sigmas)[i]) * _NANO for i in indices}
    zeros: Any = np.zeros(len(indices))
    return forces.ChosenEmpirical(zeros, tuple(indices.tolist()), axes), priors


def setup(choice: ModelChoice, regime: Regime, epoch: Epoch, span: tuple[float, float]) -> Setup:
    """The model, and loose priors that only matter where the data say little."""
    is_lunar, is_full = regime.centre != EARTH_CENTRE, choice.kind == "full"
    if choice._body() is not None:
        return Setup(choice._built(epoch, span, regime.centre)[0], f"{choice.kind}, state only", {})
    if is_lunar:
        degree = choice._degree(regime.degree, regime.centre)
        model = choice._moon(epoch, degree, span)
    else:
        degree = choice._degree(min(regime.degree, 70) if is_full else regime.degree)
        drag = (choice.drag or _AREA) if regime.drag or is_full else None
        model = choice._earth(epoch, degree, span, drag=drag, radiation=choice.radiation or _AREA)
        model = replaced(
            model, forces=tuple(f for f in model.forces if regime.drag or type(f) is not forces.Drag)
        )
    priors = {_AREAS[type(force)]: 5 * _AREA for force in model.forces if type(force) in _AREAS}
    if regime.high:  # Sunlight on panels is the largest unknown, and it is steady in the Sun's axes.
        empirical, more = _empirical("DYB", (0, 1, 1), (0, 0, 1), (0, 0, 1))
    else:
        empirical, more = _empirical("RTN", (0, 1, 0), (0, 1, 3), (0, 1, 3))
    tides, light = (
        ("solid tides", "solar radiation pressure")
        if is_full or is_lunar
        else ("all tides, relativity", "solar radiation pressure, albedo and infrared")
    )
    gravity = f"{degree}x{degree} gravity, Sun, {regime.centre.partner}, {tides}"
    parts = f"{gravity}, {'drag, ' if regime.drag else ''}{light}, empirical accelerations"
    weak = _WEAK if regime.has_strong_drag else (*_WEAK, forces.Drag)
    return Setup(replaced(model.plus(empirical), _without_partials=weak), parts, priors | more)


def with_all_partials(model: Any) -> Any:
    """A setup's model, as users should get it."""
    return replaced(model, _without_partials=()) if isinstance(model, forces.ForceModel) else model
