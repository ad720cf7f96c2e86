"""Orbits from a GNSS receiver: a simulated one with all the usual faults, and GRACE-B's."""

import dataclasses
import json
import re

import jax
import numpy as np
import pytest

from experiments.accuracy import grace_gnss
from experiments.gnss_simulation import ANTENNA, EPOCH, GALILEO_BIAS, Simulation
from jaxfg import estimation, io, workflows
from jaxfg.cli import main
from jaxfg.workflows.gnss import _screening, _signals

J2 = workflows.ModelChoice("j2")


@pytest.fixture(scope="module")
def simulated(tmp_path_factory):
    simulation = Simulation()
    rinex, *products, antex = simulation.write(tmp_path_factory.mktemp("gnss"))
    return simulation, rinex, products, antex


def rms(values):
    return np.sqrt(np.mean(np.square(values)))


def test_the_model_gives_the_simulated_code_and_has_a_likelihood(simulated):
    simulation, rinex, products, antex = simulated
    signals = _signals.signals_of(io.read_rinex(rinex), False, False)[0]
    transmitters = io.GnssProducts(products, antex).transmitters(
        signals.satellites, EPOCH, signals.times, subdaily=False
    )
    clocks = 299792.458 * (1e-6 * signals.times % 1e-3)
    context = transmitters, clocks, GALILEO_BIAS * signals.is_galileo
    code = estimation.Measurements(
        estimation.Pseudorange(ANTENNA), signals.times, signals.code, 6e-4, context
    )
    misses = 1000 * np.asarray(code.residuals(simulation.orbit(signals.times)))
    assert abs(np.median(misses)) < 0.03
    assert 0.5 < _screening.scatter(misses) < 0.65
    gradient = jax.jit(jax.grad(estimation.log_likelihood))(simulation.orbit(0.0) + 1e-2 * np.eye(6)[0], code)
    assert gradient[0] < 0


@pytest.mark.slow
def test_the_command_copes_with_a_real_receivers_faults(simulated, tmp_path, capsys):
    simulation, rinex, products, antex = simulated
    output, plot = tmp_path / "orbit.oem", tmp_path / "fit.png"
    words = [
        rinex,
        "--gnss",
        *products,
        "--antex",
        antex,
        "--antenna-offset",
        "0.5,0.2,-0.1",
        "--model",
        "j2",
    ]
    assert main(["fit", *map(str, [*words, "-o", output, "--plot", plot, "--json"])]) == 0
    (report,), (orbit,) = json.loads(capsys.readouterr().out), io.read_ephemeris(output).values()
    np.testing.assert_allclose(orbit.times, np.unique(io.read_rinex(rinex).times), atol=1e-6)
    assert rms(simulation.errors_m(orbit)) < 0.05
    assert report["parameters"]["galileo_bias_km"]["value"] == pytest.approx(GALILEO_BIAS, abs=1e-4)
    assert report["rejected"] > 0 and plot.stat().st_size
    assert any(note.startswith("GLONASS: left out") for note in report["notes"])


@pytest.mark.exhaustive
def test_one_frequency_arc_by_arc(simulated):
    simulation, rinex, products, antex = simulated
    both = io.read_rinex(rinex)
    first = dataclasses.replace(
        both, values={kind: own for kind, own in both.values.items() if kind[1] == "1"}
    )
    arcs = workflows.fit_gnss(first, products, J2, antex=antex, antenna_offset=ANTENNA, arc=5400.0)
    assert [arc.epoch - EPOCH for arc in arcs] == [0, 5400]
    assert all(rms(simulation.errors_m(arc.ephemeris(arc.times))) < 0.3 for arc in arcs)


