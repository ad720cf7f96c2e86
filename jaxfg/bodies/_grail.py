"""The built-in lunar gravity table: GRAIL's GRGM660PRIM (Lemoine and others; NASA GSFC), in DE421's principal axes."""

import functools
from importlib import resources

import numpy as np

DEGREE = 150


@functools.cache
def field() -> tuple[float, float, np.ndarray, np.ndarray]:
    """Its mu in km^3/s^2, its radius in km, and the fully normalised, tide-free C and S."""
    with resources.files(__package__).joinpath("grgm660prim.npz").open("rb") as file:
        table = np.load(file)
        return float(table["mu"]), float(table["radius"]), table["cosines"], table["sines"]
