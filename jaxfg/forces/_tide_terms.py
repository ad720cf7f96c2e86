"""The tides' changes to the Earth's field, by chapter 6 of the IERS Conventions (2010), on the host.

Each function gives C - iS, fully normalised, as `(T, degree + 1, degree + 1)` by degree and order.
"""

import erfa
import numpy as np
from scipy.special import factorial, lpmv

from jaxfg.bodies import egm2008
from jaxfg.frames import MOON_MU, SUN_MU, Epoch, mean_pole, phases, pole, summed, sun_and_moon, wave_tables

# Table 6.3: the Love numbers of an anelastic Earth by degree and order, and those from degree 2 to degree 4.
_LOVE_2 = np.array([0.30190, 0.29830 - 0.00144j, 0.30102 - 0.00130j])
_LOVE_3 = np.array([0.093, 0.093, 0.093, 0.094])
_LOVE_PLUS = np.array([-0.00089, -0.00080, -0.00057])


def _forcing(degree: int, bodies: np.ndarray) -> np.ndarray:
    """`(T, degree + 1)`: equation 6.6 without its Love number, for the ITRF Sun and Moon."""
    m = np.arange(degree + 1)
    longitude, latitude, distance = (x[..., None] for x in erfa.p2s(bodies))
    norm = (-1.0) ** m * np.sqrt(
        (2 - (m == 0)) * (2 * degree + 1) * factorial(degree - m) / factorial(degree + m)
    )
    masses = np.array([SUN_MU, MOON_MU])[:, None, None] / egm2008.MU
    harmonics = norm * lpmv(m, degree, np.sin(latitude)) * np.exp(-1j * m * longitude)
    return np.sum(masses * (egm2008.RADIUS / distance) ** (degree + 1) * harmonics, axis=0) / (2 * degree + 1)


def solid(epoch: Epoch, times: np.ndarray, less: float = 0.0) -> np.ndarray:
    """Equations 6.6 to 6.8, with the permanent tide. `less` is taken off the Love numbers of degree 2."""
    terms, bodies = np.zeros((len(times), 5, 5), complex), sun_and_moon(epoch, times)
    second, third = _forcing(2, bodies), _forcing(3, bodies)
    terms[:, 2, :3] = (_LOVE_2 - less) * second
    terms[:, 3, :4] = _LOVE_3 * third
    terms[:, 4, :3] = _LOVE_PLUS * second
    terms[:, 2, :3] += summed("solid", epoch, times)
    return terms


def ocean(epoch: Epoch, times: np.ndarray, degree: int) -> np.ndarray:
    """Equation 6.15, with the 18 main waves of FES2004."""
    prograde, retrograde = wave_tables()["ocean"][:, :, : degree + 1, : degree + 1]
    waves = phases("ocean", epoch, times)
    return np.tensordot(waves, prograde, 1) + np.tensordot(waves.conj(), retrograde, 1)


def polar(epoch: Epoch, times: np.ndarray) -> np.ndarray:
    """The solid Earth's and the oceans' answer to the wobble of the pole: sections 6.4 and 6.5."""
    x, y = (pole(epoch, times) - mean_pole(epoch, times)) / erfa.DAS2R
    m1, m2 = x, -y
    cosine = -1.333e-9 * (m1 + 0.0115 * m2) - 2.1778e-10 * (m1 - 0.01724 * m2)
    sine = -1.333e-9 * (m2 - 0.0115 * m1) - 1.7232e-10 * (m2 - 0.03365 * m1)
    terms = np.zeros((len(times), 3, 3), complex)
    terms[:, 2, 1] = cosine - 1j * sine
    return terms
