"""The reports of `jaxfg fit`."""

from collections.abc import Sequence

import numpy as np

from jaxfg._interface import STATE_COLUMNS
from jaxfg.cli import _listing
from jaxfg.io import one_line
from jaxfg.solvers import Verdict
from jaxfg.workflows import Fitted, backtest_table

FORMAT_VERSION = 1


def as_json(results: Sequence[Fitted], simulated: bool) -> str:
    copied = (
        "fit_rms_m predict_max_m predict_sigma_m predicted_s iterations used rejected eclipses weak state covariance "
        "residual_rms acceleration_rms notes"
    )
    entries = [
        {"id": r.id, "converged": r.status == Verdict.OK, "status": r.status.name}
        | {"epoch": r.epoch.isoformat(), "frame": r.frame, "model": r.description}
        | {name: getattr(r, name) for name in copied.split()}
        | {
            "parameters": {
                name: {"value": value, "sigma": sigma} for name, (value, sigma) in r.parameters.items()
            }
        }
        | {"simulated": simulated, "format_version": FORMAT_VERSION}
        for r in results
    ]
    return _listing.as_json(entries)


def _metres(value: float | None) -> str:
    return "-" if value is None else f"{value:.3f}"


def _details(result: Fitted) -> list[str]:
    lines = [f"{one_line(result.id)}: {result.status.name} after {result.iterations} iterations"]
    if result.state is not None and result.covariance is not None:
        sigmas = np.sqrt(np.diag(result.covariance))
        lines += [
            f"Model: {result.description}",
            f"Values: {result.used:,} used, {result.rejected:,} rejected",
        ]
        lines.append(
            f"State in {result.frame} at {result.epoch.isoformat()} UTC, and parameters, with their sigmas:"
        )
        state = zip(STATE_COLUMNS, zip(result.state, sigmas, strict=False), strict=True)
        rows = dict(state) | result.parameters
        lines += [
            f"  {name:{max(map(len, rows))}} {value:18.12g} +- {sigma:.1e}"
            for name, (value, sigma) in rows.items()
        ]
        lines += [f"Residual RMS, {name}: {value:.4g}" for name, value in result.residual_rms.items()]
    lines += [
        f"Acceleration RMS, {name}: {value:.3g} nm/s^2" for name, value in result.acceleration_rms.items()
    ]
    if result.fit_rms_m is not None:
        lines.append(f"Fit RMS: {result.fit_rms_m:.3f} m")
    if result.predict_max_m is not None:
        lines.append(
            f"Largest error in the next {result.predicted_s / 3600:.1f} h: {result.predict_max_m:.3f} m"
        )
    if result.predict_sigma_m is not None:
        lines.append(f"Largest sigma of the prediction: {result.predict_sigma_m:,.3f} m")
    return lines + [f"Note: {note}" for note in result.notes]


def as_text(results: Sequence[Fitted]) -> str:
    if len(results) == 1 or any(result.residual_rms for result in results):
        return "\n\n".join("\n".join(_details(result)) for result in results)
    lines = [
        f"{'id':12} {'status':13} {'fit RMS, m':>11} {'predicted max, m':>17} {'its sigma, m':>13}  notes"
    ]
    for r in results:
        notes = "; ".join(["eclipses", *r.notes] if r.eclipses else r.notes)
        lines.append(
            f"{one_line(r.id):12} {r.status.name:13} {_metres(r.fit_rms_m):>11} "
            f"{_metres(r.predict_max_m):>17} {_metres(r.predict_sigma_m):>13}  {notes}".rstrip()
        )
    for name, values in (
        ("Fit RMS", [r.fit_rms_m for r in results]),
        ("Predicted max", [r.predict_max_m for r in results]),
    ):
        if known := [value for value in values if value is not None]:
            lines.append(
                "{}: minimum {:.3f}, median {:.3f}, maximum {:.3f} m".format(
                    name, *np.percentile(known, [0, 50, 100])
                )
            )
    return "\n".join(lines)


def backtest_text(results: Sequence[Fitted]) -> str:
    lines = [
        "The largest error of each window's prediction, and the RMS of that error over its sigma:",
        f"{'id':12} {'windows':>8} {'failed':>7} {'mean, m':>11} {'worst, m':>11} {'over sigma':>11}",
    ]
    for id_, windows, failed, *figures in zip(*backtest_table(results).values(), strict=True):
        lines.append(
            "{:12} {:8} {:7} {:11.3f} {:11.3f} {:11.2f}".format(one_line(id_), windows, failed, *figures)
        )
    return "\n".join(lines)
