"""How the time of a fit grows with its clocks, and with the values of a piecewise force.

taskset -c 0 python -m experiments.speed.joint_costs [clocks] [pieces]
"""

import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments.orbits import DAY
from jaxfg import estimation, forces

STATE = np.array([6878.137, 0.0, 0.0, 0.0, 3.217, 6.899])
BEACONS = 26000 * np.vstack([np.eye(3), -np.eye(3)])


def timed(name, function, *args):
    start = time.process_time()
    compiled = eqx.filter_jit(function).lower(*args).compile()
    seconds = [time.process_time() - start]
    for _ in range(3):
        start = time.process_time()
        result = jax.block_until_ready(compiled(*args))
        seconds.append(time.process_time() - start)
    assert result.converged
    memory = compiled.compiled.memory_analysis().temp_size_in_bytes / 1e6
    print(
        f"{name}: compiles in {seconds[0]:.1f} s, runs {result.iterations} iterations in {min(seconds[1:]):.3f} s, "
        f"with {memory:.0f} MB",
        flush=True,
    )


def pseudoranges(state, clock):
    return jnp.linalg.norm(state[:3] - BEACONS, axis=1) + clock


def with_clocks(count):
    times, rng = np.linspace(0, DAY, count), np.random.default_rng(0)
    exact = jax.vmap(pseudoranges)(jaxfg.propagate(STATE, times).states, rng.normal(size=count))

    def run(guess, values):
        clocks = estimation.Grouped("clock", np.zeros(count), np.arange(count))
        return estimation.fit(guess, estimation.Measurements(pseudoranges, times, values, 1e-3, clocks))

    timed(f"{count:,} clocks", run, STATE * 1.00001, rng.normal(exact, 1e-3))


def with_pieces():
    """A day of positions under `precise_earth`, with one factor on the drag or with many."""
    times, plain = np.arange(0, DAY, 60.0), jaxfg.precise_earth(jaxfg.Epoch.parse("2024-01-01"), 70)
    seen = np.random.default_rng(0).normal(jaxfg.propagate(STATE, times, plain).states[:, :3], 1e-4)
    data = estimation.Measurements(estimation.position, times, seen, 1e-4)
    for count in 0, 5, 500:
        drag = plain.forces[4]
        if count:
            drag = forces.Piecewise(drag, np.linspace(0, DAY, count + 1), lambda force: force.area_to_mass)

        def run(guess, model, name="values" if count else "area_to_mass"):
            return estimation.fit(
                guess, data, model, parameters=lambda m: getattr(m.forces[4], name), prior={name: 0.01}
            )

        timed(
            f"{count} values of drag", run, STATE * 1.00001, eqx.tree_at(lambda m: m.forces[4], plain, drag)
        )


if __name__ == "__main__":
    jaxfg.configure()
    wanted = sys.argv[1:] or ["clocks", "pieces"]
    for count in (2000, 20000, 200000) * ("clocks" in wanted):
        with_clocks(count)
    if "pieces" in wanted:
        with_pieces()
