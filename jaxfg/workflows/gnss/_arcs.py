"""From a receiver's files to an orbit for each arc."""

import math
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.typing import ArrayLike

from jaxfg._interface import checks, hints
from jaxfg.frames import DAY, Epoch, checked_epoch
from jaxfg.io import Ephemeris, GnssObservations, GnssProducts, Path, joined, read_rinex
from jaxfg.solvers import Verdict
from jaxfg.workflows._progress import progress
from jaxfg.workflows.fitting import Fitted
from jaxfg.workflows.gnss._fit import STAGES, fit_arc
from jaxfg.workflows.gnss._options import GNSS_SIGMAS, GnssOptions
from jaxfg.workflows.gnss._signals import Signals, signals_of
from jaxfg.workflows.orbits import ModelChoice

_PRECISE = ModelChoice()
_SHORTEST_LAST_ARC = 0.25  # Of an arc's length. Less at the end is fitted with the arc before it.
_FARTHEST_ANTENNA = 0.1  # km


def fit_gnss(
    observations: Path | Sequence[Path] | GnssObservations,
    products: Path | Sequence[Path] | GnssProducts,
    model: ModelChoice = _PRECISE,
    *,
    antex: Path | None = None,
    antenna_offset: ArrayLike | None = None,
    code_only: bool = False,
    single_frequency: bool = False,
    arc: float = DAY,
    interval: float = 30.0,
    predict: float = 0.0,
    sigmas: Mapping[str, float] | None = None,
    start: Epoch | None = None,
) -> list[Fitted]:
    """Determine a satellite's orbit from its own GNSS receiver, as `jaxfg fit --gnss` does.

    There is a result for each arc, and `result.ephemeris(result.times)` is the orbit at the receiver's epochs.

    Args:
        observations: RINEX files of one receiver.
        products: SP3 files, and any RINEX clock files.
        antex: The file of their satellites' antennas. It is needed.
        antenna_offset: `(3,)` km from the centre of mass to the phase centre: radial, along-track and cross-track.
            It is needed too.
        code_only: Whether to ignore the carrier phase; `single_frequency` ignores all but the first frequency.
        arc: The seconds that are fitted together, from the first epoch at or after `start`.
        interval: The least seconds between the epochs that are fitted. All are searched for cycle slips.
        predict: The seconds after each arc that its model must cover too.
        sigmas: Of "code" and "phase" in km, and the prior of each "acceleration" in km/s^2, in place of those that
            follow from the data.
    """
    if not (0 < arc < math.inf and 0 < interval < math.inf and 0 <= predict <= 366 * DAY):
        raise ValueError(
            f"arc and interval must be positive, and predict from zero to a year: {arc}, {interval}, {predict}."
        )
    for kind, sigma in (sigmas or {}).items():
        if kind not in GNSS_SIGMAS or not 0 < sigma < math.inf:
            raise ValueError(
                f"sigmas are positive numbers for {', '.join(GNSS_SIGMAS)}, not {sigma} for {kind!r}."
            )
    if antenna_offset is None:
        raise ValueError(
            "The antenna's offset from the centre of mass is needed (`antenna_offset`), or the orbit is off by as "
            "much. For the orbit of the antenna itself, give 0,0,0."
        )
    offset = np.asarray(checks.vector("antenna_offset", antenna_offset, 3))
    if not np.linalg.norm(offset) < _FARTHEST_ANTENNA:
        raise ValueError(
            f"The antenna is {np.linalg.norm(offset):g} km from the centre of mass. Check the unit."
        )
    if isinstance(products, GnssProducts) and antex is not None:
        raise ValueError("These products are already read. Give the ANTEX file to GnssProducts.")
    observations = observations if isinstance(observations, GnssObservations) else read_rinex(observations)
    products = products if isinstance(products, GnssProducts) else GnssProducts(products, antex)

    signals, notes = signals_of(observations, code_only, single_frequency)
    signals, warnings = _covered(signals, observations, products)
    for warning in warnings:
        hints.warn(f"{warning[0].upper()}{warning[1:]}.")
    options = GnssOptions(products, model, offset, interval, predict, sigmas or {})
    every = np.unique(observations.times)
    if start and not len(every := every[every > checked_epoch(start) - observations.epoch - 0.1]):
        raise ValueError(f"there is no observation after `start`, {start.isoformat(digits=0)} UTC")
    arcs, name, results = _arcs(every, arc), observations.name or "unnamed", []
    with progress(STAGES * len(arcs), is_brief=False, unit="stage") as bar:
        for tags in arcs:
            own = signals.rows((tags[0] <= signals.times) & (signals.times <= tags[-1]))
            own, epoch = own._replace(times=own.times - tags[0]), observations.epoch + tags[0]
            try:
                if len(np.unique(own.times)) < 2:
                    raise ValueError("fewer than two epochs have a code that the products cover")
                results.append(fit_arc(name, own, epoch, tags - tags[0], options, bar.update))
            except ValueError as error:
                if len(arcs) == 1:
                    raise
                results.append(Fitted(name, epoch, Verdict.DEGENERATE, notes=[str(error)]))
            results[-1].notes[:0] = [*notes, *observations.notes, *warnings, *_on_thinning(tags, interval)]
    return results


