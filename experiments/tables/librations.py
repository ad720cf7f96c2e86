"""Make the built-in table of the Moon's physical librations from the Euler angles of JPL's DE421.

    python -m experiments.tables.librations moon_pa_de421_1900-2050.bpc

The rotation that is left after Cassini's laws is fitted by waves, each added at the highest peak of what is still left.
NASA's NAIF serves the file.
"""

import sys
from pathlib import Path

import erfa
import numpy as np
from jplephem.pck import PCK
from scipy.optimize import minimize_scalar
from scipy.spatial.transform import Rotation

from jaxfg.frames import _moon

GOAL = 0.35 * erfa.DAS2R
STEP = 1.5  # Days.


def by_jpl(path, days):
    """`(T, 3, 3)` matrices from ICRF to the principal axes, at days from J2000."""
    kernel = PCK.open(str(path))
    try:
        phi, theta, psi = kernel.segments[0].compute(erfa.DJ00, days, derivative=False)
    finally:
        kernel.close()
    return erfa.rz(psi, erfa.rx(theta, erfa.rz(phi, np.eye(3))))


def highest_peak(times, left):
    tapered = left * np.hanning(len(times))[:, None]
    power = np.sum(abs(np.fft.rfft(tapered, 8 * len(times), axis=0)) ** 2, axis=1)
    grid = 2 * np.pi * np.fft.rfftfreq(8 * len(times), times[1] - times[0])
    peak = 4 + np.argmax(power[4:-1])

    def lost(frequency):
        return -np.sum(abs(np.exp(1j * frequency * times) @ tapered) ** 2)

    return minimize_scalar(lost, bounds=grid[[peak - 1, peak + 1]], method="bounded").x


if __name__ == "__main__":
    first, last = (erfa.DJY * (year - 2000) for year in _moon.FITTED_YEARS)
    days = np.arange(first - 400, last - 1, STEP)
    tt = np.full(len(days), erfa.DJ00), days
    librations = Rotation.from_matrix(by_jpl(sys.argv[1], days) @ _moon.by_cassini(tt).mT).as_rotvec()
    times, frequencies = _moon.centuries(tt), np.zeros(0)
    while True:
        terms = _moon.libration_terms(frequencies, times)
        amplitudes = np.linalg.solve(terms.T @ terms + 1e-6 * np.eye(terms.shape[1]), terms.T @ librations)
        left = librations - terms @ amplitudes
        if (worst := np.linalg.norm(left, axis=1).max()) < GOAL or len(frequencies) == 200:
            break
        frequencies = np.append(frequencies, highest_peak(times, left))
    print(f"{len(frequencies)} waves leave {worst / erfa.DAS2R:.2f} arcseconds at most")
    np.savez_compressed(
        Path(_moon.__file__).with_name("librations.npz"),
        frequencies=frequencies,
        amplitudes=amplitudes,
        credit="Fitted to the lunar principal axes of DE421: Folkner, Williams and Boggs (JPL).",
        format_version=1,
    )
