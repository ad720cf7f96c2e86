import csv
import errno
import json
import os
import signal
import subprocess
import sys
import time

import erfa
import numpy as np
import pandas
import pytest

import jaxfg
from jaxfg.cli import _setup, main
from tests.io.samples import ALL, START
from tests.support import DAY, MM, by_heyoka, miss, orbit


@pytest.fixture(autouse=True)
def folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setenv("XDG_CACHE_HOME", str(tmp_path / "cache"))
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)  # The test process keeps its own settings.
    for name, text in ALL.items():
        (tmp_path / name).write_text(text, encoding="utf-8")
    return tmp_path


@pytest.fixture
def run(capsys):
    def command(line, status=0):
        assert main(line.split()) == status
        return capsys.readouterr()

    return command


TABLE = 'name,x,y,z,vx,vy,vz\n"=1+1\nA",7000,0,0,0,7.5,1\nfalls,6778,0,0,0,5,0\nlost,nan,0,0,0,0,0\n'
SHORT = "--model j2 --duration 600s --step 250s"


def test_failed_objects_keep_their_rows_in_every_output(run, folder):
    (folder / "in.csv").write_text(TABLE)
    for kind in "npz", "csv", "oem":
        shown = run(f"propagate in.csv {SHORT} -o out.{kind} --epoch 2024-03-20T06:00 --input-frame GCRF")
        assert "1 OK, 1 IMPACT, 1 INVALID" in shown.out
        assert "object falls: IMPACT" in shown.err
    with np.load("out.npz") as saved:
        saved = dict(saved)
    assert (saved["times"].tolist(), saved["status"].tolist()) == ([0, 250, 500, 600], [0, 1, 3])
    assert (saved["epoch"], saved["frame"], saved["format_version"]) == (START.isoformat(), "GCRF", 1)
    assert miss(saved["states"][0, -1], by_heyoka([7000, 0, 0, 0, 7.5, 1], 600, 2)) < MM
    rows = list(csv.DictReader((folder / "out.csv").read_text().splitlines(keepends=True)))
    assert (len(rows), rows[0]["id"], rows[-1]["status"]) == (12, "'=1+1\nA", "INVALID")
    assert float(rows[3]["x_km"]) == saved["states"][0, -1, 0]
    assert {name: len(one.times) for name, one in jaxfg.io.read_ephemeris("out.oem").items()} == {
        "=1+1 A": 4,
        "falls": 2,
    }
    assert "COMMENT Object lost ended with status INVALID" in (folder / "out.oem").read_text()


def test_another_frame_and_a_plot(run, folder):
    run("propagate states.csv --model j2 --duration -600s --step 250s -o out.npz --frame itrf --plot")
    expected = by_heyoka(jaxfg.io.read_states("states.csv").states[0], -600, 2)
    with np.load("out.npz") as saved:
        assert miss(saved["states"][0, -1], jaxfg.transform(expected, START, -600.0, "GCRF", "ITRF")) < MM
    assert (folder / "propagate.png").stat().st_size > 10000


@pytest.mark.parametrize(
    ("line", "words"),
    [
        ("propagate absent.tle", "absent.tle: No such file"),
        ("propagate pass.tdm", "pass.tdm, line 1: a TDM"),
        ("propagate -o out.txt", ".npz or .csv or .oem"),
        ("propagate states.csv -o states.csv", "overwritten"),
        ("propagate -o out.npz --duration 1y --step 1e-6s", "GB"),
        ("propagate --model j2 --frame TOD", "TOD"),
        ("propagate --model j2 --drag 0.1", "--drag needs the full or the precise --model"),
        ("fit pass.tdm --initial orbit.oem -o orbit.oem", "overwritten"),
        ("passes --site 0,0 --space-weather states.csv -o states.csv", "overwritten"),
        ("propagate --duration 1e6y", "limit is 100 "),
        ("propagate --model two-body --duration 1e6y", "limit is 1,000 "),
        ("fit orbit.sp3 --predict 1000y", "limit is a year"),
        ("risk a.cdm --limit 1e-6 --lead 100y", "30 days at most"),
        ("tle --number 400000", "Write an OMM"),
        ("series --order 500", "80"),
        ("fit orbit.sp3 --sat G09", "They have G01, G02"),
        ("fit pass.tdm", "no coordinates for NORTH"),
        ("series --order 0", "order"),
    ],
)
@pytest.mark.quick
def test_bad_input_gets_one_line(run, folder, line, words):
    shown = run(line, status=1)
    assert (shown.out, shown.err.count("\n")) == ("", 1)
    assert words in shown.err
    assert not list(folder.glob("out.*"))


