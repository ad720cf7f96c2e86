"""Screening a catalogue for close approaches."""

from jaxfg.workflows.screening._screen import Approaches, screen
