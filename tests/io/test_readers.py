import gzip
import re

import numpy as np
import oem
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from sgp4.api import Satrec

import jaxfg
from jaxfg import io
from jaxfg.io.text import _text
from tests.io.samples import ALL, START, circle, contents, sp3, tle

pytestmark = pytest.mark.quick


@pytest.fixture
def save(tmp_path):
    def write(name, content=None):
        content = ALL[name] if content is None else content
        (tmp_path / name).write_bytes(content.encode() if isinstance(content, str) else content)
        return tmp_path / name

    return write


def assert_same(found, expected):
    assert found[0] == expected[0]
    assert_allclose(found[1], expected[1], rtol=1e-12, atol=1e-9)


def test_element_sets_in_every_form(save):
    later = START + 5000.0
    _, r, v = Satrec.twoline2rv(*tle().splitlines()[1:]).sgp4_tsince(5000 / 60)
    for name in "elements.tle", "omm.csv", "omm.json", "omm.kvn", "omm.xml":
        found = io.read_states(save(name), later)
        assert (found.ids[0], found.names[0], found.frame, found.epoch) == ("70001", "ALPHA", "TEME", later)
        assert_allclose(found.states[0], r + v, atol=1e-7)
    found = io.read_states(save("elements.tle"))
    assert (found.ids[1], found.names[1], found.epoch) == ("100002", "BÊTA", START)
    decayed = io.read_states(save("omm.kvn", ALL["omm.kvn"].replace("0.0001\n", "0.5\n")), START + 3e6)
    assert np.isnan(decayed.states).all()
    assert "SGP4" in decayed.problems[0]


def test_the_forms_of_one_message_agree(save):
    for first, *others in (
        ("state.opm", "opm.xml"),
        ("orbit.oem", "oem.xml"),
        ("pass.tdm", "tdm.xml", "tracking.csv"),
    ):
        for other in others:
            assert_same(contents(save(other)), contents(save(first)))
    assert_allclose(io.read_states(save("state.opm")).states[0], circle(60), atol=1e-6)
    ranges, angles = io.read_tracking(save("pass.tdm"))
    assert_allclose([ranges.values[0, 0], *np.degrees(angles.values[0])], [1200.5, 80.5, 20.25])
    in_seconds = ALL["pass.tdm"].replace("PATH", "RANGE_UNITS = s\nPATH").replace("= 0.5", "= -1199.99")
    assert io.read_tracking(save("pass.tdm", in_seconds))[0].values[0, 0] == pytest.approx(
        0.01 * 299792.458 / 2
    )


def test_doppler_counts_and_unused_tracking_data(save):
    text = ALL["pass.tdm"].replace("AZEL", "XSYE\nINTEGRATION_INTERVAL = 2\nINTEGRATION_REF = END")
    with pytest.warns(UserWarning, match=r"4 ANGLE_1 \(XSYE\)"):
        (track,) = io.read_tracking(
            save("pass.tdm", re.sub(r"\nRANGE = (\S+) 120", r"\nDOPPLER_INTEGRATED = \1 ", text))
        )
    assert (track.kind, track.epoch, track.values[:, 0].tolist()) == ("range_rate", START - 1.0, [0, 1, 2, 3])


def test_sp3_quirks(save):
    names = [f"{system}{i:02}" for system in "GREC" for i in range(1, 31)]
    text = (
        sp3(names, velocity_unit=1e-3)
        .replace("EOF\n", "")
        .replace(" 6  0  0.00000000\n", " 5 60   .0000000\n")
    )
    text = re.sub(r"PG02.{42}", "PG02" + "      0.000000" * 3, text, count=1)
    found = io.read_ephemeris(save("orbit.sp3", text))
    assert list(found) == names
    assert found["G02"].epoch == START
    assert_array_equal(found["G02"].times, [60, 120, 180])
    assert_allclose(found["C30"].states("ITRF"), [circle(60 * i + 11900) for i in range(4)], atol=1e-6)


