"""Satellite propagation and orbit determination in JAX, by Lagrange's f and g series.

Units are km, km/s, seconds and radians. Call `configure()` once, before any computation.
"""

import importlib
from typing import TYPE_CHECKING, Any

__version__ = "0.1.0"

if TYPE_CHECKING:
    from jaxfg import estimation, events, forces, io, series
    from jaxfg._config import configure
    from jaxfg.forces._model import ForceModel
    from jaxfg.forces._presets import full_earth
    from jaxfg.frames._epoch import Epoch
    from jaxfg.frames._transform import transform
    from jaxfg.propagation._burns import Burns
    from jaxfg.propagation._crossings import Events
    from jaxfg.propagation._gaps import fill_gaps
    from jaxfg.propagation._methods import FG, RK4, Adams, LiFG
    from jaxfg.propagation._propagate import propagate, transition
    from jaxfg.propagation._solution import Solution, Status, Transition
    from jaxfg.propagation._trajectory import Trajectory, trajectory
    from jaxfg.series._body import Body, earth
    from jaxfg.series._elements import Elements, from_elements, to_elements

# Names are imported on first use, so that `jaxfg --help` does not wait for JAX.
_HOMES = {
    "_config": ["configure"],
    "forces._model": ["ForceModel"],
    "forces._presets": ["full_earth"],
    "frames._epoch": ["Epoch"],
    "frames._transform": ["transform"],
    "propagation._burns": ["Burns"],
    "propagation._crossings": ["Events"],
    "propagation._gaps": ["fill_gaps"],
    "propagation._methods": ["FG", "RK4", "Adams", "LiFG"],
    "propagation._propagate": ["propagate", "transition"],
    "propagation._solution": ["Solution", "Status", "Transition"],
    "propagation._trajectory": ["Trajectory", "trajectory"],
    "series._body": ["Body", "earth"],
    "series._elements": ["Elements", "from_elements", "to_elements"],
}

__all__ = [
    "FG", "RK4", "Adams", "Body", "Burns", "Elements", "Epoch", "Events", "ForceModel", "LiFG",
    "Solution", "Status", "Trajectory", "Transition", "configure", "earth", "estimation", "events",
    "fill_gaps", "forces", "from_elements", "full_earth", "io", "propagate", "series", "to_elements",
    "trajectory", "transform", "transition",
]  # fmt: skip


def __getattr__(name: str) -> Any:
    if name not in __all__:
        raise AttributeError(f"module 'jaxfg' has no attribute {name!r}")
    home = next((module for module, names in _HOMES.items() if name in names), None)
    module = importlib.import_module(f"jaxfg.{home or name}")
    globals()[name] = getattr(module, name) if home else module
    return globals()[name]


def __dir__() -> list[str]:
    return __all__
