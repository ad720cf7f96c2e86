"""Solar and geomagnetic activity, and what of it drives the thermosphere."""

import functools
from importlib import resources
from typing import NamedTuple

import numpy as np

from jaxfg._interface import summaries
from jaxfg.frames import iso_date

_FLARE = 400.0  # A higher flux comes from a radio burst, which does not heat the air.
_CYCLE = 4018  # Days of a solar cycle.
_REMEMBERED = 20  # Intervals of three hours.
# For each driver made of ap: the weight of an interval over that of the next.
_FADINGS = 0.2, 0.45, 0.65, 0.85


class SpaceWeather(NamedTuple):
    """Solar and geomagnetic indices, with a row for each day. `io.read_space_weather` makes one.

    Attributes:
        first_day: The modified Julian date of the first row.
        last_observed: That of the last row that is not a prediction.
        ap: `(N, 8)`, the geomagnetic index for each three hours.
        flux: `(N,)`, the observed F10.7 in solar flux units.
        mean_flux: `(N,)`, its mean over the 81 days around.
    """

    first_day: int
    last_observed: int
    ap: np.ndarray
    flux: np.ndarray
    mean_flux: np.ndarray

    @property
    def last_day(self) -> int:
        """The modified Julian date of the last row."""
        return self.first_day + len(self.flux) - 1

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each day, for `pandas.DataFrame`."""
        days = np.arange(self.first_day, self.last_day + 1)
        return {
            "date": np.datetime64("1858-11-17") + days.astype("m8[D]"),
            "observed": days <= self.last_observed,
            "f107_sfu": self.flux,
            "f107_81_days_sfu": self.mean_flux,
        } | {f"ap{k}": column for k, column in enumerate(self.ap.T, 1)}

    def __repr__(self) -> str:
        observed = f"{iso_date(self.first_day)} to {iso_date(self.last_observed)}"
        return summaries.summary("SpaceWeather", {"observed": observed, "ends": iso_date(self.last_day)})


@functools.cache
def built_in_weather() -> SpaceWeather:
    with resources.files(__package__).joinpath("tables", "space_weather.npz").open("rb") as file:
        table = np.load(file)
        first, last = table["days"].tolist()
        return SpaceWeather(first, last, table["ap"].astype(float), *(table["tenths_of_flux"] / 10))


def drivers(weather: SpaceWeather, days: np.ndarray) -> np.ndarray:
    """`(T, 6)` numbers of order one, at modified Julian dates: two of the flux, and four of the recent ap."""
    elapsed, last = days - weather.first_day, len(weather.flux) - 1
    if last >= _CYCLE:  # The Sun goes on past the table's end, so its last cycle is repeated.
        elapsed = elapsed - _CYCLE * np.maximum(np.floor((elapsed - last - 1) / _CYCLE) + 1, 0)
    today, yesterday = (np.clip(np.floor(elapsed) - back, 0, last).astype(int) for back in (0, 1))
    flux = np.where(weather.flux > _FLARE, weather.mean_flux, weather.flux)[yesterday]
    mean = weather.mean_flux[today]

    ages = np.arange(_REMEMBERED)
    intervals = np.floor(8 * elapsed).astype(int)[:, None] - ages
    # As NRLMSISE-00 sees it: the last four intervals, and the means of the two days before them.
    lumps = np.eye(6)[np.repeat(np.arange(6), [1, 1, 1, 1, 8, 8])]
    history = np.take(weather.ap, intervals, mode="clip") @ (lumps / lumps.sum(axis=0))
    heating = history / 150 + 0.4 * (1 - np.exp(-history / 12))
    weights = np.power.outer(_FADINGS, ages) @ lumps
    storms = heating @ (weights.T / weights.sum(axis=1)) - 0.3
    return np.column_stack([(mean - 140) / 60, (flux - mean) / 40, storms])
