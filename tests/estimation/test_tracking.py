import erfa
import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import brentq

import jaxfg
from jaxfg import estimation
from jaxfg.frames import summed
from jaxfg.frames._ground_tides import displacement
from tests.support import EPOCH, by_heyoka, orbits

LIGHT = 299792.458
STATION = estimation.Station(0.6, -1.8, 2.0)


def site(t):
    return jax.tree.map(lambda x: x[0], STATION.at(EPOCH, t))


def satellite(t):
    return by_heyoka(orbits()["GPS"], t, 2)


@pytest.mark.parametrize("two_way", [False, True])
@pytest.mark.quick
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
    assert estimation.RangeRate(two_way, troposphere=False)(state, here)[0] == pytest.approx(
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


@pytest.fixture(scope="module")
def low_pass():
    """A function that gives a model's values, at seconds from the middle of a low pass."""
    here = site(0.0)
    start = np.append(here.state[:3] + 600 * here.axes[2] + 300 * here.axes[1], 7.5 * here.axes[0])

    def seen(model, times, context=None):
        states = np.array([by_heyoka(start, t, 2) for t in times])
        return np.asarray(jax.vmap(model)(states, context or STATION.at(EPOCH, times)))

    return seen


PASS = np.array([-330.0, -200, -30, 120, 260])


def test_a_rate_has_the_troposphere_of_its_range(low_pass):
    def delay(model, times):
        return low_pass(model(), times) - low_pass(model(troposphere=False), times)

    expected = delay(estimation.Range, PASS + 0.5) - delay(estimation.Range, PASS - 0.5)
    assert_allclose(delay(estimation.RangeRate, PASS), expected, rtol=1e-3)
    assert abs(expected[0]) > 1e-4


@pytest.mark.parametrize("count", [0.5, 10.0, 600.0])
def test_a_count_is_the_change_of_range(low_pass, count):
    ends = PASS - count / 2, PASS + count / 2
    found = low_pass(estimation.CountedDoppler(count), PASS, tuple(STATION.at(EPOCH, t) for t in ends))
    assert_allclose(
        found,
        (low_pass(estimation.Range(), ends[1]) - low_pass(estimation.Range(), ends[0])) / count,
        atol=2e-8,
    )


def test_times_of_transmission(low_pass):
    sent = PASS - 2 * low_pass(estimation.Range(troposphere=False), PASS)[:, 0] / LIGHT
    for model in estimation.RangeRate(), estimation.AzEl():
        assert_allclose(low_pass(estimation.AtTransmission(model), sent), low_pass(model, PASS), atol=1e-9)


def test_radio_refraction_against_itu_p834():
    here = jax.tree.map(lambda x: x[0], estimation.Station(0.6, -1.8).at(EPOCH, 0.0))
    for degrees in 1.0, 3.0, 6.0, 10.0:
        line = np.cos(np.radians(degrees)) * here.axes[0] + np.sin(np.radians(degrees)) * here.axes[2]
        state = here.state + np.append(2000 * line, np.zeros(3))
        bending = np.degrees(
            estimation.AzEl(radio=True)(state, here)[1] - estimation.AzEl(False)(state, here)[1]
        )
        assert bending == pytest.approx(1 / (1.728 + 0.5411 * degrees + 0.03723 * degrees**2), rel=0.12)


def test_the_ground_tides_against_the_iers_test_cases():
    # From the header of the IERS's DEHANTTIDEINEL: the station, the Sun, the Moon and the displacement, in metres.
    cases = {
        "2009-04-13": [
            (4075578.385, 931852.890, 4801570.154),
            (137859926952.015, 54228127881.4350, 23509422341.6960),
            (-179996231.920342, -312468450.131567, -169288918.592160),
            (0.0770042, 0.0630406, 0.0551657),
        ],
        "2012-07-13": [
            (1112189.660, -4842955.026, 3985352.284),
            (-54537460436.2357, 130244288385.279, 56463429031.5996),
            (300396716.912, 243238281.451, 120548075.939),
            (-0.0203683, 0.0565825, -0.0759768),
        ],
    }
    for date, metres in cases.items():
        place, *bodies, expected = np.array(metres) / 1000
        waves = summed("station", jaxfg.Epoch.parse(date), np.zeros(1))
        assert_allclose(displacement(place, np.array(bodies)[:, None], waves)[0], expected, atol=1e-6)


def test_a_station_is_where_transform_puts_it_but_for_the_tides():
    times, place = np.arange(0, 86400.0, 3600), erfa.gd2gc(1, -1.8, 0.6, 2000.0) / 1000
    rigid = jaxfg.transform(np.tile(np.append(place, np.zeros(3)), (24, 1)), EPOCH, times, "ITRF", "GCRF")
    assert_allclose(STATION.at(EPOCH, times, tides=False).state, rigid, rtol=0, atol=1e-9)
    moving = STATION.at(EPOCH, times)
    assert 1e-4 < np.ptp(np.sum((moving.state - np.asarray(rigid))[:, :3] * moving.axes[:, 2], axis=1)) < 5e-4


def test_angle_residuals_wrap():
    here = STATION.at(EPOCH, [0.0])
    state = here.state + np.array([1000.0, -1, 0, 0, 0, 0])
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

    with pytest.warns(RuntimeWarning, match="hardly determine"):
        result = estimation.fit(truth[0], sightings, method=jaxfg.RK4(60.0))
    error, spread = (
        np.linalg.norm((result.state - truth[0])[:3]),
        np.sqrt(np.trace(result.covariance[:3, :3])),
    )
    assert result.converged
    assert spread > 10
    assert error < 4 * spread
