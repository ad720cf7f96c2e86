"""Files as their producers really write them. The fixtures are made up, and most describe `truth.opm` under J2."""

import dataclasses
import re
from pathlib import Path

import erfa
import numpy as np
import pandas
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import io
from tests.io.samples import tle
from tests.support import DAY, by_heyoka, miss

FIXTURES = Path(__file__).with_name("fixtures")
START = jaxfg.Epoch.parse("2024-04-03T06:00:00")
TRUTH = np.array([4100, 3300, 4500, -5.75, 0.65, 4.8])


def truth(times):
    return np.array([by_heyoka(TRUTH, t, 2) for t in times])


@pytest.fixture
def edited(tmp_path):
    def write(name, *changes):
        text = (FIXTURES / name).read_text()
        for old, new in zip(changes[::2], changes[1::2], strict=True):
            text, count = re.subn(old, new, text)
            assert count
        (tmp_path / name).write_text(text)
        return tmp_path / name

    return write


def only(path):
    (one,) = io.read_ephemeris(FIXTURES / path).values()
    return one


def worst_residual(path, **options):
    stations, worst = io.read_stations(FIXTURES / "stations.csv"), 0.0
    for track in io.read_tracking(FIXTURES / path, **options):
        track = dataclasses.replace(track, troposphere=track.kind == "range")  # As the fixtures were made.
        data = track.measurements(stations[track.station], 1.0, START)
        worst = max(worst, np.max(abs(data.residuals(truth(data.times)))))
    return worst


@pytest.mark.parametrize(
    ("name", "limit"),
    [
        ("doppler-count-10s-start.tdm", 1e-6),
        ("doppler-count-10s-end.tdm", 1e-6),
        ("doppler-station-delays.tdm", 1e-6),
        ("radec-yearly-aberration-applied.tdm", 1e-6),
        ("radec-yearly-aberration-not-applied.tdm", 1e-6),
        ("range-tagged-at-transmit.tdm", 5e-4),
    ],
)
def test_tracking_data_meet_the_true_orbit(name, limit):
    assert worst_residual(name) < limit


def test_ranges_of_the_whole_path_and_with_delays(edited):
    assert worst_residual("range-whole-round-trip-km.tdm", whole_path=True) < 5e-4
    delayed = edited(
        "range-tagged-at-transmit.tdm",
        "RANGE_UNITS",
        "RECEIVE_DELAY_1 = 2e-6\nTRANSMIT_DELAY_2 = 1e-6\nRANGE_UNITS",
    )
    plain, late = (io.read_tracking(path)[0] for path in (FIXTURES / delayed.name, delayed))
    assert_allclose(plain.values - late.values, 1.5e-6 * 299792.458)


def test_the_whole_path_halves_rates_too():
    for name in "doppler-count-10s-end.tdm", "doppler-station-delays.tdm":
        half, whole = (io.read_tracking(FIXTURES / name, whole_path=flag)[0] for flag in (False, True))
        assert whole.kind == "range_rate"
        assert_allclose(2 * whole.values, half.values)


def test_an_integrated_range_is_dated_at_its_middle(edited):
    name, stated = (
        "range-tagged-at-transmit.tdm",
        "INTEGRATION_INTERVAL = 10\nINTEGRATION_REF = END\nRANGE_UNITS",
    )
    (plain, *_), (integrated, *_) = map(
        io.read_tracking, (FIXTURES / name, edited(name, "RANGE_UNITS", stated))
    )
    assert plain.epoch - integrated.epoch == pytest.approx(5)


@pytest.mark.parametrize(
    ("written", "expected"), [(350, [0.03, -10]), (100, [180.03, 80]), (-170, [180.03, -10])]
)
def test_a_second_angle_past_the_zenith(edited, written, expected):
    (track,) = io.read_tracking(
        edited("azimuth-correction-across-north.tdm", r"(ANGLE_2 *= *\S+T\S+) .*", rf"\1 {written}")
    )
    assert_allclose(np.degrees(track.values[1]), expected)


