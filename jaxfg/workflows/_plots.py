"""Pictures. Only these need matplotlib."""

import itertools
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import erfa
import numpy as np
from numpy.typing import ArrayLike

from jaxfg.conjunctions import Encounter, encounter_plane
from jaxfg.estimation import Fit
from jaxfg.frames import EQUATORIAL_RADIUS, FLATTENING
from jaxfg.io import one_line, whole_file
from jaxfg.workflows._propagate import Propagated
from jaxfg.workflows._risk import Assessment
from jaxfg.workflows.fitting import Fitted, ResidualSeries
from jaxfg.workflows.lifetime import Lifetime
from jaxfg.workflows.passes import Passes
from jaxfg.workflows.screening import Approaches


def _figure(rows: int, height: float, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(rows, squeeze=False, **options)[:, 0] if rows else ()


def _label(text: str) -> str:
    return " " + one_line(text).replace("$", r"\$")  # Neither mathematics, nor hidden for a leading "_".


def save(figure: Any, path: str) -> None:
    with whole_file(path, binary=True) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def _geodetic(states: np.ndarray) -> np.ndarray:
    """`(3, T)` longitudes, latitudes and heights, with NaN for NaN."""
    known, geodetic = np.isfinite(states[:, 0]), np.full((3, len(states)), np.nan)
    geodetic[:, known] = erfa.gc2gde(EQUATORIAL_RADIUS, FLATTENING, states[known, :3])
    return geodetic


def plot_ground_tracks(result: Propagated | ArrayLike, *, ax: Any = None) -> Any:
    """Ground tracks, with a dot at each start. Returns the matplotlib figure.

    Args:
        result: From `propagate_states`, with `tracks`; or ITRF positions or states, `(T, 3)` to `(N, T, 6)`.
        ax: An axis to draw on. Without it the figure is new, and shows the heights of a `Propagated` too.
    """
    heading, title = None, "Ground tracks"
    if isinstance(result, Propagated):
        heading, _, tracks = result
        labels = [_label(name or id_) for id_, name in zip(heading.ids, heading.names, strict=True)]
        if len(tracks) < len(labels):
            title += f" (the first {len(tracks)} of {len(labels):,} objects)"
    else:
        array = np.asarray(result, float)
        if array.ndim < 2 or array.shape[-1] not in (3, 6):
            raise ValueError(
                f"A ground track needs (..., T, 3) ITRF positions or (..., T, 6) states, not {array.shape}."
            )
        tracks, labels = list(array.reshape(-1, *array.shape[-2:])), []
    world, *others = (
        [ax] if ax else _figure(2, 7.5, height_ratios=[3, 2])[1] if heading else _figure(1, 4.8)[1]
    )
    for states, label in zip(tracks, itertools.chain(labels, itertools.repeat(None)), strict=False):
        lon, lat, height = _geodetic(states)
        track = np.insert(
            np.degrees([lon, lat]), np.flatnonzero(abs(np.diff(lon)) > np.pi) + 1, np.nan, axis=1
        )
        world.plot(
            *track, linewidth=0.8, marker="o", markersize=4, markevery=max(track.shape[1], 1), label=label
        )
        if heading and others:
            others[0].plot(heading.times / 3600, height, linewidth=0.8)
    world.set(xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
    world.set(xlabel="Longitude (deg)", ylabel="Latitude (deg)", title=title)
    world.grid(alpha=0.3)
    if heading and others:
        heights = others[0]
        heights.set(xlabel=f"Hours from {heading.stamp[:19]} UTC", ylabel="Height above WGS 84 (km)")
        heights.set_yscale("log" if heights.dataLim.y1 > 10 * heights.dataLim.y0 > 0 else "linear")
        heights.grid(alpha=0.3)
        world.figure.legend(loc="outside lower center", ncols=5)
    return world.figure


def plot_sky(passes: Passes, *, ax: Any = None) -> Any:
    """The tracks that `passes` kept, on a map of the sky with north up. Returns the matplotlib figure.

    A dot marks where each begins, and visible passes are solid. `ax` is an axis to draw on, polar or not.
    """
    axis = ax or _figure(1, 6.5, subplot_kw={"projection": "polar"})[1][0]
    is_polar, rises = axis.name == "polar", passes.columns()["rise"]
    for i, (azimuth, elevation) in enumerate(track.T for track in passes.tracks):
        when = rises[i][5:16].replace("T", " ") if rises[i] else "already up"
        wraps = np.flatnonzero(abs(np.diff(azimuth)) > np.pi) + 1
        flat = np.insert(np.degrees([azimuth, elevation]), wraps, np.nan, axis=1)
        points = (np.unwrap(azimuth), 90 - np.degrees(elevation)) if is_polar else flat
        label = _label(f"{passes.names[i] or passes.ids[i]}, {when}")
        axis.plot(
            *points, "-" if passes.visible[i] else "--", marker="o", markevery=[0], markersize=4, label=label
        )
    if is_polar:
        axis.set(theta_zero_location="N", theta_direction=-1, ylim=(0, 90))
        axis.set_thetagrids([0, 90, 180, 270], list("NESW"))
        axis.set_rgrids([30, 60], ["60\N{DEGREE SIGN}", "30\N{DEGREE SIGN}"])
    else:
        axis.set(xlim=(0, 360), ylim=(0, 90), xlabel="Azimuth (deg)", ylabel="Elevation (deg)")
    axis.set_title(f"{len(passes.tracks)} of {len(passes):,} passes (UTC); solid if visible")
    if passes.tracks and not ax:
        axis.figure.legend(loc="outside right center", fontsize="small")
    return axis.figure


def _curves_of(result: Fit | Fitted) -> list[tuple[str, ResidualSeries]]:
    if isinstance(result, Fitted):
        return [(f"{result.id} {curve.source}", curve) for curve in result.curves]
    table = result.columns()
    groups = {
        (i, k): table["used"] & (table["set"] == i) & (table["component"] == k)
        for i, k in {*zip(table["set"], table["component"], strict=True)}
    }
    return [
        (f"component {k}", ResidualSeries(f"Set {i}", "", table["time_s"][rows], table["residual"][rows]))
        for (i, k), rows in sorted(groups.items())
        if rows.any()
    ]


def plot_backtest(results: Sequence[Fitted], *, ax: Any = None) -> Any:
    """Each window's largest error as a dot, and its largest sigma as a line. Returns the matplotlib figure."""
    axis, origin = ax or _figure(1, 4.8)[1][0], min(result.epoch for result in results)
    ids = list(dict.fromkeys(result.id for result in results))
    for i, id_ in enumerate(ids):
        rows = [
            ((r.epoch - origin) / 3600, r.predict_max_m, r.predict_sigma_m) for r in results if r.id == id_
        ]
        hours, errors, sigmas = np.array(rows, float).T
        axis.plot(hours, errors, "o", markersize=4, color=f"C{i % 10}", label=_label(id_))
        axis.plot(hours, sigmas, "_-", linewidth=0.8, color=f"C{i % 10}")
    axis.set(
        xlabel=f"Start of the arc, in hours from {origin.isoformat(digits=0)} UTC", ylabel="m", yscale="log"
    )
    axis.set_title("The largest error of each prediction (dots), and its sigma (lines)")
    axis.grid(alpha=0.3)
    if len(ids) <= 12:
        axis.legend()
    return axis.figure


def plot_residuals(
    results: Fit | Fitted | Sequence[Fitted],
    arc: float = np.inf,
    title: str = "Data less the fitted orbit",
    *,
    ax: Any = None,
) -> Any:
    """Residuals against time, shaded after `arc` seconds. Returns the matplotlib figure.

    A new figure has a panel for each kind of residual. With an axis `ax`, all are drawn on that.
    """
    named, origins = list[tuple[str, ResidualSeries]](), dict[str, Any]()
    for one in results if isinstance(results, Sequence) else [results]:
        # The arcs of one satellite follow each other.
        shift = one.epoch - origins.setdefault(one.id, one.epoch) if isinstance(one, Fitted) else 0.0
        named += [(name, curve._replace(times=curve.times + shift)) for name, curve in _curves_of(one)]
    if ax:
        named = [(f"{name}, {curve.panel}", curve._replace(panel="Residual")) for name, curve in named]
    panels = list(dict.fromkeys(curve.panel for _, curve in named)) or ["No fit converged"]
    figure, axes = (ax.figure, [ax]) if ax else _figure(len(panels), 1 + 2 * len(panels), sharex=True)
    colours: dict[str, str] = {}
    for name, curve in named:
        label = None if name in colours else _label(name)
        colour = colours.setdefault(name, f"C{len(colours) % 10}")
        axes[panels.index(curve.panel)].plot(
            curve.times / 3600, curve.values, ".", markersize=2.5, color=colour, label=label
        )
    end = max((curve.times.max() for _, curve in named), default=0)
    for panel, axis in zip(panels, axes, strict=True):
        if end > arc:
            axis.axvspan(
                arc / 3600, end / 3600, color="0.92", zorder=0, label="predicted" if axis is axes[0] else None
            )
        axis.set_ylabel(panel)
        axis.grid(alpha=0.3)
    axes[0].set_title(title)
    axes[-1].set_xlabel("Hours from the epoch")
    if 0 < len(colours) <= 12 and ax:
        ax.legend(markerscale=4)
    elif 0 < len(colours) <= 12:
        figure.legend(loc="outside lower center", ncols=3, markerscale=4)
    return figure


def plot_approaches(found: Approaches, *, ax: Any = None) -> Any:
    """The miss distances against time, coloured by the relative speed. Returns the matplotlib figure."""
    axis = ax or _figure(1, 4.8)[1][0]
    size = 25 if len(found) < 300 else 3
    dots = axis.scatter(
        found.tca / 3600, found.distance, s=size, c=found.speed, vmin=0, linewidths=0, rasterized=True
    )
    axis.figure.colorbar(dots, ax=axis, label="Relative speed (km/s)")
    axis.set(xlim=(0, found.duration / 3600), ylim=(0, found.threshold), ylabel="Miss distance (km)")
    axis.set_xlabel(f"Hours from {found.epoch.isoformat(digits=0)} UTC")
    axis.set_title(f"{len(found):,} close approaches among {found.objects:,} objects")
    return axis.figure


def plot_encounter(encounter: Encounter, *, ax: Any = None) -> Any:
    """The encounter plane: the hard-body disc, and the combined covariance at 1, 2 and 3 sigma.

    Returns the matplotlib figure. The two axes have scales of their own, since the ellipses are mostly thin.
    """
    axis = ax or _figure(1, 4.8)[1][0]
    miss, covariance = (np.asarray(x) for x in encounter_plane(encounter))
    if np.isfinite(covariance).all():
        angles = np.linspace(0, 2 * np.pi, 361)
        circle, (sizes, axes) = np.array([np.cos(angles), np.sin(angles)]), np.linalg.eigh(covariance)
        for sigmas in 1, 2, 3:
            ellipse = miss[:, None] + sigmas * (axes * np.sqrt(sizes.clip(0))) @ circle
            axis.plot(*1000 * ellipse, color="C0", alpha=1 / sigmas, label=f"{sigmas} sigma")
        axis.plot(*1000 * miss, "+", color="C0", label="Second object")
        axis.fill(*1000 * float(encounter.radius) * circle, color="C3", label="Hard body")
        axis.legend(fontsize="small")
    axis.set(xlabel="Horizontal miss (m)", ylabel="Vertical miss (m)")
    axis.grid(alpha=0.3)
    return axis.figure


def plot_assessments(results: Sequence[Assessment]) -> Any:
    """For the six likeliest collisions, the encounter plane and any burns. Returns the matplotlib figure."""
    shown = sorted((one for one in results if one.encounter), key=lambda one: -(one.pc or 0))[:6]
    figure, columns = _figure(0, 1 + 3.2 * max(len(shown), 1))[0], 1 + any(one.burns for one in shown)
    for row, one in enumerate(shown):
        plane = figure.add_subplot(len(shown), columns, columns * row + 1)
        assert one.encounter is not None
        plot_encounter(one.encounter, ax=plane)
        chance = "" if one.pc is None else f": Pc {one.pc:.2e}"
        plane.set_title(_label(Path(one.file).name[:44]) + chance, fontsize="medium")
        if one.burns:
            cost = figure.add_subplot(len(shown), columns, columns * row + 2)
            cost.plot(
                *np.transpose([(burn["lead_s"] / 3600, burn["delta_v_m_s"]) for burn in one.burns]), "o-"
            )
            cost.set(xlabel="Lead time (h)", ylabel="Smallest burn (m/s)", ylim=(0, None))
            cost.grid(alpha=0.3)
    return figure


def plot_lifetimes(results: Sequence[Lifetime]) -> Any:
    """The perigee and the apogee against the date, for up to six objects: the median future, and the range of all."""
    shown = [one for one in results if not one.error][:6]
    if not shown:
        raise ValueError("no object has a lifetime to plot")
    figure, axes = _figure(len(shown), 1.5 + 3 * len(shown))
    for one, ax in zip(shown, axes, strict=True):
        assert one.epoch is not None
        count = np.searchsorted(one.times, one.ends[-1]) + 1
        dates = np.datetime64(one.epoch.isoformat("TAI", 0)) + one.times[:count].astype("m8[s]")
        for name, heights in ("Apogee", one.apogees), ("Perigee", one.perigees):
            low, median, high = np.percentile(np.nan_to_num(heights[:, :count]), [0, 50, 100], axis=0)
            ax.fill_between(dates, low, high, alpha=0.2, linewidth=0)
            ax.plot(dates, median, label=name)
        end = f"re-enters about {one.reentry.isoformat('TAI')[:10]}" if one.reentry else "stays up"
        ax.set(title=f"{_label(one.name or one.id)} {end}", ylabel="Mean height (km)")
        ax.set_yscale("log" if np.nanmax(one.apogees) > 10 * np.nanmax(one.perigees) else "linear")
        ax.set_ylim(bottom=100 if np.isfinite(one.ends[0]) else None)
        ax.grid(alpha=0.3)
        ax.legend()
    return figure
