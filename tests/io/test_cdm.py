"""Conjunction data messages, and `jaxfg risk` on them."""

import json
import re

import numpy as np
import pytest
from numpy.testing import assert_allclose

import jaxfg
from jaxfg import io, workflows
from jaxfg.cli import _setup, main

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


@pytest.mark.quick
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
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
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


def read(tmp_path, text):
    (tmp_path / "a").write_text(text)
    return io.read_cdm(tmp_path / "a")


@pytest.mark.parametrize(
    "comment",
    [
        "HBR = 0.01 <km>",
        "HBR = 7 + 3 [m]",
        "HBR = 1e+1",
        "EFFECTIVE_HBR = 10 m",
        "Operator Hard Body Radius = 10",
    ],
)
def test_the_radius_in_a_comment(tmp_path, comment):
    assert read(tmp_path, kvn().replace("HBR = 10", comment)).radius == pytest.approx(0.01)


def test_a_radius_under_each_object_is_added(tmp_path):
    text = kvn().replace("COMMENT HBR = 10\n", "").replace("SEDR", "COMMENT HBR = 5 [m]\nSEDR")
    assert read(tmp_path, text).radius == pytest.approx(0.01)
    assert read(tmp_path, text.replace("COMMENT HBR = 5 [m]\n", "", 1)).radius is None
    with pytest.raises(io.FileError, match="comment's HBR"):
        read(tmp_path, kvn().replace("HBR = 10", "HBR = 7 or 3"))


def test_what_the_header_says_is_checked(tmp_path):
    def with_line(line):
        return read(tmp_path, kvn().replace("COMMENT", f"{line}\nCOMMENT"))

    assert with_line("COLLISION_PROBABILITY = 0.06 [%]").probability == pytest.approx(6e-4)
    assert with_line("MISS_DISTANCE = 73 [m]").radius
    with pytest.warns(UserWarning, match="miss distance"):
        with_line("MISS_DISTANCE = 300000 [m]")
    with pytest.warns(UserWarning, match="no probability"):
        assert with_line("COLLISION_PROBABILITY = 6").probability is None


def test_a_placeholder_gives_no_probability(tmp_path):
    declared = kvn().replace("SEDR", "COVARIANCE_METHOD = DEFAULT\nSEDR", 1)
    for text in declared, re.sub(r"(CR_R|CT_T|CN_N) = \S+", r"\1 = 4.07e15", kvn(), count=3):
        (result,) = workflows.assess_messages(read(tmp_path, text))
        assert result.pc is None and "placeholder" in result.error


def test_version_2_and_an_impossible_velocity_term(data):
    assert io.read_cdm(data / "conjunctions/samples/CDMExample_issue_940.txt").ids == ("12345", "30337")
    (result,) = workflows.assess_messages(data / "conjunctions/samples/CDMExample1.txt", radius=0.01)
    assert result.pc == pytest.approx(5.68e-8, rel=0.02) and "velocity terms" in " ".join(result.notes)


def test_a_command_that_fails_writes_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    monkeypatch.chdir(tmp_path)
    (tmp_path / "risk.png").write_text("mine")
    assert main(["risk", "mistyped.cdm", "--plot"]) == 1
    assert (tmp_path / "risk.png").read_text() == "mine"


@pytest.mark.slow
def test_the_orbit_after_a_burn_can_be_screened(tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(_setup, "prepare", lambda **_: None)
    flags = ["--limit", "1e-6", "--lead", "1h,3h", "--along-track", "--json", "-o", str(tmp_path / "a.oem")]
    assert main(["risk", *flags]) == 0
    burns = json.loads(capsys.readouterr().out)[0]["burns"]
    assert [burn["time"] for burn in burns] == ["2024-12-31T23:00:00.000", "2024-12-31T21:00:00.000"]
    assert all(burn["delta_v_rtn_m_s"][::2] == [0, 0] and burn["pc"] <= 1e-6 for burn in burns)
    debris = io.States(["2"], [""], TRUTH.states[1:], TRUTH.tca, "GCRF")
    found = workflows.screen(
        [tmp_path / "a.oem", debris], workflows.ModelChoice("j2"), start=TRUTH.tca + -300.0, duration=600.0
    )
    (result,) = workflows.assess_messages(TRUTH, limit=1e-6, leads=[3600, 10800], along_track=True)
    miss, _ = jaxfg.conjunctions.encounter_plane(result.avoidance.encounter)
    assert_allclose(found.distance, [np.linalg.norm(miss)], atol=1e-3)