SAVED_AS = {
    "byte-order mark": lambda text: text.encode("utf-8-sig"),
    "UTF-16": lambda text: text.encode("utf-16"),
    "Windows-1252 with CRLF": lambda text: text.replace("\n", "\r\n").encode("cp1252"),
    "blank rows and trailing spaces": lambda text: "\n" + text.replace("\n", "  \n\n"),
    "gzip": lambda text: gzip.compress(text.encode()),
}
TABLES_AS = {
    "semicolons and decimal commas": lambda text: text.replace(",", ";").replace(".", ","),
    "tabs and a title": lambda text: "Orbits, March\n\n" + text.replace(",", "\t"),
    "reversed columns": lambda text: "".join(
        ",".join(line.split(",")[::-1]) + "\n" for line in text.splitlines()
    ),
    "another case": lambda text: text.split("\n")[0].title() + "\n" + text.split("\n", 1)[1],
    "another date": lambda text: text.replace("2024-03-20T", "20 Mar 2024 "),
    "D exponents": lambda text: re.sub(r"(,-?\d+\.\d+)(?=[,\n])", r"\1D+00", text),
}


@pytest.mark.parametrize("name", ALL)
def test_files_as_people_save_them(save, name):
    clean = contents(save(name))
    for change in (SAVED_AS | (TABLES_AS if name.endswith(".csv") else {})).values():
        assert_same(contents(save(name, change(ALL[name]))), clean)


@pytest.mark.parametrize("name", ALL)
def test_cut_and_mutated_files(save, name):
    clean, content, rng = contents(save(name)), ALL[name].encode(), np.random.default_rng(0)
    for _ in range(150):
        place, cut = rng.integers(len(content)), rng.random() < 0.5
        changed = content[:place] + (
            b"" if cut else bytes([rng.choice(list(b'\0\n "-.09<=,;eZ\xff'))]) + content[place + 1 :]
        )
        try:
            with np.errstate(all="ignore"), pytest.MonkeyPatch.context() as patch:
                patch.setattr("warnings.warn", lambda *_, **__: None)
                found = contents(save(name, changed))
        except io.FileError as error:
            assert name in str(error)
            assert "\n" not in str(error)
            continue
        # A list of objects or of sightings has no length to check. Every other file has.
        if cut and name not in (
            "elements.tle",
            "states.csv",
            "tracking.csv",
            "stations.csv",
            "omm.kvn",
            "state.opm",
        ):
            assert_same(found, clean)


@pytest.mark.parametrize(
    ("name", "old", "new", "words"),
    [
        ("elements.tle", "51.6000", "51.7000", "line 3: the checksum"),
        ("states.csv", ",GCRF\n", ",B1950\n", "B1950"),
        ("states.csv", "id,x,y,z", "id,x,y,w", "no column z"),
        ("orbit.oem", "EARTH", "MARS", "line 5: CENTER_NAME = MARS"),
        ("orbit.oem", "= UTC", "= MET", "MET"),
        ("orbit.oem", "STOP_TIME = 2024-03-20T06:03", "STOP_TIME = 2024-03-20T06:04", "cut short"),
        ("oem.xml", "<oem", '<!DOCTYPE oem [<!ENTITY a "b">]><oem', "never expanded"),
        ("oem.xml", "<body>", "<a>" * 100, "deeper"),
        ("oem.xml", "<X>", '<X units="m">', "X is in m"),
        ("state.opm", "MASS", "DRAG_AREA", "DRAG_AREA needs a MASS"),
        ("state.opm", "MASS", "MAN_DV_1", "MAN_EPOCH_IGNITION is missing"),
        ("pass.tdm", "1,2,1", "1,2,3,2,1", "PATH"),
        ("pass.tdm", "CORRECTIONS_APPLIED = NO\n", "", "CORRECTIONS_APPLIED is missing"),
        ("stations.csv", "SOUTH", "Total", "line 3: .* totals"),
        ("field.gfc", "gfc 2 2", "gfct 2 2", "lacks its dates"),
    ],
)
def test_faults_are_named(save, name, old, new, words):
    assert old in ALL[name]
    with pytest.raises(io.FileError, match=words):
        contents(save(name, ALL[name].replace(old, new)))


