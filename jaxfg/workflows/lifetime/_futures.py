"""The futures over which a lifetime is predicted: each has its own Sun, and its own error in the drag."""

from typing import NamedTuple

import numpy as np
from scipy.special import ndtri

from jaxfg.forces import SpaceWeather, built_in_weather
from jaxfg.io import SolarForecast

# The modified Julian dates of the minima that began solar cycles 20 to 25: October 1964 to December 2019.
_MINIMA = np.array([38669, 42838, 46674, 50296, 54801, 58818])
_CYCLES, _MEAN_CYCLE = len(_MINIMA) - 1, 4018  # Days.
# Each future starts in one past cycle, and goes on by a stride through them. With 0 one cycle repeats for ever.
_SEQUENCES = [(first, stride) for stride in (0, 1, 2) for first in (1, 2, 3, 0, 4)]
COUNT = len(_SEQUENCES)
_SCORES = ndtri((np.arange(COUNT)[::-1] + 0.5) / COUNT)
# The sigma of its logarithm. The density and Cd differ by this much between one height and another.
_DRAG_ERROR = 0.1
# The first future has the most active cycle and the most drag. The other errors are dealt out across the Suns.
DRAG_FACTORS = np.exp(_DRAG_ERROR * _SCORES[4 * np.arange(COUNT) % COUNT])


class Suns(NamedTuple):
    """The `observed` weather, and after it past cycles; or the `forecast`, from the day `start` or its own first."""

    observed: SpaceWeather
    forecast: SolarForecast | None
    start: int
    end: int

    def weather(self, future: int) -> SpaceWeather:
        """Up to the day `end`."""
        known = self.observed.last_observed + 1
        turn = known if self.forecast is None else min(max(self.start, int(self.forecast.days[0])), known)
        turn = max(turn, self.observed.first_day)
        days = np.arange(turn, max(self.end, turn) + 1)
        later = (
            _by_past_cycles(future, days)
            if self.forecast is None
            else _by_forecast(self.forecast, future, days)
        )
        pairs = zip(self.observed[2:], later, strict=True)
        columns = [np.concatenate([own[: turn - self.observed.first_day], more]) for own, more in pairs]
        return SpaceWeather(self.observed.first_day, int(days[-1]), *columns)


def _by_past_cycles(future: int, days: np.ndarray) -> list[np.ndarray]:
    """The real days of past cycles, storms and all, from the phase that the Sun has reached on the first of `days`."""
    (cycle, stride), record = _SEQUENCES[future], built_in_weather()
    before = _MINIMA[days[0] >= _MINIMA]
    phase = (days[0] - before[-1]) % _MEAN_CYCLE if len(before) else (days[0] - _MINIMA[0]) % _MEAN_CYCLE
    cycles = (cycle + stride * np.arange(len(days) // 3000 + 3)) % _CYCLES
    rows = np.concatenate([np.arange(_MINIMA[k], _MINIMA[k + 1]) for k in cycles])[phase:][: len(days)]
    return [column[rows - record.first_day] for column in record[2:]]


def _by_forecast(forecast: SolarForecast, future: int, days: np.ndarray) -> list[np.ndarray]:
    """At this future's percentile. Past the forecast's end, its last cycle repeats."""
    beyond = np.maximum(np.ceil((days - forecast.days[-1]) / _MEAN_CYCLE), 0)
    if beyond.any() and np.ptp(forecast.days) < _MEAN_CYCLE:
        raise ValueError("this `forecast` ends before the span does, and has no whole solar cycle to repeat")
    weights = [
        np.interp(_SCORES[future], ndtri(forecast.percentiles / 100), row)
        for row in np.eye(len(forecast.percentiles))
    ]
    flux, ap = (
        np.interp(days - beyond * _MEAN_CYCLE, forecast.days, table @ weights) for table in forecast[2:]
    )
    return [np.repeat(ap[:, None], 8, axis=1), flux, flux]
