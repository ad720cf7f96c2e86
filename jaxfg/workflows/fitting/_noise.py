"""The process noise that stands for what a fit's forces lack.

It follows from the orbit's regime, and not from the likelihood of the arc. An ephemeris is smooth, so that would give
its positions a sigma of a millimetre, and let the noise replace the forces.
"""

import math
from typing import NamedTuple

import equinox as eqx
import numpy as np

from jaxfg import forces
from jaxfg._interface import EARTH_CENTRE
from jaxfg.estimation import EvenPieces, Fit
from jaxfg.workflows.fitting._setup import Setup


class Regime(NamedTuple):
    """The noise's spectral `density` in km^2/s^3, and the `sigma` in km of a precise orbit's normal points."""

    density: float
    sigma: float


# By the height in km below which it holds. Higher up the forces' errors are steady, so noise would predict worse, and
# the sigma stands for them. The middle band is that of dense spheres for laser ranging, and the last has panels.
_REGIMES = {2000.0: Regime(8e-22, 3e-5), 10000.0: Regime(1e-24, 8e-5), math.inf: Regime(5e-23, 8e-5)}
# The air's density is wrong by this share, for about so many seconds at a time.
_DRAG_ERROR, _DRAG_MEMORY = 0.12, 3e4
_PIECES_A_REVOLUTION, _MOST_PIECES, _FEWEST_PIECES = 5, 200, 8


def regime_of(chosen: Setup) -> Regime:
    """Every lunar orbit counts as a low one."""
    height = chosen.height if chosen.centre == EARTH_CENTRE else 0.0
    return next(regime for top, regime in _REGIMES.items() if not height >= top)


def _mean_drag(dynamic: Fit, length: float) -> float:
    """In km/s^2, from how far the orbit moves along its track by drag and by the constant term that mimics it."""
    if not any(isinstance(force, forces.Drag) for force in dynamic.model.forces):
        return 0.0
    without = forces.with_areas(dynamic.model, {"drag": 0.0})
    models = dynamic.model, eqx.tree_at(lambda model: model[forces.Empirical].constant, without, np.zeros(3))
    ends = [
        forces.propagate_alone(np.asarray(dynamic.state), np.array([length]), one).states[0, :3]
        for one in models
    ]
    return float(np.nan_to_num(np.linalg.norm(ends[1] - ends[0]))) / (1.5 * length**2)


def noise_for(chosen: Setup, dynamic: Fit, length: float, least: float = 0.0) -> EvenPieces:
    """For an arc of `length` seconds, given its fit without noise. The density is no less than `least`."""
    density = np.full(3, max(least, regime_of(chosen).density))
    density[1] += (_DRAG_ERROR * _mean_drag(dynamic, length)) ** 2 * _DRAG_MEMORY
    period = math.tau * math.sqrt((chosen.centre.radius + max(chosen.height, 0)) ** 3 / chosen.centre.mu)
    return EvenPieces(
        density, np.clip(period / _PIECES_A_REVOLUTION, length / _MOST_PIECES, length / _FEWEST_PIECES)
    )
