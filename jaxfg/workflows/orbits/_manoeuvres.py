"""From an OPM's manoeuvres to impulses in the frame of a propagation."""

import math

import numpy as np

from jaxfg.forces import ForceModel, with_masses
from jaxfg.io import Manoeuvre, local_axes
from jaxfg.propagation import Burns, Model, propagate, shifted

_SLICE = 5.0  # s. A longer burn is flown as an impulse in the middle of each slice.
# A burn of more slices than this is weak, and gets longer ones up to these seconds. They place it within a metre.
_USUAL_SLICES, _LONGEST_SLICE = 2000, 300.0
_MASS_STEP = 1e-3  # The share of the mass in each step by which drag and sunlight feel it fall.


def with_falling_mass(model: ForceModel, manoeuvres: list[Manoeuvre]) -> ForceModel:
    """The model whose areas over mass follow the burns."""
    edges, masses = list[float](), list[float]()
    for start, duration, _, _, (before, after) in sorted(manoeuvres, key=lambda one: one.start):
        if after < before:
            count = math.ceil((1 - after / before) / _MASS_STEP) if duration else 1
            edges += list(start + duration * (np.arange(count) + 0.5) / count)
            masses += list(np.linspace(before, after, count + 1)[1 if masses else 0 :])
    if not edges:
        return model
    distinct, counts = np.unique(edges, return_counts=True)  # Burns may overlap.
    return with_masses(model, distinct, np.sort(masses)[::-1][np.append(0, np.cumsum(counts))])


def impulses(manoeuvres: list[Manoeuvre]) -> list[Manoeuvre]:
    """Slices of the burns, in time order. Each keeps its own duration."""
    slices = []
    for start, duration, delta_v, axes, (before, after) in manoeuvres:
        count = max(min(math.ceil(duration / _SLICE), _USUAL_SLICES), math.ceil(duration / _LONGEST_SLICE), 1)
        middles = start + duration * (np.arange(count) + 0.5) / count
        # By the rocket equation, each slice's share is that of the logarithm of the mass.
        gains = (
            -np.diff(np.log(np.linspace(before, after, count + 1)))
            if after < before * (1 - 1e-6)
            else np.ones(count)
        )
        shares = gains / gains.sum()
        slices += [
            Manoeuvre(t, duration / count, delta_v * share, axes)
            for t, share in zip(middles, shares, strict=True)
        ]
    return sorted(slices, key=lambda one: one.start)


def as_burns(
    manoeuvres: list[Manoeuvre], state: np.ndarray, model: Model, from_gcrf: np.ndarray, span: np.ndarray
) -> Burns | None:
    """The burns within `span` of the object that has `state`. `from_gcrf` turns a vector to the model's frame."""
    within = [one for one in impulses(manoeuvres) if span[0] <= one.start <= span[1]]
    burns = []
    for direction in 1, -1:
        now, current = 0.0, state
        for when, duration, delta_v, axes, _ in [
            one for one in within[::direction] if (one.start >= 0) == (direction > 0)
        ]:
            impulse = from_gcrf @ delta_v
            now, current = (
                when,
                np.asarray(propagate(current, when - now, shifted(model, np.array(now))).states),
            )
            if not np.isfinite(current).all():
                break
            # The axes are those before an impulse, and those in the middle of a slice.
            share = (0.5 if duration else 0.0) - (direction < 0)
            for _ in range(0 if axes == "GCRF" else 20):
                impulse = delta_v @ local_axes(axes, current + share * np.pad(impulse, (3, 0)))
            current = current + direction * np.pad(impulse, (3, 0))
            burns.append((when, impulse))
    return Burns(*map(np.array, zip(*burns, strict=True))) if burns else None
