"""Make the built-in table of space weather.

    python -m experiments.tables.weather SW-All.csv

CelesTrak (https://celestrak.org/SpaceData/) compiles that file from GFZ's, NRCan's and NOAA's data.
"""

import sys
from pathlib import Path

import numpy as np

from jaxfg import forces
from jaxfg.io import read_space_weather

if __name__ == "__main__":
    weather = read_space_weather(sys.argv[1])
    np.savez_compressed(
        Path(forces.__file__).parent / "tables" / "space_weather.npz",
        days=[weather.first_day, weather.last_observed],
        ap=weather.ap.astype(np.uint16),
        tenths_of_flux=np.rint([10 * weather.flux, 10 * weather.mean_flux]).astype(np.uint16),
        credit="CelesTrak, https://celestrak.org/SpaceData/, from GFZ, NRCan and NOAA.",
        format_version=1,
    )