def test_a_burn_in_a_lunar_frame(edited):
    changes = "EARTH", "MOON", "MAN_REF_FRAME = GCRF", "MAN_REF_FRAME = MOON_PA421"
    ((burn,),) = io.states_at(edited("impulsive-manoeuvre.opm", *changes), None).manoeuvres.values()
    expected = jaxfg.transform([-0.008, 0, 0.006, 0, 0, 0], START, burn.start, "MOON_PA", "MOON_ICRF")
    assert_allclose(burn.delta_v, expected[:3], atol=1e-12)


def test_azimuths_cross_north_and_are_radio():
    (track,) = io.read_tracking(FIXTURES / "azimuth-correction-across-north.tdm")
    assert_allclose(np.degrees(track.values[:, 0]), [359.63, 0.03, 0.43])
    station = jaxfg.estimation.Station(0.0, 0.0)
    assert track.measurements(station, 1.0).model.radio
    assert not dataclasses.replace(track, refraction="none").measurements(station, 1.0).model.refraction
    assert list(pandas.DataFrame(track.columns())) == [
        "object",
        "station",
        "time_s",
        "azimuth_rad",
        "elevation_rad",
    ]
    assert "3 of azimuth_rad" in repr(track)


def test_only_the_useable_spans_answer(edited):
    orbit = only("useable-times.oem")
    assert (orbit.epoch, orbit.times[-1]) == (START, 1200)
    burnt = by_heyoka(truth([600])[0] + [0, 0, 0, -0.008, 0, 0.006], 90, 2)
    states = orbit.at([-30.0, 510, 690, 1230], jaxfg.earth())
    assert np.isnan(states[[0, 3]]).all()
    assert miss(states[1:3], [truth([510])[0], burnt]) < 1e-5
    between = only(
        edited(
            "useable-times.oem",
            "USEABLE_START_TIME = 2024-04-03T06:00:00",
            "USEABLE_START_TIME = 2024-04-03T06:00:20",
        )
    )
    assert between.epoch == START + 20
    assert miss(between.states()[0], truth([20])[0]) < 1e-5


def test_objects_with_no_id_stay_apart(edited):
    assert list(io.read_ephemeris(FIXTURES / "two-objects-id-unknown.oem")) == ["TESTSAT", "OTHERSAT"]
    assert list(io.read_ephemeris(edited("two-objects-id-unknown.oem", r"\w+SAT", "UNKNOWN"))) == [
        "UNKNOWN",
        "UNKNOWN 2",
    ]
    assert list(io.read_ephemeris(edited("useable-times.oem", "2024-900A", "UNKNOWN"))) == ["UNKNOWN"]


@pytest.mark.parametrize(
    "name",
    [
        "frame-undef.sp3", "frame-ier97.sp3", "frame-eme2k.sp3", "time-glo.sp3", "time-irn.sp3", "seven-decimals.sp3",
        "unix-compress.sp3.Z", "stop-time-covers-covariance.oem", "no-final-newline-short-last-number.oem",
        "frame-tod.oem", "combined-opm-oem-tdm.xml", "starlink-meme.txt",
    ],
)  # fmt: skip
def test_ephemerides_meet_the_true_orbit(name):
    orbit = only(name)
    assert len(orbit.times) == 11
    assert miss(orbit.states(), truth(orbit.times + (orbit.epoch - START))) < (
        3e-3 if "tod" in name else 2e-4
    )


@pytest.mark.parametrize(
    ("name", "words"), [("one-epoch-too-many-announced.sp3", "12 epochs"), ("unlisted-satellite.sp3", "L98")]
)
def test_an_sp3_that_breaks_its_header(name, words):
    with pytest.warns(UserWarning, match=words):
        assert_array_equal(only(name).positions, only("plain.sp3").positions)


