import dataclasses

import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import io
from jaxfg.bodies import _egm2008
from jaxfg.forces._weather import built_in_weather
from tests.support import miss

REFUSED = {
    "OEMExample1.txt": "MARS", "OEMExample2.txt": "MRT", "OEMExample3.xml": "MARS",
    "TDMExample2.txt": "RECEIVE_FREQ", "TDMExample4.txt": "RU", "TDMExample6.txt": "PATH",
    "TDMExample6.xml": "PATH", "TDMExample8.txt": "out of range",
}  # fmt: skip


def test_every_sp3(data):
    paths = [*data.glob("sp3-*/*"), *data.glob("tracking/*/*.EPH_M.gz")]
    counts = {}
    for path in paths:
        found = io.read_ephemeris(path)
        counts[path.name[:6]] = len(found), sum(len(one.times) for one in found.values())
        one = next(iter(found.values()))
        assert one.frame == "ITRF"
        if one.velocities is not None:  # TOPEX's are in m/s, and the others' in dm/s.
            assert_allclose(
                dataclasses.replace(one, velocities=None).states("ITRF")[5:-5, 3:],
                one.velocities[5:-5],
                atol=1e-4,
            )
    assert len(paths) == 10
    assert counts["COD0MG"] == (118, 118 * 289 - 61)
    assert (counts["ilrsa."], counts["emr088"]) == ((1, 5040), (25, 2400))


def test_the_ccsds_examples(data):
    readers = {"OEM": io.read_ephemeris, "OPM": io.read_states, "TDM": io.read_tracking}
    for name, words in REFUSED.items():
        with pytest.raises(io.FileError, match=words):
            readers[name[:3]](data / "ccsds-examples" / name)
    assert len(io.read_ephemeris(data / "ccsds-examples/OEMExample5.txt")["1998-067A"].times) == 49
    assert io.read_states(data / "ccsds-examples/OPMExample1.txt").frame == "ITRF"
    assert_array_equal(
        *(io.read_states(data / f"ccsds-examples/OPMExample3.{kind}").states for kind in ("txt", "xml"))
    )


def test_real_oems(data):
    (kvn,), (xml,) = (
        io.read_ephemeris(data / f"oem/ISS.OEM_J2K_EPH.{kind}.gz").values() for kind in ("txt", "xml")
    )
    assert (kvn.epoch, kvn.frame, len(kvn.times)) == (xml.epoch, xml.frame, 5822)
    assert_array_equal(kvn.times, xml.times)
    assert_allclose(kvn.states("EME2000"), xml.states("EME2000"), rtol=0, atol=1e-11)
    assert [len(one.times) for one in io.read_ephemeris(data / "oem/artemis2-oem.asc").values()] == [2106]


def test_real_element_sets(data):
    for name, count in (
        ("omm/starlink.csv.gz", 10634),
        ("omm/stations.json", 13),
        ("tle/active.txt.gz", 14710),
    ):
        found = io.read_states(data / name)
        assert len(set(found.ids)) == count
        assert len(found.problems) < count / 100
    assert_array_equal(*(io.read_states(data / f"omm/32275.{kind}").states for kind in ("omm", "xml")))


def test_real_gravity_files(data):
    egm = io.read_gravity(data / "gravity/EGM2008_120.gfc.gz")
    with pytest.warns(UserWarning, match="no tide_system.* zero_tide"):
        jgm = io.read_gravity(data / "gravity/JGM3.gfc")
    assert (egm.mu, egm.cosines.shape) == (_egm2008.MU, (121, 121))
    assert jgm.cosines[2, 0] == pytest.approx(-484.1653e-6, abs=1e-10)
    assert_array_equal(egm[2:], _egm2008.coefficients())


def test_real_fields_that_change(data):
    first, second = (
        io.read_gravity(data / "gravity" / name) for name in ("eigen-6s-truncated", "EIGEN-6S4-v2-truncated")
    )
    # A quarter of a year after 2005.0, by the formula and the rows of the file.
    quarter = jaxfg.Epoch.parse("2005-01-01", "TAI") + 365.25 * 86400 / 4
    expected = -4.84165299820e-04 - 1.26059939709e-11 / 4 + 5.32367408468e-11 - 3.33920225943e-11
    assert first.at(quarter).cosines[2, 0] == pytest.approx(expected, abs=1e-17)
    for year in range(2003, 2010):
        when = jaxfg.Epoch.parse(f"{year}-07-01")
        assert_allclose(second.at(when).cosines[2:], first.at(when).cosines[2:4, :4], rtol=0, atol=2e-10)
    with pytest.raises(ValueError, match="holds from"):
        second.at(jaxfg.Epoch.parse("2060-01-01", "TT"))


def test_the_real_space_weather(data):
    weather = io.read_space_weather(data / "space-weather/SW-All.csv.gz")
    storm = pandas.DataFrame(weather.columns()).set_index("date").loc["2003-10-29"]
    assert (storm.ap3, storm.f107_sfu) == (400, 291.7)
    assert "to 2026-02-23" in repr(weather)
    for ours, built_in in zip(weather, built_in_weather(), strict=True):
        assert_allclose(ours, built_in, atol=0.051)


@pytest.mark.slow
def test_filling_a_thinned_real_orbit(data):
    full = io.read_ephemeris(next(data.glob("sp3-leo/ssas3a*")))["L74"]
    thin = io.Ephemeris(full.epoch, full.times[::10], full.positions[::10], full.velocities[::10], full.frame)
    rows = slice(5, 13100, 7)
    assert miss(thin.at(full.times[rows]), full.states()[rows]) < 2.5e-3
    assert np.isnan(thin.at([-1.0])).all()
