"""Whole jobs, as the commands do them: from files to a propagation, a fit or passes, and their pictures."""

from jaxfg.workflows._catalogue import Propagated, propagate_states
from jaxfg.workflows._fit import fit_files
from jaxfg.workflows._fitted import Fitted
from jaxfg.workflows._models import ModelChoice
from jaxfg.workflows._passes import Passes, find_passes
from jaxfg.workflows._plots import plot_ground_tracks, plot_residuals, plot_sky

__all__ = [
    "Fitted", "ModelChoice", "Passes", "Propagated", "find_passes", "fit_files", "plot_ground_tracks",
    "plot_residuals", "plot_sky", "propagate_states",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.workflows._catalogue import WRITERS, example_states
from jaxfg.workflows._options import SIGMAS
from jaxfg.workflows._plots import save
