"""Whole jobs, as the commands do them: propagations, fits, passes, conjunctions, and their pictures."""

from jaxfg.workflows._plots import (
    plot_approaches,
    plot_assessments,
    plot_backtest,
    plot_encounter,
    plot_ground_tracks,
    plot_lifetimes,
    plot_residuals,
    plot_sky,
)
from jaxfg.workflows._propagate import Propagated, propagate_states
from jaxfg.workflows._risk import Assessment, assess_messages
from jaxfg.workflows.element_sets import FittedSet, fit_element_set
from jaxfg.workflows.fitting import Fitted, backtest_table, fit_files
from jaxfg.workflows.gnss import fit_gnss
from jaxfg.workflows.lifetime import Lifetime, predict_lifetimes
from jaxfg.workflows.orbits import ModelChoice
from jaxfg.workflows.passes import Passes, find_passes
from jaxfg.workflows.screening import Approaches, screen

__all__ = [
    "Approaches", "Assessment", "Fitted", "FittedSet", "Lifetime", "ModelChoice", "Passes", "Propagated",
    "assess_messages", "backtest_table", "find_passes", "fit_element_set", "fit_files", "fit_gnss",
    "plot_approaches", "plot_assessments", "plot_backtest", "plot_encounter",
    "plot_ground_tracks", "plot_lifetimes", "plot_residuals", "plot_sky", "predict_lifetimes",
    "propagate_states", "screen",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.workflows._plots import save
from jaxfg.workflows._propagate import WRITERS
from jaxfg.workflows._risk import example_message
from jaxfg.workflows.fitting import SIGMAS
from jaxfg.workflows.gnss import GNSS_SIGMAS, joined_orbit
from jaxfg.workflows.orbits import BY_INPUT, example_constellation, example_ephemeris, example_states