@pytest.mark.parametrize(
    ("name", "encoding"),
    [
        ("Δ-1", "utf-8"),
        ("Спутник", "utf-8"),
        ("Bêta Zoë", "utf-8"),
        ("Bêta Zoë", "cp1252"),
        ("北京", "utf-16"),
    ],
)
def test_a_short_name_among_numbers_keeps_its_letters(save, name, encoding):
    table = f"name,x,y,z,vx,vy,vz\n{name},7000,0,0,0,7.5,0\n"
    assert io.read_states(save("states.csv", table.encode(encoding))).names == [name]


def test_a_row_of_units_and_a_blank_id(save):
    found = io.read_states(
        save("states.csv", "id,x,y,z,vx,vy,vz\n-,[m],m,km,m/s,m/s,km/s\n,7e6,0,1,0,7500,2\n")
    )
    assert found.ids == ["1"]
    assert_allclose(found.states, [[7000, 0, 1, 0, 7.5, 2]])


def test_thousands_separators(save):
    def x(text, speed):
        return io.read_states(save("states.csv", f"x;y;z;vx;vy;vz\n{text};0;0;0;{speed};0\n")).states[0, 0]

    assert x("7,000", "7.5") == x("7.000", "7,5") == x("7,000.0", "7") == x("7 000,0", "7") == 7000
    with pytest.raises(io.FileError, match="thousands"):
        x("7,000", "7")


def test_the_limit_on_size(save, monkeypatch):
    monkeypatch.setattr(_text, "LARGEST", 2**20)
    with pytest.raises(io.FileError, match="limit of 1 MiB"):
        io.read_states(save("bomb.gz", gzip.compress(b" " * 2**22)))


def test_an_oem_round_trip(tmp_path):
    rng, path, epoch = (
        np.random.default_rng(0),
        tmp_path / "out.oem",
        jaxfg.Epoch.parse("2016-12-31T23:59:00"),
    )
    for frame in "GCRF", "ITRF":
        times, states = (
            np.cumsum(rng.uniform(0.1, 20, 12)),
            rng.normal(size=(12, 6)) * np.repeat([7000, 7], 3),
        )
        times[6:] -= times[6] - times[5]
        given = io.Ephemeris(
            epoch, times, states[:, :3], states[:, 3:], frame, "=A\nMETA_STOP [x]", (slice(6), slice(6, 12))
        )
        io.write_oem(path, {"x": given})
        found = io.read_ephemeris(path)["x"]
        assert (found.name, found.frame, found.segments) == (
            "=A META_STOP [x]",
            frame,
            (slice(0, 6), slice(6, 12)),
        )
        assert_allclose(found.times + (found.epoch - epoch), times, atol=1e-8)
        assert_allclose(found.states(frame), states, atol=1e-9)
    before = path.read_text()
    with pytest.raises(ValueError, match="finite"):
        io.write_oem(path, {"x": io.Ephemeris(epoch, times, states[:, :3] * np.nan, states[:, 3:], "GCRF")})
    assert [path.read_text()] == [p.read_text() for p in tmp_path.iterdir()] == [before]


def test_the_oem_package_reads_ours(save, tmp_path):
    given = io.read_ephemeris(save("orbit.oem"))
    io.write_oem(tmp_path / "out.oem", given)
    theirs = oem.OrbitEphemerisMessage.open(tmp_path / "out.oem").states
    assert_allclose([s.vector for s in theirs], given["2024-001A"].states(), atol=1e-9)
    assert theirs[1].epoch.isot.startswith("2024-03-20T06:01:00.000")
