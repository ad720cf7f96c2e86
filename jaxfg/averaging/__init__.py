"""Mean elements over decades, from a model's forces averaged over each revolution."""

from jaxfg.averaging._api import REENTRY, MeanSolution, mean_solution, propagate_mean
from jaxfg.averaging._revolution import mean_state