def test_an_sp3s_manoeuvre_flag_starts_a_segment(edited):
    orbit = only(edited("plain.sp3", r"(PL99  -2558.*)", r"\1" + 18 * " " + "M"))
    assert orbit.segments == (slice(0, 2), slice(2, 11))


def test_frames_and_time_systems_of_an_opm(edited):
    assert START - io.read_states(FIXTURES / "time-system-tdb.opm").epoch == pytest.approx(
        69.184 + 0.00164, abs=3e-5
    )
    for change, date in (
        ("MOD", (2460403.75, 69.184 / DAY)),
        ("MOD\nREF_FRAME_EPOCH = 2010-01-01T00:00:00", (2455197.5, 0)),
    ):
        found = io.read_states(edited("truth.opm", "GCRF", change))
        assert found.frame == "GCRF"
        assert miss(found.states[0], TRUTH[:3] @ erfa.pmat76(*date)) < 4e-3


def test_each_reader_takes_its_own_messages():
    path = FIXTURES / "combined-opm-oem-tdm.xml"
    assert_array_equal(io.read_states(path).states, [TRUTH])
    assert io.read_tracking(path)[0].station == "ALPHA"


def test_element_sets_as_catalogues_write_them():
    later = START + 3 * DAY
    blank, zero, xml, commented = (
        io.read_states(FIXTURES / name, later).states
        for name in (
            "blank-padded-drag-term.tle",
            "zero-padded-drag-term.tle",
            "omm-user-defined.xml",
            "omm-comment-line.json",
        )
    )
    assert miss(blank, zero) == miss(xml, commented) == 0
    found = io.read_states(FIXTURES / "one-set-from-1959.tle")
    assert (found.ids, list(found.problems), found.epoch) == (["90001", "90002"], [1], START)
    assert pandas.DataFrame(found.columns()).problem[1].startswith("line 5")
    assert "2: 90001, 90002" in repr(found)


def test_a_bad_set_costs_its_own_row(tmp_path):
    good, other = ((FIXTURES / name).read_text() for name in ("zero-padded-drag-term.tle", "sgp4-xp.tle"))
    name, first, second = good.splitlines(keepends=True)
    bad = [
        other,
        name + first,
        name + second,
        good.replace("51.6", "51.7"),
        name + first[:30] + "\n" + second,
        good.replace("\n2 ", "\nx "),
    ]
    (tmp_path / "all.tle").write_text(good + good.join(bad) + good)
    with pytest.warns(UserWarning, match="follows its other sets"):
        assert np.isfinite(io.read_states(tmp_path / "all.tle").states[0]).all()
    others = [tle(str(70001 + i)) for i in range(7)]
    bad = [text.replace(first[2:7], str(80001 + i)) if i else text for i, text in enumerate(bad)]
    (tmp_path / "all.tle").write_text("".join(map(str.__add__, others, [*bad, ""])))
    found = io.read_states(tmp_path / "all.tle")
    assert list(found.problems) == list(range(1, 13, 2))
    assert "SGP4-XP" in found.problems[1]
    assert_array_equal(np.isnan(found.states[:, 0]), np.arange(13) % 2)


def test_decayed_objects_stay_decayed(data):
    path = data / "tle/active.txt.gz"
    now = io.read_states(path)
    is_low = np.asarray(jaxfg.to_elements(now.states).a) < 7300
    for days in 90, 400:
        later = io.read_states(path, now.epoch + days * DAY)
        assert np.nanmax(np.linalg.norm(later.states[is_low, :3], axis=1)) < 9000
        assert "decayed" in later.problems[later.ids.index("47375")]
        assert len(later.problems) < len(later.ids) * (0.1 if days == 90 else 0.5)


