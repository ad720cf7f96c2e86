"""Readers and writers of orbit, tracking and gravity files. Any of them may be gzipped."""

from jaxfg.io._ephemeris import Ephemeris
from jaxfg.io._gravity import read_gravity
from jaxfg.io._oem import write_oem
from jaxfg.io._read import read_ephemeris, read_states, read_tracking
from jaxfg.io._states import States
from jaxfg.io._stations import read_stations
from jaxfg.io._text import FileError
from jaxfg.io._track import Track
from jaxfg.io._weather import read_space_weather

__all__ = [
    "Ephemeris",
    "FileError",
    "States",
    "Track",
    "read_ephemeris",
    "read_gravity",
    "read_space_weather",
    "read_states",
    "read_stations",
    "read_tracking",
    "write_oem",
]  # fmt: skip

# For the packages above this one. These are not public.
from jaxfg.io import _results as results
from jaxfg.io._read import read_observations, read_states_near
from jaxfg.io._results import Chunk, Heading
from jaxfg.io._text import Path
from jaxfg.io._writing import one_line, whole_file
