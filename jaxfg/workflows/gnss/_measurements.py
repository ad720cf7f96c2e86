"""The sets of code and phase that a fit takes, with their unknowns' first guesses and their weights."""

from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array

from jaxfg._runtime import HostProgram
from jaxfg.estimation import CarrierPhase, Grouped, Measurements, Pseudorange, Transmitter
from jaxfg.frames import LIGHT, Epoch
from jaxfg.workflows.gnss._options import GnssOptions
from jaxfg.workflows.gnss._screening import medians, noise_of, passes_of, scatter
from jaxfg.workflows.gnss._signals import Signals

_MASK = np.radians(5.0)
# km from the Earth's centre. A receiver further out has satellites below its horizon too.
_LOWEST_MASKED = 10000.0
_LONGEST_OFFSET = 0.5  # s, of the receiver's clock.
_SHORTEST_PASS, _MOST_PASSES = 3, 1500
_CODE_THINNING = 4
_GROSS = 10.0  # Times the scatter of the code about the first orbit.
# The least sigmas in km. The code's errors last for minutes, and so count for more than their size.
_CODE_SIGMA, _ONE_CODE_SIGMA, _PHASE_SIGMA, _HALF_SUM_SIGMA = 7e-4, 3e-3, 2e-5, 1.5e-4
_LASTING = 1.5
_AMBIGUITY_SIGMA = 0.01  # km. With one frequency, this prior alone ties the clocks to the code.
_BIAS_SIGMAS = np.array([1e-9, 0.1])  # km, of GPS's bias, which is zero by definition, and of Galileo's.


class Data(NamedTuple):
    """The `sets` by their names, and for each the satellite of each row. `screened` values were too far off to fit."""

    sets: dict[str, Measurements]
    satellites: dict[str, np.ndarray]
    screened: int
    notes: list[str]


def _pseudoranges(rows: tuple[Array, Transmitter, Array], model: Pseudorange) -> Array:
    return jax.vmap(model)(rows[0], rows[1:])[:, 0]


_program = HostProgram(_pseudoranges)


def _expected(model: Pseudorange, *rows: Any) -> np.ndarray:
    return _program.by_rows(rows, 4096, model, is_kept=True)


def _ranges_and_clocks(
    signals: Signals, states: np.ndarray, transmitters: Transmitter, model: Pseudorange
) -> tuple[np.ndarray, np.ndarray, float]:
    """For each row the expected code and the receiver's clock in it, and the bias of Galileo."""
    tags, epochs = np.unique(signals.times, return_inverse=True)
    clocks, bias, is_galileo = np.zeros(len(epochs)), 0.0, signals.is_galileo
    for _ in range(3):  # The clock moves the time of the measurement too.
        misses = signals.code - _expected(model, states, transmitters, clocks) - bias * is_galileo
        if is_galileo.any():
            of_gps = medians(np.where(is_galileo, np.nan, misses), epochs, len(tags))[epochs]
            change = np.nan_to_num(medians(misses - of_gps, is_galileo.astype(int), 2)[1])
            bias, misses = bias + change, misses - change * is_galileo
        clocks = clocks + medians(misses, epochs, len(tags))[epochs]
    if np.median(abs(clocks)) > _LONGEST_OFFSET * LIGHT:
        raise ValueError(
            f"the receiver's clock is over {_LONGEST_OFFSET} s off. Check the file's time system"
        )
    return _expected(model, states, transmitters, clocks) + bias * is_galileo, clocks, bias


def _is_in_view(states: np.ndarray, transmitters: Transmitter) -> np.ndarray:
    up, lines = states[:, :3], transmitters.state[:, :3] - states[:, :3]
    radii = np.linalg.norm(up, axis=1)
    sines = np.sum(up * lines, axis=1) / radii / np.linalg.norm(lines, axis=1)
    return (sines > np.sin(_MASK)) | (radii > _LOWEST_MASKED)


def is_thinned_to(times: np.ndarray, interval: float) -> np.ndarray:
    """Whether each row is of the first epoch in its `interval`."""
    tags = np.unique(times)
    rate = np.median(np.diff(tags)) if len(tags) > 1 else interval
    bins = np.floor((tags + min(rate, interval) / 2) / interval)
    return np.isin(times, tags[np.unique(bins, return_index=True)[1]])


def _long_passes(passes: np.ndarray, is_wanted: np.ndarray) -> np.ndarray:
    """Whether each row is in a pass that has enough of the wanted rows to repay its ambiguity."""
    lengths = np.bincount(passes[is_wanted] + 1, minlength=passes.max() + 2)
    lengths[0] = 0
    lengths[np.argsort(-lengths, kind="stable")[_MOST_PASSES:]] = 0
    return is_wanted & (lengths[passes + 1] >= _SHORTEST_PASS)


