"""Finding bad positions and manoeuvres in the residuals of an element set."""

import numpy as np

from jaxfg.bodies import MU
from jaxfg.frames import DAY, EQUATORIAL_RADIUS, Epoch
from jaxfg.io import Ephemeris
from jaxfg.workflows.element_sets._sgp4 import FEWEST, Samples, rms_of

_POOR = 4e-4  # The RMS over the radius, for each day, from which SGP4 does not represent an orbit.
_LEAST_SPIKE = 0.02  # km
_LONGEST_RUN = 3  # Bad positions in a row.
_MOST_BAD = 0.1  # As a share of all.
_NEIGHBOURS = 4


def _spikes(times: np.ndarray, misses: np.ndarray) -> np.ndarray:
    """`(T,)`: how far each miss is from the cubic through its four neighbours, in units of one sample's noise."""
    count = len(times)
    own = np.arange(count)[:, None]
    others = (own - _NEIGHBOURS // 2).clip(0, count - _NEIGHBOURS - 1) + np.arange(_NEIGHBOURS)
    others += others >= own
    elapsed = times[others] - times[own]
    ratios = elapsed[:, None] / (
        elapsed[:, None] - elapsed[..., None] + np.eye(_NEIGHBOURS) * elapsed[:, None]
    )
    weights = ratios.prod(axis=2)  # Lagrange's, at the sample's own time.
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
        "Fit an arc on one side of it, with --start and --arc"
    )


def check_joints(orbit: Ephemeris) -> None:
    """Raise if the velocity jumps where two segments meet."""
    assert orbit.velocities is not None
    jumps = np.linalg.norm(np.diff(orbit.velocities, axis=0), axis=1) * (abs(np.diff(orbit.times)) < 1e-6)
    if jumps.max() > 1e-5:
        raise manoeuvre_error(orbit.epoch + orbit.times[jumps.argmax()], " at")


def _burn_time(samples: Samples, misses: np.ndarray, eccentricity: float) -> float | None:
    """A burn shows as a kink in the residuals, far beyond both their noise and the forces that SGP4 lacks."""
    gaps, radii = np.diff(samples.times), np.linalg.norm(samples.positions, axis=1)[3:-3]
    lengths = (gaps[1:] + gaps[:-1]) / 2
    forces = np.diff(np.diff(misses, axis=0) / gaps[:, None], axis=0) / lengths[:, None]
    kinks = np.linalg.norm(forces[2:-2] - (forces[:-4] + forces[4:]) / 2, axis=1)
    if len(kinks) < FEWEST:
        return None
    noisiness = (1 / gaps[1:] + 1 / gaps[:-1]) / lengths
    as_noise = kinks / (noisiness[2:-2] + (noisiness[:-4] + noisiness[4:]) / 2)
    as_force = kinks * radii**2 / MU
    # SGP4 lacks terms of J2 times the eccentricity, which peak at perigee. Coarse samples blur where that is.
    lowest = np.lib.stride_tricks.sliding_window_view(np.linalg.norm(samples.positions, axis=1), 7).min(
        axis=1
    )
    at_perigee = 0.02 * eccentricity * (EQUATORIAL_RADIUS / lowest) ** 2 * (radii / lowest) ** 2
    is_burn = as_force > np.maximum(max(5 * np.percentile(as_force, 90), 3e-5), at_perigee)
    is_burn &= (as_noise > 6 * np.median(as_noise)) & (kinks * lengths[2:-2] > 1e-5)
    return samples.times[3 + np.argmax(as_noise * is_burn)] if is_burn.any() else None


def check_fit(samples: Samples, x: np.ndarray, is_bstar_given: bool) -> None:
    """Raise if the arc holds a manoeuvre, or the elements do not follow it."""
    misses, eccentricity = samples.misses(x), float(np.hypot(x[1], x[2]))
    if not np.isfinite(misses).all():
        raise ValueError("SGP4 cannot represent this orbit: it fails, or decays, within the arc")
    if (when := _burn_time(samples, misses, eccentricity)) is not None:
        raise manoeuvre_error(samples.epoch + when)
    radius = np.linalg.norm(samples.positions, axis=1).mean()
    limit = _POOR * (1 + 2 * eccentricity) * radius * max(np.ptp(samples.times) / DAY, 1)
    if (rms := rms_of(misses)) > limit and not is_bstar_given:
        raise ValueError(
            f"the best element set is {rms:,.1f} km off in RMS. The arc holds a manoeuvre, its points are too far "
            "apart, or SGP4 cannot represent this orbit. Try a shorter --arc"
        )
