"""Fitting an orbit to stations' measurements."""

import collections
import dataclasses
import math
from collections.abc import Mapping

import erfa
import numpy as np

from jaxfg._tracing import replaced
from jaxfg.estimation import Fit, Measurements, Station, gauss
from jaxfg.forces import propagate_alone
from jaxfg.frames import Epoch, transform
from jaxfg.io import Path, Track, name_key, read_orbits, states_near
from jaxfg.propagation import EARTH, propagate
from jaxfg.solvers import NORMAL_MEDIAN, Verdict
from jaxfg.workflows.fitting._fitted import Fitted, ResidualSeries
from jaxfg.workflows.fitting._noise import noise_for
from jaxfg.workflows.fitting._options import SIGMAS, Options
from jaxfg.workflows.fitting._setup import setup
from jaxfg.workflows.orbits import check_about_earth, labels_of, matching

_CHECKED_TIMES = 241  # At which the sigma of the prediction is found.
_REJECT, _ITERATIONS = 6.0, 60
_NEIGHBOURS, _FEWEST_NEIGHBOURS = (
    600.0,
    10,
)  # Seconds within which an error of the orbit cancels, and how many pairs.
# The name of each number of a kind, and the factor to its unit.
_PANELS = {
    "range": (["Range (m)"], 1e3),
    "range_rate": (["Range rate (m/s)"], 1e3),
    "azel": (["Azimuth (deg)", "Elevation (deg)"], math.degrees(1)),
    "radec": (["Right ascension (arcsec)", "Declination (arcsec)"], 3600 * math.degrees(1)),
}


def _stations(tracks: list[Track], stations: Mapping[str, Station]) -> list[Station]:
    known = {name_key(name): station for name, station in stations.items()}
    if missing := sorted({track.station for track in tracks if name_key(track.station) not in known}):
        raise ValueError(
            f"no coordinates for {', '.join(missing)}: "
            "give `stations` a CSV of name, latitude_deg, longitude_deg, height_m"
        )
    return [known[name_key(track.station)] for track in tracks]


def _given_orbit(path: Path, name: str, epoch: Epoch, span: float) -> np.ndarray:
    orbits = read_orbits(path)
    check_about_earth(orbits, "a fit to a station's tracking")
    given = states_near(orbits, epoch)
    matches = [0] if len(given.ids) == 1 else matching(labels_of(orbits), name)
    if len(matches) != 1 or given.epoch is None or given.frame is None:
        raise ValueError(
            f"{path}: `initial` needs one object, or one named {name!r}, with an epoch and a frame"
        )
    if matches[0] in given.problems:
        raise ValueError(f"{path}: {given.problems[matches[0]]}")
    for burn in given.manoeuvres.get(matches[0], []):
        if -burn.duration <= burn.start + (given.epoch - epoch) <= span:
            raise ValueError(
                f"{path} has a manoeuvre at {(given.epoch + burn.start).isoformat(digits=0)} UTC, which a fit and "
                "its prediction do not fly. End them before it"
            )
    state = transform(given.states[matches[0]], given.epoch, 0.0, given.frame, "GCRF")
    return np.asarray(propagate(state, epoch - given.epoch).states if epoch != given.epoch else state)


