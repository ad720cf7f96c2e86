"""Pictures. Only these need matplotlib."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import erfa
import numpy as np

from jaxfg.frames import EQUATORIAL_RADIUS, FLATTENING
from jaxfg.io import one_line, whole_file
from jaxfg.workflows._catalogue import Propagated
from jaxfg.workflows._fitted import Fitted


def _figure(rows: int, height: float, **options: Any) -> tuple[Any, Any]:
    from matplotlib.figure import Figure

    figure = Figure(figsize=(9, height), layout="constrained")
    return figure, figure.subplots(rows, squeeze=False, **options)[:, 0]


def _label(text: str) -> str:
    return " " + one_line(text).replace("$", r"\$")  # Neither mathematics, nor hidden for a leading "_".


def save(figure: Any, path: str) -> None:
    with whole_file(path, binary=True) as file:
        figure.savefig(file, format=Path(path).suffix[1:].lower(), dpi=120)


def plot_ground_tracks(result: Propagated) -> Any:
    """A matplotlib figure of the ground tracks that `result` kept, and of their heights."""
    heading, _, tracks = result
    figure, (world, heights) = _figure(2, 7.5, height_ratios=[3, 2])
    for id_, name, states in zip(heading.ids, heading.names, tracks, strict=False):
        valid = np.isfinite(states[:, 0])
        lon, lat, height = erfa.gc2gde(EQUATORIAL_RADIUS, FLATTENING, states[valid, :3])
        wraps = np.flatnonzero(abs(np.diff(lon)) > np.pi) + 1
        track = np.insert(np.degrees([lon, lat]), wraps, np.nan, axis=1)
        world.plot(
            *track,
            linewidth=0.8,
            marker="o",
            markersize=4,
            markevery=max(track.shape[1], 1),
            label=_label(name or id_),
        )
        heights.plot(heading.times[valid] / 3600, height, linewidth=0.8)
    shown = (
        f"the first {len(tracks)} of {len(heading.ids):,} objects"
        if len(tracks) < len(heading.ids)
        else "dots at the start"
    )
    world.set(xlim=(-180, 180), ylim=(-90, 90), xticks=range(-180, 181, 60), yticks=range(-90, 91, 30))
    world.set(xlabel="Longitude (deg)", ylabel="Latitude (deg)", title=f"Ground tracks ({shown})")
    heights.set(xlabel=f"Hours from {heading.stamp[:19]} UTC", ylabel="Height above WGS 84 (km)")
    if heights.dataLim.y1 > 10 * heights.dataLim.y0 > 0:
        heights.set_yscale("log")
    world.grid(alpha=0.3), heights.grid(alpha=0.3)
    figure.legend(loc="outside lower center", ncols=5)
    return figure


def plot_residuals(results: Sequence[Fitted], arc: float, title: str = "Data less the fitted orbit") -> Any:
    """A matplotlib figure with a panel for each kind of residual, shaded after `arc` seconds."""
    panels = list(dict.fromkeys(curve.panel for result in results for curve in result.curves)) or [
        "No fit converged"
    ]
    figure, axes = _figure(len(panels), 1 + 2 * len(panels), sharex=True)
    colours: dict[str, str] = {}
    for result in results:
        for curve in result.curves:
            name = _label(f"{result.id} {curve.source}")
            label = None if name in colours else name
            colour = colours.setdefault(name, f"C{len(colours) % 10}")
            axes[panels.index(curve.panel)].plot(
                curve.times / 3600, curve.values, ".", markersize=2.5, color=colour, label=label
            )
    end = max((curve.times.max() for result in results for curve in result.curves), default=0)
    for panel, axis in zip(panels, axes, strict=True):
        if end > arc:
            axis.axvspan(
                arc / 3600, end / 3600, color="0.92", zorder=0, label="predicted" if axis is axes[0] else None
            )
        axis.set_ylabel(panel)
        axis.grid(alpha=0.3)
    axes[0].set_title(title)
    axes[-1].set_xlabel("Hours from the first sample")
    if 0 < len(colours) <= 12:
        figure.legend(loc="outside lower center", ncols=5, markerscale=4)
    return figure
