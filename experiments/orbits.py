"""Seeded orbits, the data folder and the output folder, shared by the experiments."""

import os
import sys
from pathlib import Path

import numpy as np

import jaxfg

DAY = 86400.0
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def low_orbits(count: int) -> np.ndarray:
    """Perigees 400 to 1,200 km high, e up to 0.02, inclinations up to 108 degrees."""
    rng = np.random.default_rng(0)
    e, perigee = rng.uniform(0, 0.02, count), jaxfg.earth().radius + rng.uniform(400, 1200, count)
    i, angles = rng.uniform(0, np.radians(108), count), rng.uniform(0, 2 * np.pi, (3, count))
    return np.asarray(jaxfg.from_elements(jaxfg.Elements(perigee * (1 + e), e, i, *angles)))


def data(name: str) -> Path:
    """A file of the public data set that docs/development.md describes."""
    if "JAXFG_DATA" not in os.environ:
        sys.exit(f"This needs {name}. Set JAXFG_DATA to the folder that holds it.")
    return Path(os.environ["JAXFG_DATA"]) / name


def save(figure, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=110)
    print(f"wrote docs/figures/{name}")
