"""What a fit to a file models and estimates, chosen from the orbit alone."""

from typing import Any, NamedTuple

import numpy as np

from jaxfg import forces
from jaxfg.bodies import earth, to_elements
from jaxfg.estimation import Fit
from jaxfg.forces import ForceModel
from jaxfg.frames import Epoch
from jaxfg.propagation import Model
from jaxfg.workflows._models import ModelChoice

_AREA = 0.02  # m^2/kg, the first guess.
_NANO = 1e-12  # A nanometre per second squared, in km/s^2.
_HELD = 1e-6 * _NANO  # A prior so tight that the term is not in effect estimated.


class Plan(NamedTuple):
    """Satellites with one plan can be fitted as one batch."""

    degree: int
    drag: bool
    high: bool

    @classmethod
    def of(cls, state: np.ndarray) -> "Plan":
        elements = to_elements(state)
        height = float(elements.p / (1 + elements.e) - earth().radius)  # At perigee.
        return cls(
            70 if height < 2000 else 30 if height < 4000 else 20 if height < 10000 else 12,
            height < 2000,
            height > 10000,
        )


class Setup(NamedTuple):
    model: Model
    description: str
    priors: dict[str, float]  # By the parameter's name.

    def parameters(self, model: Any) -> Any:
        """Everything about the forces that follow gravity's four."""
        return model.forces[4:] if self.priors else ()

    def prior(self, biases: int = 0) -> np.ndarray:
        return np.array([np.inf] * 6 + list(self.priors.values()) + [np.inf] * biases)

    def estimates(self, result: Fit) -> dict[str, tuple[float, float]]:
        values, sigmas = (
            np.asarray(result.estimate[6:]).tolist(),
            np.sqrt(np.diag(result.covariance)[6:]).tolist(),
        )
        rows = zip(self.priors.items(), values, sigmas, strict=False)
        return {name: (value, sigma) for (name, prior), value, sigma in rows if prior > _HELD}


def _empirical(axes: str, *sigmas: tuple[float, float, float]) -> dict[str, float]:
    terms = zip(("constant", "cosine", "sine"), sigmas, strict=True)
    return {
        f"{axis}_{term}_km_s2": max(s * _NANO, _HELD)
        for term, row in terms
        for axis, s in zip(axes, row, strict=True)
    }


def setup(choice: ModelChoice, plan: Plan, epoch: Epoch, span: tuple[float, float]) -> Setup:
    """The model, and loose priors that only matter where the data say little."""
    if (body := choice._body()) is not None:
        return Setup(body, f"{choice.kind}, state only", {})
    field, degree = choice.field, choice._degree(plan.degree)
    chosen: list[Any] = [
        forces.Geopotential(degree, field=field),
        forces.Sun(),
        forces.Moon(),
        forces.SolidTides(),
    ]
    chosen += [forces.Drag(_AREA)] * plan.drag + [forces.RadiationPressure(_AREA)]
    priors = {"drag_m2_kg": 5 * _AREA} if plan.drag else {}
    priors["radiation_m2_kg"] = 5 * _AREA
    if plan.high:  # Sunlight on panels is the largest unknown, and it is steady in the Sun's axes.
        chosen.append(forces.Empirical(axes="DYB"))
        priors |= _empirical("DYB", (0, 1, 1), (0, 0, 1), (0, 0, 1))
    else:
        chosen.append(forces.Empirical())
        priors |= _empirical("RTN", (0, 1, 0), (0, 1, 3), (0, 1, 3))
    parts = (
        f"{degree}x{degree} gravity, Sun, Moon, solid tides, {'drag, ' * plan.drag}sunlight, empirical terms"
    )
    return Setup(ForceModel(epoch, chosen, span=span), parts, priors)
