"""Fitting SGP4 element sets."""

from jaxfg.workflows.element_sets._fit import FittedSet, fit_element_set
