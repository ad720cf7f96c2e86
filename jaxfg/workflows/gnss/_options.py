"""How to fit a receiver's data."""

from collections.abc import Mapping
from typing import NamedTuple

import numpy as np

from jaxfg.io import GnssProducts
from jaxfg.workflows.orbits import ModelChoice

GNSS_SIGMAS = "code", "phase", "acceleration"


class GnssOptions(NamedTuple):
    """The arguments of `fit_gnss`, with the products read."""

    products: GnssProducts
    model: ModelChoice
    antenna_offset: np.ndarray
    interval: float
    predict: float
    sigmas: Mapping[str, float]
