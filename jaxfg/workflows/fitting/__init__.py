"""Orbit determination from files of ephemerides or tracking data."""

from jaxfg.workflows.fitting._backtest import backtest_table
from jaxfg.workflows.fitting._files import fit_files
from jaxfg.workflows.fitting._fitted import Fitted, ResidualSeries
from jaxfg.workflows.fitting._options import SIGMAS
from jaxfg.workflows.fitting._setup import Setup, setup
