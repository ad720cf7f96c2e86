"""One source of orbits for every job, whether a file holds states, ephemerides or element sets."""

from jaxfg.workflows.orbits._burn_search import Misses, manoeuvre_time
from jaxfg.workflows.orbits._examples import example_constellation, example_ephemeris, example_states
from jaxfg.workflows.orbits._labels import Label, labels_of, matching, only_match
from jaxfg.workflows.orbits._models import BY_INPUT, ModelChoice
from jaxfg.workflows.orbits._propagator import Propagator, propagator_of
from jaxfg.workflows.orbits._sources import (
    OrbitSource,
    check_about_earth,
    default_start,
    one_object,
    source_of,
    with_defaults,
)
