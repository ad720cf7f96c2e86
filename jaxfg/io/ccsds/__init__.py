"""CCSDS messages: their syntax, and a reader for each kind."""

from jaxfg.io.ccsds import _oem as oem
from jaxfg.io.ccsds import _omm as omm
from jaxfg.io.ccsds import _opm as opm
from jaxfg.io.ccsds import _tdm as tdm
from jaxfg.io.ccsds._cdm import Cdm, read_cdm
from jaxfg.io.ccsds._covariances import KEYS as COVARIANCE_KEYS
from jaxfg.io.ccsds._oem import write_oem
from jaxfg.io.ccsds._syntax import kinds_of
