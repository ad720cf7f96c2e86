"""Finding a manoeuvre in the misses of an orbit that was fitted to positions.

Tabulated positions have no sigma, and their misses are mostly the smooth errors of a model. So the sigma for the test
of a fit comes from the misses that would be left if the arc had one burn.
"""

from typing import NamedTuple

import numpy as np

from jaxfg._interface import Centre
from jaxfg.solvers import are_too_large

# Smooth errors bend too, and the best burn takes the RMS of a coasting arc down by up to this factor.
_CHANCE_GAIN = 4.0
_FEWEST, _MOST = 20, 1500  # Samples. More are thinned.
_SEAM = 3e-5  # Of the radius: the largest jump between two arcs of one ephemeris that the fit's sigma is left to cover.
_BURN = 4  # Its unknowns: a time, and three components.


class Misses(NamedTuple):
    """`(T, 3)` inertial `positions` at increasing `times`, less those of the fitted orbit."""

    times: np.ndarray
    positions: np.ndarray
    misses: np.ndarray


def manoeuvre_time(arc: Misses, partials: np.ndarray, least_sigma: float, centre: Centre) -> float | None:
    """When the arc has a burn, or None if it has none.

    Args:
        partials: `(T, 3, n)`, of the positions by all that was fitted. The first six unknowns give the orbit.
        least_sigma: In km. Misses of this size fit, whatever their shape.
    """
    if len(arc.times) < _FEWEST:
        return None
    # A steady force that the model lacks makes the elements drift, and that is no burn.
    partials = np.dstack([partials, (arc.times - arc.times.mean())[:, None, None] * partials[..., :6]])
    even = np.linspace(arc.times[0], arc.times[-1], _MOST)
    rows = np.unique(np.searchsorted(arc.times, even))
    squares, gains = _gains_of_burns(arc.misses[rows], partials[rows])
    freedom = 3 * len(rows) - partials.shape[2]
    left = max(squares - gains.max(), 0) / (freedom - _BURN)
    if are_too_large(squares / max(_CHANCE_GAIN**2 * left, least_sigma**2), freedom):
        return float(arc.times[rows[gains.argmax()]])
    return _kink_time(arc, centre)


def _gains_of_burns(misses: np.ndarray, partials: np.ndarray) -> tuple[float, np.ndarray]:
    """The least sum of squares with no burn, and by how much the best burn at each sample would lower it."""
    basis = np.linalg.qr(partials.reshape(misses.size, -1))[0].reshape(partials.shape)
    misses = misses - basis @ np.einsum("tin,ti->n", basis, misses)
    orbit = basis[..., :6]

    def from_each_sample_on(terms: np.ndarray) -> np.ndarray:
        return np.cumsum(terms[::-1], axis=0)[::-1]

    # A burn is a change of the later orbit that leaves the position at its own time as it was.
    burns = np.linalg.svd(orbit)[2][:, 3:]
    gradients = burns @ from_each_sample_on(orbit.mT @ misses[..., None])
    overlaps = burns @ from_each_sample_on(orbit.mT @ basis)
    normals = overlaps[..., :6] @ burns.mT - overlaps @ overlaps.mT  # Less what the other unknowns take up.
    gains = gradients.mT @ np.linalg.solve(normals + 1e-12 * np.eye(3), gradients)
    return float(np.sum(misses**2)), gains[:, 0, 0]


def _kink_time(arc: Misses, centre: Centre) -> float | None:
    """A burn that is one of several, or is near an end, still shows as a kink beyond the noise and the forces."""
    gaps, radii = np.diff(arc.times), np.linalg.norm(arc.positions, axis=1)
    lengths = (gaps[1:] + gaps[:-1]) / 2
    forces = np.diff(np.diff(arc.misses, axis=0) / gaps[:, None], axis=0) / lengths[:, None]
    kinks = np.linalg.norm(forces[2:-2] - (forces[:-4] + forces[4:]) / 2, axis=1)
    noisiness = (1 / gaps[1:] + 1 / gaps[:-1]) / lengths
    as_noise = kinks / (noisiness[2:-2] + (noisiness[:-4] + noisiness[4:]) / 2)
    as_force = kinks * radii[3:-3] ** 2 / centre.mu
    # A model may lack terms of J2 times the eccentricity, which peak at perigee. Coarse samples blur where that is.
    lowest = np.lib.stride_tricks.sliding_window_view(radii, 7).min(axis=1)
    eccentricity = np.ptp(radii) / (radii.max() + radii.min())
    at_perigee = 0.02 * eccentricity * (centre.radius * radii[3:-3] / lowest**2) ** 2
    is_burn = as_force > np.maximum(max(5 * np.percentile(as_force, 90), 3e-5), at_perigee)
    is_burn &= (as_noise > 6 * np.median(as_noise)) & (kinks * lengths[2:-2] > 1e-5)
    is_burn &= ~_is_seam(forces * lengths[:, None], lengths, radii[1:-1])[2:-2]
    return float(arc.times[3 + np.argmax(as_noise * is_burn)]) if is_burn.any() else None


def _is_seam(kicks: np.ndarray, lengths: np.ndarray, radii: np.ndarray) -> np.ndarray:
    """Near a small jump of the position, the `kicks` of the velocity cancel. Those of a burn do not."""
    near = np.lib.stride_tricks.sliding_window_view(np.pad(kicks, ((4, 4), (0, 0))), 9, axis=0)
    largest = np.linalg.norm(near, axis=1).max(axis=1)
    return (np.linalg.norm(near.sum(axis=2), axis=1) < 0.3 * largest) & (largest * lengths < _SEAM * radii)
