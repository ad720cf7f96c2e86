"""How to fit a file."""

import dataclasses
import math
from collections.abc import Mapping

from jaxfg.frames import Epoch, Station
from jaxfg.io import Path
from jaxfg.workflows.orbits import ModelChoice

SIGMAS = {"range": 0.02, "range_rate": 1e-5, "azel": math.radians(0.02), "radec": math.radians(0.002)}


@dataclasses.dataclass(frozen=True)
class Options:
    """The arguments of `fit_files`, with the stations read. `sigmas` are only those that the user gave."""

    model: ModelChoice
    arc: float
    predict: float
    stations: Mapping[str, Station]
    initial: Path | None
    sigmas: Mapping[str, float]
    biases: bool
    whole_path: bool
    refraction: str | None
    start: Epoch | None

    @property
    def span(self) -> float:
        return self.arc + self.predict
