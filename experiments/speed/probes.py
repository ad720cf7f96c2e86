"""Whether the installed JAX still needs each workaround of `jaxfg._backend`. See docs/backend.md.

    taskset -c 0 python -m experiments.speed.probes [PROBE ...]

A probe compiles one small job twice, with the workaround and without, and times the two in turns.
"""

import contextlib
import dataclasses
import subprocess
import sys
from unittest import mock

import equinox as eqx
import jax
import jax.numpy as jnp

import jaxfg
from experiments.orbits import DAY, TIMES, low_orbits, thrust_and_drag
from experiments.speed.timing import Entry, clock, race
from jaxfg._backend import _blocks, _cells, _choice, _cpu, _lanes

EPOCH = jaxfg.Epoch.parse("2024-01-01")
PATIENCE = 60  # Seconds. Without some workarounds, XLA does not finish compiling.


def ends(model):
    return lambda states: jaxfg.propagate(states, DAY, model()).states


def user_force():
    return jaxfg.ForceModel(None, [thrust_and_drag])


def gradient_by_zonals(states):
    return jax.grad(lambda body: jaxfg.propagate(states, DAY, body).states.sum())(jaxfg.earth(4))


# Each job's function, and its number of orbits.
JOBS = {
    "one orbit": (ends(jaxfg.earth), 1),
    "8 orbits": (ends(jaxfg.earth), 8),
    "W1": (ends(jaxfg.earth), 1024),
    "W2": (lambda states: jaxfg.propagate(states, jnp.linspace(0, DAY, 1441)).states, 512),
    "by zonals": (gradient_by_zonals, 256),
    "W6": (ends(lambda: jaxfg.earth(6)), 1024),
    "W9": (ends(user_force), 256),
    "W11": (ends(lambda: jaxfg.full_earth(EPOCH, 8)), 64),
    "W13": (jax.grad(lambda states: jaxfg.propagate(states, TIMES, user_force()).states.sum()), 64),
}


def patch(name, value):
    return mock.patch.object(_cpu, name, value)


def layout(**changes):
    return mock.patch.dict(_choice.LAYOUTS, cpu=dataclasses.replace(_cpu.Cpu(), **changes))


@contextlib.contextmanager
def library_functions(**replacements):
    """Replace functions of `_numerics` in every module that imported them."""
    with contextlib.ExitStack() as stack:
        for module in [module for name, module in sys.modules.items() if name.startswith("jaxfg.")]:
            for name in replacements.keys() & vars(module).keys():
                stack.enter_context(mock.patch.object(module, name, replacements[name]))
        yield


# Each probe's job, and what turns its workaround off.
PROBES = {
    "members-last": ("W1", lambda: mock.patch.dict(_choice.LAYOUTS, cpu=_choice.PLAIN)),
    "unrolling": ("W1", lambda: layout(unroll_limit=0)),
    "combiner": ("W9", lambda: patch("_as_combiner", _blocks.as_written)),
    "operands": ("W9", lambda: patch("_as_operands", _cpu._as_combiner)),
    "short-parts": ("W6", lambda: patch("_PART_OPERATIONS", 10**6)),
    "few-inputs": ("by zonals", lambda: patch("_PART_INPUTS", 10**6)),
    "one-function": ("one orbit", lambda: patch("one_function", lambda function: function())),
    "shared-scalars": ("one orbit", lambda: patch("_REPEATABLE", 10**9)),
    "one-by-one": ("8 orbits", lambda: patch("_FEW", 0)),
    "kernels-apart": ("W13", lambda: patch("_is_heavy", lambda body: False)),
    "shared-divisors": ("W13", lambda: mock.patch.object(_cells, "_shares_divisors", lambda *cells: False)),
    "transposition": (
        "W2",
        lambda: mock.patch.object(_cpu._Walker, "members_first", _lanes.Walker.members_first),
    ),
    "square-root": ("W1", lambda: patch("_operate", lambda equation, *args: equation(*args))),
    "rough-logarithm": ("W1", lambda: library_functions(rough_log2=jnp.log2, rough_exp2=jnp.exp2)),
    "trigonometry": (
        "W11",
        lambda: library_functions(cos_sin=lambda x: (jnp.cos(x), jnp.sin(x)), upper_angle=jnp.arctan2),
    ),
}


def compiled(function, states):
    jax.clear_caches()
    seconds, program = clock(lambda: jax.jit(lambda states: function(states)).lower(states).compile())
    run = eqx.Partial(program, states)
    clock(run)
    return Entry("", "", run, first_s=seconds, seconds=clock(run)[0])


def probe(name):
    job, turned_off = PROBES[name]
    function, count = JOBS[job]
    states = jnp.asarray(low_orbits(count).squeeze())
    kept = compiled(function, states)
    with turned_off():
        dropped = compiled(function, states)
    race([kept, dropped], budget=1.0)
    print(f"| {name} | {job} | {dropped.seconds / kept.seconds:.2f} | {dropped.first_s / kept.first_s:.2f} |")


if __name__ == "__main__":
    jaxfg.configure()
    if sys.argv[1:2] == ["--here"]:
        probe(sys.argv[2])
        sys.exit()
    print(f"JAX {jax.__version__}\n\n| Probe | Job | Run time without | Compile time without |", flush=True)
    for name in sys.argv[1:] or PROBES:
        try:
            subprocess.run([sys.executable, "-m", __spec__.name, "--here", name], timeout=PATIENCE)
        except subprocess.TimeoutExpired:
            print(f"| {name} | {PROBES[name][0]} | not done in {PATIENCE} s | |", flush=True)
