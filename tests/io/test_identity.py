"""One object is one object, from a reader to a writer and back."""

import dataclasses

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from jaxfg import io, workflows
from jaxfg.estimation import Station
from tests.io.samples import ALL, START, circle
from tests.support import DAY, miss

pytestmark = pytest.mark.quick

PIECES = "-1024", "+Y", "=", "@", "'", '"', ",", ";", "#", " ", "panel", "Señal", "天宫", "0", "&amp;", "%41"
SET = io.MeanElements("ONE", 70001, START, 15.2, 1e-3, 51.6, 120.0, 30.0, 330.0, 1e-4)


def texts(seed, count=30):
    rng = np.random.default_rng(seed)
    found = (" ".join("".join(rng.choice(PIECES, rng.integers(1, 5))).split()) for _ in range(count))
    return [text for text in dict.fromkeys(found) if text]


def written(path, ids, names):
    times = np.array([0.0, 60, 120])
    states = np.array([[circle(t + 300 * i) for t in times] for i in range(len(ids))])
    zeros = np.zeros(len(ids), int)
    heading = io.Heading(ids, names, times, START, "GCRF", False, "J2")
    workflows.WRITERS[path.suffix](
        path, heading, [io.Chunk(states, zeros, zeros, states[..., :0], states[..., :0, None][..., :0])]
    )
    return states


@pytest.mark.parametrize("kind", ["csv", "oem"])
@pytest.mark.parametrize("seed", range(5))
def test_any_label_comes_back_from_a_file_of_states(tmp_path, kind, seed):
    ids, path = texts(seed), tmp_path / f"out.{kind}"
    states = written(path, ids, ids[::-1])
    found = io.read_ephemeris(path)
    assert (list(found), [one.name for one in found.values()]) == (ids, ids[::-1])
    assert_allclose([one.states() for one in found.values()], states, atol=1e-8)
    lines = path.read_text(encoding="utf-8").splitlines()
    assert all(line.isascii() if kind == "oem" else line.lstrip('"')[0] not in "=+-@" for line in lines)


@pytest.mark.parametrize("kind", ["tle", "omm"])
def test_any_name_comes_back_from_element_sets(tmp_path, kind):
    sets = [dataclasses.replace(SET, name=name, number=99990 + i) for i, name in enumerate(texts(0))]
    (tmp_path / "sets").write_text("".join(getattr(one, kind)() for one in sets), encoding="utf-8")
    found = io.read_states(tmp_path / "sets")
    assert (found.names, found.ids) == ([one.name for one in sets], [str(one.number) for one in sets])


def test_namesakes_stay_apart_in_an_oem(tmp_path):
    path = tmp_path / "out.oem"
    written(path, ["A", "A", "A 2"], ["A"] * 3)
    assert list(io.read_ephemeris(path)) == ["A", "A 2", "A 2 2"]
    written(path, ["A", "B"], ["A"] * 2)
    path.write_text(path.read_text().replace("OBJECT_ID = B", "OBJECT_ID = A"))
    assert list(io.read_ephemeris(path)) == ["A", "A 2"]


def test_an_oem_does_not_end_with_a_comment(tmp_path):
    orbit = io.Ephemeris(START, [0.0], circle(0)[None, :3], circle(0)[None, 3:], "GCRF")
    with (tmp_path / "out.oem").open("w") as file:
        io.ccsds.oem.write(file, [("a", None, "failed"), ("b", orbit, ""), ("c", None, "failed")])
    assert (
        "META_START\nCOMMENT Object a failed\nCOMMENT Object c failed\n" in (tmp_path / "out.oem").read_text()
    )


def test_letter_case_does_not_split_an_object(tmp_path):
    rows = [f"{'ISS' if i else 'iss'},2024-03-20T06:0{i},{7000 + i},0,0,GCRF" for i in range(4)]
    (tmp_path / "fixes.csv").write_text("\n".join(["name,time,x,y,z,frame", *rows]))
    assert {id_: len(one.times) for id_, one in io.read_ephemeris(tmp_path / "fixes.csv").items()} == {
        "iss": 4
    }


def test_an_opm_and_an_omm_in_one_file(tmp_path):
    (tmp_path / "both").write_text(ALL["state.opm"] + ALL["omm.kvn"])
    (tmp_path / "omm").write_text(ALL["omm.kvn"])
    both, alone = io.read_states(tmp_path / "both"), io.read_states(tmp_path / "omm", START + 60)
    assert both.ids == ["2024-001A", "70001"]
    assert np.linalg.norm(both.states[1, :3]) == pytest.approx(np.linalg.norm(alone.states[0, :3]))


def test_a_history_is_one_object_that_follows_its_nearest_set(tmp_path):
    sets = [
        dataclasses.replace(SET, epoch=START + day * DAY, mean_anomaly=40.0 * day) for day in (2, 0, 1, 5)
    ]
    path, site = tmp_path / "history.tle", Station(0.7, 0.2)
    path.write_text("".join(one.tle() for one in sets))
    assert (io.read_states(path).ids, io.read_states(path).epoch) == (["70001"], START + 5 * DAY)
    whole = workflows.find_passes(path, site, start=START + -0.5 * DAY, duration=3 * DAY, mask=0.0)
    for one in sets[:3]:
        (tmp_path / "one.tle").write_text(one.tle())
        early = one.epoch + -0.3 * DAY
        assert_array_equal(
            io.read_states(path, early).states, io.read_states(tmp_path / "one.tle", early).states
        )
        own = workflows.find_passes(
            tmp_path / "one.tle", site, start=early, duration=0.6 * DAY, mask=0.0
        ).rise
        rises = whole.rise + (whole.epoch - early)
        assert_allclose(rises[(rises > 0) & (rises < 0.6 * DAY)], own[np.isfinite(own)], atol=0.02)


def test_sets_that_only_share_a_number_stay_apart(tmp_path):
    others = [dataclasses.replace(SET, number=99999, epoch=START + day * DAY) for day in range(2)]
    sets = [SET, dataclasses.replace(SET, mean_anomaly=100.0), *others]
    (tmp_path / "sets.tle").write_text("".join(one.tle() for one in sets))
    found = io.read_states(tmp_path / "sets.tle")
    assert len(found.ids) == 4 and miss(found.states[0], found.states[1]) > 1000
