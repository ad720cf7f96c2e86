"""Screening, against a fine grid on SGP4 itself, planted approaches, and a real catalogue's list."""

import csv
import dataclasses
import itertools
import json

import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import minimize_scalar

import jaxfg
from experiments.accuracy import planted_approaches as planted
from experiments.speed.screening import START, matched, reference_rows
from jaxfg import io, workflows
from jaxfg.cli import _setup, main
from jaxfg.workflows.orbits import Label, matching
from tests.support import DAY, EPOCH, orbit

J2 = workflows.ModelChoice("j2")


def element_sets(count):
    """Made-up sets of any eccentricity, whose perigees are close."""
    rng = np.random.default_rng(0)
    for number in range(1, count + 1):
        e = round(rng.choice([1e-3, 0.02, 0.3, 0.73]) * rng.uniform(0.9, 1), 7)
        angles = np.round(rng.uniform(0, [180, 360, 360, 360]), 4)
        yield io.MeanElements(f"={number}", number, EPOCH, round(15 * (1 - e) ** 1.5, 8), e, *angles, 0.0)


@pytest.fixture
def catalogue(tmp_path):
    sets = list(element_sets(40))
    twin, old = (
        dataclasses.replace(sets[0], number=41),
        dataclasses.replace(sets[1], number=42, epoch=EPOCH - 40 * DAY),
    )
    falling = dataclasses.replace(sets[0], number=43, mean_motion=16.3, eccentricity=1e-3, bstar=0.3)
    (tmp_path / "sets.tle").write_text("".join(one.tle() for one in [*sets, twin, old, falling]))
    return tmp_path / "sets.tle"


def by_a_grid(sets, duration, threshold):
    times = np.arange(0, duration + 1, 5.0)
    positions = io.Catalogue(sets, EPOCH).states(times)[..., :3]
    for i, j in itertools.combinations(range(len(sets)), 2):
        apart, pair = (
            np.linalg.norm(positions[i] - positions[j], axis=1),
            io.Catalogue([sets[i], sets[j]], EPOCH),
        )
        is_least = (apart[1:-1] < apart[:-2]) & (apart[1:-1] <= apart[2:]) & (apart[1:-1] < threshold + 60)
        for t in times[1:-1][is_least]:

            def distance(dt, t=t, pair=pair):
                return np.linalg.norm(np.diff(pair.states(np.array([t + dt]))[:, 0, :3], axis=0))

            found = minimize_scalar(distance, bounds=(-5, 5), options={"xatol": 1e-5})
            if found.fun < threshold:
                yield {"id1": sets[i].id, "id2": sets[j].id, "tca_s": t + found.x, "distance_km": found.fun}


def rows_of(found):
    return list(zip(*found.ids.T, found.tca, found.distance, strict=True))


def test_any_eccentricity_against_a_fine_grid(catalogue):
    found = workflows.screen(catalogue, duration=40000.0, threshold=600.0)
    expected = list(by_a_grid(io.read_orbits(catalogue)[:42], 40000, 600))
    assert sum("43" not in pair for pair in found.ids.tolist()) == len(expected) > 50
    assert matched(rows_of(found), expected).max() < 2e-3
    assert found.docked == [("1", "41")]
    assert "stale" in found.problems["42"] and "decays" in found.problems["43"]
    some = workflows.screen(catalogue, duration=40000.0, threshold=600.0, primaries=["7", "=2*"])
    chosen = {"2", "42", "7", *map(str, range(20, 30))}
    assert set(some.ids[:, 0]) <= chosen
    assert_allclose(some.tca, [t for *pair, t, _ in rows_of(found) if chosen & set(pair)])


def meeting(time, velocity, miss=0.3):
    """The state at time zero of an object that passes `miss` km above the first at `time`."""
    there = np.array(jaxfg.propagate(orbit(7000, 0, 50), time).states)
    return np.asarray(
        jaxfg.propagate(jaxfg.from_relative(np.array([miss, 0, 0, *velocity]), there), -time).states
    )


@pytest.mark.parametrize("time", [0.0, 0.2, 1200.0, 3599.9, 3600.0])
@pytest.mark.parametrize("velocity", [(0, -15.0, 0), (0, 0, 2e-3)], ids=["head-on", "slow"])
@pytest.mark.quick
def test_planted_approaches_at_the_ends_and_between_steps(time, velocity):
    given = io.States(
        ["a", "b"], ["", ""], np.array([orbit(7000, 0, 50), meeting(time, velocity)]), EPOCH, "GCRF"
    )
    found = workflows.screen(given, J2, duration=3600.0, threshold=0.35)
    assert_allclose([*found.tca, *found.distance], [time, 0.3], atol=1e-3)


