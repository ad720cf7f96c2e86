"""The error within a day at the defaults, on thousands of seeded orbits.

    python -m experiments.accuracy.integration [--orbits N] [--check] [MODEL ...]

Each orbit is compared at twelve times, up to a day before and after its epoch, with the same orbit at
`tol=1e-16`. `--check` also compares each model's worst orbit with an integrator that shares no error
control with jaxfg's. Run it after any change to the weights of error control.
"""

import argparse
import functools

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments.orbits import DAY, data, thrust_and_drag
from jaxfg import forces

EPOCH = jaxfg.Epoch.parse("2024-03-01")  # Near an equinox, when high orbits pass through eclipse too.
TIMES = DAY * np.array([-1, -0.93, -0.81, -0.52, -0.11, 0.003, 0.27, 0.64, 0.85, 0.91, 0.97, 1])
TIGHT = jaxfg.FG(1e-16)
# An orbit that sinks below this height in km is re-entering, and no method holds its error.
REENTRY = 160.0


def seeded_orbits(count, seed=0):
    """Perigees from 200 km up, most of them low. Two in five are near circles, and one in five is open."""
    rng = np.random.default_rng(seed)
    height = 200 * np.where(rng.random(count) < 0.8, 6, 200) ** rng.random(count)
    choices = [
        rng.uniform(0, 0.01, count),
        rng.uniform(0, 0.05, count),
        rng.uniform(0, 0.4, count),
        rng.uniform(0.4, 1, count),
        1 + 10 ** rng.uniform(-3, 1, count),
    ]
    e = np.choose(np.arange(count) % 5, choices)
    anomaly = rng.uniform(-1, 1, count) * np.where(e < 1, np.pi, 0.9 * np.arccos(-1 / np.maximum(e, 1)))
    angles = np.arccos(rng.uniform(-1, 1, count)), *rng.uniform(0, 2 * np.pi, (2, count))
    return np.asarray(jaxfg.from_elements(jaxfg.Elements((6378.137 + height) * (1 + e), e, *angles, anomaly)))


class Ripples(eqx.Module):
    """A user's force with plane waves in space, on top of a smooth one. Its `abs` leaves it to collocation."""

    amplitude: jax.Array
    wave: jax.Array
    smooth: jax.Array

    def __call__(self, t, state):
        waves = (
            self.amplitude
            * jnp.sin(jnp.sum(self.wave * state[:3]))
            * (7000 / abs(jnp.linalg.norm(state[:3]))) ** 4
        )
        return waves + self.smooth * thrust_and_drag(t, state, 0.01)


def seeded_ripples(count):
    """Wavelengths of 100 to 3,000 km, and amplitudes from 1e-15 to 1e-8 km/s^2."""
    rng = np.random.default_rng(1)
    axes = rng.normal(size=(2, count, 3))
    axes /= np.linalg.norm(axes, axis=2, keepdims=True)
    amplitude, wavelength = 10 ** rng.uniform(-15, -8, (count, 1)), 100 * 30 ** rng.random((count, 1))
    return Ripples(axes[0] * amplitude, axes[1] * 2 * np.pi / wavelength, 1.0 * rng.integers(0, 2, count))


def burns(t, state):
    """A strong burn along the velocity and a weak, turning one in the north, with nothing declared."""
    is_on = abs(t + 5e3) % 4e4 < 200
    weak = jnp.where(state[2] > 1000, 1e-7, 0.0) * jnp.stack([jnp.cos(t / 700), jnp.sin(t / 700), 0.0])
    return jnp.where(is_on, 1e-4, 0.0) * jnp.sign(t) * state[3:] / jnp.linalg.norm(state[3:]) + weak


def rectified(network, t, state):
    """W10's network with ReLU for its tanh. It is given directions, so that it stays small far from the Earth."""
    directions = state.reshape(2, 3) / jnp.linalg.norm(state.reshape(2, 3), axis=1, keepdims=True)
    return 1e-9 * network(directions.ravel())


def field(degree, read=None):
    return jaxfg.ForceModel(
        EPOCH, [forces.Geopotential(degree, field=read and jaxfg.io.read_gravity(data(read)))]
    )


MODELS = {
    **{f"zonal-{n}": functools.partial(jaxfg.earth, n) for n in (2, 6, 20)},
    **{f"field-{n}": functools.partial(field, n) for n in (2, 8, 20, 32, 50, 70, 120)},
    "JGM3-70": functools.partial(field, 70, "gravity/JGM3.gfc"),
    **{f"full-{n}": functools.partial(jaxfg.full_earth, EPOCH, n) for n in (4, 20, 50)},
    **{f"precise-{n}": functools.partial(jaxfg.precise_earth, EPOCH, n) for n in (30, 100)},
    "ripples": lambda: jaxfg.ForceModel(None),
    "relu": lambda: jaxfg.ForceModel(
        None, [functools.partial(rectified, eqx.nn.MLP(6, 3, 32, 2, key=jax.random.key(0)))]
    ),
    "dated-ripples": lambda: jaxfg.ForceModel(EPOCH),
    "dated-burns": lambda: jaxfg.ForceModel(EPOCH, [burns], body=jaxfg.earth(4)),
}


@eqx.filter_jit
def solved(states, model, ripples, method):
    def one(state, ripples):
        return jaxfg.propagate(state, TIMES, model.plus(ripples) if ripples else model, method=method)

    return jax.vmap(one)(states, ripples)


def distances_mm(states, others):
    return 1e6 * np.linalg.norm((np.asarray(states) - np.asarray(others))[..., :3], axis=-1).max(axis=-1)


def stays_up(states, times=TIMES):
    """Whether the perigee stays above the height of re-entry."""
    orbit = jaxfg.to_elements(states)
    return np.all(orbit.p / (1 + orbit.e) > 6378.137 + REENTRY, axis=-1)


def row(name, count, check):
    model, states = MODELS[name](), seeded_orbits(count)
    ripples = seeded_ripples(count) if name.endswith("ripples") else None
    ours, truth = (solved(states, model, ripples, method) for method in (jaxfg.FG(), TIGHT))
    kept = np.flatnonzero(stays_up(truth.states))
    errors = distances_mm(ours.states, truth.states)[kept]
    worst = kept[np.argmax(errors)]
    cells = [name, f"{len(kept):,}", f"{np.median(errors):.2f}", f"{errors.max():.2f}", worst]
    if check:
        own = jax.tree.map(lambda x: x[worst : worst + 1], (states, ripples))
        other = solved(own[0], model, own[1], jaxfg.RK4(0.25))
        cells.append(f"{distances_mm(ours.states[worst], other.states[0]):.2f}")
    jax.clear_caches()
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("models", nargs="*", default=list(MODELS))
    parser.add_argument("--orbits", type=int, default=1000)
    parser.add_argument("--check", action="store_true")
    args = parser.parse_args()
    jaxfg.configure()
    print("| Model | Orbits | Median, mm | Worst, mm | Its number |" + " It against RK4, mm |" * args.check)
    for name in args.models:
        print("|", " | ".join(map(str, row(name, args.orbits, args.check))), "|", flush=True)
