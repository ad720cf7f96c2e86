"""Fitting orbits to tabulated positions."""

import dataclasses
import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from jaxfg._interface import Centre, centre_of_frame
from jaxfg._tracing import on_host, replaced
from jaxfg.estimation import Fit, Measurements, position
from jaxfg.forces import ForceModel, propagate_alone, shadow_edges
from jaxfg.frames import DAY, Epoch, orbit_axes
from jaxfg.io import Ephemeris
from jaxfg.solvers import NORMAL_MEDIAN, Verdict
from jaxfg.workflows._progress import progress
from jaxfg.workflows.fitting._fitted import Fitted, ResidualSeries
from jaxfg.workflows.fitting._noise import noise_for, regime_of
from jaxfg.workflows.fitting._options import Options
from jaxfg.workflows.fitting._setup import Setup, setup
from jaxfg.workflows.orbits import Misses, manoeuvre_time

_SIGMA = 1e-4  # km. In a fit without noise it stands for the model's errors, which exceed those of a precise orbit.
_USUAL_ITERATIONS = 6
_POINTS_A_PIECE = 4
_NOISE_OF_MISFIT = 100.0  # A density q leaves a fit without noise an RMS of about sqrt(q T^3 / this).
# The RMS over the radius, for each day, from which no coasting orbit is meant. One from a TLE has a fifth of it.
_ROUGHEST = 4e-4
_WITNESSES = 5  # The satellites of a file that decide whether its Earth has the sub-daily terms.
_MOST_WINDOWS = 10_000
_PANELS = ("Radial (m)", "Along-track (m)", "Cross-track (m)")


class _Arc(NamedTuple):
    """One satellite's `(T, 6)` inertial states, at rising `times` from `epoch`. Those before `length` are fitted."""

    epoch: Epoch
    times: np.ndarray
    states: np.ndarray
    length: float
    centre: Centre
    notes: list[str]

    @property
    def is_fitted(self) -> np.ndarray:
        return self.times < self.length

    @property
    def is_usable(self) -> bool:
        return np.sum(self.is_fitted) >= 2 and bool(np.isfinite(self.states[0]).all())


class _Orbit:
    """All that the files have of one satellite."""

    def __init__(self, name: str, parts: list[Ephemeris]) -> None:
        if len({part.centre for part in parts}) > 1:
            raise ValueError(f"the files have {name} about both the Earth and the Moon")
        self.parts, self.epoch = parts, min(part.epoch + part.times.min() for part in parts)
        self.times = np.concatenate([part.times + (part.epoch - self.epoch) for part in parts]).round(9)
        self.breaks = [p.times[rows].min() + (p.epoch - self.epoch) for p in parts for rows in p.segments[1:]]
        self._states: dict[bool, np.ndarray] = {}

    def arc(self, options: Options, subdaily: bool) -> _Arc:
        """From the first sample at or after the start, up to any later OEM segment."""
        later = self.times[self.times >= (options.start - self.epoch if options.start else 0) - 1e-6]
        first, notes = later.min() if len(later) else self.times.max() + 1, []
        wanted = (first <= self.times) & (self.times <= first + options.span)
        if (end := min((t for t in self.breaks if t > first + 1e-6), default=np.inf)) <= first + options.span:
            wanted &= self.times < end
            notes.append(f"only one segment is used: the next starts after {(end - first) / 3600:.2f} h")
        if subdaily not in self._states:
            self._states[subdaily] = np.concatenate([part.states(subdaily=subdaily) for part in self.parts])
        # Where two segments meet, the later one has the state after the manoeuvre.
        wanted[np.flatnonzero(self.times == first)[:-1]] = False
        rows = np.flatnonzero(wanted)[np.argsort(self.times[wanted], kind="stable")]
        times, centre = (self.times[rows] - first).round(9), centre_of_frame(self.parts[0].frame)
        return _Arc(self.epoch + first, times, self._states[subdaily][rows], options.arc, centre, notes)


