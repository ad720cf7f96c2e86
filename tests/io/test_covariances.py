"""Covariances in OPMs and OEMs, and parts of an ephemeris."""

import csv

import numpy as np
import oem
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg import estimation, io, workflows
from jaxfg.io.ccsds import COVARIANCE_KEYS
from tests.io.samples import ALL, MINUTES, START

ROOT = np.tril(np.random.default_rng(0).normal(size=(6, 6))) * np.repeat([0.1, 1e-4], 3)[:, None]
COVARIANCE = ROOT @ ROOT.T
LOWER = COVARIANCE[np.tril_indices(6)]


def assert_same(actual, expected, share=1e-7):
    sigmas = np.sqrt(np.einsum("...ii->...i", expected))
    scale = sigmas[..., None] * sigmas[..., None, :]
    assert_allclose(actual / scale, expected / scale, rtol=0, atol=share)


def opm(folder, frame=None, values=LOWER):
    lines = [f"{key} = {value:.17g}\n" for key, value in zip(COVARIANCE_KEYS, values, strict=False)]
    (path := folder / "state.opm").write_text(
        ALL["state.opm"] + (f"COV_REF_FRAME = {frame}\n" if frame else "") + "".join(lines)
    )
    return path


def converted(frame, target, when=START):
    matrix = np.asarray(jaxfg.transform(np.eye(6), when, 0.0, frame, target)).T
    return matrix @ COVARIANCE @ matrix.T


@pytest.mark.parametrize("frame", [None, "ITRF2014", "TEME", "GCRF", "RTN", "RSW_ROTATING"])
def test_an_opms_covariance_comes_in_the_frame_of_its_state(tmp_path, frame):
    found = io.read_states(opm(tmp_path, frame))
    if frame in ("RTN", "RSW_ROTATING"):
        expected = np.asarray(jaxfg.covariance_from_rtn(COVARIANCE, found.states[0], turning=frame != "RTN"))
    else:
        expected = converted((frame or found.frame).removesuffix("2014"), found.frame, found.epoch)
    assert_same(found.covariances[0], expected)


def test_no_covariance_is_nan_and_half_of_one_is_refused(tmp_path):
    assert np.isnan(io.read_states(opm(tmp_path, values=[])).covariances).all()
    with pytest.raises(io.FileError, match="CZ_DOT_Z_DOT is missing"):
        io.read_states(opm(tmp_path, values=LOWER[:-1]))
    with pytest.raises(io.FileError, match="COV_REF_FRAME"):
        io.read_states(opm(tmp_path, "SC_BODY_1"))


def test_an_oems_covariances_between_its_samples(tmp_path):
    rows = "".join(" ".join(map(str, row[: i + 1])) + "\n" for i, row in enumerate(COVARIANCE))
    blocks = f"EPOCH = {MINUTES[0]}\n{rows}EPOCH = 2024-03-20T06:01:30\nCOV_REF_FRAME = RTN\n{rows}"
    (path := tmp_path / "orbit.oem").write_text(
        f"{ALL['orbit.oem']}COVARIANCE_START\n{blocks}COVARIANCE_STOP\n"
    )
    (orbit,) = io.read_ephemeris(path).values()
    assert_array_equal(orbit.covariance_times, [0, 90])
    assert_same(orbit.covariances[0], COVARIANCE)
    middle = orbit.states(orbit.frame)[1:3].mean(axis=0)  # On a circle, this has the axes of the middle.
    assert_same(orbit.covariances[1], np.asarray(jaxfg.covariance_from_rtn(COVARIANCE, middle)), 1e-4)
    assert_same(io.read_states(path).covariances[0], converted(orbit.frame, "GCRF"))
    path.write_text(path.read_text().replace(rows.splitlines()[2] + "\n", "", 1))
    with pytest.raises(io.FileError, match="21 numbers"):
        io.read_ephemeris(path)


def segmented():
    times, states = np.array([0.0, 60, 120, 120, 180]), np.tile([7000.0, 0, 0, 0, 7.5, 0], (5, 1))
    segments, covariances = (slice(0, 3), slice(3, 5)), COVARIANCE * np.arange(1, 5)[:, None, None]
    return io.Ephemeris(
        START,
        times,
        states[:, :3],
        states[:, 3:],
        "EME2000",
        "A",
        segments,
        None,
        [30, 120, 120, 180],
        covariances,
    )


def test_written_covariances_read_back_here_and_elsewhere(tmp_path):
    orbit, path = segmented(), tmp_path / "orbit.oem"
    io.write_oem(path, {"A": orbit})
    ours, theirs = (
        io.read_ephemeris(path)["A"],
        [[*part.covariances] for part in oem.OrbitEphemerisMessage.open(path)],
    )
    assert_array_equal(ours.covariance_times, orbit.covariance_times)
    assert_same(ours.covariances, orbit.covariances, 1e-14)
    assert [*map(len, theirs)] == [2, 2] and theirs[0][0].frame == "EME2000"
    assert_same(np.array([one.matrix for part in theirs for one in part]), orbit.covariances, 1e-14)


def test_a_part_of_an_ephemeris():
    part = segmented().between(START + 60, 120.0)
    assert (part.times.tolist(), part.segments, part.epoch) == (
        [60, 120, 120],
        (slice(0, 2), slice(2, 3)),
        START,
    )
    assert_array_equal(part.covariances, segmented().covariances[1:3])
    assert segmented().between(150.0).segments == (slice(0, 1),)
    with pytest.raises(ValueError, match="no sample"):
        segmented().between(500.0)


def test_a_propagation_carries_an_opms_covariance_to_every_output(tmp_path):
    given, times = io.read_states(opm(tmp_path)), np.linspace(0, 20000, 5)
    for kind in "npz", "oem", "csv":
        workflows.propagate_states(
            given, times, workflows.ModelChoice("j2"), output=tmp_path / f"out.{kind}", frame="ITRF"
        )
    inertial = np.asarray(estimation.predict(given.states[0], given.covariances[0], times).covariances)
    basis = np.repeat(np.eye(6)[:, None], 5, axis=1)
    matrices = np.moveaxis(np.asarray(jaxfg.transform(basis, given.epoch, times, given.frame, "ITRF")), 0, -1)
    stored = np.load(tmp_path / "out.npz")["covariances"][0]
    assert_same(stored, matrices @ inertial @ matrices.mT, 1e-4)
    assert_same(next(iter(io.read_ephemeris(tmp_path / "out.oem").values())).covariances, stored, 1e-12)
    assert (
        float([*csv.DictReader((tmp_path / "out.csv").read_text().splitlines())][-1]["cz_dot_x"])
        == stored[-1, 5, 0]
    )
    assert len(io.read_ephemeris(tmp_path / "out.csv")) == 1
