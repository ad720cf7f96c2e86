"""Fitting element sets, checked by reading their text with the `sgp4` package."""

import dataclasses

import numpy as np
import pytest
from sgp4.api import Satrec
from sgp4.io import verify_checksum

import jaxfg
from experiments.accuracy import element_set_predictions as predictions
from experiments.accuracy.element_sets import REAL, round_trip
from jaxfg import io, workflows
from jaxfg.cli import _setup, main
from tests.support import DAY, EPOCH, orbit

TIMES = np.arange(0, DAY, 120.0)
KINDS = {
    "circular": (15.2, 0.0, 51.6, 2e-4),
    "equatorial": (14.5, 0.001, 0.0, 0.0),
    "retrograde": (14.2, 0.001, 179.0, 0.0),
    "geostationary": (1.0027, 2e-4, 0.02, 0.0),
    "Molniya": (2.006, 0.72, 63.4, 1e-4),
}


def by_sgp4(text, epoch):
    *_, first, second = text.splitlines()
    verify_checksum(first, second)
    day, seconds = epoch._calendar("UTC")
    return Satrec.twoline2rv(first, second).sgp4_array(
        np.full(len(TIMES), 2400000.5 + day), (seconds + TIMES) / DAY
    )[1]


def made_up(kind):
    motion, e, i, bstar = KINDS[kind]
    return by_sgp4(io.MeanElements("", 1, EPOCH, motion, e, i, 200.0, 270.0, 30.0, bstar).tle(), EPOCH)


@pytest.mark.parametrize("kind", KINDS)
@pytest.mark.parametrize("later", [0.0, 4321.0])
@pytest.mark.quick
def test_sgp4s_own_positions_come_back(kind, later):
    positions = made_up(kind)
    found = workflows.fit_element_set(
        io.Ephemeris(EPOCH, TIMES, positions, None, "TEME"), epoch=EPOCH + later
    )
    errors = 1000 * np.linalg.norm(by_sgp4(found.elements.tle(), EPOCH) - positions, axis=1)
    assert np.sqrt(np.mean(errors**2)) == pytest.approx(found.rms_m, abs=0.05)
    assert errors.max() == pytest.approx(found.max_m, abs=0.05)
    assert found.rms_m < (20 if KINDS[kind][0] > 6.4 else 150)
    assert found.has_drag == (kind == "circular") or kind == "Molniya"


@pytest.mark.parametrize("name", REAL)
def test_real_orbits(data, name):
    path, satellite, reference = REAL[name]
    found = workflows.fit_element_set(data / path, satellite=satellite)
    assert found.rms_m == pytest.approx(reference, rel=0.05)  # The reference fits B* whatever it predicts.
    assert abs(found.elements.bstar) < 0.05


def test_a_share_of_the_catalogue(data):
    sets = io.read_orbits(data / "tle/active.txt.gz")
    results = [round_trip(one) for one in [*sets[7::150], *(one for one in sets if one.id == "25924")]]
    assert all(error < limit for error, limit in results)


@pytest.mark.slow
def test_what_no_element_set_can_follow():
    start = orbit(6900, 0.001, 50)

    def fitted(state, rows=slice(None), **options):
        states = np.asarray(jaxfg.propagate(state, TIMES, **options).states)[rows]
        return workflows.fit_element_set(io.Ephemeris(EPOCH, TIMES[rows], states[:, :3], None, "GCRF"))

    assert fitted(start, slice(None, None, 10)).rms_m < 1000
    for speed in 1e-4, 0.02:
        with pytest.raises(ValueError, match="manoeuvre"):
            fitted(start, burns=jaxfg.Burns(40000.0, [0, speed, 0]))
    with pytest.raises(ValueError, match="not bound"):
        fitted(orbit(7000, 1.3, 20, nu=0))
    with pytest.raises(ValueError, match="too few"):
        fitted(start, slice(3))
    given = io.States(["a"], [""], start[None], EPOCH, "GCRF")
    with pytest.raises(ValueError, match="manoeuvre at"):
        workflows.fit_element_set(
            dataclasses.replace(given, manoeuvres={0: [io.Manoeuvre(9.0, 0, np.ones(3), "RTN")]})
        )


