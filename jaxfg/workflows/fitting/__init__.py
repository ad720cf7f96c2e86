"""Orbit determination from files of ephemerides or tracking data."""

from jaxfg.workflows.fitting._files import fit_files
from jaxfg.workflows.fitting._fitted import Fitted, ResidualSeries, states_of
from jaxfg.workflows.fitting._options import SIGMAS
from jaxfg.workflows.fitting._setup import Regime, Setup, setup, with_all_partials
