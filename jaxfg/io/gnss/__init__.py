"""The files of GNSS: a receiver's observations, and the satellites' clocks and antennas."""

from jaxfg.io.gnss import _antex as antex
from jaxfg.io.gnss import _clocks as clocks
from jaxfg.io.gnss._headers import TIME_SYSTEMS, kind_of_rinex, satellite_id
from jaxfg.io.gnss._observations import GnssObservations
from jaxfg.io.gnss._rinex import read_rinex