def test_latitude_longitude_and_height(run):
    for kind in "npz", "csv":
        run(f"propagate states.csv {SHORT} --geodetic --frame ITRF -o out.{kind}")
    with np.load("out.npz") as saved:
        lon, lat, metres = erfa.gc2gd(1, saved["states"][..., :3] * 1000)
        assert np.allclose(
            saved["geodetic"], np.stack([np.degrees(lat), np.degrees(lon), metres / 1000], -1), 0, 1e-6
        )
    assert np.allclose(pandas.read_csv("out.csv").latitude_deg, np.degrees(lat).ravel())
    assert "height km" in run(f"propagate states.csv {SHORT} --geodetic").out


@pytest.mark.quick
def test_passes_in_every_form(run, folder):
    line = "passes elements.tle --site -33.9,-18.4,100 --mask 5 --duration 2d"
    passes, table = json.loads(run(f"{line} --json --plot").out), run(line).out.splitlines()
    run(f"{line} -o out.csv")
    saved = pandas.read_csv("out.csv")
    assert len(passes) == len(saved) == len(table) - 2 > 4
    assert saved.max_elevation_deg.tolist() == [one["max_elevation_deg"] for one in passes]
    assert passes[-1]["rise"][:19].replace("T", " ") in table[-1]
    assert (folder / "passes.png").stat().st_size > 10000
    assert json.loads(run(f"{line} --mask 90 --json").out) == []


@pytest.mark.parametrize(
    ("site", "words"),
    [("95,0", "latitude"), ("10", "LAT,LON"), ("10,east", "longitude"), ("0,0,nan", "height")],
)
def test_a_bad_site_gets_one_line(capsys, site, words):
    with pytest.raises(SystemExit):
        main(["passes", "elements.tle", "--site", site])
    (line,) = capsys.readouterr().err.splitlines()
    assert words in line


@pytest.mark.skipif(os.name != "posix", reason="needs file modes")
def test_a_replaced_file_keeps_its_mode(run, folder):
    (folder / "out.csv").touch(0o600)
    run(f"propagate states.csv {SHORT} -o out.csv")
    assert (folder / "out.csv").stat().st_mode & 0o777 == 0o600
    (folder / "out.csv").chmod(0o400)
    assert "read-only" in run(f"propagate states.csv {SHORT} -o out.csv", status=1).err


def test_a_full_disk_is_named_and_leaves_nothing(run, folder, monkeypatch):
    def fill(*_):
        raise OSError(errno.ENOSPC, "No space left on device")

    monkeypatch.setattr("jaxfg.io._results._objects", fill)
    assert "out.csv: No space" in run("propagate elements.tle -o out.csv", status=1).err
    assert not [*folder.glob(".*.part"), *folder.glob("out.*")]


def test_standard_input_and_a_narrow_code_page():
    command = [sys.executable, "-m", "jaxfg", "passes", "-", "--site", "0,0", "--no-cache"]
    given, settings = (
        ALL["elements.tle"].replace("ALPHA", "天宫").encode(),
        os.environ | {"PYTHONIOENCODING": "cp1252"},
    )
    assert (
        b"70001 ??"
        in subprocess.run(command, input=given, env=settings, capture_output=True, check=True).stdout
    )


@pytest.mark.skipif(os.name != "posix", reason="needs signals")
@pytest.mark.parametrize("number", [signal.SIGINT, signal.SIGTERM])
def test_a_signal_leaves_nothing_behind(folder, number):
    command = [
        sys.executable,
        "-m",
        "jaxfg",
        "propagate",
        "--model",
        "full",
        "--degree",
        "4",
        "--duration",
        "20d",
        "-o",
        "out.csv",
    ]
    earlier = signal.signal(
        signal.SIGINT, signal.default_int_handler
    )  # A background job would pass on ignoring it.
    with subprocess.Popen(command, stderr=subprocess.PIPE) as process:
        signal.signal(signal.SIGINT, earlier)
        while not list(folder.glob(".*.part")) and process.poll() is None:
            time.sleep(0.05)
        process.send_signal(number)
        assert (process.communicate()[1], process.returncode) == (b"", 128 + number)
    assert not [*folder.glob(".*.part"), *folder.glob("out.*")]


def test_series(run):
    assert "G(4) = 6 u p\n" in run("series --order 4").out