def test_bad_cells_cost_their_row(tmp_path):
    rows = [
        "a,7000,0,0,0,7.5,0",
        "b,7000,,0,0,7.5,0",
        "c,n/a,0,0,0,7.5,0",
        "d,7000,0",
        "e,7e6,0,0,0,7500,0",
        "f,\uff18000,0,0,0,7,0",
    ]
    (tmp_path / "states.csv").write_text("\n".join(["id,x,y,z,vx,vy,vz", *rows]))
    found = io.read_states(tmp_path / "states.csv")
    assert (found.ids, list(found.problems)) == (list("abcdef"), [1, 2, 3, 4])
    assert_array_equal(found.states[:, 0], [7000, *[np.nan] * 4, 8000])


def test_tracking_tables(edited):
    for path in FIXTURES / "tracking-nan-cell.csv", edited("tracking-nan-cell.csv", "ALPHA,NaN", "alpha,N/A"):
        assert [(t.station, len(t.times)) for t in io.read_tracking(path)] == [("ALPHA", 2), ("ALPHA", 3)]
    assert (
        len(
            io.read_tracking(edited("tracking-nan-cell.csv", "ALPHA,NaN", "Zoe\u0308,1", "ALPHA", "Zo\u00eb"))
        )
        == 2
    )


def test_tide_systems_and_other_bodies(edited):
    free, zero, moon = (
        io.read_gravity(FIXTURES / f"{name}.gfc") for name in ("earth-tide-free", "earth-zero-tide", "moon")
    )
    assert_allclose(zero.cosines, free.cosines, rtol=0, atol=1e-15)
    with pytest.raises(ValueError, match="not the Earth's"):
        jaxfg.full_earth(START, 2, field=moon)


@pytest.mark.parametrize(
    ("name", "changes", "words"),
    [
        ("sgp4-xp.tle", (), "SGP4-XP"),
        ("sgp4-xp-omm.json", (), "SGP4-XP"),
        ("stations-blank-names.csv", (), "line 2: .* name is blank"),
        ("plain.sp3", (r"(?s)\*  2024  4  3  6  9.*", ""), "11 epochs"),
        ("starlink-meme.txt", (r"(?s)2024094061000.*", ""), "cut short"),
        ("no-final-newline-short-last-number.oem", (r"553\Z", ""), "middle of a number"),
        ("impulsive-manoeuvre.opm", ("MAN_REF_FRAME = GCRF", "MAN_REF_FRAME = SC_BODY_1"), "SC_BODY_1"),
        ("doppler-station-delays.tdm", ("SEQUENTIAL", "SINGLE_DIFF"), "SINGLE_DIFF"),
        (
            "doppler-station-delays.tdm",
            ("TRANSMIT_DELAY_1", "CORRECTION_IONOSPHERE"),
            "CORRECTION_IONOSPHERE",
        ),
        ("earth-zero-tide.gfc", ("  zero_tide", "  spring_tide"), "spring_tide"),
    ],
)
def test_refusals_name_their_cause(edited, name, changes, words):
    readers = {"csv": io.read_stations, "tdm": io.read_tracking, "gfc": io.read_gravity}
    with pytest.raises(io.FileError, match=words):
        readers.get(name[-3:], io.read_states)(edited(name, *changes))


@pytest.mark.parametrize(
    ("name", "before", "line", "read"),
    [
        ("truth.opm", "CENTER_NAME", "SCALE = 2", io.read_states),
        ("frame-tod.oem", "CENTER_NAME", "SCALE = 2", io.read_ephemeris),
        ("doppler-station-delays.tdm", "MODE", "SCALE = 2", io.read_tracking),
        ("omm-user-defined.xml", "<BSTAR>", "<SCALE>2</SCALE>", io.read_states),
        ("earth-tide-free.gfc", "radius", "scale 2", io.read_gravity),
    ],
)
def test_an_unknown_keyword_is_named(edited, name, before, line, read):
    with pytest.warns(UserWarning, match="(?i)ignored: scale"):
        read(edited(name, before, f"{line}\n{before}"))
