"""The wait for a first answer, beside diffrax's.

    taskset -c 0 python -m experiments.speed.first_calls [--repeats N] [CASE ...]

Each figure is the CPU seconds of a first call in a fresh process, after the imports. The cases run under the
caller's `jit`, but for those named "direct".
"""

import argparse
import subprocess
import sys
import time

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

import jaxfg
from experiments.orbits import DAY, TIMES, ScaledDrag
from experiments.speed import diffrax_peer, workloads
from experiments.speed.workloads import EPOCH, end_states

STATES = np.array([7000, 0, 0, 0, 5.3, 5.3]) + np.random.default_rng(0).normal(0, 0.01, (1024, 6))
STATE = STATES[0]


def by_jaxfg(state, force=None):
    return end_states(state, DAY, jaxfg.earth() if force is None else jaxfg.ForceModel(None, [force]))


def by_diffrax(state, force=None):
    return diffrax_peer.end_state(jaxfg.earth(), force)(state, DAY, 1e-13)


def gradient(end):
    return jax.grad(lambda state: end(state)[0]), STATE


def by_weights(end):
    network = workloads.Neural(eqx.nn.MLP(6, 3, 32, 2, jnp.tanh, key=jax.random.key(0)))
    return (
        eqx.filter_grad(lambda force, states: jax.vmap(end, (0, None))(states, force).sum()),
        network,
        STATES[:64],
    )


def under_full_earth(end):
    return jax.grad(lambda state, model: end_states(state, DAY, model)[0]), STATE, jaxfg.full_earth(EPOCH, 20)


def fit(end):
    """diffrax has no fit, so this one is compared with its gradient."""
    return gradient(end) if end is by_diffrax else (workloads.one_fit, STATE, np.ones((len(TIMES), 3)), TIMES)


# Each gives a function and its arguments, from the function that propagates one state.
CASES = {
    "orbit": lambda end: (end, STATE),
    "W1": lambda end: (jax.vmap(end), STATES),
    "gradient": gradient,
    "force-gradient": lambda end: (
        jax.grad(lambda y, k: end(y, ScaledDrag(k))[0], (0, 1)),
        STATE,
        np.ones(()),
    ),
    "fit": fit,
    "W10-gradient": by_weights,
    "hessian": lambda end: (
        jax.hessian(lambda y: jnp.sum(jaxfg.propagate(y, TIMES).states[:, 0] ** 2)),
        STATE,
    ),
    "full-gradient": under_full_earth,
    "direct-orbit": lambda end: (end, STATE),
    "direct-batch": lambda end: (lambda y: jaxfg.propagate(y, TIMES), STATES[:300]),
}
WITHOUT_PEER = "hessian", "full-gradient", "direct-orbit", "direct-batch"


def first_call(case, who):
    function, *args = CASES[case]({"jaxfg": by_jaxfg, "diffrax": by_diffrax}[who])
    start = time.process_time()
    jax.block_until_ready((function if case.startswith("direct") else eqx.filter_jit(function))(*args))
    return time.process_time() - start


def cold(case, who):
    if who == "diffrax" and case in WITHOUT_PEER:
        return np.nan
    return float(subprocess.check_output([sys.executable, "-m", __spec__.name, case, "--only", who]))


if __name__ == "__main__":
    parser = argparse.ArgumentParser(
        description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter
    )
    parser.add_argument("cases", nargs="*", default=list(CASES))
    parser.add_argument("--repeats", type=int, default=3)
    parser.add_argument("--only", choices=["jaxfg", "diffrax"], help="time one case in this process")
    args = parser.parse_args()
    jaxfg.configure()
    if args.only:
        print(first_call(*args.cases, args.only))
        sys.exit()
    for case in args.cases:
        ours, theirs = np.median(
            [[cold(case, "jaxfg"), cold(case, "diffrax")] for _ in range(args.repeats)], 0
        )
        print(
            f"JAX {jax.__version__}, {case}: {ours:.1f} s, diffrax {theirs:.1f} s, ratio {ours / theirs:.2f}",
            flush=True,
        )
