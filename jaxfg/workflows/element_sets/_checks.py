"""Finding bad positions and manoeuvres in the residuals of an element set."""

import numpy as np

from jaxfg._interface import EARTH_CENTRE
from jaxfg.bodies import MU
from jaxfg.frames import DAY, Epoch, lagrange_weights
from jaxfg.io import Ephemeris
from jaxfg.workflows.element_sets._drag_term import Twin
from jaxfg.workflows.element_sets._sgp4 import FEWEST, Samples, rms_of
from jaxfg.workflows.orbits import Misses, manoeuvre_time

_POOR = 4e-4  # The RMS over the radius, for each day, from which SGP4 does not represent an orbit.
_LEAST_SPIKE, _LEAST_SIGMA = 0.02, 0.01  # km
_LONGEST_RUN = 3  # Bad positions in a row.
_MOST_BAD = 0.1  # As a share of all.
_NEIGHBOURS = 4


def _spikes(times: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """`(T,)`: how far each miss is from the cubic through its four neighbours, in units of one sample's noise."""
    count = len(times)
    own = np.arange(count)[:, None]
    others = (own - _NEIGHBOURS // 2).clip(0, count - _NEIGHBOURS - 1) + np.arange(_NEIGHBOURS)
    others += others >= own
    weights = lagrange_weights(times[others], times)
    departures = misses - np.einsum("tk,tkc->tc", weights, misses[others])
    return np.linalg.norm(departures, axis=1) / np.sqrt(1 + np.sum(weights**2, axis=1))


def _bad_run(
    times: np.ndarray, misses: np.ndarray, worst: int, size: float, noise: float
) -> np.ndarray | None:
    """The fewest samples near `worst` without which the rest are smooth. No removal smooths the kink of a burn."""
    near = np.arange(max(worst - 8, 0), min(worst + 9, len(times)))
    for length in range(1, _LONGEST_RUN + 1):
        runs = [
            near[k : k + length] for k in range(len(near) - length + 1) if abs(near[k] - worst) <= length + 1
        ]
        rests = [np.setdiff1d(near, run) for run in runs]
        if len(rests[0]) <= _NEIGHBOURS:
            return None
        left = [_spikes(times[rest], misses[rest])[abs(rest - worst) <= 4].max(initial=0) for rest in rests]
        if min(left) < max(size / (3 + 2 * length**2), min(3 * noise, size / 2)):
            return runs[int(np.argmin(left))]
    return None


def bad_positions(samples: Samples, x: np.ndarray) -> np.ndarray:
    """`(T,)` flags for the few positions that stand out from their neighbours, or from all the rest."""
    times, misses = samples.times, samples.misses(x)
    is_bad, most = np.zeros(len(times), bool), max(1, int(_MOST_BAD * len(times)))
    if len(times) <= FEWEST + 1 or not np.isfinite(misses).all():
        return is_bad
    distances = np.linalg.norm(misses, axis=1)
    is_far = distances > 20 * np.percentile(distances, 75) + 1
    ends = np.flatnonzero(np.diff(is_far, prepend=False, append=False)).reshape(-1, 2)
    if is_far.sum() <= most and np.diff(ends).max(initial=0) <= _LONGEST_RUN:
        is_bad |= is_far

    (rows,) = np.nonzero(~is_bad)
    spikes = _spikes(times[rows], misses[rows])
    # Near perigee an eccentric orbit's own errors are as sharp as a bad position.
    gaps = np.gradient(times[rows])
    radians = gaps * np.sqrt(MU / np.linalg.norm(samples.positions[rows], axis=1) ** 3)
    limits = max(5 * np.median(spikes), _LEAST_SPIKE) + np.median(distances) * np.minimum(2 * radians, 2) ** 3
    largest_first = np.argsort(-spikes)
    for suspect in rows[largest_first[(spikes > limits)[largest_first]]][: 5 * most]:
        (near,) = np.nonzero(~is_bad[max(suspect - 24, 0) : suspect + 25])
        near += max(suspect - 24, 0)
        if is_bad[suspect] or is_bad.sum() >= most or len(near) <= FEWEST + 1:
            continue
        place = int(np.searchsorted(near, suspect))
        size = _spikes(times[near], misses[near])[place]
        if size > limits[np.searchsorted(rows, suspect)]:
            run = _bad_run(times[near], misses[near], place, size, np.median(spikes))
            is_bad[[] if run is None else near[run]] = True
    return is_bad


def manoeuvre_error(when: Epoch, relation: str = ", or a run of bad positions, near") -> ValueError:
    return ValueError(
        f"there is a manoeuvre{relation} {when.isoformat(digits=0)} UTC. "
        "Fit an arc on one side of it, with `start` and `arc`"
    )


def check_joints(orbit: Ephemeris) -> None:
    """Raise if the velocity jumps where two segments meet."""
    assert orbit.velocities is not None
    jumps = np.linalg.norm(np.diff(orbit.velocities, axis=0), axis=1) * (abs(np.diff(orbit.times)) < 1e-6)
    if jumps.max() > 1e-5:
        raise manoeuvre_error(orbit.epoch + orbit.times[jumps.argmax()], " at")


def check_coasting(samples: Samples, x: np.ndarray, twin: Twin | None) -> None:
    """Raise if the arc holds a manoeuvre. `x` has B* fitted. The `twin` tells what SGP4 would miss without one."""
    misses = samples.misses(x)
    if not np.isfinite(misses).all():
        return
    partials = samples.partials(x).T.reshape(-1, 3, len(x))
    if twin is not None:
        partials = np.dstack([partials, twin.misses])
    arc = Misses(samples.times, samples.positions, misses)
    if (when := manoeuvre_time(arc, partials, _LEAST_SIGMA, EARTH_CENTRE)) is not None:
        raise manoeuvre_error(samples.epoch + when)


def check_fit(samples: Samples, x: np.ndarray, is_bstar_given: bool) -> None:
    """Raise if the elements do not follow the arc."""
    misses, eccentricity = samples.misses(x), float(np.hypot(x[1], x[2]))
    if not np.isfinite(misses).all():
        raise ValueError("SGP4 cannot represent this orbit: it fails, or decays, within the arc")
    radius = np.linalg.norm(samples.positions, axis=1).mean()
    limit = _POOR * (1 + 2 * eccentricity) * radius * max(np.ptp(samples.times) / DAY, 1)
    if (rms := rms_of(misses)) > limit and not is_bstar_given:
        raise ValueError(
            f"the best element set is {rms:,.1f} km off in RMS. The arc holds a manoeuvre, its points are too far "
            "apart, or SGP4 cannot represent this orbit. Try a shorter `arc`"
        )
