"""What a fit to a file found for one satellite."""

import dataclasses
from typing import Any, NamedTuple

import numpy as np
from numpy.typing import ArrayLike

from jaxfg.frames import Epoch
from jaxfg.io import Ephemeris
from jaxfg.propagation import propagate
from jaxfg.solvers import Verdict


class Curve(NamedTuple):
    """Residuals of one kind against time."""

    panel: str
    source: str
    times: np.ndarray
    values: np.ndarray


@dataclasses.dataclass
class Fitted:
    """One satellite's fit and prediction. What could not be found is None.

    Attributes:
        status: A `Verdict`.
        state: `(6,)` in GCRF at `epoch`; `covariance` is its `(6, 6)`.
        model: With the fitted `parameters`, which are given by name, each with its sigma.
        fit_rms_m: For an ephemeris, the 3-D RMS over the arc; `predict_max_m` is the largest error after it.
        residual_rms: For tracking data, by kind.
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
    curves: list[Curve] = dataclasses.field(default_factory=list)
    residual_rms: dict[str, float] = dataclasses.field(default_factory=dict)
    notes: list[str] = dataclasses.field(default_factory=list)

    def ephemeris(self, times: ArrayLike) -> Ephemeris:
        """The fitted orbit in GCRF at `(T,)` seconds from `epoch`, as far as it stays above the ground."""
        if self.state is None:
            raise ValueError(f"The fit of {self.id} has no orbit: its status is {self.status.name}.")
        times = np.asarray(times, float)
        states = np.asarray(propagate(self.state, times, self.model).states)
        valid = np.isfinite(states[:, 0])
        return Ephemeris(self.epoch, times[valid], states[valid, :3], states[valid, 3:], "GCRF")
