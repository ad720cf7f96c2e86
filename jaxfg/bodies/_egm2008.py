"""The built-in gravity table: EGM2008 (Pavlis, Holmes, Kenyon and Factor; NGA), tide-free."""

import functools
from importlib import resources

import numpy as np

MU = 398600.4415  # km^3/s^2
RADIUS = 6378.1363  # km
DEGREE = 120


@functools.cache
def coefficients() -> tuple[np.ndarray, np.ndarray]:
    """The fully normalised C and S, indexed `[degree, order]`."""
    with resources.files(__package__).joinpath("egm2008.npz").open("rb") as file:
        table = np.load(file)
        return table["cosines"], table["sines"]
