import datetime

import erfa
import jax
import numpy as np
import pytest
from astropy import units
from astropy.time import Time
from numpy.testing import assert_allclose

import jaxfg
from jaxfg.frames import _iers, iso_date, summed
from tests.support import CIRCLE, EPOCH, MU, TWO_BODY, assert_close, differences, orbits


def test_geodetic_coordinates_to_a_micrometre():
    rng = np.random.default_rng(0)
    latitudes = np.append(
        np.pi / 2 * np.array([1, -1, 0, 1 - 1e-9, 1e-12 - 1]), rng.uniform(-1.57, 1.57, 2000)
    )
    given = np.column_stack([latitudes, rng.uniform(-np.pi, np.pi, 2005), np.geomspace(1, 4.1e5, 2005) - 12])
    theirs = erfa.gd2gc(1, given[:, 1], given[:, 0], 1000 * given[:, 2]) / 1000
    assert_allclose(jaxfg.from_geodetic(given), theirs, rtol=0, atol=1e-9)
    errors = np.asarray(jaxfg.to_geodetic(theirs)) - given
    assert_allclose(errors[:, :2] * (6378 + given[:, 2:]), 0, atol=1e-9)
    assert_allclose(errors[:, 2], 0, atol=1e-9)
    assert_allclose(jaxfg.to_geodetic([0, 0, -7000]), [-np.pi / 2, 0, 7000 - 6356.752314245], atol=1e-9)
    assert np.isnan(jaxfg.to_geodetic(np.zeros(3))).all()


def test_geodetic_derivatives():
    point = np.array([0.7, -2.0, 500])
    product = jax.jacrev(jaxfg.to_geodetic)(jaxfg.from_geodetic(point)) @ jax.jacfwd(jaxfg.from_geodetic)(
        point
    )
    assert_allclose(product, np.eye(3), atol=1e-11)
    assert_allclose(
        jax.grad(lambda r: jaxfg.to_geodetic(r)[2])(np.array([0, 0, 7000.0])), [0, 0, 1], atol=1e-14
    )


def test_relative_motion_is_that_of_clohessy_and_wiltshire():
    n, t, x = (MU / 7000**3) ** 0.5, 1500.0, 0.01
    deputy = jaxfg.from_relative([x, 0, 0, 0, -2 * n * x, 0], CIRCLE)
    later = jaxfg.relative(*jaxfg.propagate(np.stack([deputy, CIRCLE]), t, TWO_BODY).states)
    c, s = np.cos(n * t), np.sin(n * t)
    assert_allclose(later / np.repeat([x, n * x], 3), [c, -2 * s, 0, -s, -2 * c, 0], atol=1e-4)


def test_relative_states_and_covariances_go_both_ways():
    rng, chiefs = np.random.default_rng(0), np.array(list(orbits().values()))
    offsets, root = rng.normal(size=(5, 8, 6)), rng.normal(size=(6, 6))
    assert_allclose(jaxfg.relative(jaxfg.from_relative(offsets, chiefs), chiefs), offsets, atol=1e-10)
    slopes = differences(lambda y: jaxfg.relative(y, chiefs[4]), chiefs[4], 1e-3)
    assert_close(
        jaxfg.covariance_to_rtn(root @ root.T, chiefs, turning=True)[4],
        slopes @ root @ root.T @ slopes.T,
        1e-8,
    )
    for turning in False, True:
        local = jaxfg.covariance_to_rtn(root @ root.T, chiefs, turning=turning)
        assert_close(jaxfg.covariance_from_rtn(local, chiefs, turning=turning)[2], root @ root.T, 1e-12)
    assert_allclose(jaxfg.covariance_to_rtn(np.diag([1.0, 2, 3]), [0, 7000, 0, 0, 0, 7]), np.diag([2, 3, 1]))
    assert np.isnan(jaxfg.relative(CIRCLE, [7000, 0, 0, 1, 0, 0])).all()


def test_sub_daily_orientation_against_the_iers_test_case():
    # ORTHO_EOP at MJD 47100, in microarcseconds and microseconds. Libration adds up to 45 to x and y.
    epoch = jaxfg.Epoch.parse("1987-11-01")
    found = summed("orientation", epoch, np.zeros(1))[0].real / [erfa.DAS2R, erfa.DAS2R, 1] * 1e6
    assert np.all(abs(found - [-162.84, 117.79, -23.39]) < [45, 45, 0.1])
    plain, fine = (jaxfg.transform([0, 0, 1e6, 0, 0, 0], epoch, 0.0, subdaily=way) for way in (False, True))
    assert_allclose((fine - plain)[:2] / erfa.DAS2R, found[:2] * [1, -1], atol=1)


def test_any_span_of_time_can_be_added():
    for minute in (
        np.timedelta64(60_000_000_000, "ns"),
        np.timedelta64(1, "m"),
        datetime.timedelta(minutes=1),
        1 * units.min,
    ):
        assert (EPOCH + minute) - EPOCH == EPOCH - (EPOCH - minute) == 60


@pytest.mark.parametrize(
    "text", ["1960-01-01T00:00:00", "1965-06-30T23:59:59", "1971-12-31T12:00:00", "2016-12-31T23:59:60"]
)
def test_whatever_parses_also_prints(text):
    assert jaxfg.Epoch.parse(text).isoformat() == text + ".000000"


@pytest.mark.parametrize("scale", ["TDB", "TCG", "TCB"])
def test_the_coordinate_times_against_astropy(scale):
    theirs = getattr(Time(EPOCH.isoformat(), precision=6), scale.lower()).isot
    assert abs(jaxfg.Epoch.parse(theirs, scale) - EPOCH) < 2e-6


def test_old_tables_are_flagged():
    _iers._warn_once.cache_clear()
    last = jaxfg.Epoch.parse(iso_date(_iers._last_measured()), "TAI")
    jaxfg.transform(CIRCLE, last + 20 * 86400, 0.0)
    with pytest.warns(RuntimeWarning, match="only predicted.*astropy-iers-data"):
        jaxfg.transform(CIRCLE, last + 60 * 86400, 0.0)
    _iers._warn_once.cache_clear()
    with pytest.warns(RuntimeWarning, match="only predicted"):
        jaxfg.full_earth(last + 60 * 86400, 2)
    with pytest.warns(RuntimeWarning, match="leap seconds expired"):
        jaxfg.Epoch.parse(iso_date(_iers._leaps_expire() + 2))
