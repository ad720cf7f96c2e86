"""What a release offered still works. `record.py` wrote the files in `released/`, a folder for each commit."""

import csv
import json
import shlex
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg.cli import _setup
from jaxfg.cli._arguments import parser
from tests.examples import ROOT
from tests.promises import record

RELEASES = [
    Path(__file__).with_name("released") / commit for commit in ("6aa8170", "21de3b6", "2b0e02d", "e8456ad")
]


@pytest.fixture(params=RELEASES, ids=lambda folder: folder.name)
def released(request):
    return request.param


def manual_in(folder):
    return json.loads((folder / "manual.json").read_text())


def changed_pages():
    """The released pages with an example that no later manual has. The tests of the manual run the others."""
    known = {code for codes in record.manual_of(ROOT)["examples"].values() for code in codes}
    for folder in reversed(RELEASES):
        for page, codes in manual_in(folder)["examples"].items():
            if changed := [i for i, code in enumerate(codes) if code not in known]:
                known.update(codes)
                mark = pytest.mark.slow if folder == RELEASES[-1] else pytest.mark.exhaustive
                yield pytest.param(codes[: changed[-1] + 1], id=f"{folder.name}-{page}", marks=mark)


@pytest.mark.parametrize("examples", list(changed_pages()))
def test_the_released_examples_run(examples):
    names = {}
    with jax.numpy_rank_promotion("allow"), jax.numpy_dtype_promotion("standard"), np.printoptions():
        for code in examples:
            exec(code, names)


@pytest.mark.quick
def test_the_released_commands_are_understood(released):
    commands = manual_in(released)["commands"]
    assert commands
    for command in commands:
        words = shlex.split(command, comments=True)
        assert parser().parse_args(words).command == words[0]


def test_a_released_oem_opens(released):
    stored = np.load(released / "states.npz")
    orbits = jaxfg.io.read_ephemeris(released / "states.oem")
    assert list(orbits) == list(stored["ids"])
    assert_allclose([one.states() for one in orbits.values()], stored["states"], rtol=0, atol=1e-9)


@pytest.fixture(scope="module")
def today(tmp_path_factory):
    folder = tmp_path_factory.mktemp("outputs")
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_setup, "prepare", lambda **_: None)  # Or --no-cache would hold for all later tests.
        record.write_outputs(folder)
    return folder


def test_the_npz_keeps_its_arrays(released, today):
    old, new = np.load(released / "states.npz"), np.load(today / "states.npz")
    for name, array in old.items():
        assert new[name].dtype.kind == array.dtype.kind
        if array.dtype.kind == "f":
            assert_allclose(new[name], array, rtol=0, atol=1e-6)
        else:
            assert_array_equal(new[name], array)


def test_the_csv_keeps_its_columns(released, today):
    old, new = (list(csv.reader((f / "states.csv").read_text().splitlines())) for f in (released, today))
    assert new[0] == old[0]
    for before, after in zip(old[1:], new[1:], strict=True):
        assert after[:3] + after[9:] == before[:3] + before[9:]
        assert_allclose(np.array(after[3:9], float), np.array(before[3:9], float), rtol=0, atol=1e-6)


def test_the_oem_keeps_its_lines(released, today):
    old, new = ((folder / "states.oem").read_text().splitlines() for folder in (released, today))
    assert new.pop(1) == "COMMENT Model: J2"
    for before, after in zip(old[2:], new[2:], strict=True):  # The second line is the time of writing.
        assert after.split()[:1] == before.split()[:1]
        assert after == before or before[0].isdigit()


def test_the_json_keeps_its_keys(released, today):
    (old,), (new,) = (json.loads((folder / "fit.json").read_text()) for folder in (released, today))
    assert {key: type(new[key]) for key in old} == {key: type(value) for key, value in old.items()}
    assert (new["format_version"], new["status"], new["epoch"]) == (1, "OK", old["epoch"])
    assert_allclose(new["state"], old["state"], rtol=0, atol=1e-5)


def having(name):
    return pytest.mark.parametrize(
        "released", [f for f in RELEASES if (f / name).exists()], ids=lambda f: f.name
    )


def rows_of(path):
    text = path.read_text()
    return json.loads(text) if path.suffix == ".json" else list(csv.DictReader(text.splitlines()))


@having("passes.csv")
@pytest.mark.parametrize("name", ["passes.json", "passes.csv"])
def test_the_passes_keep_their_fields(released, today, name):
    assert len(rows_of(released / name)) > 1
    assert rows_of(today / name) == rows_of(released / name)


@having("approaches.csv")
@pytest.mark.parametrize("name", ["approaches.json", "approaches.csv"])
def test_the_approaches_keep_their_fields(released, today, name):
    assert len(rows_of(released / name)) > 1
    for old, new in zip(rows_of(released / name), rows_of(today / name), strict=True):
        assert list(new) == list(old)
        for key in "distance_km", "speed_km_s":
            assert float(new.pop(key)) == pytest.approx(float(old.pop(key)), abs=2e-6)
        assert new == old


@having("elements.tle")
@pytest.mark.parametrize("name", ["elements.tle", "elements.omm"])
def test_a_released_element_set_opens_and_keeps_its_form(released, today, name):
    old, new = (jaxfg.io.read_states(folder / name) for folder in (released, today))
    assert (old.ids, old.names, old.epoch) == (new.ids, new.names, new.epoch) and old.ids == ["270001"]
    assert_allclose(new.states, old.states, atol=0.05)
    old, new = ([line.split()[0] for line in (f / name).read_text().splitlines()] for f in (released, today))
    assert new == old


@pytest.mark.slow
@having("risk.json")
def test_the_risk_keeps_its_fields(released, tmp_path, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    record.write_risk(tmp_path)
    (old,), (new,) = rows_of(released / "risk.json"), rows_of(tmp_path / "risk.json")
    for before, after in (old.pop("burns")[0], new["burns"][0]), (old, new):
        for key, value in before.items():
            margin = 1e-3 if key == "delta_v_rtn_m_s" else 0
            is_exact = isinstance(value, str | bool | None)
            expected = value if is_exact else pytest.approx(value, rel=0.01, abs=margin)
            assert after[key] == expected, key