def test_an_approach_that_a_burn_cuts_short_and_one_past_the_end():
    states = np.array([orbit(7000, 0, 50), meeting(1000.0, (0, 0, 0.01), 0.0)])
    burn = io.Manoeuvre(950.0, 0.0, np.array([0, 0, -0.03]), "RTN")
    given = io.States(["a", "b"], ["", ""], states, EPOCH, "GCRF", manoeuvres={1: [burn]})
    found = workflows.screen(given, J2, duration=1500.0, threshold=1.0)
    assert_allclose([*found.tca, *found.distance], [950, 0.5], atol=1e-3)
    early = workflows.screen(dataclasses.replace(given, manoeuvres={}), J2, duration=990.0, threshold=1.0)
    assert not len(early) and [row[:3] for row in early.unfinished] == [("a", "b", 990.0)]


@pytest.mark.slow
def test_an_ephemeris_and_a_state_against_element_sets(catalogue):
    one, times = io.read_orbits(catalogue)[4], np.arange(0, 15001.0, 60)
    (states,) = io.Catalogue([one], EPOCH).states(times)
    ephemeris = {"own": io.Ephemeris(EPOCH, times, states[:, :3], states[:, 3:], "TEME")}
    plain, mixed = (
        workflows.screen(sources, duration=14000.0, threshold=1500.0, primaries=[primary])
        for sources, primary in (([catalogue], "5"), ([ephemeris, catalogue], "own"))
    )
    others = mixed.ids[:, 1] != "5"
    assert len(plain) > 2
    assert_allclose([mixed.tca[others], mixed.distance[others]], [plain.tca, plain.distance], atol=0.02)
    crossing = states[30] + [0, 0, 0, *(0.3 * np.cross(states[30, :3], states[30, 3:]) / 7000)]
    given = io.States(["x"], [""], crossing[None], EPOCH + 1800, "TEME")
    found = workflows.screen(
        [catalogue, given], J2, start=EPOCH, duration=3000.0, threshold=1.0, primaries=["x"]
    )
    assert_allclose([*found.tca, *found.distance], [1800, 0], atol=1e-3)


def test_the_real_catalogue(data):
    found = workflows.screen(data / "tle/active.txt.gz", start=jaxfg.Epoch.parse(START), duration=7200.0)
    expected = [
        row
        for row in reference_rows(data / "conjunctions/active-one-day.csv.gz")
        if float(row["tca_s"]) < 7200
    ]
    errors, is_fast = matched(rows_of(found), expected), [float(row["speed_km_s"]) > 0.1 for row in expected]
    assert (len(found), len(found.docked)) == (len(expected), 47)
    assert np.isfinite(errors).all() and (errors[is_fast] < [0.01, 0.002]).all()


def test_the_command(catalogue, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    command = ["screen", str(catalogue), "--threshold", "500", "--duration", "6h"]
    assert main([*command, "--json", "--plot", str(tmp_path / "a.png")]) == 0
    shown = capsys.readouterr()
    assert main([*command, "-o", str(tmp_path / "a.csv")]) == 0
    listed, rows = json.loads(shown.out), list(csv.DictReader((tmp_path / "a.csv").read_text().splitlines()))
    assert [one["tca"] for one in listed] == [row["tca"] for row in rows] and listed[0]["format_version"] == 1
    assert rows[0]["name1"] == "'" + listed[0]["name1"] and (tmp_path / "a.png").exists()
    assert all(word in shown.err for word in ("docked", "stale", "decays"))
    for flags, words in (["--duration", "2y"], "too much"), (["--primary", "nobody"], "nobody"):
        assert main([*command, *flags]) == 1 and words in capsys.readouterr().err


@pytest.mark.parametrize("seed", [0, *(pytest.param(seed, marks=pytest.mark.exhaustive) for seed in (1, 2))])
@pytest.mark.parametrize("ending", planted.ENDINGS)
def test_an_approach_just_before_an_orbit_ends(ending, seed):
    assert planted.miss_of_screening(ending, seed) < 1e-2


def test_one_object_in_two_files(catalogue, tmp_path):
    (tmp_path / "ours.tle").write_text(
        dataclasses.replace(next(element_sets(1)), inclination=1e-2 + next(element_sets(1)).inclination).tle()
    )
    found = workflows.screen([tmp_path / "ours.tle", catalogue], start=EPOCH, threshold=20.0)
    assert found.duplicates == [("1", "1")] and ["1", "1"] not in found.ids.tolist()
    # One id in two files need not be one object.
    pair = [
        io.States(["1"], [""], y[None], EPOCH, "GCRF")
        for y in (orbit(7000, 0, 50), meeting(600.0, (0, -15.0, 0)))
    ]
    assert len(workflows.screen(pair, J2, duration=1200.0)) == 1


@pytest.mark.quick
def test_one_rule_for_choosing_objects():
    names = {
        "900": "CALSPHERE",
        "100123": "Sat",
        "7": "SAT",
        "8": "STARLINK [DTC]",
        "9": "ABC",
        "1998-067-A": "A, B",
    }
    labels = [Label.of(*pair) for pair in names.items()]
    expected = {
        "00900": [0], "A0123": [1], "Sat": [1], "SAT": [2], "sat": [1, 2], "*[DTC]": [3], "98067A": [5], "A, B": [5],
        "900,abc": [0, 4], "900,nobody": [], "AB?": [],
    }  # fmt: skip
    assert {pattern: matching(labels, pattern) for pattern in expected} == expected