def data_of(signals: Signals, epoch: Epoch, states: np.ndarray, options: GnssOptions, subdaily: bool) -> Data:
    """From all the rows that the products cover, and the first orbit's `(R, 6)` states at their times."""
    products, code_model = options.products, Pseudorange(options.antenna_offset)
    where = signals.satellites, epoch, signals.times
    transmitters = products.transmitters(*where, states, bands=signals.bands, subdaily=subdaily)
    _, clock_sigmas, sources = products._clock_values(*where)
    expected, clocks, bias = _ranges_and_clocks(signals, states, transmitters, code_model)
    passes, slips = passes_of(signals, signals.phase - expected - transmitters.phase_correction, sources)

    misses = signals.code - expected
    is_wanted = is_thinned_to(signals.times, options.interval) & _is_in_view(states, transmitters)
    is_gross = ~(abs(misses) < _GROSS * max(scatter(misses[is_wanted]), _ONE_CODE_SIGMA))
    has_code, has_phase = is_wanted & ~is_gross, _long_passes(passes, is_wanted)
    is_half_sum = not signals.is_dual and has_phase.any()
    if is_half_sum:
        has_code, has_phase = has_code & False, _long_passes(passes, has_code)
    else:  # Beside a phase, the code adds little but its share of the work.
        has_code &= ~has_phase | is_thinned_to(signals.times, _CODE_THINNING * options.interval)
    is_used = has_code | has_phase
    _, firsts, groups = np.unique(signals.times[is_used], return_index=True, return_inverse=True)
    epoch_of = np.zeros(len(is_used), int)
    epoch_of[is_used] = groups

    def measurements(
        model: Any, rows: np.ndarray, values: np.ndarray, sigma: Any, *biases: Grouped
    ) -> Measurements:
        unknowns = [Grouped("clock", clocks[is_used][firsts], epoch_of[rows]), *biases]
        if signals.is_galileo.any():
            unknowns.append(
                Grouped(
                    "system_bias", np.array([0.0, bias]), signals.is_galileo[rows].astype(int), _BIAS_SIGMAS
                )
            )
        context = jax.tree.map(lambda column: column[rows], transmitters), *unknowns
        return Measurements(model, signals.times[rows], values[rows], sigma, context)

    def sigma_of(kind: str, least: float, noise: float, rows: np.ndarray) -> Any:
        own = np.hypot(max(least, _LASTING * noise), _LASTING * clock_sigmas[rows])
        return options.sigmas.get(kind, own)

    sets, notes = {}, []
    if has_code.any():
        least = _CODE_SIGMA if signals.is_dual else _ONE_CODE_SIGMA
        sigma = sigma_of("code", least, noise_of(misses[has_code], signals.rows(has_code)), has_code)
        sets["code"] = measurements(code_model, has_code, signals.code, sigma)
    if has_phase.any():
        values, noise, least, prior = signals.phase, 0.0, _PHASE_SIGMA, np.inf
        if is_half_sum:  # The ionosphere delays the code by as much as it advances the phase.
            values, least, prior = (signals.code + signals.phase) / 2, _HALF_SUM_SIGMA, _AMBIGUITY_SIGMA
            noise = noise_of(misses[has_phase], signals.rows(has_phase)) / 2
            transmitters = transmitters._replace(phase_correction=transmitters.phase_correction / 2)
        numbers = np.unique(passes[has_phase], return_inverse=True)[1]
        guesses = medians(
            (values - expected - transmitters.phase_correction)[has_phase], numbers, numbers.max() + 1
        )
        ambiguities = Grouped("ambiguity", guesses, numbers, prior)
        sigma, model = sigma_of("phase", least, noise, has_phase), CarrierPhase(options.antenna_offset)
        sets["half-sum" if is_half_sum else "phase"] = measurements(
            model, has_phase, values, sigma, ambiguities
        )
        notes.append(
            f"{len(guesses):,} passes of phase, with {slips:,} cycle slips that the receiver did not flag"
        )
    recorded = is_wanted & np.isfinite(signals.phase)
    if (lost := 1 - has_phase.sum() / max(recorded.sum(), 1)) > 0.1 and recorded.any():
        notes.append(f"{lost:.0%} of the phase is in passes too short to use")
    satellites = {name: signals.satellites[has_code if name == "code" else has_phase] for name in sets}
    return Data(sets, satellites, int(np.sum(is_wanted & is_gross)), notes)
