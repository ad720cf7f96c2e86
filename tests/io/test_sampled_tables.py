"""Tables that follow an object through time, as STK, GMAT, Horizons and people head them."""

import zipfile

import erfa
import numpy as np
import pytest
from numpy.testing import assert_allclose

from jaxfg import Epoch, io
from tests.io.samples import START, circle

pytestmark = pytest.mark.quick

TIMES = 86.4 * np.arange(10)
STATES = np.array([circle(t) for t in TIMES])
CLOCKS = {
    "Time (UTCG)": lambda t: "20 Mar 2024 " + (START + t).isoformat(digits=3)[11:],
    "mjd": lambda t: f"{60389.25 + t / 86400:.12E}",
    "JD (UTC)": lambda t: f"{2460389.75 + t / 86400:.6f}",
    "epoch,elapsed_s": lambda t: f"2024-03-20T06:00,{t}",
}


def table(tmp_path, heading, cell, frame="reference_frame", states=STATES):
    rows = [f"{cell(t)},{','.join(map(str, y))},EME2000" for t, y in zip(TIMES, states, strict=True)]
    (tmp_path / "a.csv").write_text("\n".join([f"{heading},x,y,z,vx,vy,vz,{frame}", *rows]))
    return tmp_path / "a.csv"


@pytest.mark.parametrize("heading", CLOCKS)
def test_samples_are_one_dated_object(tmp_path, heading):
    (orbit,) = io.read_orbits(table(tmp_path, heading, CLOCKS[heading])).values()
    assert (orbit.frame, round(orbit.epoch - START, 6)) == ("EME2000", 0)
    assert_allclose(
        np.column_stack([orbit.times, orbit.states(orbit.frame)]), np.c_[TIMES, STATES], atol=1e-6
    )


@pytest.mark.parametrize(
    ("heading", "cell", "frame", "words"),
    [
        ("elapsed_s", str, "frame", "time of its own"),
        ("Sat.ElapsedDays days", str, "frame", "days may change"),
        ("mjd_tai", lambda t: 30389.75 + t, "frame", "counts from 1858"),
        ("name", str, "output frame", "output_frame may change"),
        ("units", lambda _: "furlongs", "frame", "units may change"),
    ],
)
def test_a_column_that_may_change_the_meaning_is_not_passed_over(tmp_path, heading, cell, frame, words):
    with pytest.raises(io.FileError, match=words):
        io.read_states(table(tmp_path, heading, cell, frame))


def test_several_orbits_are_not_taken_for_one(tmp_path):
    states = STATES * np.linspace(1, 2, 10)[:, None]
    with pytest.raises(io.FileError, match="several orbits"):
        io.read_states(table(tmp_path, "mjd", CLOCKS["mjd"], states=states))


def horizons(units="KM-S", frame="ICRF", centre="Moon (301)"):
    states = STATES.reshape(-1, 3)
    if frame != "ICRF":
        states = states @ erfa.rx(84381.448 * erfa.DAS2R, np.eye(3)).T
    states = states.reshape(-1, 6) / (np.repeat([1, 1 / 86400], 3) * 149597870.7 if units == "AU-D" else 1)
    rows = [
        f"{2460389.75 + t / 86400:.9f}, A.D. 2024-Mar-20 00:00:00.0000, "
        + "".join(f"{x:22.15E}, " for x in y)
        for t, y in zip(TIMES, states, strict=True)
    ]
    header = {
        "Target body name": "Made Up (spacecraft) (-1024)      {source: test}",
        "Center body name": f"{centre}                     {{source: DE441}}",
        "Center-site name": "BODY CENTER",
        "Output units    ": units,
        "Output type     ": "GEOMETRIC cartesian states",
        "Reference frame ": frame,
    }
    rule, columns = "*" * 79, "   JDTDB,   Calendar Date (TDB),   X,   Y,   Z,   VX,   VY,   VZ,"
    return "\n".join(
        [rule, *map(": ".join, header.items()), rule, columns, rule, "$$SOE", *rows, "$$EOE", rule, ""]
    )


@pytest.mark.parametrize("options", [{}, {"units": "AU-D", "frame": "Ecliptic of J2000.0"}])
def test_horizons_keeps_its_centre_axes_units_and_time_scale(tmp_path, options):
    (tmp_path / "a.txt").write_text(horizons(**options))
    orbit = io.read_ephemeris(tmp_path / "a.txt")["-1024"]
    assert (orbit.name, orbit.frame) == ("Made Up", "MOON_ICRF")
    assert orbit.epoch == Epoch.parse("2024-03-20T06:00", "TDB")
    assert_allclose(orbit.states(), STATES, atol=1e-9)


@pytest.mark.parametrize(
    ("text", "words"),
    [
        (horizons(centre="Sun (10)"), "Sun"),
        (horizons(frame="FK4"), "FK4"),
        (horizons().replace("GEOMETRIC", "LT CORRECTED"), "LT CORRECTED"),
        (horizons()[:-300], "cut short"),
    ],
    ids=lambda text: text[-12:].strip(),
)
def test_what_horizons_can_give_that_is_no_orbit_of_ours(tmp_path, text, words):
    (tmp_path / "a.txt").write_text(text)
    with pytest.raises(io.FileError, match=words):
        io.read_states(tmp_path / "a.txt")


def test_an_archive_gets_its_error_and_no_warning(tmp_path):
    with zipfile.ZipFile(tmp_path / "a.zip", "w", zipfile.ZIP_DEFLATED) as archive:
        archive.writestr("a.txt", horizons())
    with pytest.raises(io.FileError, match="packed with zip"):
        io.read_states(tmp_path / "a.zip")
