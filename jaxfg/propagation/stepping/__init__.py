"""The one step driver, and a stepper for each method."""

from jaxfg.propagation.stepping._driver import Outputs, merge
from jaxfg.propagation.stepping._exact import ExactSteps
from jaxfg.propagation.stepping._forced import ForcedSteps
from jaxfg.propagation.stepping._impact import Obstacle
from jaxfg.propagation.stepping._layout import MASS, Layout, with_extra
from jaxfg.propagation.stepping._methods import FG, RK4, Adams, FixedStep, LiFG
from jaxfg.propagation.stepping._model import (
    Model,
    Perturbed,
    Profile,
    Sides,
    Switching,
    body_of,
    centre_of,
    formula_for,
    is_perturbed,
    layout_of,
    perturbation,
    shifted,
    with_acceleration,
)
from jaxfg.propagation.stepping._sampling import Problem, Schedule, run_legs, sample
from jaxfg.propagation.stepping._status import Code, Outcome, Status
from jaxfg.propagation.stepping._stepper import Leg, Method, Node, Piece, Polynomial, Stepper, states_at
from jaxfg.propagation.stepping._waves import Spectrum
from jaxfg.propagation.stepping._zeros import NOISE_RATE, Until, is_wrap, level, noise_of, traced_event
