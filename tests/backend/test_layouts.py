"""The GPU's layout and the plain form, run on the CPU, and JAX without its internals."""

import importlib
import warnings

import jax
import numpy as np
import pytest

import jaxfg
from jaxfg import estimation
from jaxfg._backend import _internals
from tests.support import CIRCLE, EPOCH, assert_close, orbits

STATES = np.array([*orbits().values(), [6778, 0, 0, 0, 5, 0], [np.nan] * 6])
TIMES = np.array([3000.0, -700.0, 0.0, 10.0])
LOW_ORDER = jaxfg.FG(1e-9, 6)


def zonal():
    result = jax.jit(lambda y: jaxfg.transition(y, TIMES, method=LOW_ORDER))(STATES)
    assert result.status.tolist() == [0] * 8 + [jaxfg.Status.IMPACT, jaxfg.Status.INVALID]
    return result.states, result.stm, result.t_stop


def events():
    found = jax.jit(lambda y: jaxfg.trajectory(y, 9000.0, method=LOW_ORDER, max_steps=256))(STATES[:2])
    return [found.events(jaxfg.events.nodes, max_events=4).times]


def full_model():
    def end(y):
        return jaxfg.propagate(y, 3000.0, jaxfg.full_earth(EPOCH, 4)).states

    return jax.jit(lambda y: jax.jvp(end, (y,), (y,)))(STATES[:5])


def fit():
    seen = jaxfg.propagate(CIRCLE, TIMES, method=LOW_ORDER).states[:, :3]
    data = estimation.Measurements(estimation.position, TIMES, seen, 1.0)
    result = jax.vmap(lambda y: estimation.fit(y, data, method=LOW_ORDER))(CIRCLE + np.eye(6)[:2])
    assert result.converged.all()
    return result.state, result.covariance


@pytest.mark.parametrize(
    "job",
    [
        *(pytest.param(job, marks=pytest.mark.slow) for job in (zonal, events)),
        *(pytest.param(job, marks=pytest.mark.exhaustive) for job in (full_model, fit)),
    ],
)
def test_the_gpu_layout_gives_what_the_plain_form_does(job):
    results = []
    try:
        for layout in "gpu", "plain":
            jaxfg.configure(layout=layout)
            results.append(job())
    finally:
        jaxfg.configure(layout="auto")
    for ours, plain in zip(*results, strict=True):
        assert np.array_equal(np.isnan(ours), np.isnan(plain))
        assert_close(np.nan_to_num(ours), np.nan_to_num(plain), 1e-9)


def value_and_slope():
    def height(y):
        return jaxfg.propagate(y, 600.0, method=jaxfg.RK4(60.0)).states[:, 0].sum()

    return jax.jit(jax.value_and_grad(height))(STATES[:2])


def forget():
    _internals.available.cache_clear()
    _internals._found.pop("warned", None)
    jax.clear_caches()


@pytest.fixture(scope="module")
def expected():
    return value_and_slope()


@pytest.mark.parametrize("name", sorted(_internals.NEEDED.keys() - {"Traceback"}))  # JAX needs that itself.
def test_without_an_internal_there_is_one_warning_and_the_same_numbers(name, expected, monkeypatch):
    home = importlib.import_module(_internals.NEEDED[name])
    monkeypatch.delattr(home, name)
    monkeypatch.delattr(home, "__getattr__", raising=False)
    forget()
    try:
        with warnings.catch_warnings(record=True) as caught:
            warnings.simplefilter("always")
            jaxfg.configure()
            found = value_and_slope()
    finally:
        monkeypatch.undo()
        forget()
    assert ["plain form" in str(warning.message) for warning in caught] == [True]
    for ours, truth in zip(found, expected, strict=True):
        assert_close(ours, truth, 1e-12)


def test_an_internal_that_behaves_otherwise_is_given_up(expected, monkeypatch):
    monkeypatch.setattr(_internals, "_graph", lambda closed: closed.no_such_field)
    forget()
    try:
        with pytest.warns(RuntimeWarning, match="plain form"):
            assert_close(value_and_slope()[1], expected[1], 1e-12)
    finally:
        monkeypatch.undo()
        forget()
