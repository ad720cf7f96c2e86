"""The compiled programs themselves: a slower layout gives the same numbers."""

import re

import jax
import numpy as np
import pytest

import jaxfg
from experiments.orbits import ScaledDrag
from experiments.speed.hlo import Program
from jaxfg import estimation
from jaxfg.series import _zonal
from tests.support import CIRCLE, EPOCH

STATES = np.tile(CIRCLE, (1024, 1))
PRODUCTS = _zonal.products(jaxfg.FG().order, 1)


def end(states):
    return jaxfg.propagate(states, 86400.0).states


@pytest.mark.parametrize(
    ("function", "states"),
    [(end, STATES), (jax.vmap(end), STATES), (end, CIRCLE)],
    ids=["direct", "vmap", "alone"],
)
def test_the_cpu_program_holds_the_recurrence_once(function, states):
    text = jax.jit(function).lower(states).compile().as_text()
    counts = [part.count(" multiply(") for part in text.split("\n}\n")]
    assert PRODUCTS < sum(counts) < (2 if states.ndim == 2 else 3) * PRODUCTS
    assert max(part.count(" = ") for part in text.split("\n}\n")[1:]) < 2000  # XLA's cliff.
    assert not any(
        " rsqrt(" in part for part, count in zip(text.split("\n}\n"), counts, strict=True) if count > 100
    )
    if states.ndim == 2:
        assert sum(sorted(counts)[-2:]) > PRODUCTS
        assert re.search(r"f64\[2,\d\d\d\]", text)  # A reduction over a tile, not over the whole batch.
    else:
        assert 'xla_cpu_small_call="true"' in text


def full(states):
    return jaxfg.propagate(states, 86400.0, jaxfg.full_earth(EPOCH, 8)).states


def fits(states):
    data = estimation.Measurements(estimation.position, np.arange(4.0), np.ones((4, 3)), 1.0)
    return jax.vmap(lambda state: estimation.fit(state, data, method=jaxfg.FG(order=6)).state)(states)


PROGRAMS = {
    "propagate": end,
    "transition": lambda states: jaxfg.transition(states, 86400.0, method=jaxfg.FG(order=6)).stm,
    "gradient": jax.grad(lambda states: jaxfg.propagate(states, 600.0, method=jaxfg.RK4(60.0)).states.sum()),
    "full model": full,
    "fit": fits,
}


@pytest.mark.parametrize("name", PROGRAMS)
def test_the_cuda_program_has_no_cpu_layout_and_no_callback(name):
    text = jax.export.export(jax.jit(PROGRAMS[name]), platforms=["cuda"])(STATES).mlir_module()
    assert all(
        call.startswith(("cusolver", "cu_", "cublas")) for call in re.findall(r"custom_call @(\w+)", text)
    )
    assert "small_call" not in text
    assert "<2x1024xi32>" not in text
    assert "x1024xf64" in text or "<1024xf64" in text
    if name == "propagate":
        assert PRODUCTS < text.count("stablehlo.multiply") < 3 * PRODUCTS  # The last step is taken again.


@pytest.mark.quick
def test_a_lone_gradient_under_a_formula_calls_few_kernels_in_a_step():
    """If XLA does not compile the step loop into one function, each of its hundreds of kernels is a call."""

    def loss(state, factor):
        return jaxfg.propagate(state, 86400.0, jaxfg.ForceModel(None, [ScaledDrag(factor)])).states[0]

    text = jax.jit(jax.grad(loss, (0, 1))).lower(CIRCLE, 1.0).compile().as_text()
    program, entry = Program(text), re.search(r"ENTRY %([\w.-]+)", text)[1]
    assert 0 < len(list(program.kernels(entry))) < 200


def test_a_long_array_of_short_sums_stays_out_of_the_one_function():
    """XLA hands it to a library, which that function cannot call."""
    weights = np.linspace(0, 1, 6000).reshape(2000, 3)

    def force(t, state):
        return 1e-12 * jax.numpy.sum(weights * state[None, 3:], axis=1)[::700]

    found = jaxfg.propagate(CIRCLE, 60.0, jaxfg.ForceModel(None, [force]), method=jaxfg.RK4(60.0))
    assert found.status == jaxfg.Status.OK
