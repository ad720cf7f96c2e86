"""Clocks, passes and cycle slips, from the residuals of all the epochs about a first orbit."""

import numpy as np

from jaxfg.solvers import NORMAL_MEDIAN
from jaxfg.workflows.gnss._signals import Signals

_LONGEST_GAP = 65.0  # s. After a longer one, or one of over two epochs if that is longer, a new pass begins.
_SLIP_SIGMAS = 6.0
# The least jump in km that counts as a slip. A cycle on both frequencies is 10.7 cm. One frequency has the ionosphere.
_LEAST_SLIP, _LEAST_SLIP_ON_ONE = 7e-5, 4e-4
_CLOCK_JUMP = 0.03  # km, of all the codes against all the phases.


def medians(values: np.ndarray, groups: np.ndarray, count: int) -> np.ndarray:
    """The median of the finite values in each of `count` groups, and NaN for one without any."""
    is_finite = np.isfinite(values)
    values, groups = values[is_finite], groups[is_finite]
    ordered, sizes = (
        np.append(values[np.lexsort((values, groups))], np.nan),
        np.bincount(groups, minlength=count),
    )
    starts = np.cumsum(sizes) - sizes
    return np.where(
        sizes > 0, (ordered[starts + (sizes - 1) // 2] + ordered[starts + sizes // 2]) / 2, np.nan
    )


def scatter(values: np.ndarray) -> float:
    """A standard deviation about zero that outliers do not inflate."""
    finite = values[np.isfinite(values)]
    return float(np.median(abs(finite)) / NORMAL_MEDIAN) if len(finite) else 0.0


def noise_of(residuals: np.ndarray, signals: Signals) -> float:
    """The scatter of residuals from one of a satellite's rows to its next, in which an error of the orbit cancels."""
    return scatter(np.diff(residuals[np.lexsort((signals.times, signals.satellites))])) / np.sqrt(2)


def passes_of(signals: Signals, residuals: np.ndarray, sources: np.ndarray) -> tuple[np.ndarray, int]:
    """For each row the number of its pass of unbroken phase, or -1; and how many slips the receiver did not flag.

    `residuals` are the phase's, and `sources` the files of the satellites' clocks, between which those jump.
    """
    tags, epochs = np.unique(signals.times, return_inverse=True)
    order = np.lexsort((signals.times, signals.satellites))
    losses = np.cumsum(signals.lost_lock[order])[np.isfinite(residuals[order])]
    order = order[np.isfinite(residuals[order])]
    passes, rate = np.full(len(residuals), -1), np.median(np.diff(tags))
    if len(order) < 2:
        return passes, 0

    def steps(column: np.ndarray) -> np.ndarray:
        return np.diff(column[order])

    gaps, later = steps(signals.times), epochs[order][1:]
    is_locked = (signals.satellites[order][1:] == signals.satellites[order][:-1]) & (np.diff(losses) == 0)
    is_locked &= (gaps <= max(_LONGEST_GAP, 2.5 * rate)) & (steps(sources) == 0)
    is_adjacent = is_locked & (steps(epochs) == 1)

    def less_common(column: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Each step of a column less the median over the satellites, which is the receiver's clock; and that."""
        common = np.nan_to_num(medians(np.where(is_adjacent, steps(column), np.nan), later, len(tags)))
        clock = np.cumsum(common)[epochs]
        return steps(column) - steps(clock), steps(clock)

    jumps = less_common(residuals)[0]
    least = _LEAST_SLIP if signals.is_dual else _LEAST_SLIP_ON_ONE
    limits = max(least, _SLIP_SIGMAS * scatter(jumps[is_adjacent])) * np.sqrt(np.maximum(gaps / rate, 1))
    is_slip = is_locked & (abs(jumps) > limits)
    # A jump that the next one undoes is a lone outlier, which the fit rejects.
    is_spike = is_slip[:-1] & is_slip[1:] & (abs(jumps[:-1] + jumps[1:]) < limits[1:])
    is_slip &= ~np.append(is_spike, False) & ~np.append(False, is_spike)
    is_unchecked = np.bincount(later, is_adjacent, len(tags))[later] < 2
    is_reset = abs(less_common(signals.code - signals.phase)[1]) > _CLOCK_JUMP
    passes[order] = np.append(0, np.cumsum(~is_locked | is_slip | is_unchecked | is_reset))
    return passes, int(is_slip.sum())