def _from_angles(tracks: list[Track], sets: list[Measurements]) -> np.ndarray:
    """Gauss's orbit from the earliest sightings, over the length of arc that best explains them."""
    sightings = [(track, one) for track, one in zip(tracks, sets, strict=True) if one.values.shape[1] == 2]
    candidates = []
    for track, one in sorted(sightings, key=lambda pair: -len(pair[1].times))[:1]:
        times, angles = np.asarray(one.times), np.asarray(one.values)
        if track.kind == "azel":
            local = erfa.s2c(np.pi / 2 - angles[:, 0], angles[:, 1])
            angles = np.transpose(erfa.c2s(np.einsum("mij,mi->mj", one.context.axes, local)))
        is_near = times <= times.min() + 10800
        for length in 300, 1200, 3600, 10800:
            moments = times.min() + np.linspace(
                0, times[times <= times.min() + length].max() - times.min(), 3
            )
            rows = abs(times - moments[:, None]).argmin(axis=1)
            for radius in 7e3, 4e4:
                first = gauss(times[rows], angles[rows], one.context.state[rows, :3], radius=radius)
                path = np.asarray(
                    propagate_alone(first.state, np.append(times[is_near], 0) - times[rows[1]], EARTH).states
                )
                lines = path[:-1, :3] - one.context.state[is_near, :3]
                score = np.mean(erfa.ufunc.sepp(lines, erfa.s2c(*angles[is_near].T)) ** 2)
                if np.isfinite(path).all():
                    candidates.append((score, path[-1]))
    if not candidates:
        raise ValueError(
            "no initial orbit could be determined from the angles. Give a rough one with `initial`"
        )
    return min(candidates, key=lambda pair: pair[0])[1]


def fit_tracking(name: str, tracks: list[Track], options: Options) -> Fitted:
    """Producers often take the troposphere out of Doppler data, and no file says so. The residuals decide."""
    report, panel = _fitted(name, tracks, options), _PANELS["range_rate"][0][0]
    if report.residual_rms.get(panel, 0) < 1000 * options.sigmas.get("range_rate", SIGMAS["range_rate"]):
        return report
    uncorrected = [dataclasses.replace(track, troposphere=track.kind != "range_rate") for track in tracks]
    other = _fitted(name, uncorrected, options)
    if other.residual_rms.get(panel, math.inf) > report.residual_rms[panel] / 2:
        return report
    other.notes.append(
        "the range rates fit far better with no troposphere, so they are taken as corrected for it"
    )
    return other


def _in_arc(tracks: list[Track], options: Options) -> tuple[Epoch, list[Track]]:
    """The time of the first measurement that is fitted, and the tracks' values from then to the end of the arc."""
    origin = options.start or min(track.epoch for track in tracks)
    elapsed = [track.times + (track.epoch - origin) for track in tracks]
    if not len(later := np.concatenate([own[own > -1e-6] for own in elapsed])):
        raise ValueError(f"there is no measurement after `start`, {origin.isoformat(digits=0)} UTC")
    parts = []
    for track, own in zip(tracks, elapsed, strict=True):
        if (inside := (later.min() <= own) & (own < later.min() + options.arc)).any():
            changes = {"times": track.times[inside], "values": track.values[inside]}
            parts.append(
                dataclasses.replace(track, **changes, refraction=options.refraction or track.refraction)
            )  # type: ignore[arg-type]
    return origin + later.min(), parts