def test_the_command_on_noisy_fixes(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    rng, positions = np.random.default_rng(0), made_up("circular")
    fixed = np.asarray(jaxfg.transform(np.tile(positions, 2), EPOCH, TIMES, "TEME", "ITRF"))[:, :3]
    rows = [
        ",".join([(EPOCH + TIMES[i]).isoformat(), *map(str, 1000 * fixed[i] + rng.normal(0, 10, 3))])
        for i in rng.permutation(len(TIMES))[:400]
    ]
    (path := tmp_path / "fixes.csv").write_text("\n".join(["time,x_m,y_m,z_m", *rows]) + "\n")
    assert main(["tle", str(path)]) == 1 and "frame" in capsys.readouterr().err
    command = ["tle", str(path), "--input-frame", "itrf", "--name", "1 CUBE", "--number", "270001"]
    assert main(command) == 0
    shown = capsys.readouterr()
    assert shown.out.splitlines()[2].startswith("2 T0001") and "RMS 1" in shown.err
    assert np.linalg.norm(by_sgp4(shown.out, EPOCH) - positions, axis=1).max() < 0.02
    (tmp_path / "a.tle").write_text(shown.out)
    assert main([*command, "-o", str(tmp_path / "a.omm")]) == 0
    tle, omm = (io.read_states(tmp_path / name) for name in ("a.tle", "a.omm"))
    assert (tle.ids, tle.names) == (omm.ids, omm.names) == (["270001"], ["1 CUBE"])
    np.testing.assert_allclose(tle.states, omm.states, atol=1e-5)


@pytest.mark.exhaustive
def test_a_fit_writes_its_prediction(tmp_path, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    states = np.asarray(jaxfg.propagate(orbit(7000, 0.01, 50), TIMES).states)
    io.write_oem(tmp_path / "a.oem", {"7": io.Ephemeris(EPOCH, TIMES, states[:, :3], states[:, 3:], "GCRF")})
    flags = ["--model", "j2", "--arc", "6h", "--predict", "6h", "-o", str(tmp_path / "a.tle")]
    assert main(["fit", str(tmp_path / "a.oem"), *flags]) == 0
    written = io.read_states(tmp_path / "a.tle")
    assert written.ids == ["7"] and written.epoch == EPOCH + 6 * 3600
    assert (
        np.linalg.norm(jaxfg.transform(written.states[0], written.epoch, 0.0, "TEME", "GCRF") - states[180])
        < 1
    )


def test_bstar_is_judged_by_prediction(data):
    (sentinel,) = io.read_ephemeris(data / REAL["Sentinel-3A"][0]).values()
    for days, start in (0.5, 0.0), (1, 0.0), (0.5, 1.4):
        _, default, plain, fitted = predictions.compared(sentinel, days, start * DAY)
        assert default[-1] < 1.5 * plain[-1] and default[-1] < fitted[-1] / 5
    held = workflows.fit_element_set(sentinel, bstar=2e-5)
    assert held.elements.bstar == 2e-5 and not held.has_drag


def test_a_small_burn_is_found_and_a_good_fit_has_no_note(data):
    (sentinel,) = io.read_ephemeris(data / REAL["Sentinel-3A"][0]).values()
    times, states = sentinel.times[:1440], sentinel.states()[:1440]
    noisy = np.random.default_rng(0).normal(states[:, :3], 3e-3)
    assert not workflows.fit_element_set(io.Ephemeris(sentinel.epoch, times, noisy, None, "GCRF")).notes
    for row in 200, 700, 1300:
        kicked = states[row] * np.repeat([1, 1 + 1e-4 / 7.5], 3)
        with_burn, without = (coasting(state, TIMES).positions for state in (kicked, states[row]))
        moved = noisy[::2].copy()
        moved[row // 2 :] += (with_burn - without)[: (1440 - row) // 2]
        near = (sentinel.epoch + times[row]).isoformat()[:10]
        with pytest.raises(ValueError, match=f"manoeuvre.* near {near}"):
            workflows.fit_element_set(io.Ephemeris(sentinel.epoch, times[::2], moved, None, "GCRF"))


def coasting(state, times):
    states = np.asarray(jaxfg.propagate(state, np.resize(times, len(TIMES))).states)
    return io.Ephemeris(EPOCH, times, states[: len(times), :3], None, "GCRF")


@pytest.mark.parametrize("seed", range(5))
def test_an_eccentric_orbit_is_no_manoeuvre(seed):
    rng = np.random.default_rng(seed)
    state = orbit(
        rng.uniform(6630, 7000), rng.uniform(0.7, 0.74), rng.choice([7, 27, 63.4]), *rng.uniform(0, 6, 3)
    )
    assert workflows.fit_element_set(coasting(state, TIMES), bstar=0.0).rms_m < 25_000


@pytest.mark.parametrize("minutes", [45, 60, 90])
@pytest.mark.parametrize("seed", range(4))
def test_sparse_positions(minutes, seed):
    rng = np.random.default_rng(seed)
    state = orbit(
        rng.uniform(6800, 7600), rng.choice([1e-3, 0.02]), rng.uniform(0, 180), *rng.uniform(0, 6, 3)
    )
    assert workflows.fit_element_set(coasting(state, np.arange(0, DAY + 1, 60.0 * minutes))).rms_m < 600


def table(path, positions, stamps, more=""):
    rows = [",".join([stamp, *map(str, row), "TEME"]) for stamp, row in zip(stamps, positions, strict=True)]
    path.write_text("\n".join([f"time,{more}x,y,z,frame", *rows, ""]))
    return path


@pytest.mark.parametrize("rows", [[300], [0], [719], [50, 51, 400]])
@pytest.mark.parametrize("error", [0.3, 5000.0, None])
def test_bad_fixes_are_left_out_and_named(tmp_path, rows, error):
    positions = made_up("circular") + np.random.default_rng(0).normal(0, 0.003, (len(TIMES), 3))
    positions[rows] = 0 if error is None else positions[rows] * (1 + error / 7000)
    found = workflows.fit_element_set(
        table(tmp_path / "a", positions, [(EPOCH + t).isoformat() for t in TIMES])
    )
    assert found.samples == len(TIMES) - len(rows) and found.rms_m < 10
    assert all(f"line {row + 2}" in found.notes[0] for row in rows)


def test_columns_that_change_what_a_time_means(tmp_path):
    positions, path = made_up("circular"), tmp_path / "a"
    in_gps = [f"{(EPOCH + t + 18.0).isoformat()},GPS" for t in TIMES]
    elapsed = [f"{(EPOCH + t).isoformat()},{t}" for t in TIMES]
    for stamps, more in (in_gps, "time_system,"), (in_gps, "Time scale,"), (elapsed, "time_s,"):
        found = workflows.fit_element_set(table(path, positions, stamps, more))
        assert np.linalg.norm(by_sgp4(found.elements.tle(), EPOCH) - positions, axis=1).max() < 0.02
    with pytest.raises(io.FileError, match="time_system"):
        workflows.fit_element_set(
            table(path, positions, [s.replace("GPS", "MET") for s in in_gps], "time_system,")
        )


@pytest.mark.quick
def test_what_the_source_states_is_kept(tmp_path):
    own = io.MeanElements("<A>", 799501234, EPOCH, 15.2, 1e-3, 51.6, 200.0, 270.0, 30.0, 2e-4, "2024-123AB")
    (tmp_path / "a.omm").write_text(own.omm())
    found = workflows.fit_element_set(tmp_path / "a.omm").elements
    assert (found.name, found.number, found.designator) == ("<A>", 799501234, "2024-123AB")
    with pytest.raises(ValueError, match=r"cannot hold.* OMM"):
        found.tle()
    text = dataclasses.replace(found, number=99999).tle()
    for title in text, text.removeprefix("0 "):
        (tmp_path / "a.tle").write_text(title)
        assert io.read_states(tmp_path / "a.tle").names == ["<A>"]
    assert "1 99999U 24123AB " in text
    (tmp_path / "a.csv").write_text("x,y,z,vx,vy,vz\n7000,0,0,0,5,5.6\n")
    lone = workflows.fit_element_set(
        tmp_path / "a.csv", workflows.ModelChoice("j2"), start=EPOCH, frame="GCRF", bstar=0
    )
    assert lone.elements.number == 99999 and "propagated under the model J2" in lone.reference


@pytest.mark.exhaustive
def test_a_lone_state_gets_the_precise_model(data):
    given = io.read_states(data / REAL["Sentinel-3A"][0])
    (sentinel,) = io.read_ephemeris(data / REAL["Sentinel-3A"][0]).values()
    found = workflows.fit_element_set(given)
    assert predictions.errors(found, sentinel, 0.0)[0] < 1.5 and "precise" in found.reference
