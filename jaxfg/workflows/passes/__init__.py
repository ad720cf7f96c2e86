"""Passes over a ground station."""

from jaxfg.workflows.passes._passes import Passes, find_passes
