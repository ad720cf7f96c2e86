"""Fitting orbits to tabulated positions."""

import collections
from collections.abc import Iterator
from typing import Any, NamedTuple

import jax
import numpy as np
from jax import Array
from tqdm import tqdm

from jaxfg._interface import EARTH_CENTRE, centre_of_frame
from jaxfg._runtime import cached_jit, room_for_members, room_for_times
from jaxfg._tracing import replaced, standard_promotion
from jaxfg.estimation import Fit, Measurements, fit, position
from jaxfg.forces import ForceModel, sunlight
from jaxfg.frames import DAY, Epoch, orbit_axes
from jaxfg.io import Ephemeris
from jaxfg.propagation import Model, body_of, centre_of, transition
from jaxfg.solvers import Verdict
from jaxfg.workflows.fitting._fitted import Fitted, ResidualSeries
from jaxfg.workflows.fitting._options import Options
from jaxfg.workflows.fitting._padding import unpadded
from jaxfg.workflows.fitting._setup import Regime, Setup, setup
from jaxfg.workflows.orbits import Misses, manoeuvre_time

_SIGMA = 1e-4  # km. It stands for the model's errors, which exceed those of a precise orbit.
# The RMS over the radius, for each day, from which no coasting orbit is meant. One from a TLE has a fifth of it.
_ROUGHEST = 4e-4
_PANELS = ("Radial (m)", "Along-track (m)", "Cross-track (m)")


class _Positions(NamedTuple):
    id: str
    times: np.ndarray  # From its first sample.
    states: np.ndarray  # (V, T, 6), for each way of turning the Earth that is tried.
    notes: list[str]


def _arc(name: str, parts: list[Ephemeris], options: Options) -> tuple[Epoch, _Positions]:
    """The files' samples of one satellite in an inertial frame, in time order, up to any second OEM segment."""
    epoch, notes = min(part.epoch + part.times.min() for part in parts), []
    times = np.concatenate([part.times + (part.epoch - epoch) for part in parts]).round(9)
    wanted = times <= options.span
    later = [part.times[s].min() + (part.epoch - epoch) for part in parts for s in part.segments[1:]]
    if later and min(later) <= options.span:
        wanted &= times < min(later)
        notes.append(f"only the first segment is used: the next starts after {min(later) / 3600:.2f} h")
    order = np.flatnonzero(wanted)[np.argsort(times[wanted], kind="stable")]
    choice, is_fixed = options.model, any(part.frame == "ITRF" for part in parts)
    # Producers differ in whether their Earth has the sub-daily terms, and their files do not say.
    ways = (
        [False, True]
        if choice.kind == "precise" and choice.subdaily is None and is_fixed
        else [bool(choice.subdaily)]
    )
    states = [np.concatenate([part.states(subdaily=way) for part in parts])[order] for way in ways]
    return epoch, _Positions(name, times[order], np.array(states), notes)


def fit_ephemerides(satellites: dict[str, list[Ephemeris]], options: Options) -> Iterator[Fitted]:
    batches: dict[tuple[Epoch, Regime, int], list[_Positions]] = collections.defaultdict(list)
    for name, parts in satellites.items():
        if len({part.centre for part in parts}) > 1:
            raise ValueError(f"the files have {name} about both the Earth and the Moon")
        (epoch, arc), centre = _arc(name, parts, options), centre_of_frame(parts[0].frame)
        if np.sum(arc.times < options.arc) < 2 or not np.isfinite(arc.states[0, 0]).all():
            yield Fitted(name, epoch, Verdict.DEGENERATE, notes=[*arc.notes, "fewer than two samples to fit"])
        else:
            batches[epoch, Regime.of(arc.states[0, 0], centre), len(arc.states)].append(arc)
    for (epoch, regime, _), arcs in tqdm(batches.items(), unit="batch", leave=False, disable=None):
        for report in _batch(
            arcs, epoch, setup(options.model, regime, epoch, (0.0, options.span)), options.arc
        ):
            report.frame = regime.centre.inertial_frame
            yield report


