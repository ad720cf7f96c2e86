"""Check and time jaxfg on your GPU, beside diffrax, and print a table to send to the project.

    pip install --only-binary heyoka ".[cuda,experiments]" && python -m experiments.speed.gpu_check [ORBITS]

The first 64 results of each workload are compared with the same on the CPU. Without a GPU it runs
on the CPU, which only tries this script.
"""

import sys

import jax
import numpy as np

import jaxfg
from experiments.orbits import DAY, low_orbits
from experiments.speed import peers
from experiments.speed.timing import clock
from experiments.speed.workloads import EPOCH, thrust_and_drag

CHECKED, AGREEMENT = 64, 1e-8


def workloads():
    """Each has jaxfg's function of one state, diffrax's if it has one, and its share of the orbits."""
    forced, full = jaxfg.ForceModel(EPOCH, [thrust_and_drag]), jaxfg.full_earth(EPOCH, 20)

    def ours(model):
        return lambda y: jaxfg.propagate(y, DAY, model).states

    def theirs(force=None):
        return lambda y: peers.diffrax_end(jaxfg.earth(), force)(y, DAY, 1e-13)

    def slope(function):
        return jax.grad(lambda y: function(y)[0])

    return {
        "W1, J2": (ours(jaxfg.earth()), theirs(), 1),
        "W3, matrices": (lambda y: jaxfg.transition(y, DAY).stm, None, 1),
        "W4, gradients": (slope(ours(jaxfg.earth())), slope(theirs()), 8),
        "W9, a user's force": (ours(forced), theirs(thrust_and_drag), 2),
        "W11, the full model": (ours(full), None, 8),
    }


def timed(function, states):
    run = jax.jit(jax.vmap(function))
    first, result = clock(lambda: run(states))
    return first, len(states) / np.median([clock(lambda: run(states))[0] for _ in range(3)]), result


def main():
    jaxfg.configure()
    device = jax.devices()[0]
    count = int(sys.argv[1]) if sys.argv[1:] else 128 if device.platform == "cpu" else 131072
    states, failures = low_orbits(max(count, CHECKED)), 0
    with jax.default_device(jax.devices("cpu")[0]):
        truths = {name: np.asarray(jax.vmap(work[0])(states[:CHECKED])) for name, work in workloads().items()}
    print(f"jaxfg {jaxfg.__version__}, JAX {jax.__version__}, {device.device_kind} ({device.platform})\n")
    print("| Workload | Orbits | Against the CPU | First call, s | Orbit-days a second | diffrax's |")
    print("|---|---|---|---|---|---|")
    for name, (ours, theirs, share) in workloads().items():
        some = jax.device_put(states[: max(count // share, CHECKED)], device)
        first, rate, result = timed(ours, some)
        miss = np.max(abs(result[:CHECKED] - truths[name])) / np.max(abs(truths[name]))
        failures += not miss < AGREEMENT
        verdict = f"{miss:.0e}, {'good' if miss < AGREEMENT else 'WRONG'}"
        peer = f"{timed(theirs, some)[1]:,.0f}" if theirs else ""
        print(f"| {name} | {len(some):,} | {verdict} | {first:.0f} | {rate:,.0f} | {peer} |", flush=True)
    return failures


if __name__ == "__main__":
    sys.exit(main())