def _on_thinning(tags: np.ndarray, interval: float) -> list[str]:
    if len(tags) < 2 or np.median(np.diff(tags)) >= 0.9 * interval:
        return []
    return [
        f"of the {len(tags):,} epochs, one in each {interval:g} s is fitted, and fewer of a code that has a phase"
    ]


def _arcs(tags: np.ndarray, length: float) -> list[np.ndarray]:
    numbers = (tags - tags[0] + 0.1) // length  # A tag may be a little early.
    arcs = np.split(tags, np.flatnonzero(np.diff(numbers)) + 1)
    if len(arcs) > 1 and arcs[-1][-1] - arcs[-2][0] < (1 + _SHORTEST_LAST_ARC) * length:
        arcs[-2:] = [np.concatenate(arcs[-2:])]
    return arcs


def _covered(
    signals: Signals, observations: GnssObservations, products: GnssProducts
) -> tuple[Signals, list[str]]:
    """The rows for which the products have an orbit and a clock, and what their gaps will cost."""
    epoch, warnings = observations.epoch, []
    if not products._antennas:
        raise ValueError(
            "The navigation satellites' antennas are needed (`antex`), or ranges are off by up to 2.7 m. The SP3 "
            "header names the producer's ANTEX file, as in PCV:IGS20 for igs20.atx."
        )
    is_covered = products._covers(signals.satellites, epoch, signals.times)
    if not is_covered.any():
        raise ValueError(
            f"The products, from {products._span_text()}, have no orbit and clock for any of the observations, "
            f"which start at {epoch.isoformat('GPS', 0)} GPS."
        )
    if (lost := 1 - is_covered.mean()) > 0:
        blind = 1 - len(np.unique(signals.times[is_covered])) / len(np.unique(signals.times))
        cost = f"{np.sum(~is_covered):,} records ({lost:.1%}) have no orbit or clock in the products, and are left out"
        if blind > 0.001:
            cost += (
                f". At {blind:.1%} of the epochs none is left, and the orbit is only predicted, with errors that "
                f"grow to metres within hours. The products run from {products._span_text()}"
            )
        warnings.append(cost)
    signals = signals.rows(is_covered)
    where = signals.satellites, epoch, signals.times
    if products._clock_files and products._clock_values(*where).source.min() >= products._clock_files:
        raise ValueError(
            f"The clock files cover none of the observations, which start at {epoch.isoformat('GPS', 0)} GPS."
        )
    if share := products._is_predicted(*where).mean():
        warnings.append(f"for {share:.1%} of the records the products' orbits are only predictions")
    names, ends = np.unique(signals.satellites).tolist(), signals.times[[0, -1]]
    if lacking := [name for name in names if not any(products._antennas_of(name, epoch, ends))]:
        if lacking == names:
            raise ValueError("The ANTEX file has no antenna of that date for any of the satellites.")
        warnings.append(
            f"the ANTEX file has no antenna of that date for {', '.join(lacking)}, which are left out"
        )
    return signals.rows(~np.isin(signals.satellites, lacking)), warnings


def joined_orbit(results: Sequence[Fitted]) -> Ephemeris:
    """The orbit at the receiver's epochs, with a segment for each arc."""
    return joined(
        [result.ephemeris(result.times, covariances=True) for result in results if result.times is not None]
    )
