"""Seeded orbits, the data folder and the output folder, shared by the experiments."""

import os
import sys
from pathlib import Path

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg

DAY = 86400.0
TIMES = np.linspace(0, DAY, 200)
FIGURES = Path(__file__).parent.parent / "docs" / "figures"


def low_orbits(count: int) -> np.ndarray:
    """Perigees 400 to 1,200 km high, e up to 0.02, inclinations up to 108 degrees."""
    rng = np.random.default_rng(0)
    e, perigee = rng.uniform(0, 0.02, count), jaxfg.earth().radius + rng.uniform(400, 1200, count)
    i, angles = rng.uniform(0, np.radians(108), count), rng.uniform(0, 2 * np.pi, (3, count))
    return np.asarray(jaxfg.from_elements(jaxfg.Elements(perigee * (1 + e), e, i, *angles)))


def noisy_positions(count: int, sigma: float) -> tuple[np.ndarray, np.ndarray]:
    """Guesses 100 m and 0.1 m/s off the low orbits, and their positions at `TIMES` with noise."""
    rng, states = np.random.default_rng(1), low_orbits(count)
    seen = np.asarray(jaxfg.propagate(states, TIMES).states[..., :3]) + rng.normal(
        0, sigma, (count, len(TIMES), 3)
    )
    offsets = rng.normal(size=(count, 2, 3))
    offsets *= np.array([[0.1], [1e-4]]) / np.linalg.norm(offsets, axis=2, keepdims=True)
    return states + offsets.reshape(count, 6), seen


def thrust_and_drag(t, state, factor=1.0):
    r, v = jnp.linalg.norm(state[:3]), jnp.linalg.norm(state[3:])
    return (1e-8 / v - factor * 3e-11 * jnp.exp((6778 - r) / 60) * v) * state[3:]


class ScaledDrag(eqx.Module):
    factor: jax.Array

    def __call__(self, t, state):
        return thrust_and_drag(t, state, self.factor)


def data(name: str) -> Path:
    """A file of the public data set that docs/development.md describes."""
    if "JAXFG_DATA" not in os.environ:
        sys.exit(f"This needs {name}. Set JAXFG_DATA to the folder that holds it.")
    return Path(os.environ["JAXFG_DATA"]) / name


def save(figure, name: str) -> None:
    FIGURES.mkdir(exist_ok=True)
    figure.savefig(FIGURES / name, dpi=110)
    print(f"wrote docs/figures/{name}")
