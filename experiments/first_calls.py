"""The wait for a first answer, beside diffrax's: taskset -c 0 python experiments/first_calls.py

Each figure is from a fresh process, after the imports, and is the median of three.
"""

import subprocess
import sys

import jax
import numpy as np
from timing import clock

import jaxfg

DAY = 86400.0
STATES = np.array([7000, 0, 0, 0, 5.3, 5.3]) + np.random.default_rng(0).normal(0, 0.01, (400, 6))
FURTHER = (290, 96), (310, 104), (256, 90), (333, 120), (301, 101)


def batch(count, times):
    return jaxfg.propagate(STATES[:count], np.linspace(0, DAY, times))


def ours(case):
    calls = {
        "one orbit": [lambda: jaxfg.propagate(STATES[0], DAY)],
        "300 orbits": [lambda: batch(300, 100), lambda: [batch(*shape) for shape in FURTHER]],
        "one matrix": [lambda: jaxfg.transition(STATES[0], DAY)],
    }
    return [clock(call)[0] for call in calls[case]]


def theirs(case):
    from peers import diffrax_end

    end = diffrax_end(jaxfg.earth())
    run, states = {
        "one orbit": (end, STATES[0]),
        "300 orbits": (jax.vmap(end, (0, None, None)), STATES[:300]),
        "one matrix": (jax.jacrev(end), STATES[0]),
    }[case]
    return [clock(lambda: jax.jit(run)(states, DAY, 1e-13))[0]]


def cold(who, case):
    return list(map(float, subprocess.check_output([sys.executable, __file__, who, case]).split()))


if __name__ == "__main__":
    jaxfg.configure()
    if sys.argv[1:]:
        print(*{"jaxfg": ours, "diffrax": theirs}[sys.argv[1]](sys.argv[2]))
    else:
        for case in "one orbit", "300 orbits", "one matrix":
            peer, first, *more = np.median([cold("diffrax", case) + cold("jaxfg", case) for _ in range(3)], 0)
            print(
                f"JAX {jax.__version__}, {case}: {first:.1f} s, diffrax {peer:.1f} s, ratio {first / peer:.2f}"
            )
            if more:
                print(f"  five further shapes: {more[0]:.1f} s")
