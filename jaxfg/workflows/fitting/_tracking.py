"""Fitting an orbit to stations' measurements."""

import dataclasses
import math
from collections.abc import Mapping

import erfa
import jax
import numpy as np

from jaxfg._runtime import cached_jit
from jaxfg.estimation import Fit, Measurements, Station, fit, gauss
from jaxfg.frames import Epoch, transform
from jaxfg.io import Path, Track, name_key, read_orbits, states_near
from jaxfg.propagation import Model, propagate
from jaxfg.solvers import Verdict
from jaxfg.workflows.fitting._fitted import Fitted, ResidualSeries
from jaxfg.workflows.fitting._options import Options
from jaxfg.workflows.fitting._padding import padded_set, unpadded
from jaxfg.workflows.fitting._setup import Regime, setup
from jaxfg.workflows.orbits import check_about_earth, labels_of, matching

_CHECKED_TIMES = 481  # At which the sigma of the prediction is found.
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
        for length in 300, 1200, 3600, 10800:
            moments = times.min() + np.linspace(
                0, times[times <= times.min() + length].max() - times.min(), 3
            )
            rows = abs(times - moments[:, None]).argmin(axis=1)
            for radius in 7e3, 4e4:
                first = gauss(times[rows], angles[rows], one.context.state[rows, :3], radius=radius)
                states = np.asarray(
                    propagate(first.state, np.append(times, 0) - times[rows[1]], min_radius=0.0).states
                )
                score = np.sqrt(
                    np.mean(np.asarray(one._weighted(states[:-1]))[times <= times.min() + 10800] ** 2)
                )
                candidates += [(score, states[-1])] if np.isfinite(score) else []
    if not candidates:
        raise ValueError(
            "no initial orbit could be determined from the angles. Give a rough one with `initial`"
        )
    return min(candidates, key=lambda pair: pair[0])[1]


def fit_tracking(name: str, tracks: list[Track], options: Options) -> Fitted:
    """Producers often take the troposphere out of Doppler data, and no file says so. The residuals decide."""
    report, panel = _fitted(name, tracks, options), _PANELS["range_rate"][0][0]
    if report.residual_rms.get(panel, 0) < 2000 * options.sigmas["range_rate"]:
        return report
    uncorrected = [dataclasses.replace(track, troposphere=track.kind != "range_rate") for track in tracks]
    other = _fitted(name, uncorrected, options)
    if other.residual_rms.get(panel, math.inf) > report.residual_rms[panel] / 2:
        return report
    other.notes.append(
        "the range rates fit far better with no troposphere, so they are taken as corrected for it"
    )
    return other


def _fitted(name: str, tracks: list[Track], options: Options) -> Fitted:
    epoch, sigmas = min(track.epoch for track in tracks), options.sigmas
    total, end = sum(track.values.size for track in tracks), options.arc
    tracks = [track for track in tracks if track.epoch - epoch < end]
    sets = []
    for track, station in zip(tracks, _stations(tracks, options.stations), strict=True):
        inside = track.times + (track.epoch - epoch) < end
        part = dataclasses.replace(
            track,
            times=track.times[inside],
            values=track.values[inside],
            refraction=options.refraction or track.refraction,
        )
        subdaily = bool(options.model.subdaily)
        sets.append(
            part.measurements(station, sigmas[track.kind], epoch, subdaily=subdaily, fit_bias=options.biases)
        )
    guess = (
        _given_orbit(options.initial, name, epoch, options.span)
        if options.initial
        else _from_angles(tracks, sets)
    )
    if not np.isfinite(guess).all():
        raise ValueError(f"{options.initial}: this orbit does not reach {epoch.isoformat()} UTC")

    chosen = setup(options.model, Regime.of(guess), epoch, (0.0, options.span))
    prior = chosen.prior(options.biases * sum(one.values.shape[1] for one in sets))
    times = np.linspace(0, options.span, _CHECKED_TIMES)

    def fitted(guess: jax.Array, sets: list[Measurements], model: Model, times: jax.Array) -> Fit:
        return fit(
            guess,
            sets,
            model,
            parameters=chosen.parameters,
            prior=prior,
            reject=6.0,
            max_iterations=60,
            predict=times,
        )

    chosen.check_span(options.span)
    result = cached_jit(fitted, f"tracking {chosen.priors}")(
        guess, [*map(padded_set, sets)], chosen.model, times
    )
    result = unpadded(jax.device_get(result), [len(one.times) for one in sets])
    report = Fitted(name, epoch, Verdict(int(result.status)), iterations=int(result.iterations))
    if left := total - sum(one.values.size for one in sets):
        report.notes.append(f"{left:,} values after `arc` were not used")
    if report.status != Verdict.OK:
        report.notes.append(
            f"the residuals were {float(result.rms):.3g} sigmas RMS. See `initial`, `biases` and `sigmas`"
        )
        if not options.whole_path and any(track.kind == "range" and track.two_way for track in tracks):
            report.notes.append("if the two-way ranges are the whole path, up and down, set `whole_path`")
        return report

    report._take(result, chosen, result.prediction.covariances[times >= min(options.arc, options.span)])
    report.used = int(sum(np.sum(used) for used in result.used))
    report.rejected = total - left - report.used
    bias_sigmas = iter(np.sqrt(np.diag(result.covariance))[6 + len(chosen.priors) :].tolist())
    for track, one, residuals, used, bias in zip(
        tracks, sets, result.residuals, result.used, result.biases, strict=True
    ):
        panels, factor = _PANELS[track.kind]
        for k, panel in enumerate(panels):
            rows = np.asarray(used[:, k])
            if rows.any():
                report.curves.append(
                    ResidualSeries(
                        panel,
                        track.station,
                        np.asarray(one.times)[rows],
                        factor * np.asarray(residuals)[rows, k],
                    )
                )
            if options.biases:
                report.parameters[f"{track.station} bias, {panel}"] = (
                    factor * float(bias[k]),
                    factor * next(bias_sigmas),
                )
    for panel in dict.fromkeys(curve.panel for curve in report.curves):
        values = np.concatenate([curve.values for curve in report.curves if curve.panel == panel])
        report.residual_rms[panel] = float(np.sqrt(np.mean(values**2)))
    return report
