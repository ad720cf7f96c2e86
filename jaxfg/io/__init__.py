"""Readers and writers of orbit, tracking, GNSS and gravity files. Any of them may be gzipped."""

from jaxfg.io._forecast import SolarForecast, read_solar_forecast
from jaxfg.io._gnss_products import GnssProducts
from jaxfg.io._gravity import read_gravity
from jaxfg.io._mean_elements import MeanElements
from jaxfg.io._read import read_ephemeris, read_states, read_tracking
from jaxfg.io._weather import read_space_weather
from jaxfg.io.ccsds import Cdm, read_cdm, write_oem
from jaxfg.io.gnss import GnssObservations, read_rinex
from jaxfg.io.records import Ephemeris, Manoeuvre, States, Track, read_stations
from jaxfg.io.text import FileError

__all__ = [
    "Cdm",
    "Ephemeris",
    "FileError",
    "GnssObservations",
    "GnssProducts",
    "Manoeuvre",
    "MeanElements",
    "SolarForecast",
    "States",
    "Track",
    "read_cdm",
    "read_ephemeris",
    "read_gravity",
    "read_rinex",
    "read_solar_forecast",
    "read_space_weather",
    "read_states",
    "read_stations",
    "read_tracking",
    "write_oem",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.io import _results as results
from jaxfg.io._gnss_products import FREQUENCIES, combination
from jaxfg.io._read import Orbits, read_observations, read_orbits, states_at, states_near
from jaxfg.io._results import Chunk, Heading
from jaxfg.io.records import (
    REFRACTIONS,
    Catalogue,
    ElementSet,
    catalogue_number,
    international_designator,
    joined,
    latest_epoch,
    local_axes,
    satellite_of,
)
from jaxfg.io.text import Path, check_replaceable, discard_unfinished, guarded, name_key, one_line, whole_file
