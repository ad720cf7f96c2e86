"""Cd A / m from the decay that a history of element sets shows. Their own B* is no physical drag."""

import numpy as np

from jaxfg.frames import DAY, host_rotation
from jaxfg.io import ElementSet
from jaxfg.workflows.lifetime._decay import ROOM, Areas, Sky, mean_elements

USUAL_AREA = 0.02  # m^2/kg
SUNLIGHT_SHARE = 1.3 / 2.2  # Cr over Cd.
_ARCS = 90 * DAY, 45 * DAY, 20 * DAY  # The longest with no manoeuvre in it is taken.
_SHORTEST, _FEWEST = 3 * DAY, 4
_SCATTER, _NOISE = 0.05, 0.03  # What a fit may leave: this share of the whole fall, and these km.
_MOST_ERROR = 0.1  # Of the area, by that scatter.
_MOST_ITERATIONS, _SETTLED = 20, 2e-3


def elements_of(sets: list[ElementSet], sky: Sky) -> tuple[np.ndarray, np.ndarray]:
    """The times of the sets, and their `(N, 6)` mean elements in GCRF."""
    times = np.array([one.epoch - sky.epoch for one in sets])
    to_teme = host_rotation(sky.epoch, times, "TEME")
    states = np.reshape([one.at(one.epoch)[0] for one in sets], (-1, 2, 3)) @ to_teme
    return times, mean_elements(states.reshape(-1, 6), to_teme[:, 2])


def fitted_drag(history: list[ElementSet], sky: Sky) -> float:
    """From the last months of a `history`, in time order. Raises ValueError if they show no steady decay."""
    is_long_enough = False
    for arc in _ARCS:
        recent = [one for one in history if history[-1].epoch - one.epoch <= arc]
        chosen = np.unique(np.linspace(0, len(recent) - 1, ROOM - 1).round().astype(int))
        times, elements = elements_of([recent[i] for i in chosen], sky)
        times, elements = (x[np.isfinite(elements).all(axis=1)][::-1] for x in (times, elements))
        if len(times) >= _FEWEST and np.ptp(times) >= _SHORTEST:
            is_long_enough = True
            if area := _area_of_fall(times, elements, sky):
                return area
    if is_long_enough:
        raise ValueError("its element sets show no steady decay, so it needs Cd A / m as `drag`")
    raise ValueError(
        f"it needs Cd A / m as `drag`, or a history of {_FEWEST} element sets or more over {_SHORTEST / DAY:g} days"
    )


def _area_of_fall(times: np.ndarray, elements: np.ndarray, sky: Sky) -> float | None:
    """The orbit is followed back from the latest set, which comes first. An error then shrinks on the way."""
    axes, area = elements[:, 0] / (1 - elements[:, 1] ** 2), USUAL_AREA
    for _ in range(_MOST_ITERATIONS):
        ours = sky.followed(elements[0], times[0], times, Areas(area, area * SUNLIGHT_SHARE), 0).a
        if not np.isfinite(ours).all() or not np.ptp(ours):
            return None
        factor, offset = np.polyfit(ours - ours[0], axes - ours[0], 1)
        if factor <= 0:
            return None
        area *= float(np.clip(factor, 0.1, 10))
        if abs(factor - 1) < _SETTLED:
            scatter = np.std(axes - ours[0] - factor * (ours - ours[0]) - offset)
            is_steady = scatter < _SCATTER * np.ptp(ours) + _NOISE
            # Neighbouring sets share most of their errors, so they count as a few.
            return area if is_steady and scatter < _MOST_ERROR * np.std(ours) * _FEWEST**0.5 else None
    return None
