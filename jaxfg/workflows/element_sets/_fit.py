"""Fitting an SGP4 element set to an orbit."""

import dataclasses
import math

import numpy as np

from jaxfg._interface import checks, hints, summaries
from jaxfg.frames import DAY, SPIN, Epoch, checked_epoch, to_teme
from jaxfg.io import Ephemeris, MeanElements, Orbits, Path, States, read_orbits
from jaxfg.workflows.element_sets._checks import bad_positions, check_coasting, check_fit, check_joints
from jaxfg.workflows.element_sets._drag_term import (
    twin_of,
    with_best_bstar,
    with_bstar_fitted,
    with_bstar_held,
)
from jaxfg.workflows.element_sets._first_guess import first_guess
from jaxfg.workflows.element_sets._sgp4 import FEWEST, Samples, rms_of, through
from jaxfg.workflows.element_sets._tabulated import tabulated
from jaxfg.workflows.orbits import (
    BY_INPUT,
    ModelChoice,
    check_about_earth,
    labels_of,
    one_object,
    only_match,
    with_defaults,
)

_LONGEST = 30 * DAY
_UNDERGROUND = 6300.0  # km from the Earth's centre. A receiver without a fix writes zeros.
_NO_NUMBER = 99999


@dataclasses.dataclass(frozen=True, repr=False)
class FittedSet:
    """An element set, rounded as a TLE has it, and how well it follows the orbit.

    Attributes:
        elements: Its numbers. `elements.tle()` and `elements.omm()` give its text.
        rms_m: The 3-D RMS error of the set as written; `max_m` is its largest error.
        samples: How many positions it was fitted to, and `arc` the seconds that they span.
        has_drag: Whether the data determine B*. If not, it is zero, or as it was given.
        reference: What the errors are measured against. For a lone state that is a propagation, and no real orbit.
        notes: What a reader of the result should know: doubts about B*, and the positions that were left out.
    """

    elements: MeanElements
    rms_m: float
    max_m: float
    samples: int
    arc: float
    has_drag: bool
    reference: str = ""
    notes: list[str] = dataclasses.field(default_factory=list)

    def __repr__(self) -> str:
        errors = f"{self.rms_m:,.1f} m RMS, {self.max_m:,.1f} m at most, over {self.arc / 3600:.1f} h"
        lines = {"errors": errors, "against": self.reference} | (
            {"notes": " ".join(self.notes)} if self.notes else {}
        )
        text = self.elements.tle if self.elements.number <= MeanElements.LARGEST_NUMBER else self.elements.omm
        return summaries.summary("FittedSet", lines) + "\n" + text().rstrip()


