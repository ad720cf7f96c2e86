import datetime
import itertools

import jax
import numpy as np
import pandas
import pytest
from astropy import coordinates, units
from astropy.time import Time
from astropy.utils import iers
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import Epoch
from tests.support import EPOCH, miss, orbits

pytestmark = pytest.mark.quick

iers.conf.auto_download = False
iers.conf.auto_max_age = None


def test_a_leap_second():
    assert Epoch.parse("2017-01-01T00:00:00") - Epoch.parse("2016-12-31T23:59:00") == 61
    assert (Epoch.parse("2016-12-31T23:59:60") + 0.5).isoformat() == "2016-12-31T23:59:60.500000"
    assert Epoch.parse("2016-12-31T23:59:60.9999999").isoformat() == "2017-01-01T00:00:00.000000"


@pytest.mark.parametrize("scale", ["UTC", "TAI", "TT", "UT1"])
def test_scales_against_astropy(scale):
    text = "1997-12-10T12:34:56.789012"
    expected = Epoch.parse(Time(text, scale=scale.lower(), precision=9).tai.isot, "TAI")
    assert Epoch.parse(text, scale) - expected == pytest.approx(0, abs=1e-4 if scale == "UT1" else 1e-9)
    assert Epoch.parse(text, scale).isoformat(scale) == text


def test_microseconds_over_decades():
    start = Epoch.parse("1980-01-06", "GPS")
    assert start == Epoch.parse("1980-01-06")
    for seconds in np.random.default_rng(0).uniform(0, 1.4e9, 50).round():
        later = start + seconds + 1e-6
        assert Epoch.parse(later.isoformat()) - (start + seconds) == pytest.approx(1e-6, abs=1e-10)


@pytest.mark.parametrize(
    "text",
    ["2024-047T12:00:00.000Z", "2024/02/16 12:00", "16 Feb 2024 12:00:00", "February 16, 2024 12:00 PM",
     "16.02.2024 12:00:00,0", "2/16/2024 12:00", "16/02/2024 12:00", "2024-02-16T13:30:00+01:30"],
)  # fmt: skip
def test_spellings(text):
    assert Epoch.parse(text) == Epoch.parse("2024-02-16T12:00:00")


@pytest.mark.parametrize(
    ("text", "words"),
    [("2023-12-31T23:59:60", "leap"), ("2023-02-29", "day"), ("2023-366", "no day"), ("01/02/2024", "either"),
     ("2024-01-01T25:00", "hour"), ("soon", "format"), ("7000", "missing"), ("Feb 2024", "missing"),
     ("16 Feb 24", "YYYY"), ("16 Feb 2024 12:00 EST", "YYYY"), ("16 Feb 2024 13:00 PM", "valid"),
     ("1950-01-01", "1960")],
)  # fmt: skip
def test_bad_dates(text, words):
    with pytest.raises(ValueError, match=words):
        Epoch.parse(text)


@pytest.mark.parametrize(("name", "frame"), [("ITRF", coordinates.ITRS), ("TEME", coordinates.TEME)])
def test_against_astropy(name, frame):
    times = np.linspace(0, 2e5, 7)
    states, when = np.tile(orbits()["low"], (7, 1)), Time(EPOCH.isoformat()) + times * units.s
    motion = coordinates.CartesianDifferential(states[:, 3:].T * units.km / units.s)
    start = frame(
        coordinates.CartesianRepresentation(states[:, :3].T * units.km, differentials=motion), obstime=when
    )
    expected = start.transform_to(coordinates.GCRS(obstime=when))
    found = jaxfg.transform(states, EPOCH, times, name, "GCRF")
    assert miss(found, expected.cartesian.xyz.to_value("km").T) < 5e-5
    assert miss(found[:, 3:], expected.velocity.d_xyz.to_value("km/s").T) < 2e-8


def test_the_frame_bias():
    # IERS Conventions (2010), section 5.5: the J2000 pole is offset by -16.617 and -6.819 mas.
    pole = jaxfg.transform([0, 0, 1, 0, 0, 0], EPOCH, 0.0, "EME2000", "GCRF")
    assert_allclose(np.degrees(pole[:2]) * 3.6e6, [-16.617, -6.819], atol=2e-3)


def test_round_trips_under_jit():
    state = orbits()["GPS"]
    for source, target in itertools.combinations(["EME2000", "TEME", "ITRF"], 2):
        there = jax.jit(lambda t, a=source, b=target: jaxfg.transform(state, EPOCH, t, a, b))
        assert_allclose(jaxfg.transform(there(5e5), EPOCH, 5e5, target, source), state, atol=1e-8)
        assert np.isnan(there(1e8)).all()
    with pytest.raises(ValueError, match="TOD"):
        jaxfg.transform(state, EPOCH, 0.0, "TOD", "GCRF")


def test_past_the_table_warns_once():
    late = Epoch.parse("2090-01-01", "TT")
    with pytest.warns(RuntimeWarning, match="held at the nearest"):
        jaxfg.transform(np.ones(6), late, 0.0)
    assert np.isfinite(jaxfg.transform(np.ones(6), late, 1.0)).all()  # A second warning would be an error.


def test_other_libraries_instants():
    expected, text = Epoch.parse("2024-02-16T12:00:00.25"), "2024-02-16T12:00:00.25"
    east = datetime.timezone(datetime.timedelta(hours=2))
    moments = datetime.datetime.fromisoformat(text), datetime.datetime(2024, 2, 16, 14, 0, 0, 250000, east)
    for moment in (
        *moments,
        np.datetime64(text),
        pandas.Timestamp(text),
        Time(text),
        Time(text).tt,
        Time(text).tdb,
    ):
        assert Epoch.parse(moment) - expected == pytest.approx(0, abs=2e-9)
    assert (
        Epoch.parse(np.datetime64("2024-02"))
        == Epoch.parse(datetime.date(2024, 2, 1))
        == Epoch.parse("2024-02-01")
    )
    assert Epoch.parse(Time("2016-12-31T23:59:60")) + 1 == Epoch.parse("2017-01-01")
    with pytest.raises(ValueError, match="TT"):
        Epoch.parse(Time(text).tt, "UTC")
    with pytest.raises(ValueError, match="NaT"):
        Epoch.parse(np.datetime64("NaT", "s"))
    with pytest.raises(TypeError, match="one date"):
        Epoch.parse(Time([text, text]))
