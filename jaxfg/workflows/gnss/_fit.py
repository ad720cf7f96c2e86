"""The reduced-dynamic fit of one arc."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from jaxfg import forces
from jaxfg._tracing import replaced
from jaxfg.estimation import EvenPieces, Fit, Steered
from jaxfg.frames import DAY, Epoch
from jaxfg.solvers import Verdict
from jaxfg.workflows.fitting import Fitted, ResidualSeries, Setup, setup
from jaxfg.workflows.gnss._first_orbit import InitialOrbit, first_guess, fitted_to, point_solutions
from jaxfg.workflows.gnss._measurements import Data, data_of, is_thinned_to
from jaxfg.workflows.gnss._options import GnssOptions
from jaxfg.workflows.gnss._signals import Signals

STAGES = 3
_PIECE = 600.0  # s, for which an acceleration is constant.
# The prior of the accelerations in km/s^2 that suits a first orbit which misses the fixes by no more than their noise.
_ACCELERATION_SIGMA, _USUAL_MISFIT = 2e-11, 1.5e-3
_IONOSPHERE = 3.0  # With one frequency, the fixes' lasting errors are up to this many times their noise.
_REJECT = 4.0
_MOST_PARTIALS = 1.5e8  # The rows times the accelerations.
_LONG_GAP = 1200.0  # s
_AXES = "Radial", "Along-track", "Cross-track"


def _acceleration_sigma(first: InitialOrbit, length: float, is_dual: bool) -> float:
    """It grows with what the forces could not explain, as under strong drag or with a coarse model."""
    explained = max(_USUAL_MISFIT, first.noise * (1 if is_dual else _IONOSPHERE))
    return _ACCELERATION_SIGMA * max(1, first.misfit / explained) ** (
        1 + 0.25 * max(np.log10(DAY / length), 0)
    )


def fit_arc(
    name: str,
    signals: Signals,
    epoch: Epoch,
    tags: np.ndarray,
    options: GnssOptions,
    advance: Callable[[], Any],
) -> Fitted:
    """`signals` are the rows that the products cover, and `tags` all the arc's epochs. `advance` marks each stage."""
    subdaily, length = (
        options.model.kind == "precise" and options.model.subdaily is not False,
        float(tags[-1]),
    )
    some = signals.rows(is_thinned_to(signals.times, min(options.interval, length / 100)))
    rough = options.products.transmitters(
        some.satellites, epoch, some.times, bands=some.bands, subdaily=subdaily
    )
    fixes = point_solutions(some, rough)
    (when, guess), span = first_guess(fixes), (-1.0, length + options.predict + 1.0)
    choice = replaced(options.model, subdaily=subdaily)
    chosen = setup(choice, guess, epoch, span)
    first = fitted_to(fixes, when, guess, chosen)
    advance()

    path = np.asarray(forces.propagate_alone(first.state, tags, first.model).states)
    data = data_of(signals, epoch, path[np.searchsorted(tags, signals.times)], options, subdaily)
    size = sum(len(one.times) for one in data.sets.values()) * 3 * length / _PIECE
    if size > _MOST_PARTIALS:
        raise ValueError(
            f"the fit would need about {size * 8e-8:.0f} GB of memory. Use a longer interval, or a shorter arc"
        )
    advance()

    sigma = options.sigmas.get("acceleration") or _acceleration_sigma(first, length, signals.is_dual)
    noise, sets = EvenPieces(sigma**2 * _PIECE, _PIECE), [*data.sets.values()]
    result = chosen._replace(model=first.model).final_fit(
        first.state, sets, process_noise=noise, reject=_REJECT, method=Steered(is_near=True)
    )
    report = Fitted(name, epoch, Verdict(int(result.status)), iterations=int(result.iterations), times=tags)
    report.notes += data.notes
    if report.status == Verdict.OK:
        report._take(
            result, chosen, np.linspace(length, length + options.predict, 64 if options.predict else 0)
        )
        _describe(report, jax.device_get(result), chosen, data, sigma)
    elif report.status == Verdict.POOR_FIT:
        report.notes.append(
            f"the residuals are {float(result.rms):.3g} sigmas in RMS. Look for a manoeuvre, a wrong antenna offset, "
            "or an attitude that changes"
        )
    advance()
    return report


def _describe(report: Fitted, result: Fit, chosen: Setup, data: Data, acceleration_sigma: float) -> None:
    pieces = result._whole_model()[forces.Piecewise]
    report.description = (
        f"{chosen.description.removesuffix(', state only')}, {len(pieces.values)} piecewise accelerations "
        f"with a prior of {1e12 * acceleration_sigma:.3g} nm/s^2"
    )
    report.used = sum(int(np.sum(flags)) for flags in result.used)
    report.rejected = data.screened + sum(int(np.sum(flags)) for flags in result.rejected)
    for kind, times, residuals, used in zip(
        data.sets, result.times, result.residuals, result.used, strict=True
    ):
        metres, used, panel = 1000 * np.asarray(residuals)[:, 0], used[:, 0], f"{kind.capitalize()} (m)"
        report.residual_rms[f"{kind}_m"] = float(np.sqrt(np.mean(metres[used] ** 2)))
        for source, rows in ("used", used), ("rejected", ~used):
            if rows.any():
                report.curves.append(ResidualSeries(panel, source, np.asarray(times)[rows], metres[rows]))
    middles = (pieces.edges[1:] + pieces.edges[:-1]) / 2
    for axis, values in zip(_AXES, 1e12 * pieces.values.T, strict=True):
        report.curves.append(ResidualSeries("Acceleration (nm/s²)", axis.lower(), middles, values))
        report.acceleration_rms[axis.lower()] = float(np.sqrt(np.mean(values**2)))
    if "system_bias" in result.grouped:
        report.parameters["galileo_bias_km"] = tuple(float(x[1]) for x in result.grouped["system_bias"])  # type: ignore[assignment]

    covered = np.concatenate(
        [times[used[:, 0]] for times, used in zip(result.times, result.used, strict=True)]
    )
    if (gap := np.diff(np.unique([0, *covered, pieces.edges[-1]])).max()) > _LONG_GAP:
        report.notes.append(
            f"for {gap / 60:.0f} minutes no data are used, and the orbit rests on the forces alone"
        )
