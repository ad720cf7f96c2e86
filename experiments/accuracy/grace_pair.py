"""GRACE-A and B fitted together to half a day of their positions and their K-band range.

python -m experiments.accuracy.grace_pair
"""

import time

import numpy as np

import jaxfg
from experiments.constellation import distance
from experiments.orbits import data
from jaxfg import estimation, forces


def precise_orbits():
    """The epoch, the `(T,)` times, the `(2, T, 6)` GCRF states of A and B, and the range."""
    table = np.loadtxt(data("gnss/grace/first-half-day.csv.gz"), str, delimiter=",", skiprows=1)
    epoch = jaxfg.Epoch.parse(str(table[0, 0]), "GPS")
    times = np.array([jaxfg.Epoch.parse(str(stamp), "GPS") - epoch for stamp in table[:, 0]])
    fixed = table[:, 1:13].astype(float).reshape(-1, 2, 6).swapaxes(0, 1)
    states = np.asarray(jaxfg.transform(fixed, epoch, times, "ITRF", "GCRF", subdaily=True))
    return epoch, times, states, np.array([float(value or "nan") for value in table[:, 13]])


def fitted_pair():
    epoch, times, states, ranges = precise_orbits()
    accelerations = forces.Piecewise(
        forces.Empirical(), np.arange(0, times[-1] + 600, 600), lambda f: f.constant
    )
    model = jaxfg.precise_earth(epoch, 120, drag=0.005, radiation=0.005, subdaily=True).plus(accelerations)
    positions = estimation.Measurements(
        estimation.position,
        np.tile(times, 2),
        states[..., :3].reshape(-1, 3),
        2e-5,
        orbits=np.repeat([0, 1], len(times)),
    )
    # The published range is already corrected for light time, and has an unknown bias.
    sigma, pair = np.where(np.isnan(ranges), np.inf, 1e-6), np.tile([0, 1], (len(times), 1))
    link = estimation.Measurements(distance, times, ranges, sigma, fit_bias=True, orbits=pair)
    return estimation.fit(
        states[:, 0],
        [positions, link],
        model,
        own_parameters=lambda m: (m.forces[4].area_to_mass, m.forces[-1].values),
        prior={"values": 2e-11, "forces[4].area_to_mass": 0.005},
    )


if __name__ == "__main__":
    jaxfg.configure(cache=True)
    began = time.perf_counter()
    result = fitted_pair()
    print(result)
    positions, ranges = (np.sqrt(np.nanmean(np.sum(np.square(own), axis=1))) for own in result.residuals)
    print(
        f"3-D RMS {1e5 * positions:.2f} cm, range {1e6 * ranges:.3f} mm, in {time.perf_counter() - began:.0f} s"
    )
