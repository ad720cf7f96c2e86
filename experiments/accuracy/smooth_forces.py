"""The error within a day under users' forces that the series follow, over seeded orbits, sizes and scales.

    python -m experiments.accuracy.smooth_forces [--orbits N] [--partials] [FORCE ...]

Each orbit is compared with itself at `tol=1e-16`, and each force's worst with RK4 at 0.25 s. `--partials` also compares
the partials by the state and by the force's size, relative to the largest of each.
"""

import argparse

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments import formulas
from experiments.accuracy.integration import TIGHT, TIMES, distances_mm, seeded_orbits, stays_up

# The ranges of the size and of the scale.
RANGES = {
    "thrust_and_drag": ((1e-10, 1e-6), (60, 100)),
    "third_body": ((50, 5e4), (3.8e5, 2e6)),
    "steered_thrust": ((1e-9, 1e-5), (100, 1e4)),
    "relativity": ((1, 1e4), (0.5, 2)),
    "power_law_drag": ((1e-13, 1e-11), (3, 8)),
    "oscillation": ((1e-16, 1e-6), (3, 3000)),
    "ripples": ((1e-15, 1e-8), (15, 500)),
    "damper": ((1e-8, 1e-4), (1e4, 1e6)),
    "pulse": ((1e-12, 1e-4), (1, 1000)),
    "window": ((1e-12, 1e-5), (1, 300)),
    "kink": ((1e-14, 1e-7), (300, 1e4)),
}
UNITS = np.repeat([7000.0, 7.5], 3)


def seeded_force(name, count):
    rng = np.random.default_rng(2)
    numbers = (np.exp(rng.uniform(*np.log(ends), count)) for ends in RANGES[name])
    return formulas.AsForce(getattr(formulas, name), tuple(numbers))


def propagated(state, force, method):
    return jaxfg.propagate(state, TIMES, jaxfg.ForceModel(None, [force]), method=method)


def partials(state, force, method):
    def run(state, size):
        return (
            propagated(state, formulas.AsForce(force.formula, (size, force.numbers[1])), method).states
            / UNITS
        )

    by_state, by_size = jax.jacfwd(run, (0, 1))(state, force.numbers[0])
    return by_state * UNITS, by_size


@eqx.filter_jit
def each(function, states, forces, method):
    return jax.vmap(lambda state, force: function(state, force, method))(states, forces)


def relative_errors(ours, truth):
    axes = tuple(range(1, ours.ndim))
    return np.asarray(jnp.max(abs(ours - truth), axes) / jnp.max(abs(truth), axes))


def row(name, count, with_partials):
    states, forces = seeded_orbits(count), seeded_force(name, count)
    ours, truth = (each(propagated, states, forces, method) for method in (jaxfg.FG(), TIGHT))
    kept = np.flatnonzero(stays_up(truth.states))
    errors = distances_mm(ours.states, truth.states)[kept]
    worst = kept[np.argmax(errors)]
    other = each(propagated, *jax.tree.map(lambda x: x[worst : worst + 1], (states, forces)), jaxfg.RK4(0.25))
    cells = [
        name,
        f"{len(kept):,}",
        f"{np.median(ours.steps):.0f}",
        f"{np.median(errors):.2f}",
        f"{errors.max():.2f}",
    ]
    cells += [worst, f"{distances_mm(ours.states[worst], other.states[0]):.2f}"]
    if with_partials:
        pairs = zip(*(each(partials, states, forces, method) for method in (jaxfg.FG(), TIGHT)), strict=True)
        cells += [f"{relative_errors(*pair)[kept].max():.0e}" for pair in pairs]
    jax.clear_caches()
    return cells


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("forces", nargs="*", default=list(RANGES))
    parser.add_argument("--orbits", type=int, default=1000)
    parser.add_argument("--partials", action="store_true")
    args = parser.parse_args()
    jaxfg.configure()
    columns = "| Force | Orbits | Median steps | Median, mm | Worst, mm | Its number | It against RK4, mm |"
    print(columns + " By the state | By the size |" * args.partials)
    for name in args.forces:
        print("|", " | ".join(map(str, row(name, args.orbits, args.partials))), "|", flush=True)
