"""What a fit to a file models and estimates, chosen from the orbit alone, and the one way in which it is run."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import equinox as eqx
import numpy as np

from jaxfg import forces
from jaxfg._interface import EARTH_CENTRE, Centre
from jaxfg._tracing import replaced
from jaxfg.estimation import Fit, Measurements, Steered, fit
from jaxfg.frames import Epoch
from jaxfg.propagation import Model
from jaxfg.solvers import Verdict
from jaxfg.workflows.orbits import ModelChoice

_AREA = 0.02  # m^2/kg, the first guess.
_NO_AREA = 1e-6  # An area that would be negative is held here, with a thousandth of this as its prior.
_NANO = 1e-12  # A nanometre per second squared, in km/s^2.
_AREAS: dict[type, str] = {
    forces.Drag: "drag_m2_kg",
    forces.RadiationPressure: "radiation_m2_kg",
    forces.EarthRadiation: "earth_radiation_m2_kg",
}
# km. Above it, sunlight on panels is the largest unknown, and it is steady in the Sun's axes.
_HIGH = 10000.0
# The priors in nm/s^2 of the constant, cosine and sine terms, by axis. A term without one is not fitted.
_EMPIRICAL = {"RTN": ((0, 1, 0), (0, 1, 3), (0, 1, 3)), "DYB": ((0, 1, 1), (0, 0, 1), (0, 0, 1))}


class Parameter(NamedTuple):
    """A `field` of the one force of a `kind`, or its `components`, with their labels and their priors."""

    kind: type
    field: str
    labels: list[str]
    sigma: Any
    components: list[int] | None = None

    def of(self, model: Any) -> Any:
        leaf = getattr(model[self.kind], self.field)
        return leaf if self.components is None else leaf[np.array(self.components)]

    def name_in(self, model: Any) -> str:
        """Its key in `Fit.names`."""
        return f"forces[{[*map(type, model.forces)].index(self.kind)}].{self.field}"


class Setup(NamedTuple):
    """A model with its first guesses, for an orbit whose periapsis is `height` km above the `centre`."""

    model: Model
    description: str
    parameters: list[Parameter]
    height: float
    centre: Centre

    def fit(self, guess: np.ndarray, sets: Sequence[Measurements], prior: Any = None, **options: Any) -> Fit:
        """`estimation.fit` of the state and the parameters. `prior` replaces some of theirs, by name."""
        options.setdefault("method", Steered())
        return fit(
            guess,
            sets,
            self.model,
            parameters=lambda model: [one.of(model) for one in self.parameters],
            prior={one.name_in(self.model): one.sigma for one in self.parameters} | (prior or {}),
            **options,
        )

    def final_fit(self, guess: np.ndarray, sets: Sequence[Measurements], **options: Any) -> Fit:
        """The same with no negative area. One that the data would make so is held at nothing."""
        result, held = self.fit(guess, sets, **options), list[Parameter]()
        areas = [one for one in self.parameters if one.kind in _AREAS]
        while result.status == Verdict.OK and (
            negative := [one for one in areas if one.of(result.model) < 0]
        ):
            held += negative
            model = self.model
            for one in held:
                model = eqx.tree_at(one.of, model, np.array(_NO_AREA))
            prior = {one.name_in(model): _NO_AREA / 1000 for one in held}
            result = self._replace(model=model).fit(np.asarray(result.state), sets, prior, **options)
        return result

    def estimates(self, result: Fit) -> dict[str, tuple[float, float]]:
        """The parameters by their labels, each with its sigma."""
        pairs = np.column_stack([result.estimate, result.sigma]).tolist()
        return {
            label: (value, sigma)
            for one in self.parameters
            for label, (value, sigma) in zip(
                one.labels, pairs[result.names[one.name_in(self.model)]], strict=True
            )
        }


def _empirical_parameters(axes: str) -> list[Parameter]:
    found = []
    for term, sigmas in zip(("constant", "cosine", "sine"), _EMPIRICAL[axes], strict=True):
        chosen = np.flatnonzero(sigmas).tolist()
        labels = [f"{axes[i]}_{term}_km_s2" for i in chosen]
        found.append(Parameter(forces.Empirical, term, labels, _NANO * np.take(sigmas, chosen), chosen))
    return found


def setup(
    choice: ModelChoice,
    state: np.ndarray,
    epoch: Epoch,
    span: tuple[float, float],
    centre: Centre = EARTH_CENTRE,
) -> Setup:
    """The model for the orbit of `state`, and loose priors that only matter where the data say little."""
    height, is_lunar = float(forces.apsides(np.asarray(state), centre)[0]), centre != EARTH_CENTRE
    if choice._body() is not None:
        return Setup(choice._built(epoch, span, centre)[0], f"{choice.kind}, state only", [], height, centre)
    is_full, has_drag = choice.kind == "full", not is_lunar and height < forces.AIR
    degree = choice._degree(forces.degree_at(height, centre), centre)
    if is_lunar:
        model = choice._moon(epoch, degree, span)
    else:
        drag = (choice.drag or _AREA) if has_drag or is_full else None
        model = choice._earth(epoch, degree, span, drag=drag, radiation=choice.radiation or _AREA)
        model = replaced(
            model, forces=tuple(f for f in model.forces if has_drag or type(f) is not forces.Drag)
        )
    model._check_times(np.array(span))

    axes = "DYB" if height > _HIGH and not is_lunar else "RTN"
    kinds = [type(force) for force in model.forces if type(force) in _AREAS]
    areas = [Parameter(kind, "area_to_mass", [_AREAS[kind]], 5 * _AREA) for kind in kinds]
    is_light = is_full or is_lunar
    description = [
        f"{degree}x{degree} gravity, Sun, {centre.partner}",
        "solid tides" if is_light else "all tides, relativity",
        "drag, solar radiation pressure" if has_drag else "solar radiation pressure",
        "empirical accelerations" if is_light else "albedo and infrared, empirical accelerations",
    ]
    model = model.plus(forces.Empirical(axes=axes))
    return Setup(model, ", ".join(description), areas + _empirical_parameters(axes), height, centre)
