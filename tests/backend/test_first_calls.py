"""What a first call costs, in counts that do not depend on the machine's noise."""

import subprocess
import sys

import jax
import numpy as np
import pytest

import jaxfg
from experiments.orbits import DAY, TIMES, ScaledDrag
from jaxfg import estimation
from tests.support import CIRCLE

STATES = np.tile(CIRCLE, (1024, 1))


def end(state, factor=None):
    model = jaxfg.earth() if factor is None else jaxfg.ForceModel(None, [ScaledDrag(factor)])
    return jaxfg.propagate(state, DAY, model).states


def fit(state, seen, times):
    return estimation.fit(state, estimation.Measurements(estimation.position, times, seen, 0.01))


# The most kernels, the function, and its arguments. Each kernel takes about 15 ms to compile.
BUDGETS = {
    "one orbit": (270, end, CIRCLE),
    "a batch": (60, end, STATES),
    "a batch at many times": (100, lambda states, times: jaxfg.propagate(states, times), STATES, TIMES),
    "a gradient": (400, jax.grad(lambda state: end(state)[0]), CIRCLE),
    "a gradient with a force": (760, jax.grad(lambda *args: end(*args)[0], (0, 1)), CIRCLE, 1.0),
    "a fit": (640, fit, CIRCLE, np.ones((len(TIMES), 3)), TIMES),
}


@pytest.mark.slow
@pytest.mark.parametrize("name", BUDGETS)
def test_the_budget_of_kernels(name):
    most, function, *args = BUDGETS[name]
    assert 0 < jax.jit(function).lower(*args).compile().as_text().count(" fusion(") <= most


FIRST_USE = """
import {imports}

jaxfg.configure()
traces = []

@jax.jit
def first_use(state):
    traces.append(state)
    epoch = jaxfg.Epoch.parse("2024-01-01")
    for name in jaxfg.__all__:
        getattr(jaxfg, name)
    pull = jaxfg.precise_earth(epoch, 4, span=60.0).acceleration(0.0, state)
    return jaxfg.propagate(state, 60.0), jaxfg.transform(state, epoch, 0.0), pull

state = jax.numpy.array([7000.0, 0.0, 0.0, 0.0, 7.5, 0.0])
first_use.trace(state), first_use.trace(state)
print(len(traces))
"""


@pytest.mark.parametrize("imports", ["jax, jaxfg", "jaxfg, jax"])
def test_no_lazy_import_makes_a_function_trace_twice(imports):
    assert subprocess.check_output([sys.executable, "-c", FIRST_USE.format(imports=imports)]).split() == [
        b"1"
    ]


def test_a_batch_of_filters_calls_no_routine_that_a_gpu_runs_member_by_member():
    def smoothed(state):
        seen = estimation.Measurements(estimation.position, TIMES[:3], np.ones((3, 3)), 0.01)
        return estimation.kalman_filter(state, np.eye(6), seen, method=jaxfg.RK4(60.0)).smoothed()

    text = jax.jit(jax.vmap(smoothed)).lower(STATES[:2]).as_text()
    assert "geqrf" in text and "orgqr" not in text
