"""When orbits re-enter, over the Suns that the future may bring."""

from jaxfg.workflows.lifetime._lifetimes import MOST_YEARS, Lifetime, predict_lifetimes
