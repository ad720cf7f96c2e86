"""Measurements, batch least squares, the Kalman filter, initial orbit determination and transfers."""

from jaxfg.estimation._crosslinks import CrosslinkRange, CrosslinkRangeRate
from jaxfg.estimation._filter import Filtered, kalman_filter
from jaxfg.estimation._first_orbits import FirstOrbit, gauss, gibbs, herrick_gibbs
from jaxfg.estimation._fit import fit
from jaxfg.estimation._gnss import CarrierPhase, Pseudorange, Transmitter
from jaxfg.estimation._grouped import Grouped, GroupedEstimate
from jaxfg.estimation._likelihood import log_likelihood
from jaxfg.estimation._measurements import Measurements, position, position_velocity
from jaxfg.estimation._prediction import Prediction, predict
from jaxfg.estimation._result import Fit
from jaxfg.estimation._tracking import AtTransmission, AzEl, CountedDoppler, RaDec, Range, RangeRate
from jaxfg.frames import Site, Station
from jaxfg.solvers import Verdict
from jaxfg.transfers import Transfer, lambert, rendezvous, target

__all__ = [
    "AtTransmission",
    "AzEl",
    "CarrierPhase",
    "CountedDoppler",
    "CrosslinkRange",
    "CrosslinkRangeRate",
    "Filtered",
    "FirstOrbit",
    "Fit",
    "Grouped",
    "GroupedEstimate",
    "Measurements",
    "Prediction",
    "Pseudorange",
    "RaDec",
    "Range",
    "RangeRate",
    "Site",
    "Station",
    "Transfer",
    "Transmitter",
    "Verdict",
    "fit",
    "gauss",
    "gibbs",
    "herrick_gibbs",
    "kalman_filter",
    "lambert",
    "log_likelihood",
    "position",
    "position_velocity",
    "predict",
    "rendezvous",
    "target",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.estimation._priors import NoCovarianceError
from jaxfg.estimation._process_noise import EvenPieces
from jaxfg.estimation._steering import Steered
