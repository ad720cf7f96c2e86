"""The integration methods that a user chooses between."""

import equinox as eqx
import numpy as np
from jax import Array
from jax.typing import ArrayLike

from jaxfg._interface import checks
from jaxfg._tracing import replaced
from jaxfg.bodies import Body
from jaxfg.propagation.stepping._corrected import CorrectedSteps
from jaxfg.propagation.stepping._exact import ExactSteps
from jaxfg.propagation.stepping._forced import ForcedSteps
from jaxfg.propagation.stepping._model import Model, Perturbed, body_of, formula_for
from jaxfg.propagation.stepping._perturbed import PerturbedSteps
from jaxfg.propagation.stepping._reference import AdamsSteps, RungeKuttaSteps
from jaxfg.propagation.stepping._stepper import Method, Stepper
from jaxfg.series import li

_USUAL_ORDER, _HIGHEST_ORDER = 14, 60
# One step of this order covers a run of so many radians of the lowest orbit, which is 80 s about the Earth.
_BRIEF_ORDER, _BRIEF_RUN = 10, 0.1


class FG(Method):
    """The exact f and g series, with steps as long as the tolerance allows.

    Args:
        tol: The size of a step's last term but one, relative to the radius. The default keeps Earth
            orbits within 1 mm for a day. Below the rounding error it has no more effect.
        order: The degree of each step's position polynomial, from 4 to 60. Transition matrices and
            gradients by the state about a `Body` meet the same tolerance at an order of at most 14. A
            `ForceModel` chooses its own, and refuses another.
    """

    tol: Array
    order: int = eqx.field(static=True)
    _order: int = eqx.field(static=True)  # The one that is used.

    def __init__(self, tol: ArrayLike = 1e-13, order: int = _USUAL_ORDER) -> None:
        self.tol = checks.scalar("tol", tol, positive=True)
        if not checks.is_traced(self.tol) and float(self.tol) >= 1:
            raise ValueError(f"tol is relative and must be below 1, not {self.tol}.")
        self.order = self._order = checks.whole("order", order, 4, _HIGHEST_ORDER)

    def _for_constant_run(self, body: Body, times: np.ndarray) -> "FG":
        if self.order != _USUAL_ORDER or checks.is_traced((body.mu, body.radius)):
            return self
        is_brief = abs(times).max(initial=0) ** 2 * float(body.mu) < _BRIEF_RUN**2 * float(body.radius) ** 3
        return replaced(self, _order=_BRIEF_ORDER) if is_brief else self

    def _check(self, model: Model) -> None:
        if isinstance(model, Perturbed) and self.order != _USUAL_ORDER:
            raise ValueError("FG's order is only for a Body. A ForceModel chooses its own, so leave it out.")

    def _stepper(self, model: Model) -> Stepper:
        if formula := formula_for(model):
            return ForcedSteps(body_of(model), formula, self.tol, self._order)
        return self._without_formula(model, is_differentiated=False)

    def _differentiable_stepper(self, model: Model) -> Stepper:
        return self._without_formula(model, is_differentiated=True)

    def _without_formula(self, model: Model, is_differentiated: bool) -> Stepper:
        if isinstance(model, Perturbed):
            return PerturbedSteps(model, self.tol, is_differentiated)
        return ExactSteps(model, self.tol, self._order)

    def _points(self, model: Model, is_differentiated: bool = False) -> int:
        if not isinstance(model, Perturbed):
            return 1
        # A force's series costs about as much as gravity's.
        return 2 if not is_differentiated and formula_for(model) else model._profile().nodes


class FixedStep(Method):
    """A method whose steps all have one length."""

    step: Array

    def __init__(self, step: ArrayLike) -> None:
        self.step = checks.scalar("step (seconds; backward runs follow from the times)", step, positive=True)


class LiFG(FixedStep):
    """Li's corrected f and g series (1990), as written. With J2 its error falls as `step` squared.

    Args:
        step: Seconds.
        order: The order of the Keplerian terms F and G.
        j2_order: The order of the J2 terms F1, G1, F2 and G2.
    """

    order: int = eqx.field(static=True)
    j2_order: int = eqx.field(static=True)

    def __init__(self, step: ArrayLike, order: int = 10, j2_order: int = 8) -> None:
        super().__init__(step)
        self.order = checks.whole("order", order, 2, _HIGHEST_ORDER)
        self.j2_order = checks.whole("j2_order", j2_order, 2, _HIGHEST_ORDER)

    def _check(self, model: Model) -> None:
        if not isinstance(model, Body):
            raise ValueError("Li's corrected series covers J2 alone. For a force model use jaxfg.FG().")
        li.check(model)

    def _stepper(self, model: Body) -> Stepper:
        return CorrectedSteps(model, self.step, (self.order, self.j2_order))


class RK4(FixedStep):
    """The classical fourth-order Runge-Kutta method, with `step` in seconds."""

    def _stepper(self, model: Model) -> Stepper:
        return RungeKuttaSteps(model, self.step, is_differentiated=False)

    def _differentiable_stepper(self, model: Model) -> Stepper:
        return RungeKuttaSteps(model, self.step, is_differentiated=True)


class Adams(FixedStep):
    """The fourth-order Adams predictor-corrector, started by RK4, with `step` in seconds."""

    def _stepper(self, model: Model) -> Stepper:
        return AdamsSteps(model, self.step, is_differentiated=False)

    def _differentiable_stepper(self, model: Model) -> Stepper:
        return AdamsSteps(model, self.step, is_differentiated=True)