def _batch(arcs: list[_Positions], epoch: Epoch, chosen: Setup, length: float) -> Iterator[Fitted]:
    longest = room_for_times(max(len(arc.times) for arc in arcs))
    times = np.array([np.pad(arc.times, (0, longest - len(arc.times))) for arc in arcs])
    values = np.stack(
        [np.pad(arc.states[..., :3], ((0, 0), (0, longest - len(arc.times)), (0, 0))) for arc in arcs], 1
    )
    fitted = (times < length) & (np.arange(longest) < np.array([len(arc.times) for arc in arcs])[:, None])
    count = room_for_times(fitted.sum(axis=1).max())

    def one(model: Model, guess: Array, times: Array, values: Array, fitted: Array) -> Fit:
        sigma = jax.numpy.where(fitted[:count, None], _SIGMA, np.inf)
        data = Measurements(position, jax.numpy.where(fitted, times, 0)[:count], values[:count], sigma)
        return fit(
            guess,
            data,
            model,
            parameters=chosen.parameters,
            prior=chosen.prior(),
            max_rms=np.inf,
            predict=times,
        )

    def alone(model: Model, *inputs: Array) -> Any:  # A batch of one would only take longer to compile.
        return jax.tree.map(lambda x: x[None], one(model, *(x[0] for x in inputs)))

    chosen.check_span(times.max())
    program = cached_jit(
        jax.vmap(one, (None, 0, 0, 0, 0)) if len(arcs) > 1 else alone, f"positions {count} {chosen.priors}"
    )
    guesses = np.array([arc.states[0, 0] for arc in arcs])
    rows = np.arange(room_for_members(len(arcs))).clip(max=len(arcs) - 1)
    tries = [
        jax.device_get(program(chosen.model, guesses[rows], times[rows], way[rows], fitted[rows]))
        for way in values
    ]
    # One producer made them all, so the whole batch decides.
    way = int(
        np.argmin([np.median(np.nan_to_num(results.rms[: len(arcs)], nan=np.inf)) for results in tries])
    )
    for i, arc in enumerate(arcs):
        result = jax.tree.map(lambda x, i=i: x[i], tries[way])
        result = unpadded(result, [int(fitted[i].sum())], len(arc.times))
        path, covariances = result.prediction
        report = Fitted(
            arc.id, epoch, Verdict(int(result.status)), notes=arc.notes, iterations=int(result.iterations)
        )
        own = arc._replace(states=arc.states[way])
        if report.status == Verdict.OK and (cause := _misfit(own, path, length, epoch, chosen)):
            report.status = Verdict.POOR_FIT
            report.notes.append(cause)
            _judge(report, own, path, length)
        elif report.status == Verdict.OK:
            scale = max(1, float(result.rms))  # A rough ephemeris, or a simple model, has a larger sigma.
            result = replaced(result, covariance=scale**2 * result.covariance, _roots=scale * result._roots)
            report._take(result, chosen, scale**2 * covariances[arc.times >= min(length, arc.times[-1])])
            report.used, report.description = (
                3 * int(fitted[i].sum()),
                chosen.description + (", sub-daily orientation" if way else ""),
            )
            _judge(report, own, path, length)
        yield report


def _misfit(arc: _Positions, path: np.ndarray, length: float, epoch: Epoch, chosen: Setup) -> str | None:
    """Why the orbit `path` does not stand for the positions of the arc, if it does not."""
    times, rows = np.unique(arc.times[arc.times < length], return_index=True)
    seen, centre = arc.states[rows, :3], centre_of(chosen.model) or EARTH_CENTRE
    misses = seen - path[rows, :3]
    if rms_of(misses) < _SIGMA:
        return None
    by_state = np.asarray(transition(path[0], times, body_of(chosen.model), min_radius=0.0).stm)[:, :3]
    if (when := manoeuvre_time(Misses(times, seen, misses), by_state, _SIGMA, centre)) is not None:
        return (
            f"there is a manoeuvre, or a run of bad positions, near {(epoch + when).isoformat(digits=0)} UTC. "
            "Fit an arc on one side of it"
        )
    limit = _ROUGHEST * np.linalg.norm(seen, axis=1).mean() * max(times[-1] / DAY, 1)
    if chosen.priors and rms_of(misses) > limit:
        return (
            "no coasting orbit follows these positions. Look for thrust, or for a wrong frame or time scale"
        )
    return None


def rms_of(misses: np.ndarray) -> float:
    return float(np.sqrt(np.mean(np.sum(misses**2, axis=1))))


@standard_promotion
def _in_shadow(model: ForceModel, times: jax.Array, states: jax.Array) -> jax.Array:
    return jax.vmap(lambda t, y: sunlight(model._environment(t[None]).sun[0], model.body.radius, y[:3]) < 1)(
        times, states
    )


def _judge(report: Fitted, arc: _Positions, path: np.ndarray, length: float) -> None:
    """Add the errors against the files, and what might explain them."""
    misses = 1000 * np.einsum("tij,tj->ti", orbit_axes(path), (arc.states - path)[:, :3])
    sizes, fitted = np.linalg.norm(misses, axis=1), arc.times < length
    report.curves = [
        ResidualSeries(panel, "", arc.times, values) for panel, values in zip(_PANELS, misses.T, strict=True)
    ]
    report.fit_rms_m = float(np.sqrt(np.mean(sizes[fitted] ** 2)))
    if np.isnan(sizes).any():
        report.notes.append("the predicted orbit reaches the ground")
    elif not fitted.all():
        report.predict_max_m, report.predicted_s = float(sizes[~fitted].max()), float(arc.times[-1] - length)
    if isinstance(model := report.model, ForceModel):
        report.eclipses = bool(
            np.any(np.asarray(cached_jit(_in_shadow, "shadow")(model, arc.times, arc.states)))
        )
        if (report.predict_max_m or 0) > 100 * max(report.fit_rms_m, 1):
            report.notes.append("the file leaves the prediction by far, as it would after a manoeuvre")