class _Dynamic(NamedTuple):
    """An `arc`'s fit with no process noise."""

    arc: _Arc
    chosen: Setup
    fit: Fit

    @classmethod
    def of(cls, arc: _Arc, options: Options) -> "_Dynamic":
        chosen = setup(options.model, arc.states[0], arc.epoch, (0.0, options.span), arc.centre)
        data = Measurements(position, arc.times[arc.is_fitted], arc.states[arc.is_fitted, :3], _SIGMA)
        result = chosen.fit(arc.states[0], [data], max_rms=np.inf, max_iterations=_USUAL_ITERATIONS)
        if result.status == Verdict.NOT_CONVERGED:
            # With a sigma far under the misfit, the priors hold nothing, and the steps creep along a weak direction.
            data = replaced(data, sigma=data.sigma * np.fmax(float(result.rms), 1))
            result = chosen.fit(arc.states[0], [data], max_rms=np.inf)
        return cls(arc, chosen, result)

    @property
    def misses(self) -> np.ndarray:
        return np.asarray(self.fit.residuals[0])


def fit_ephemerides(
    satellites: dict[str, list[Ephemeris]], options: Options, step: float | None
) -> Iterator[Fitted]:
    """With a `step`, each satellite's windows start so many seconds apart."""
    orbits = {name: _Orbit(name, parts) for name, parts in satellites.items()}
    windows = [(name, start) for name, orbit in orbits.items() for start in _starts(orbit, options, step)]
    if not windows:
        raise ValueError("a backtest needs files that are as long as `arc` and `predict` together")
    subdaily, tried = _has_subdaily_terms(orbits, options)
    with progress(len(windows), len(windows) == 1, "fit") as bar:
        for name, start in windows:
            arc = orbits[name].arc(dataclasses.replace(options, start=start), subdaily)
            if not arc.is_usable:
                yield Fitted(
                    name, arc.epoch, Verdict.DEGENERATE, notes=[*arc.notes, "fewer than two samples to fit"]
                )
            else:
                report = _fitted(name, tried.get((name, arc.epoch)) or _Dynamic.of(arc, options))
                if subdaily and report.description:
                    report.description += ", sub-daily orientation"
                yield report
            bar.update()


def _starts(orbit: _Orbit, options: Options, step: float | None) -> list[Epoch | None]:
    if step is None:
        return [options.start]
    first = max(options.start - orbit.epoch, 0) if options.start else 0.0
    # A day's last sample may come one interval before its end.
    room = (
        orbit.times.max() + np.median(np.diff(np.unique(orbit.times)).tolist() or [0]) - options.span - first
    )
    if room / step > _MOST_WINDOWS:
        raise ValueError(f"a backtest may have {_MOST_WINDOWS:,} windows, and this has {room / step:,.0f}")
    return [orbit.epoch + (first + t) for t in np.arange(0, room + 1e-6, step)]


def _has_subdaily_terms(
    orbits: dict[str, _Orbit], options: Options
) -> tuple[bool, dict[tuple[str, Epoch], _Dynamic]]:
    """Producers differ in whether their Earth has them, and their files do not say. So the files' first arc decides.

    Also returns the fits that were made that way.
    """
    choice = options.model
    fixed = [name for name, orbit in orbits.items() if any(part.frame == "ITRF" for part in orbit.parts)]
    if choice.kind != "precise" or choice.subdaily is not None or not fixed:
        return bool(choice.subdaily), {}
    first, tries = dataclasses.replace(options, start=None), []
    for way in False, True:
        arcs = ((name, orbits[name].arc(first, way)) for name in fixed)
        usable = itertools.islice((pair for pair in arcs if pair[1].is_usable), _WITNESSES)
        tries.append({(name, arc.epoch): _Dynamic.of(arc, options) for name, arc in usable})
    votes = [
        np.sign(np.nan_to_num(_rms(tries[0][key].misses) - _rms(tries[1][key].misses))) for key in tries[0]
    ]
    return bool(sum(votes) > 0), tries[int(sum(votes) > 0)]


