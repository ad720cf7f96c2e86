"""What a fit to a file found for one satellite."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfg._interface import summaries
from jaxfg.estimation import Fit
from jaxfg.forces import propagate_alone
from jaxfg.frames import Epoch
from jaxfg.io import Ephemeris
from jaxfg.solvers import Verdict
from jaxfg.workflows.fitting._setup import Setup

_COVARIANCES_A_CALL = 8192  # That bounds the memory.


class ResidualSeries(NamedTuple):
    """Residuals of one kind against time."""

    panel: str
    source: str
    times: np.ndarray
    values: np.ndarray


@dataclasses.dataclass(repr=False)
class Fitted:
    """One satellite's fit and prediction. What could not be found is None.

    Attributes:
        status: A `Verdict`.
        state: `(6,)` in `frame`, "GCRF" or "MOON_ICRF", at `epoch`; `covariance` is its `(6, 6)`.
        model: With the fitted `parameters`, which are given by name, each with its sigma. Within the arc it also has
            the process noise as estimated, as a `Piecewise` force.
        fit_rms_m: For an ephemeris, the 3-D RMS that the forces leave in the arc with no process noise.
        predict_max_m: For an ephemeris, the largest error after the arc.
        residual_rms: For tracking data and GNSS, by kind.
        predict_sigma_m: The largest 3-D sigma of the predicted position, with the process noise.
        weak: As in `Fit`.
        fit: The `Fit` itself, whose `predict` gives covariances.
        times: For GNSS, the receiver's epochs in seconds from `epoch`.
        acceleration_rms: For GNSS, that of the piecewise accelerations in nm/s^2, by axis.
        notes: What a reader of the result should know.
    """

    id: str
    epoch: Epoch
    status: Verdict
    model: Any = None
    description: str = ""
    state: np.ndarray | None = None
    covariance: np.ndarray | None = None
    parameters: dict[str, tuple[float, float]] = dataclasses.field(default_factory=dict)  # With their sigmas.
    iterations: int = 0
    used: int = 0
    rejected: int = 0
    fit_rms_m: float | None = None
    predict_max_m: float | None = None
    predicted_s: float = 0.0
    eclipses: bool | None = None
    curves: list[ResidualSeries] = dataclasses.field(default_factory=list)
    residual_rms: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    predict_sigma_m: float | None = None
    weak: bool = False
    fit: Fit | None = None
    frame: str = "GCRF"
    times: np.ndarray | None = None
    acceleration_rms: dict[str, float] = dataclasses.field(default_factory=dict)

    def _take(self, result: Fit, chosen: Setup, ahead: np.ndarray) -> None:
        """Fill in a fit that converged, and the largest sigma of its prediction at some times."""
        self.fit, self.model, self.description = result, result._whole_model(), chosen.description
        self.state, self.covariance = np.asarray(result.state), np.asarray(result.covariance)[:6, :6]
        self.parameters, self.weak = chosen.estimates(result), bool(result.weak)
        predicted = np.asarray(result.predict(ahead).covariances) if len(ahead) else np.zeros((0, 6, 6))
        sigmas = 1000 * np.sqrt(np.trace(predicted[:, :3, :3], axis1=1, axis2=2))
        if np.isfinite(sigmas).any():
            self.predict_sigma_m = float(np.nanmax(sigmas))
        if self.weak:
            reach = (
                f": the prediction's sigma reaches {self.predict_sigma_m / 1000:,.0f} km"
                if self.predict_sigma_m
                else ""
            )
            self.notes.append(f"the data hardly determine this orbit{reach}")

    def columns(self) -> dict[str, np.ndarray]:
        """A row for each residual, for `pandas.DataFrame`."""
        curves = self.curves or [ResidualSeries("", "", np.zeros(0), np.zeros(0))]
        rows = [[np.broadcast_to(part, curve.times.shape) for part in curve] for curve in curves]
        return dict(
            zip(
                ("kind", "station", "time_s", "residual"),
                map(np.concatenate, zip(*rows, strict=True)),
                strict=True,
            )
        )

    def __repr__(self) -> str:
        figures = {
            "fit RMS": self.fit_rms_m,
            "largest error after the arc": self.predict_max_m,
            "predicted sigma": self.predict_sigma_m,
        }
        lines = {"status": self.status.name, "epoch": repr(self.epoch)}
        lines |= (
            {}
            if self.state is None
            else {"state": summaries.state_text(self.state), "model": self.description}
        )
        lines |= {name: f"{value:.3f} m" for name, value in figures.items() if value is not None}
        lines |= {f"RMS of {name}": f"{value:.4g}" for name, value in self.residual_rms.items()}
        return summaries.summary(
            f"Fitted {self.id}", lines | ({"notes": "; ".join(self.notes)} if self.notes else {})
        )

    def ephemeris(self, times: ArrayLike, *, covariances: bool = False) -> Ephemeris:
        """The fitted orbit in `frame` at `(T,)` seconds from `epoch`, as far as it stays above the ground."""
        if self.state is None or self.fit is None:
            raise ValueError(f"The fit of {self.id} has no orbit: its status is {self.status.name}.")
        times = np.asarray(times, float)
        states = np.asarray(propagate_alone(self.state, times, self.model).states)
        valid = np.isfinite(states[:, 0])
        orbit = Ephemeris(self.epoch, times[valid], states[valid, :3], states[valid, 3:], self.frame)
        if not covariances:
            return orbit
        parts = np.array_split(orbit.times, len(orbit.times) // _COVARIANCES_A_CALL + 1)
        matrices = np.concatenate([self.fit.predict(some).covariances for some in parts])
        return dataclasses.replace(orbit, covariance_times=orbit.times, covariances=matrices)
