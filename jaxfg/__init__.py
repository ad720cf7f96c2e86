"""Satellite propagation and orbit determination in JAX, by Lagrange's f and g series.

Units are km, km/s, seconds and radians. Call `configure()` once, before any computation.
"""

import importlib
import sys
from typing import TYPE_CHECKING, Any

__version__ = "0.3.0"

if TYPE_CHECKING:
    from jaxfg import conjunctions, estimation, events, forces, io, series, workflows
    from jaxfg._runtime import configure
    from jaxfg.averaging import MeanSolution, propagate_mean
    from jaxfg.bodies import Body, Elements, earth, from_elements, to_elements
    from jaxfg.forces import ForceModel, full_earth, full_moon, precise_earth
    from jaxfg.frames import (
        Epoch,
        covariance_from_rtn,
        covariance_to_rtn,
        from_geodetic,
        from_relative,
        relative,
        to_geodetic,
        transform,
    )
    from jaxfg.propagation import (
        FG,
        RK4,
        Adams,
        Burns,
        Events,
        LiFG,
        Solution,
        Status,
        Trajectory,
        Transition,
        fill_gaps,
        from_mean_elements,
        propagate,
        to_mean_elements,
        trajectory,
        transition,
    )

if "jax" in sys.modules:  # What changes JAX's trace context must not wait until a function is being traced.
    importlib.import_module("equinox")

# Names are imported on first use, so that `jaxfg --help` does not wait for JAX.
_HOMES = {
    "_runtime": ["configure"],
    "averaging": ["MeanSolution", "propagate_mean"],
    "bodies": ["Body", "Elements", "earth", "from_elements", "to_elements"],
    "forces": ["ForceModel", "full_earth", "full_moon", "precise_earth"],
    "frames": [
        "Epoch", "covariance_from_rtn", "covariance_to_rtn", "from_geodetic", "from_relative", "relative",
        "to_geodetic", "transform",
    ],
    "propagation": [
        "FG", "RK4", "Adams", "Burns", "Events", "LiFG", "Solution", "Status", "Trajectory", "Transition",
        "fill_gaps", "from_mean_elements", "propagate", "to_mean_elements", "trajectory", "transition",
    ],
}  # fmt: skip

__all__ = [
    "FG", "RK4", "Adams", "Body", "Burns", "Elements", "Epoch", "Events", "ForceModel", "LiFG",
    "MeanSolution", "Solution", "Status", "Trajectory", "Transition", "configure", "conjunctions",
    "covariance_from_rtn", "covariance_to_rtn", "earth", "estimation", "events", "fill_gaps", "forces", "from_elements",
    "from_geodetic", "from_mean_elements", "from_relative", "full_earth", "full_moon",
    "io", "precise_earth", "propagate", "propagate_mean",
    "relative", "series", "to_elements", "to_geodetic", "to_mean_elements", "trajectory", "transform",
    "transition", "workflows",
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
