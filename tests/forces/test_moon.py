"""Orbits about the Moon, and about a body of the user's own."""

import json

import erfa
import jax.numpy as jnp
import numpy as np
import pytest

import jaxfg
from experiments.accuracy import lunar
from experiments.tables.librations import by_jpl
from jaxfg import estimation, events, forces, io
from jaxfg.cli import main
from jaxfg.frames import _moon

EPOCH = jaxfg.Epoch.parse("2022-01-01", "TDB")
LOW = np.array([1838.0, 0, 0, 0, 0.3, 1.606])


@pytest.fixture
def lro(data):
    return np.loadtxt((data / "moon/LRO_2022001_Moon_ICRF_4h.csv"), delimiter=",")[:, 1:]


def test_lro_against_a_reference_by_rk4_and_an_impact(lro):
    model = jaxfg.full_moon(EPOCH, radiation=0.0)
    end = jaxfg.propagate(lro[0], 4 * 3600.0, model).states
    assert np.linalg.norm(end[:3] - np.array([-1544.553818, 63.513446, -996.522093])) < 1e-3
    assert jaxfg.propagate(LOW * [1, 1, 1, 1, 0.8, 0.8], 4 * 3600.0, model).status == jaxfg.Status.IMPACT


def test_the_orientation_is_within_an_arcsecond_of_de421(data):
    days = np.random.default_rng(0).uniform(0, 51 * 365.25 - 2, 5000)
    ours = _moon.to_principal_axes(jaxfg.Epoch.parse("2000-01-01T12:00", "TT"), 86400 * days)
    assert abs(ours - by_jpl((data / "moon/moon_pa_de421_1900-2050.bpc"), days)).max() < 0.3 * erfa.DAS2R


def test_the_earth_is_on_average_over_the_mean_earth_meridian():
    times = np.arange(0, 18.6 * 365.25 * 4, 1.0) * 86400
    earth = -jaxfg.frames.body_positions(["Moon"], EPOCH + -50 * 365.25 * 86400, times)
    fixed = np.einsum("tij,tj->ti", _moon.to_principal_axes(EPOCH + -50 * 365.25 * 86400, times), earth)
    mean = np.average(
        fixed / np.linalg.norm(fixed, axis=1, keepdims=True), axis=0, weights=np.hanning(len(times))
    )
    assert np.linalg.norm((_moon.TO_MEAN_EARTH @ mean)[1:]) < 15 * erfa.DAS2R < np.linalg.norm(mean[1:]) / 5


@pytest.mark.quick
def test_frames_and_centres_go_there_and_back_with_their_rates():
    times = np.array([-1.0, 0, 1])
    states = LOW + np.outer(times, np.append(LOW[3:], [0, 0, 0]))
    for frame in "MOON_PA", "MOON_ME", "ITRF":
        moved = np.asarray(jaxfg.transform(states, EPOCH, times, "MOON_ICRF", frame))
        np.testing.assert_allclose((moved[2, :3] - moved[0, :3]) / 2, moved[1, 3:], atol=1e-5)
        np.testing.assert_allclose(
            jaxfg.transform(moved, EPOCH, times, frame, "MOON_ICRF"), states, atol=1e-8
        )
    centre = jaxfg.transform(np.zeros(6), EPOCH, 0.0, "GCRF", "MOON_ME")
    assert 3.5e5 < centre[0] < 4.1e5


def test_a_body_of_the_users_own_gives_what_the_moon_does():
    def rotation(t):
        return jaxfg.transform(np.eye(3, 6), EPOCH, t, "MOON_ICRF", "MOON_PA")[:, :3].T

    def earth(t):
        return jaxfg.transform(np.zeros(6), EPOCH, t, "GCRF", "MOON_ICRF")[:3]

    field = forces.lunar_field()
    own = [forces.Geopotential(6, field=field, rotation=rotation), forces.ThirdBody(398600.435436, earth)]
    built_in = jaxfg.ForceModel(EPOCH, [forces.Geopotential(6, field=field), forces.Earth()], centre="Moon")
    ours, theirs = (model.acceleration(5000.0, LOW) for model in (jaxfg.ForceModel(EPOCH, own), built_in))
    np.testing.assert_allclose(ours, theirs, rtol=0, atol=1e-16)


