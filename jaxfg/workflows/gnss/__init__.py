"""A satellite's orbit from its own GNSS receiver."""

from jaxfg.workflows.gnss._arcs import fit_gnss, joined_orbit
from jaxfg.workflows.gnss._options import GNSS_SIGMAS
