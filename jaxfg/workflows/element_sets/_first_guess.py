"""A first element set from positions alone, which may be sparse, noisy, or now and then wrong."""

import math
from collections.abc import Iterator

import numpy as np

from jaxfg.bodies import MU
from jaxfg.estimation import gibbs
from jaxfg.frames import Epoch
from jaxfg.workflows.element_sets._sgp4 import DEEP_SPACE, FEWEST, Samples, osculating, solved, through

_SHORTEST = 0.02  # Of a revolution.
_OUTLIER_SCALE = 2e-3  # Of the orbit's radius.
_GOOD = 5e-4  # Of the radius: a typical miss at which no other start need be tried.
_TRIES = 6  # Places along the arc.
_NEGLIGIBLE = 2e-3  # km


def _velocities(times: np.ndarray, positions: np.ndarray) -> Iterator[tuple[int, np.ndarray]]:
    """Samples' indices with rough velocities, the likeliest first.

    They come from samples about a twentieth of a radian apart, since noise spoils closer ones.
    """
    radian = np.sqrt(np.sum(positions**2, axis=1) ** 1.5 / MU)
    before = np.searchsorted(times, times - radian / 20, side="right").clip(1) - 1
    after = np.searchsorted(times, times + radian / 20).clip(max=len(times) - 1)
    reach = np.maximum(times - times[before], times[after] - times) / radian
    parts = np.array_split(np.arange(1, len(times) - 1), min(_TRIES, len(times) - 2))
    closeness = np.maximum(reach, 0.1).round(1)
    for index in sorted((part[closeness[part].argmin()] for part in parts), key=closeness.__getitem__):
        rows = [before[index], index, after[index]]
        if reach[index] <= 0.3:
            # A parabola's slope lacks the third derivative, which gravity gives.
            elapsed = times[rows] - times[index]
            slope = np.polynomial.polynomial.polyfit(elapsed, positions[rows], 2)[1]
            yield index, slope * (1 - elapsed[0] * elapsed[2] / (6 * radian[index] ** 2))
            continue
        # Samples that are far apart give the orbit's plane and shape, but not which way round it goes.
        normal = np.linalg.svd(positions[max(index - 2, 0) : index + 3])[2][2]
        circular = np.cross(normal, positions[index]) / radian[index]
        for velocity in np.asarray(gibbs(positions[rows]).state[3:]), circular:
            yield from ((index, velocity), (index, -velocity))


def _with_any_drag(samples: Samples, x: np.ndarray, scale: float) -> np.ndarray:
    """Strong drag must be followed from early on, and weak drag only misleads there."""
    x = solved(samples, x, bool(x[6]), scale)
    if x[6] or x[0] < DEEP_SPACE or samples.typical_miss(x) < _NEGLIGIBLE or len(samples.times) <= FEWEST:
        return x
    dragged = solved(samples, x, True, scale)
    return dragged if samples.typical_miss(dragged) < samples.typical_miss(x) / 3 else x


def _grown(samples: Samples, state: np.ndarray) -> np.ndarray:
    """A rough state at time zero drifts away within hours, so the arc grows from it."""
    x, scale = through(samples, state), _OUTLIER_SCALE * float(np.linalg.norm(state[:3]))
    reach = max(np.sort(abs(samples.times))[FEWEST - 1], 120 / x[0])
    while reach < abs(samples.times).max():
        near = samples.rows(abs(samples.times) <= reach).thinned()
        x = solved(near, x, False) if len(near.times) < 3 * FEWEST and not x[6] else x
        x, reach = _with_any_drag(near, x, scale), 3 * reach
    x = (
        solved(samples, x, False)
        if samples.typical_miss(x) > 10 * scale and len(samples.times) < 3 * FEWEST
        else x
    )
    return _with_any_drag(samples.thinned(), x, scale)


def first_guess(
    epoch: Epoch, times: np.ndarray, positions: np.ndarray, velocity: np.ndarray | None
) -> tuple[Samples, np.ndarray]:
    """The TEME samples with their epoch at one of them, and elements that follow most. `velocity` is the first's."""
    best, least = None, math.inf
    radius = float(np.median(np.linalg.norm(positions, axis=1)))
    starts = [] if velocity is None else [(0, velocity)]
    for index, rough in (start for some in (starts, _velocities(times, positions)) for start in some):
        state = np.append(positions[index], rough)
        sense = -1 if np.cross(state[:3], state[3:])[2] < 0 else 1
        if np.isnan(motion := osculating(state, sense)[0]):
            continue
        if np.ptp(times) / 60 * motion < _SHORTEST * math.tau:
            raise ValueError(f"too few points: they span under {_SHORTEST:.0%} of a revolution")
        samples = Samples(epoch + times[index], times - times[index], positions, sense)
        x = _grown(samples, state)
        if (miss := samples.thinned().typical_miss(x)) < least:
            best, least = (samples, x), miss
        if least < _GOOD * radius:
            break
    if best is None:
        raise ValueError(
            "SGP4 cannot represent this orbit: it is not bound to the Earth, or its points are too far apart"
        )
    return best
