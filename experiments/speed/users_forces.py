"""What users' forces cost: with jumps, with a date, and as a network with kinks.

    taskset -c 0 python -m experiments.speed.users_forces [JOB ...]

Each job is 256 low orbits for a day, or W10's 64 for six hours. The forces that jump also declare it, which jaxfg
ignores. So a copy of this script times the same jobs in a checkout that needs the declarations.
"""

import sys

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments.orbits import DAY, low_orbits, thrust_and_drag
from experiments.speed.timing import Entry, clock, race

EPOCH, UNITS = jaxfg.Epoch.parse("2024-01-01"), np.repeat([6378.1363, 7.905366], 3)
STARTS = np.arange(15) * 5760.0 + 1000


def along(state):
    return state[3:] / jnp.linalg.norm(state[3:])


def one_burn(t, state):
    return jnp.where((t > 5015) & (t < 5035), 5e-5, 0.0) * along(state)


def burn_each_turn(t, state):
    return jnp.where(jnp.any((t > STARTS) & (t < STARTS + 60)), 1e-6, 0.0) * along(state)


def in_the_north(t, state):
    return jnp.where(state[2] > 0, 1e-7, 0.0) * along(state)


one_burn.switch_times, burn_each_turn.switch_times = (5015, 5035), np.append(STARTS, STARTS + 60)
in_the_north.switches = lambda t, state: state[2]


def network(activation):
    layers = eqx.nn.MLP(6, 3, 32, 2, activation, key=jax.random.key(0))
    return lambda t, state: 1e-9 * layers(state / UNITS)


def job(force, epoch=None, count=256, end=DAY):
    model = jaxfg.ForceModel(epoch if jaxfg.__version__ >= "0.3" else EPOCH, [force])
    states, run = low_orbits(count), jax.jit(lambda states: jaxfg.propagate(states, end, model))
    return lambda: run(states)


JOBS = {
    "W9": lambda: job(thrust_and_drag),
    "W9-dated": lambda: job(thrust_and_drag, EPOCH),
    "one-burn": lambda: job(one_burn),
    "burn-each-turn": lambda: job(burn_each_turn),
    "in-the-north": lambda: job(in_the_north),
    "tanh": lambda: job(network(jnp.tanh), count=64, end=DAY / 4),
    "relu": lambda: job(network(jax.nn.relu), count=64, end=DAY / 4),
}

if __name__ == "__main__":
    jaxfg.configure()
    for name in sys.argv[1:] or JOBS:
        first, solution = clock(run := JOBS[name]())
        race([entry := Entry(name, "", run, seconds=clock(run)[0])], budget=1.0)
        each = entry.seconds / solution.steps.size * 1e6
        print(
            f"{name}: {each:.1f} µs an orbit, {solution.steps.mean():.0f} steps, first call {first:.1f} s",
            flush=True,
        )
