"""The made-up orbits that the commands use when they get no file."""

import numpy as np

from jaxfg.bodies import Elements, from_elements
from jaxfg.frames import Epoch
from jaxfg.io import Ephemeris, States
from jaxfg.propagation import propagate
from jaxfg.workflows.orbits._models import ModelChoice


def example_states(epoch: Epoch | None) -> States:
    orbits = {
        "low": (6798, 0.001, 51.6, 0),
        "sun-synchronous": (7178, 0.001, 98.6, 90),
        "navigation": (26560, 0.005, 55, 0),
        "Molniya": (12033, 0.74, 63.4, 270),
        "geostationary": (42164, 0, 0, 0),
    }
    p, e, i, argp = np.transpose(list(orbits.values()))
    states = np.asarray(from_elements(Elements(p, e, np.radians(i), 0.0, np.radians(argp), 0.0)))
    return States(list(orbits), [""] * len(orbits), states, epoch or Epoch.parse("2025-01-01"), "GCRF")


def example_constellation(epoch: Epoch | None) -> States:
    """Made-up orbits in one shell, 550 km high."""
    count, rng = 200, np.random.default_rng(0)
    inclinations, angles = (
        np.radians(rng.choice([53.0, 70.0, 97.6], count)),
        rng.uniform(0, 2 * np.pi, (3, count)),
    )
    states = np.asarray(from_elements(Elements(6928.0, 2e-4, inclinations, *angles)))
    ids = [str(i) for i in range(1, count + 1)]
    return States(ids, [""] * count, states, epoch or Epoch.parse("2025-01-01"), "GCRF")


def example_ephemeris(span: float, kind: str) -> Ephemeris:
    """Positions of a navigation satellite under the model of this `kind`, with 5 cm of noise."""
    epoch, times = Epoch.parse("2025-01-01"), np.append(np.arange(0, span, 900.0), span)
    state = from_elements(Elements(26560.0, 0.005, np.radians(55), 1.0, 0.0, 0.0))
    choice = ModelChoice(kind)
    model = choice._body() or choice._earth(epoch, 12, span, radiation=0.025)
    truth = np.asarray(propagate(state, times, model).states)
    noise = np.random.default_rng(0).normal(0, 5e-5, (len(times), 3))
    return Ephemeris(epoch, times, truth[:, :3] + noise, None, "GCRF")
