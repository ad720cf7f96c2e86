"""`propagate`, `transition` and `trajectory`, and their results."""

from jaxfg.propagation._burns import Burns, check_burns
from jaxfg.propagation._call import check_model, checked_model, with_variables
from jaxfg.propagation._crossings import Events, bisect
from jaxfg.propagation._gaps import fill_gaps
from jaxfg.propagation._mean import from_mean_elements, to_mean_elements
from jaxfg.propagation._propagate import EARTH, EXACT, MAX_STEPS, propagate, transition
from jaxfg.propagation._solution import Solution, Transition
from jaxfg.propagation._trajectory import Trajectory, trajectory
from jaxfg.propagation.batching import over_members
from jaxfg.propagation.derivatives import by_jacobians_alone, expected_steps
from jaxfg.propagation.stepping import (
    FG,
    MASS,
    RK4,
    Adams,
    Code,
    Layout,
    LiFG,
    Method,
    Model,
    Obstacle,
    Outcome,
    Perturbed,
    Profile,
    Schedule,
    Sides,
    Spectrum,
    Status,
    Switching,
    body_of,
    centre_of,
    layout_of,
    merge,
    perturbation,
    shifted,
    with_acceleration,
)