def fit_element_set(
    source: Path | States | Ephemeris | dict[str, Ephemeris],
    model: ModelChoice = BY_INPUT,
    *,
    satellite: str | None = None,
    start: Epoch | None = None,
    arc: float = DAY,
    epoch: Epoch | None = None,
    name: str | None = None,
    number: int | None = None,
    frame: str | None = None,
    bstar: float | None = None,
) -> FittedSet:
    """Fit a TLE to an ephemeris, to positions alone, or to a state under `model`, as `jaxfg tle` does.

    A few bad positions are left out. A manoeuvre in the arc,
    an orbit that SGP4 cannot represent, or too few positions is a `ValueError`.

    Args:
        source: A file that `io.read_states` takes or a table of positions, or what a reader gave.
        model: For a state. The default is the precise one.
        satellite: The id or the name of one object, if there are several.
        start: Of the arc, by default the file's own. It is also the epoch of a state that has none.
        arc: The seconds to fit, up to 30 days.
        epoch: Of the element set, by default the start of the arc.
        name: By default the object's own.
        number: The catalogue number: up to 339,999 for a TLE, and nine digits for an OMM. By default the object's
            id if that is one, or else 99999.
        frame: That of a table that names none.
        bstar: The value at which to hold B*. By default it is fitted if the arc can tell it, and else zero.
    """
    if (arc := float(checks.scalar("arc", arc, positive=True))) > _LONGEST:
        raise ValueError(f"one element set cannot follow an orbit for {arc / DAY:g} days. The limit is 30")
    start = None if start is None else checked_epoch(start)
    orbits: Orbits
    if isinstance(source, States | dict):
        orbits = source
    else:
        orbits = {"": source} if isinstance(source, Ephemeris) else read_orbits(source, frame)
    (orbits,) = with_defaults([orbits], start, frame, model)
    check_about_earth(orbits, "an element set")
    labels = labels_of(orbits)
    label = labels[index := only_match(labels, satellite)]
    number = label.number if number is None else checks.whole("number", number, 0, 999_999_999)
    if name is None:
        name = label.name or ("" if label.is_row_number else label.id)
    orbit, reference = tabulated(one_object(orbits, index), start, arc, model)

    samples, x, notes = _good_samples(orbit)
    set_epoch = MeanElements._rounded_epoch(orbit.epoch if epoch is None else checked_epoch(epoch))
    shift = set_epoch - samples.epoch
    (state,) = samples.states(samples.classical(x), x[6], np.array([shift]))
    samples = samples._replace(epoch=set_epoch, times=samples.times - shift)
    x = through(samples, state, x[6])
    plain = with_bstar_held(samples.thinned(), x, 0.0)
    dragged = with_bstar_fitted(samples.thinned(), plain, x)
    is_tabulated = isinstance(orbits, dict)  # Any other source is known to coast.
    twin = twin_of(samples, plain, dragged) if is_tabulated or bstar is None else None
    if is_tabulated:
        check_coasting(samples, dragged, twin)
    if bstar is None:
        x, doubts = with_best_bstar(samples, plain, dragged, twin)
        notes += doubts
    else:
        x = with_bstar_held(samples.thinned(), x, float(checks.scalar("bstar", bstar)))
    check_fit(samples, x, bstar is not None)

    elements = MeanElements._rounded(
        name, _NO_NUMBER if number is None else number, set_epoch, samples.classical(x), x[6]
    )
    elements = dataclasses.replace(elements, designator=label.designator)
    misses = 1000 * (
        samples.positions - samples.states(elements._for_sgp4(), elements.bstar, samples.times)[:, :3]
    )
    length, largest = float(np.ptp(samples.times)), float(np.linalg.norm(misses, axis=1).max())
    if length / 60 * x[0] < math.pi:
        hints.warn("The arc is under half a revolution, so this element set may be far off outside it.")
    has_drag = bstar is None and bool(x[6])
    return FittedSet(elements, rms_of(misses), largest, len(misses), length, has_drag, reference, notes)


def _good_samples(orbit: Ephemeris) -> tuple[Samples, np.ndarray, list[str]]:
    """The orbit's positions in TEME without the bad ones, a first guess of its elements, and a note on the bad."""
    is_bad = np.linalg.norm(orbit.positions, axis=1) < _UNDERGROUND
    times, first = np.unique(orbit.times[~is_bad], return_index=True)
    rows = np.flatnonzero(~is_bad)[first]
    if len(times) < FEWEST:
        above = " above the ground" if is_bad.any() else ""
        raise ValueError(
            f"too few points: the arc has {len(times)}{above}, and an element set needs {FEWEST}"
        )
    rotations, velocity = to_teme(orbit.frame, orbit.epoch, times), None
    if orbit.velocities is not None:
        check_joints(orbit)
        of_frame = np.cross([0, 0, SPIN * (orbit.frame == "ITRF")], orbit.positions[rows[0]])
        velocity = rotations[0] @ (orbit.velocities[rows[0]] + of_frame)
    positions = np.einsum("tij,tj->ti", rotations, orbit.positions[rows])
    samples, x = first_guess(orbit.epoch, times, positions, velocity)
    is_bad[rows] = bad_positions(samples, x)
    return samples.rows(~is_bad[rows]), x, [_left_out(orbit, np.flatnonzero(is_bad))] if is_bad.any() else []


def _left_out(orbit: Ephemeris, rows: np.ndarray) -> str:
    if orbit.lines is None:
        labels = [f"{(orbit.epoch + t).isoformat(digits=0)} UTC" for t in orbit.times[rows[:20]]]
    else:
        labels = [f"line {line}" for line in orbit.lines[rows[:20]]]
    return (
        f"Bad positions left out: {len(rows):,}, at {', '.join(labels)}{', ...' if len(rows) > 20 else ''}."
    )
