"""Whole jobs, as the commands do them: propagations, fits, passes, conjunctions, and their pictures."""

from jaxfg.workflows._catalogue import Propagated, propagate_states
from jaxfg.workflows._element_sets import FittedSet, fit_element_set
from jaxfg.workflows._fit import fit_files
from jaxfg.workflows._fitted import Fitted
from jaxfg.workflows._models import ModelChoice
from jaxfg.workflows._passes import Passes, find_passes
from jaxfg.workflows._plots import (
    plot_approaches,
    plot_assessments,
    plot_encounter,
    plot_ground_tracks,
    plot_residuals,
    plot_sky,
)
from jaxfg.workflows._risk import Assessment, assess_messages
from jaxfg.workflows.screening import Approaches, screen

__all__ = [
    "Approaches", "Assessment", "Fitted", "FittedSet", "ModelChoice", "Passes", "Propagated", "assess_messages",
    "find_passes", "fit_element_set", "fit_files", "plot_approaches", "plot_assessments", "plot_encounter",
    "plot_ground_tracks", "plot_residuals", "plot_sky", "propagate_states", "screen",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.workflows._catalogue import WRITERS, example_constellation, example_states
from jaxfg.workflows._options import SIGMAS
from jaxfg.workflows._plots import save
from jaxfg.workflows._risk import example_message