def _fitted(name: str, whole: list[Track], options: Options) -> Fitted:
    (epoch, tracks), sigmas = _in_arc(whole, options), SIGMAS | dict(options.sigmas)
    subdaily = bool(options.model.subdaily)
    sets = [
        track.measurements(station, sigmas[track.kind], epoch, subdaily=subdaily, fit_bias=options.biases)
        for track, station in zip(tracks, _stations(tracks, options.stations), strict=True)
    ]
    guess = (
        _given_orbit(options.initial, name, epoch, options.span)
        if options.initial
        else _from_angles(tracks, sets)
    )
    if not np.isfinite(guess).all():
        raise ValueError(f"{options.initial}: this orbit does not reach {epoch.isoformat()} UTC")
    chosen, notes = setup(options.model, guess, epoch, (0.0, options.span)), []
    if left := sum(track.values.size for track in whole) - sum(one.values.size for one in sets):
        notes.append(f"{left:,} values outside `arc` were not used")

    # A fit with no process noise tells the data's own noise and the size of drag, which the final one needs.
    result = chosen.fit(guess, sets, reject=_REJECT, max_iterations=_ITERATIONS)
    if result.status in (Verdict.OK, Verdict.POOR_FIT):
        noisier = {kind: noise for kind, noise in _own_noise(tracks, result).items() if noise > sigmas[kind]}
        noisier = {kind: noise for kind, noise in noisier.items() if kind not in options.sigmas}
        notes += [
            f"the {kind} data scatter {noisier[kind] / sigmas[kind]:.1f} times the usual sigma, and are weighted so"
            for kind in noisier
        ]
        for i, track in enumerate(tracks):
            sets[i] = replaced(sets[i], sigma=np.full(track.values.shape, (sigmas | noisier)[track.kind]))
        length = max(float(np.max(one.times)) for one in sets) + 1
        noise = noise_for(chosen, result, length) if chosen.parameters else 0.0
        if noise or noisier:
            result = chosen.final_fit(
                np.asarray(result.state),
                sets,
                process_noise=noise,
                reject=_REJECT,
                max_iterations=_ITERATIONS,
            )

    report = Fitted(name, epoch, Verdict(int(result.status)), iterations=int(result.iterations), notes=notes)
    if report.status in (Verdict.OK, Verdict.POOR_FIT):
        _add_residuals(report, tracks, result)
    if report.status == Verdict.OK:
        report._take(result, chosen, np.linspace(options.arc, options.span, _CHECKED_TIMES))
        report.parameters |= _biases(tracks, result) if options.biases else {}
        return report
    notes.append(
        f"the residuals were {float(result.rms):.3g} sigmas RMS. "
        "Look for a manoeuvre, and see `initial`, `biases` and `sigmas`"
    )
    if not options.whole_path and any(track.kind == "range" and track.two_way for track in tracks):
        notes.append("if the two-way ranges are the whole path, up and down, set `whole_path`")
    return report


def _own_noise(tracks: list[Track], result: Fit) -> dict[str, float]:
    """By kind, the scatter from one measurement to the next, which a manoeuvre or a wrong model hardly raises."""
    steps = collections.defaultdict(list)
    for track, residuals in zip(tracks, result.residuals, strict=True):
        order = np.argsort(track.times)
        is_near = np.diff(track.times[order]) < _NEIGHBOURS
        # Second differences hold little of an error that changes steadily through a pass.
        steps[track.kind].append(np.diff(np.asarray(residuals)[order], 2, axis=0)[is_near[1:] & is_near[:-1]])
    joined = {kind: np.concatenate(parts) for kind, parts in steps.items()}
    return {
        kind: float(np.median(abs(own), axis=0).max()) / NORMAL_MEDIAN / 6**0.5
        for kind, own in joined.items()
        if len(own) >= _FEWEST_NEIGHBOURS
    }


def _add_residuals(report: Fitted, tracks: list[Track], result: Fit) -> None:
    report.used, report.rejected = (
        int(sum(map(np.count_nonzero, map(np.asarray, flags)))) for flags in (result.used, result.rejected)
    )
    for track, *columns in zip(tracks, result.times, result.residuals, result.used, strict=True):
        (times, residuals, used), (panels, factor) = map(np.asarray, columns), _PANELS[track.kind]
        for panel, values, rows in zip(panels, factor * residuals.T, used.T, strict=True):
            if rows.any():
                report.curves.append(ResidualSeries(panel, track.station, times[rows], values[rows]))
    for panel in dict.fromkeys(curve.panel for curve in report.curves):
        values = np.concatenate([curve.values for curve in report.curves if curve.panel == panel])
        report.residual_rms[panel] = float(np.sqrt(np.mean(values**2)))


def _biases(tracks: list[Track], result: Fit) -> dict[str, tuple[float, float]]:
    found, pairs = {}, np.column_stack([result.estimate, result.sigma])
    for number, track in enumerate(tracks):
        panels, factor = _PANELS[track.kind]
        for panel, (value, sigma) in zip(
            panels, (factor * pairs[result.names[f"biases[{number}]"]]).tolist(), strict=True
        ):
            found[f"{track.station} bias, {panel}"] = value, sigma
    return found
