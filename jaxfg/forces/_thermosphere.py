"""Atmospheric density: a mean profile in height, times a small network fitted to NRLMSISE-00."""

import functools
import math
from importlib import resources
from typing import Any

import jax.numpy as jnp
import numpy as np
from jax import Array, lax

from jaxfg._backend import cos_sin
from jaxfg._interface import checks, hints
from jaxfg._tracing import frozen, standard_promotion
from jaxfg.forces._weather import SpaceWeather, built_in_weather, drivers
from jaxfg.frames import DAY, Dated, Epoch, checked_epoch, checked_span, even_times, geodetic_height, iso_date

_YEAR = 365.25 * DAY
_INTERVAL = 10800.0  # s, between the instants at which the indices change. The drivers have a row for each.
_KNOTS = 4  # Of the spline that smooths them, in each interval.
_J2000 = 51544  # The modified Julian date of a first of January.
# The profile's slope changes about these heights, over these widths, in km.
_BENDS, _WIDTHS = np.array([[15.0, 60, 105, 150, 300, 700], [15, 25, 25, 70, 200, 500]])


@functools.cache
def _weights() -> dict[str, np.ndarray]:
    with resources.files(__package__).joinpath("tables", "thermosphere.npz").open("rb") as file:
        return {name: array for name, array in np.load(file).items() if array.dtype.kind == "f"}


def profile_terms(height: Array) -> Array:
    """What the logarithm of the mean density is a weighted sum of. All are straight far from their bend."""
    hinges = jnp.sqrt((height - _BENDS.astype(height.dtype)) ** 2 + (_WIDTHS**2).astype(height.dtype))
    return jnp.concatenate([jnp.stack([jnp.ones_like(height), height]), hinges])


def features(activity: Array, season: Array, clock: Array, position: Array) -> tuple[Array, Array]:
    """The profile's terms and the network's inputs. `season` and `clock` are the angles of the year and the day."""
    height = geodetic_height(position)
    terms = profile_terms(height)
    x, y, z = position / jnp.linalg.norm(position)
    (cos_year, sin_year), (cos_day, sin_day) = cos_sin(season), cos_sin(clock)
    levels = [2 * (height - float(_BENDS[k])) / terms[2 + k] for k in (3, 5)]
    year = [cos_year, sin_year, cos_year**2 - sin_year**2, 2 * cos_year * sin_year]
    local_time = [2 * (x * cos_day - y * sin_day), 2 * (x * sin_day + y * cos_day)]
    return terms, jnp.concatenate(
        [activity, jnp.stack([*levels, *year, *local_time, cos_day, sin_day, x, y, 2 * z])]
    )


def log_density(weights: dict[str, Any], terms: Array, inputs: Array) -> Array:
    """The natural logarithm of the density in kg/m^3."""
    for layer in "first", "second":
        sums = jnp.matmul(weights[layer], inputs, precision="highest") + weights[f"{layer}_bias"]
        inputs = sums + jnp.sqrt(sums * sums + 1)  # A smooth ramp with no exponential in it.
    return jnp.sum(weights["profile"] * terms) + jnp.sum(weights["last"] * inputs)


class Thermosphere(Dated):
    """An atmospheric density for `Drag` that follows solar and geomagnetic activity, within about 3% of NRLMSISE-00.

    Called with `(t, position, sun)`, in seconds from `epoch` and in km in ITRF, it gives kg/m^3.

    Args:
        epoch: That of the `ForceModel`.
        weather: From `jaxfg.io.read_space_weather`. The default is the built-in table.
        span: The times to prepare for, a year either way by default. Others give NaN.
    """

    _start: Array
    _activity: Array
    _phases: Array  # Of the year and of the day, at time zero.
    _known: Array  # The first day of the weather, and the first that is only predicted.

    def __init__(
        self, epoch: Epoch, weather: SpaceWeather | None = None, *, span: Any = (-_YEAR, _YEAR)
    ) -> None:
        if not isinstance(weather, SpaceWeather | None):
            raise TypeError(f"weather must come from jaxfg.io.read_space_weather, not {weather!r}.")
        first, last = checked_span(span)
        super().__init__(checked_epoch(epoch), (first, last))
        weather = weather or built_in_weather()
        day, seconds = epoch._calendar("UTC" if epoch._day > 41317 else "TAI")
        times = even_times(first, last, _INTERVAL) - seconds % _INTERVAL
        cycles = [((day - _J2000) * DAY + seconds) / _YEAR % 1, seconds / DAY]
        self._start, self._phases = times[0], math.tau * np.array(cycles)  # type: ignore[assignment]
        self._activity = drivers(weather, day + (seconds + times + _INTERVAL / 2) / DAY)  # type: ignore[assignment]
        self._known = np.array([weather.first_day, weather.last_observed + 1.0])  # type: ignore[assignment]
        self.check_times(np.zeros(1))

    def check_times(self, times: np.ndarray) -> None:
        if checks.is_traced((self.origin, self._known)):
            return
        days, (first, predicted) = np.asarray(self.origin) + times / DAY, np.asarray(self._known)
        advice = "Get SW-All.csv from https://celestrak.org/SpaceData/, and give it as `weather`."
        if np.any(days < first):
            hints.warn(f"The space weather starts on {iso_date(first)}, and is held before that. {advice}")
        if np.any(days > predicted):
            hints.warn(
                f"The space weather is observed up to {iso_date(predicted - 1)}. After that its predictions "
                f"are used, and the atmospheric density may be off by a factor of two. {advice}"
            )

    @standard_promotion
    def __call__(self, t: Any, position: Any, sun: Any = None) -> Array:
        position = jnp.asarray(checks.vectors("position", position, 3))
        t = jnp.asarray(checks.numbers_of("t", t), position.dtype)
        at = frozen(self)._at
        return (
            at(t, position)
            if t.ndim + position.ndim == 1
            else jnp.vectorize(at, signature="(),(3)->()")(t, position)
        )

    def _at(self, t: Array, position: Array) -> Array:
        weights = {name: array.astype(t.dtype) for name, array in _weights().items()}
        density = jnp.exp(log_density(weights, *self._features(t, position)))
        return jnp.where(self.covers(t), density, jnp.nan)

    def _features(self, t: Array, position: Array) -> tuple[Array, Array]:
        season, clock = self._phases[0] + t * (math.tau / _YEAR), self._phases[1] + t * (math.tau / DAY)
        return features(self._smoothed(t), season, clock, position)

    def _smoothed(self, t: Array) -> Array:
        """The drivers by a cubic B-spline, which rounds their jumps off and never overshoots."""
        knots = (t - self._start) * (_KNOTS / _INTERVAL) - 0.5
        index = jnp.clip(jnp.floor(knots), 1, _KNOTS * (len(self._activity) - 1))
        row = jnp.floor((index - 1) * (1 / _KNOTS))
        first = jnp.nan_to_num(row).astype(jnp.int32)
        earlier, later = lax.dynamic_slice_in_dim(self._activity, first, 2, allow_negative_indices=False)
        past, ahead = knots - index, 1 - (knots - index)
        # Of the spline's four knots, the last three may lie in the later interval.
        weights = *(4 - 6 * x * x + 3 * x**3 for x in (past, ahead)), past**3
        share = sum(jnp.where(index + k >= _KNOTS * (row + 1), weight, 0) for k, weight in enumerate(weights))
        return earlier + (later - earlier) * (share * (1 / 6))