def test_help_and_import_touch_nothing():
    code = "import sys, jaxfg.cli\ntry: jaxfg.cli.main(['--help'])\nexcept SystemExit: print('jax' in sys.modules)\n"
    code += "import os, jax\nbefore = dict(jax.config.values), dict(os.environ)\n"
    code += "[getattr(jaxfg, n) for n in jaxfg.__all__]\n"
    code += "print(before == (jax.config.values, os.environ))\n"
    code += "jax.numpy.ones(1)\nos.environ['XLA_FLAGS'] = ''\njaxfg.configure()"
    shown = subprocess.run([sys.executable, "-c", code], capture_output=True, text=True, check=True)
    assert shown.stdout.split()[-2:] == ["False", "True"]
    assert "too late" in shown.stderr


@pytest.mark.slow
def test_the_example_with_a_cache_that_is_then_corrupt(folder):
    command = [sys.executable, "-m", "jaxfg", "propagate", "--model", "two-body"]
    first = subprocess.run(command, capture_output=True, text=True, check=True)
    entries = list((folder / "cache/jaxfg/programs").iterdir())
    assert entries
    assert "Status: 5 OK" in first.stdout
    for entry in entries:
        entry.write_bytes(b"rubbish")
    second = subprocess.run(command, capture_output=True, text=True, check=True)
    assert second.stdout == first.stdout
    assert all("compiling" in line for line in second.stderr.splitlines())


@pytest.mark.slow
def test_a_second_run_compiles_nothing(folder):
    command = [sys.executable, "-m", "jaxfg", "lifetime", "--years", "1"]
    entries = []
    for _ in range(2):
        subprocess.run(command, capture_output=True, check=True)
        entries.append({*(folder / "cache/jaxfg/programs").iterdir()})
    assert entries[0] and entries[1] == entries[0]


def test_the_real_catalogue(run, data):
    assert (
        "14,710 objects"
        in run(
            f"propagate {data}/tle/active.txt.gz --model j2 --duration 1d --step 600s --output out.npz"
        ).out
    )
    with np.load("out.npz") as saved:
        states, status, frame = saved["states"], saved["status"], saved["frame"]
    assert (states.shape, frame) == ((14710, 145, 6), "TEME")
    for i in np.random.default_rng(0).choice(np.flatnonzero(status == 0), 300):
        assert miss(states[i, -1], by_heyoka(states[i, 0], DAY, 2)) < MM


@pytest.mark.exhaustive
def test_a_fit_of_tracking_data_with_no_first_guess(run, folder):
    truth, times = orbit(26400, 0.01, 55, raan=4.0, nu=0.0), np.arange(0, 7200.0, 120)
    station = jaxfg.io.read_stations("stations.csv")["NORTH"]
    states, site = np.array([by_heyoka(truth, t, 2) for t in times]), station.at(START, times)
    models = (jaxfg.estimation.Range(), 1), (jaxfg.estimation.AzEl(), 2)
    ranges, angles = (
        jaxfg.estimation.Measurements(m, times, np.zeros((60, k)), 1.0, site).predict(states)
        for m, k in models
    )
    rows = [
        f"{(START + t).isoformat()},north,{r[0]},{a[0]},{a[1]}"
        for t, r, a in zip(times, ranges, np.degrees(angles), strict=True)
    ]
    (folder / "seen.csv").write_text("\n".join(["time,station,range,azimuth,elevation", *rows]))
    (found,) = json.loads(run("fit seen.csv --stations stations.csv --model j2 --json --plot -o out.oem").out)
    assert found["converged"]
    assert miss(found["state"], truth) < 1e-3
    assert miss(jaxfg.io.read_ephemeris("out.oem")["unnamed"].positions[60], by_heyoka(truth, 3600, 2)) < 1e-3

    rough = ",".join(map(str, by_heyoka(truth, 60, 2) * 1.0001))
    (folder / "rough.csv").write_text(
        f"x,y,z,vx,vy,vz,epoch,frame\n{rough},{(START + 60).isoformat()},GCRF\n"
    )
    (found,) = json.loads(
        run("fit seen.csv --stations stations.csv --model j2 --json --initial rough.csv").out
    )
    assert miss(found["state"], truth) < 1e-3


@pytest.mark.slow
def test_a_real_fit(run, data):
    files = " ".join(map(str, data.glob("sp3-gnss/GRG*")))
    (found,) = json.loads(run(f"fit {files} --sat G05 --json").out)
    assert (found["id"], found["converged"]) == ("G05", True)
    assert found["fit_rms_m"] < 0.045
    assert found["predict_max_m"] < 0.2
