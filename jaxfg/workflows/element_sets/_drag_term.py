"""Choosing B* by what an element set is for: prediction.

Over an arc of length T, drag bows the along-track error. So do the terms of gravity that SGP4 lacks, and a B* that is
fitted to those grows as (t / T)^2 into errors of hundreds of km. So the same orbit is propagated without drag
and fitted too. That twin's B* is the false part, and is taken off.
"""

import math
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfg._runtime import padded, room_for_times
from jaxfg.forces import ForceModel, Geopotential, Moon, Sun
from jaxfg.frames import DAY, to_teme
from jaxfg.propagation import propagate
from jaxfg.workflows.element_sets._sgp4 import DEEP_SPACE, Samples, rms_of, solved

_EXACT = 2e-3  # km of RMS, which the format's rounding exceeds.
_UNREAL = 0.05  # km of RMS. No real orbit that feels drag is this close to SGP4.
_FALSE_BOW = 0.3  # The RMS of the bow that unmodelled errors make, as a share of theirs.
_LIKELY, _SURE = 2.5, 7.0  # Sigmas from zero.
_LARGEST_BSTAR = 0.05  # Inverse Earth radii. Few real objects have more.
_NEGLIGIBLE_SHARE = 0.15  # Of B*. The density of the air changes by more from day to day.
_HIGHEST_DRAG = 8400.0  # km from the Earth's centre, of perigee.
_DEGREE = 36  # Of the field. It holds the terms with which a low orbit resonates.
_USUAL_SAMPLES = 4096  # Any fewer share the program of this many.
_BOW_OF_A_SQUARE = 180**-0.5  # The RMS of t^2 about its best line, for t from 0 to 1.
_USUAL_ERROR = 3.0  # km, of a good element set after a day.


class Twin(NamedTuple):
    """SGP4's fit to the same orbit with no drag and no burn: its false `bstar`, and its `(T, 3)` `misses`."""

    bstar: float
    misses: np.ndarray


def _other_starts(x: np.ndarray) -> Iterator[np.ndarray]:
    """Near the equator SDP4 adds the Sun's and the Moon's terms to the node in a way that gives false minima."""
    tilt = math.hypot(x[3], x[4])
    if x[0] < DEEP_SPACE and tilt < 2e-3:
        for size in tilt, 3e-5, 1e-4, 3e-4:
            for node in np.linspace(0, math.tau, 9)[:-1] + 0.1:
                yield np.array([*x[:3], size * math.cos(node), size * math.sin(node), *x[5:]])


def with_bstar_held(samples: Samples, x: np.ndarray, bstar: float) -> np.ndarray:
    """The best elements that have this B*."""
    first = solved(samples, np.append(x[:6], bstar), False)
    few = samples.rows(slice(None, None, max(len(samples.times) // 16, 1)))
    best, least = first, few.rms(first)
    for start in _other_starts(first):
        if least < _EXACT:
            break
        if (rms := few.rms(other := solved(few, start, False))) < least:
            best, least = other, rms
    return first if best is first else min(first, solved(samples, best, False), key=samples.rms)


def with_bstar_fitted(samples: Samples, plain: np.ndarray, first_guess: np.ndarray) -> np.ndarray:
    starts = [plain, first_guess] if first_guess[6] else [plain]
    return min((solved(samples, start, True) for start in starts), key=samples.rms)


def _bow_per_bstar(samples: Samples, x: np.ndarray) -> float:
    """The RMS km by which a unit of B* moves the positions, in a way that the other elements cannot make up."""
    *others, by_bstar = samples.partials(x)
    basis = np.linalg.qr(np.transpose(others))[0]
    return rms_of((by_bstar - basis @ (by_bstar @ basis)).reshape(-1, 3)) + 1e-30


def _without_drag(samples: Samples, plain: np.ndarray) -> Samples | None:
    """The positions of the orbit under gravity alone whose elements are `plain`, or None if it meets the ground."""
    middle = float(np.median(samples.times))
    epoch, times = samples.epoch + middle, samples.times - middle
    model = ForceModel(epoch, [Geopotential(_DEGREE), Sun(), Moon()], span=(-31 * DAY, 31 * DAY))
    rotations, at_middle = to_teme("GCRF", epoch, times), to_teme("GCRF", epoch, np.zeros(1))[0]

    def state_of(x: np.ndarray) -> np.ndarray:
        return (
            samples.states(samples.classical(x), 0.0, np.array([middle])).reshape(2, 3) @ at_middle
        ).ravel()

    # SGP4's state is off by its own errors, which the first propagation shows.
    state = state_of(plain)
    wanted = padded(times, room_for_times(max(len(times), _USUAL_SAMPLES)))
    for _ in range(2):
        states = np.asarray(propagate(state, wanted, model).states)[: len(times)]
        if not np.isfinite(states).all():
            return None
        twin = samples._replace(positions=np.einsum("tij,tj->ti", rotations, states[:, :3]))
        state = state + state_of(plain) - state_of(solved(twin.thinned(), plain, False))
    return twin


def twin_of(samples: Samples, plain: np.ndarray, dragged: np.ndarray) -> Twin | None:
    """None if the orbit has none of SGP4's own errors, as when SGP4 made it."""
    if not samples.rms(dragged) > _UNREAL or (twin := _without_drag(samples, plain)) is None:
        return None
    false = solved(twin.thinned(), plain, True)
    return Twin(false[6], twin.misses(false))


def with_best_bstar(
    samples: Samples, plain: np.ndarray, dragged: np.ndarray, twin: Twin | None
) -> tuple[np.ndarray, list[str]]:
    """The elements with the B* that should predict best, and a note if the doubt about it matters.

    `plain` are those with no B*, and `dragged` those with B* fitted.
    """
    has_air = samples.perigee(plain) < _HIGHEST_DRAG
    bstar, misses = dragged[6], samples.misses(dragged)
    # An orbit that was made under a simpler model does not have the twin's errors.
    if has_air and twin is not None and np.sum(misses * twin.misses) > 0.5 * np.sum(twin.misses**2):
        bstar, misses = bstar - twin.bstar, misses - twin.misses
    few = samples.thinned()
    # Few points always fit better with one more unknown.
    false_share = math.sqrt(_FALSE_BOW**2 + 2 / (3 * len(few.times) - 7))
    doubt = false_share * max(rms_of(misses), _EXACT / 8)
    sigmas = abs(bstar) * _bow_per_bstar(few, plain) / doubt

    is_usual = has_air and 0 < bstar < _LARGEST_BSTAR
    if not sigmas > (_LIKELY if is_usual else _SURE):
        best = plain
    elif abs(bstar / dragged[6] - 1) < _NEGLIGIBLE_SHARE:
        best = dragged
    else:
        best = with_bstar_held(few, dragged, bstar)
    after_a_day = doubt / _BOW_OF_A_SQUARE * (DAY / np.ptp(samples.times) + 0.5) ** 2
    if not has_air or after_a_day < _USUAL_ERROR:
        return best, []
    return best, [
        f"This arc cannot tell B* well, which may cost {after_a_day:,.0f} km a day after it. For a better prediction "
        "fit a longer `arc`, or give `bstar`."
    ]
