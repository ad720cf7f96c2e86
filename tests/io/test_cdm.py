"""Conjunction data messages, and `jaxfg risk` on them."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import io, workflows
from jaxfg.cli import _setup, main

pytestmark = pytest.mark.quick

TRUTH = workflows.example_message()
AXES = "R", "T", "N", "RDOT", "TDOT", "NDOT"


def fields(frame):
    yield from [
        ("CREATION_DATE", "2024-12-31T00:00:00"),
        ("TCA", "2025-01-01T00:00:00.000"),
        ("COMMENT", "HBR = 10"),
    ]
    for i, (state, covariance) in enumerate(zip(TRUTH.states, TRUTH.covariances, strict=True)):
        yield from [
            ("OBJECT", f"OBJECT{i + 1}"),
            ("OBJECT_DESIGNATOR", i + 1),
            ("REF_FRAME", frame),
            ("SEDR", "NaN"),
        ]
        local = 1e6 * np.asarray(jaxfg.covariance_to_rtn(covariance, state))
        written = np.asarray(jaxfg.transform(state, TRUTH.tca, 0.0, "GCRF", frame))
        yield from zip(["X", "Y", "Z", "X_DOT", "Y_DOT", "Z_DOT"], written, strict=True)
        yield from ((f"C{AXES[r]}_{AXES[c]}", f"{local[r, c]:.12e}") for r in range(6) for c in range(r + 1))


def kvn(frame="EME2000"):
    lines = (f"{key} {'= ' * (key != 'COMMENT')}{value}\n" for key, value in fields(frame))
    return "CCSDS_CDM_VERS = 1.0\n" + "".join(lines)


def xml(frame):
    return (
        '<cdm version="1.0">\n'
        + "".join(f"<{key}>{value}</{key}>\n" for key, value in fields(frame))
        + "</cdm>"
    )


@pytest.mark.parametrize(("write", "frame"), [(kvn, "EME2000"), (kvn, "ITRF"), (xml, "GCRF")])
def test_both_forms_and_the_frames(tmp_path, write, frame):
    (tmp_path / "a").write_text(write(frame))
    found = io.read_cdm(tmp_path / "a")
    assert (found.tca, found.ids, found.radius) == (TRUTH.tca, TRUTH.ids, 0.01)
    assert_allclose(found.states, TRUTH.states, atol=1e-8)
    assert_allclose(found.covariances, TRUTH.covariances, atol=1e-9)


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        (r"(?s)OBJECT = OBJECT2.*", "", "cut short"),
        (r"(?s)CNDOT_R = (?!.*OBJECT).*", "", "CNDOT_R is missing"),
        (r"\d{4}e-\d+\n\Z", "", "middle of a number"),
        (r"(CR_R = \S+)", r"\1 [km**2]", "km\\*\\*2"),
        ("HBR = 10", "HBR = 10 [ft]", "HBR"),
        ("REF_FRAME", "ORBIT_CENTER = MOON\nREF_FRAME", "MOON"),
        (r"(?s)(.+)", r"\1\1", "second message"),
    ],
)
def test_refusals(tmp_path, old, new, words):
    (tmp_path / "a").write_text(re.sub(old, new, kvn()))
    with pytest.raises(io.FileError, match=words):
        io.read_cdm(tmp_path / "a")


def test_the_standards_examples(data):
    first, second = (
        io.read_cdm(data / f"conjunctions/samples/CDMExample1.{kind}") for kind in ("txt", "xml")
    )
    assert_allclose(first.states, second.states)
    assert first.radius is None and "0.716 km" in repr(first)


@pytest.mark.slow
def test_a_bad_file_costs_no_other(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda cache: None)
    monkeypatch.chdir(tmp_path)
    texts = {
        "good": kvn(),
        "bare": kvn().replace("HBR", "nothing"),
        "blank": re.sub(r"(?m)^(C[RTN](DOT)?_\w+ =).*", r"\1 NaN", kvn()),
        "negative": kvn().replace("CR_R = ", "CR_R = -"),
        "empty": "",
    }
    for name, text in texts.items():
        (tmp_path / name).write_text(text)
    assert main(["risk", *texts, "absent", "--json", "--plot"]) == 0
    shown = capsys.readouterr()
    good, *bad = json.loads(shown.out)
    assert good["pc"] == pytest.approx(good["pc_2d"], rel=0.01) and good["pc_2d_trusted"]
    for entry, words in zip(
        bad, ["--radius", "no covariance", "positive definite", "empty", "No such"], strict=True
    ):
        assert entry["pc"] is None and words in entry["error"] and entry["error"] in shown.err
    assert main(["risk", "bare"]) == 1
    assert main(["risk", "bare", "--radius", "10"]) == 0
    assert f"{good['pc']:.3e}" in capsys.readouterr().out and (tmp_path / "risk.png").exists()