@pytest.mark.slow
def test_a_fast_spinning_body_keeps_its_jacobi_constant():
    axis, spin = np.array([0.6, 0, 0.8]), 4e-4

    def rotation(t):
        skew = np.cross(axis, np.eye(3))
        return jnp.eye(3) + jnp.sin(spin * t) * skew + (1 - jnp.cos(spin * t)) * skew @ skew

    cosines = np.zeros((3, 3))
    cosines[2, 2] = 0.02
    field = forces.Geopotential(
        2, field=forces.GravityField(4e-4, 16.0, cosines, 0 * cosines), rotation=rotation
    )
    np.testing.assert_allclose(field._spin(None), spin * axis, atol=1e-18)
    times = np.array([0.0, 86400])
    states = np.asarray(
        jaxfg.propagate([50, 0, 0, 0, -2.8e-3, 0], times, jaxfg.ForceModel(EPOCH, [field])).states
    )

    def jacobi(t, state):
        (x, y, _), radius = np.asarray(rotation(t)) @ state[:3], np.linalg.norm(state[:3])
        potential = 4e-4 / radius * (1 + 16**2 * 0.02 * 15**0.5 / 2 * (x * x - y * y) / radius**4)
        return state[3:] @ state[3:] / 2 - potential - spin * axis @ np.cross(state[:3], state[3:])

    assert jacobi(times[1], states[1]) == pytest.approx(jacobi(times[0], states[0]), rel=1e-10)


@pytest.mark.quick
@pytest.mark.parametrize(
    "force",
    [
        forces.Drag(0.02),
        forces.Moon(),
        forces.Geopotential(4),
        forces.SolidTides(),
        forces.EarthRadiation(0.02),
    ],
)
def test_the_earths_forces_are_refused(force):
    with pytest.raises(ValueError, match=f"about the Moon.*{type(force).__name__}"):
        jaxfg.ForceModel(EPOCH, [force], centre="Moon")


def test_the_earths_events_and_stations_are_refused():
    model, station = jaxfg.full_moon(EPOCH, 2), estimation.Station(0.5, 0.5)
    shadow = events.eclipse(EPOCH)
    for until in (
        lambda t, y: shadow(t, y),
        events.longitude(1.0, EPOCH),
        events.elevation(station, EPOCH),
        events.true_anomaly(1.0),
    ):
        with pytest.raises(ValueError, match="about the Earth, and this model is about the Moon"):
            jaxfg.propagate(LOW, 100.0, model, until=until)
    ranges = estimation.Measurements(estimation.Range(), [0.0], [4e5], 1.0, station.at(EPOCH, [0.0]))
    with pytest.raises(ValueError, match="A station's measurement is for states about the Earth"):
        estimation.fit(LOW, ranges, model)
    with pytest.raises(ValueError, match=r"about the Earth.*Earth"):
        jaxfg.ForceModel(EPOCH, [forces.Earth()])


@pytest.fixture
def lunar_oem(tmp_path, lro):
    path, states = tmp_path / "lro.oem", lro
    io.write_oem(
        path,
        {
            "LRO": io.Ephemeris(
                EPOCH, 60.0 * np.arange(len(states)), states[:, :3], states[:, 3:], "MOON_ICRF"
            )
        },
    )
    return path


def test_files_keep_their_centre_and_commands_that_cannot_serve_it_say_so(lunar_oem, capsys, lro):
    assert "CENTER_NAME = MOON\nREF_FRAME = ICRF\n" in lunar_oem.read_text()
    orbit = io.read_ephemeris(lunar_oem)["LRO"]
    assert (orbit.centre, io.read_states(lunar_oem).frame) == ("Moon", "MOON_ICRF")
    np.testing.assert_allclose(orbit.states(), lro, atol=1e-9)
    for command, *more in ["passes", "--site", "0,0"], ["screen"], ["tle"], ["propagate", "--geodetic"]:
        assert main([command, str(lunar_oem), *more]) == 1
        assert "Earth" in capsys.readouterr().err
    table = lunar_oem.with_suffix(".csv")
    table.write_text("x,y,z,vx,vy,vz,frame,center\n1838,0,0,0,1.6,0,ICRF,Moon\n")
    assert io.read_states(table).frame == "MOON_ICRF"


@pytest.mark.slow
def test_the_commands_propagate_and_fit_about_the_moon(lunar_oem, capsys, lro):
    output = lunar_oem.with_name("out.oem")
    assert main(["propagate", str(lunar_oem), "--duration", "4h", "-o", str(output)]) == 0
    assert np.linalg.norm(io.read_ephemeris(output)["LRO"].states()[-1, :3] - lro[-1, :3]) < 0.2
    capsys.readouterr()
    assert main(["fit", str(lunar_oem), "--json", "--predict", "0", "-o", str(output)]) == 0
    (report,) = json.loads(capsys.readouterr().out)
    assert report["frame"] == io.read_ephemeris(output)["LRO"].frame == "MOON_ICRF"
    assert report["fit_rms_m"] < 13


@pytest.mark.exhaustive
def test_a_flyby_is_the_same_about_either_centre(data):
    apart = lunar.flyby()
    explained = apart["The Moon's field alone"] + apart["The Earth's field alone"]
    assert apart["Point masses about either centre"] < 5
    assert abs(apart["The two full models"] - apart["The Moon's field alone"]) < 10 < explained
