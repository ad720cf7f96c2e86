import erfa
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfg
from jaxfg import estimation
from tests.support import EPOCH, by_heyoka, orbits

LIGHT = 299792.458
STATION = estimation.Station(0.6, -1.8, 2.0)


def site(t):
    return jax.tree.map(lambda x: x[0], STATION.at(EPOCH, t))


def satellite(t):
    return by_heyoka(orbits()["GPS"], t, 2)


@pytest.mark.parametrize("two_way", [False, True])
def test_range_and_its_rate_against_solved_light_times(two_way):
    def solved(t):
        down = brentq(
            lambda d: np.linalg.norm((satellite(t - d) - site(t).state)[:3]) - LIGHT * d, 0, 1, xtol=1e-16
        )
        up = brentq(
            lambda u: np.linalg.norm((satellite(t - down) - site(t - down - u).state)[:3]) - LIGHT * u,
            0,
            1,
            xtol=1e-16,
        )
        return LIGHT * ((down + up) / 2 if two_way else down)

    state, here = satellite(0), site(0.0)
    assert estimation.Range(two_way, troposphere=False)(state, here)[0] == pytest.approx(solved(0), abs=1e-7)
    assert estimation.RangeRate(two_way)(state, here)[0] == pytest.approx(
        solved(0.5) - solved(-0.5), abs=1e-8
    )


def test_angles_and_the_atmosphere():
    here = site(0.0)
    fixed = erfa.gd2gc(1, -1.8, 0.6, 2000.0) / 1000 + 1000 * erfa.s2c(
        -1.8 - erfa.ae2hd(4.0, 0.3, 0.6)[0], erfa.ae2hd(4.0, 0.3, 0.6)[1]
    )
    state = jaxfg.transform(np.append(fixed, np.zeros(3)), EPOCH, 0.0, "ITRF", "GCRF")
    plain, bent = estimation.AzEl(refraction=False)(state, here), estimation.AzEl()(state, here)
    assert_allclose(plain, [4.0, 0.3], atol=1e-6)
    a, b = erfa.refco(790.0, 10.0, 0.0, 0.55)
    assert bent[1] - plain[1] == pytest.approx(a / np.tan(0.3) + b / np.tan(0.3) ** 3, rel=0.05)
    delay = estimation.Range()(state, here) - estimation.Range(troposphere=False)(state, here)
    assert delay[0] == pytest.approx(2.277e-6 * 790 / np.sin(0.3), rel=0.05)  # Saastamoinen's dry term.


def test_angle_residuals_wrap():
    here = STATION.at(EPOCH, [0.0])
    state = here.state + np.array([1000, -1, 0, 0, 0, 0])
    data = estimation.Measurements(estimation.RaDec(aberration=False), [0.0], [[0.001, 0.0]], 1e-3, here)
    assert_allclose(data.residuals(state), [[0.002, 0]], atol=3e-6)


@pytest.mark.slow
def test_real_sightings_of_a_gps_satellite(data):
    folder = data / "tracking" / "gps-optical"
    (track,) = jaxfg.io.read_tracking(next(folder.glob("*.tdm")))
    precise = jaxfg.io.read_ephemeris(folder / "COD21234.EPH_M.gz")["G16"]
    truth = precise.at(track.times + (track.epoch - precise.epoch))
    station = estimation.Station(*np.radians([32.90305556, 254.4704444]), 2.22504)
    sightings = track.measurements(station, sigma=np.radians(6 / 3600))
    misses = (
        np.degrees(sightings.residuals(truth))
        * 3600
        * np.stack([np.cos(track.values[:, 1]), np.ones(60)], axis=1)
    )
    assert np.sqrt(np.mean(np.sum(misses**2, axis=1))) < 9  # Light time alone gives 11.

    result = estimation.fit(truth[0], sightings, method=jaxfg.RK4(60.0))
    error, spread = (
        np.linalg.norm((result.state - truth[0])[:3]),
        np.sqrt(np.trace(result.covariance[:3, :3])),
    )
    assert result.converged
    assert spread > 10
    assert error < 4 * spread
