"""Conjunction assessment: the closest approach, the probability of collision, and the avoidance burn."""

from jaxfg.conjunctions._approach import Approach, closest_approach
from jaxfg.conjunctions._assessment import Risk, assess, probability_3d
from jaxfg.conjunctions._avoidance import Avoidance, avoid
from jaxfg.conjunctions._encounter import Encounter
from jaxfg.conjunctions._monte_carlo import MonteCarlo, monte_carlo
from jaxfg.conjunctions._planar import encounter_plane, log_probability_2d, probability_2d

__all__ = [
    "Approach", "Avoidance", "Encounter", "MonteCarlo", "Risk", "assess", "avoid", "closest_approach",
    "encounter_plane", "log_probability_2d", "monte_carlo", "probability_2d", "probability_3d",
]  # fmt: skip

# For the packages above this one. This is not public.
from jaxfg.conjunctions._encounter import least_correlation