def test_slips_and_resets_begin_new_passes_and_lone_outliers_do_not():
    times, satellites = np.repeat(10.0 * np.arange(40), 6), np.tile([f"G0{i}" for i in range(1, 7)], 40)
    rng = np.random.default_rng(0)
    phase = np.repeat(rng.normal(0, 100, 40), 6) + rng.normal(0, 5e-6, 240) + np.tile(np.arange(6), 40)
    code, lost = phase + 300 * (times >= 300), (satellites == "G03") & (times == 50)
    phase += 1.07e-4 * ((satellites == "G01") & (times >= 100)) + 1e-2 * (
        (satellites == "G02") & (times == 200)
    )
    signals = _signals.Signals(times, satellites, code, phase, lost, {"G": (1, 2)})
    passes, slips = _screening.passes_of(signals, phase, np.zeros(240))
    starts = [(np.flatnonzero(np.diff(own)) + 1).tolist() for own in passes.reshape(40, 6).T]
    assert (starts, slips) == ([[10, 30], [30], [5, 30], [30], [30], [30]], 1)


def test_each_satellite_gets_its_own_best_signal(simulated):
    seen = io.read_rinex(simulated[1])
    plain = _signals.signals_of(seen, False, False)[0]
    code, phase = (next(kind for kind in seen.values if kind.startswith(start)) for start in ("C2", "L2"))
    late = seen.times > np.median(seen.times)
    is_other = np.isin(seen.satellites, np.unique(seen.satellites)[::2]) | late
    values = {kind: np.where(is_other, np.nan, seen.values[kind]) for kind in (code, phase)}
    values |= {kind[:2] + "X": np.where(is_other, seen.values[kind], np.nan) for kind in (code, phase)}
    mixed = dataclasses.replace(
        seen, values=seen.values | values, lost_lock=seen.lost_lock | {"L2X": seen.lost_lock[phase]}
    )
    found = _signals.signals_of(mixed, False, False)[0]
    assert len(found.times) > 0.99 * len(plain.times)
    assert found.lost_lock.sum() > plain.lost_lock.sum()


def test_what_is_missing_is_refused_or_said_with_its_cost(simulated, monkeypatch):
    _, rinex, products, antex = simulated
    seen, needed = io.read_rinex(rinex), {"antex": antex, "antenna_offset": ANTENNA}
    with pytest.raises(ValueError, match="no orbit and clock for any"):
        workflows.fit_gnss(dataclasses.replace(seen, epoch=EPOCH + 1e6), products, **needed)
    for name, flag in ("antex", "`antenna_offset`"), ("antenna_offset", "`antex`"):
        with pytest.raises(ValueError, match=flag):
            workflows.fit_gnss(seen, products, **{name: needed[name]})
    other_year, with_clocks = antex.with_name("other.clk"), antex.with_name("other.sp3")
    with_clocks.write_text(re.sub(r"(?m)^(P.{45}).*", r"\1     12.500000", products[0].read_text()))
    other_year.write_text(products[1].read_text().replace(" 2021 ", " 2020 "))
    with pytest.raises(ValueError, match="clock files cover none"):
        workflows.fit_gnss(seen, [with_clocks, other_year], **needed)
    monkeypatch.setattr(
        "jaxfg.workflows.gnss._arcs.fit_arc", lambda name, _, epoch, *rest: workflows.Fitted(name, epoch, 0)
    )
    with pytest.warns(RuntimeWarning, match="only predicted"):
        workflows.fit_gnss(dataclasses.replace(seen, epoch=EPOCH + 3600), products, **needed)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ([], "give them to --gnss"),
        (["--code-only"], "--code-only needs --gnss"),
        (["--biases", "--gnss", "x"], "--biases"),
    ],
)
def test_options_that_do_not_go_together(simulated, capsys, words, message):
    assert main(["fit", str(simulated[1]), *words]) == 1
    assert message in capsys.readouterr().err


@pytest.mark.slow
def test_grace_b_is_within_five_centimetres(data):
    with pytest.warns(RuntimeWarning, match="75 records"):
        (result,) = grace_gnss.fitted()
    assert rms(grace_gnss.errors_m(result)) * 3**0.5 < 0.05