def _fitted(name: str, dynamic: _Dynamic) -> Fitted:
    arc, chosen, result = dynamic
    report = Fitted(
        name, arc.epoch, Verdict(int(result.status)), notes=arc.notes, frame=arc.centre.inertial_frame
    )
    report.iterations = int(result.iterations)
    if report.status != Verdict.OK:
        return report
    report.fit_rms_m = 1000 * _rms(dynamic.misses)
    if cause := _misfit(dynamic):
        report.status = Verdict.POOR_FIT
        report.notes.append(cause)
    elif chosen.parameters:
        result = _with_noise(dynamic)
        report.status = Verdict(int(result.status))
    else:  # A zonal model is only a sketch, whose sigma is its scatter.
        scale = max(1, float(result.rms))
        covariance, roots = scale**2 * np.asarray(result.covariance), scale * np.asarray(result._roots)
        result = replaced(result, covariance=covariance, _roots=roots)
    if report.status == Verdict.OK:
        ahead = arc.times[arc.times >= min(arc.length, arc.times[-1])]
        report._take(result, chosen, ahead[:: -(len(ahead) // 256 + 1)])
        report.used = dynamic.misses.size
    _compare(report, arc, result)
    return report


def _with_noise(dynamic: _Dynamic) -> Fit:
    """The fit with process noise, to normal points: the dynamic orbit plus its mean miss over some minutes."""
    (arc, chosen, result), misses = dynamic, dynamic.misses
    times = arc.times[arc.is_fitted]
    white = _white_noise(misses)
    # A model that is rough, or not the producer's, shows in what the dynamic fit leaves beyond the usual.
    rough = max(_rms(misses) ** 2 - 3 * white**2 - _SIGMA**2, 0)
    noise = noise_for(
        chosen, result, max(times[-1], 1.0), _NOISE_OF_MISFIT * rough / max(times[-1], DAY / 4) ** 3
    )

    bins = times // (noise.seconds / _POINTS_A_PIECE)
    _, firsts, counts = np.unique(bins, return_index=True, return_counts=True)
    middles = np.add.reduceat(times, firsts) / counts
    path = propagate_alone(np.asarray(result.state), middles, result.model).states
    points = path[:, :3] + np.add.reduceat(misses, firsts) / counts[:, None]
    sigma = np.sqrt(regime_of(chosen).sigma ** 2 + rough / 3 + white**2 / counts)[:, None]
    data = Measurements(position, middles, points, sigma)
    return chosen.final_fit(np.asarray(result.state), [data], process_noise=noise, max_rms=np.inf)


def _white_noise(misses: np.ndarray) -> float:
    """The sigma of what is new at each sample. Fourth differences hold next to nothing of a smooth error."""
    return (
        float(np.median(abs(np.diff(misses, 4, axis=0)))) / NORMAL_MEDIAN / 70**0.5
        if len(misses) > 4
        else 0.0
    )


def _misfit(dynamic: _Dynamic) -> str | None:
    """Why the orbit does not stand for the positions of the arc, if it does not."""
    arc = dynamic.arc
    times, rows = np.unique(arc.times[arc.is_fitted], return_index=True)
    seen, misses = arc.states[rows, :3], dynamic.misses[rows]
    if _rms(misses) < _SIGMA:
        return None
    partials = dynamic.fit._partials(times)[:, :3]
    if (when := manoeuvre_time(Misses(times, seen, misses), partials, _SIGMA, arc.centre)) is not None:
        return (
            f"there is a manoeuvre, or a run of bad positions, near {(arc.epoch + when).isoformat(digits=0)} UTC. "
            "Fit an arc on one side of it, with `start` and `arc`"
        )
    limit = _ROUGHEST * np.linalg.norm(seen, axis=1).mean() * max(times[-1] / DAY, 1)
    if dynamic.chosen.parameters and _rms(misses) > limit:
        return (
            "no coasting orbit follows these positions. Look for thrust, or for a wrong frame or time scale"
        )
    return None


def _rms(misses: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))


def _compare(report: Fitted, arc: _Arc, result: Fit) -> None:
    """Add the errors against the files, and what might explain them."""
    model = result._whole_model()
    path = np.asarray(propagate_alone(np.asarray(result.state), arc.times, model).states)
    with on_host():
        misses = 1000 * np.einsum("tij,tj->ti", orbit_axes(path), (arc.states - path)[:, :3])
    sizes = np.linalg.norm(misses, axis=1)
    report.curves = [
        ResidualSeries(panel, "", arc.times, values) for panel, values in zip(_PANELS, misses.T, strict=True)
    ]
    if np.isnan(sizes).any():
        report.notes.append("the predicted orbit reaches the ground")
    elif not arc.is_fitted.all():
        report.predict_max_m = float(sizes[~arc.is_fitted].max())
        report.predicted_s = float(arc.times[-1] - arc.length)
    if isinstance(model, ForceModel) and model._tables and report.status == Verdict.OK:
        suns = model._tables.bodies.on_host(arc.times)[:, :3]
        with on_host():
            report.eclipses = bool(np.any(shadow_edges(suns, model.body.radius, arc.states[:, :3])[0] < 0))  # type: ignore[arg-type]
        if (report.predict_max_m or 0) > 10 * max(report.predict_sigma_m or 0, 10.0):
            report.notes.append("the file leaves the prediction by far, as it would after a manoeuvre")
