"""Calls outside a transformation: the shared program, threads, and the cache on disk."""

import os
import signal
import subprocess
import sys
import time

import jax
import numpy as np
import pytest

import jaxfg
from jaxfg.propagation.batching import _threads
from tests.support import CIRCLE, DAY, assert_close, orbits

STATES = np.array(list(orbits().values()))


def test_small_calls_share_a_program_and_agree_with_the_full_one(caplog):
    times = np.linspace(-600, 6000, 7)
    first = jaxfg.transition(STATES.reshape(2, 4, 6), times)
    with jax.log_compiles():
        other = jaxfg.transition(STATES[:5], times[:3])
    assert not caplog.records
    assert (first.stm.shape, other.states.shape, other.status.shape) == ((2, 4, 7, 6, 6), (5, 3, 6), (5,))
    full = jax.jit(jaxfg.transition)(STATES[0], times)
    assert_close(first.states[0, 0], full.states, 1e-13)
    assert_close(first.stm[0, 0], full.stm, 1e-12)


def test_a_result_does_not_depend_on_earlier_calls():
    ends = np.array([jaxfg.propagate(CIRCLE, DAY).states for _ in range(2000)])
    assert np.all(ends == ends[0])
    assert np.all(ends[0] == jax.jit(jaxfg.propagate)(CIRCLE, DAY).states)


def test_threads_carry_the_callers_settings_and_errors():
    with jax.enable_x64(False), jax.debug_nans(True):
        seen = _threads.on_threads(
            lambda _: (jax.config.jax_enable_x64, jax.config.jax_debug_nans), [0, 1], 2
        )
    assert seen == [(False, True)] * 2
    with pytest.raises(ZeroDivisionError):
        _threads.on_threads(lambda x: 1 / x, [1, 0], 2)


LONG_CALL = """
import signal, jax, jaxfg, numpy as np
signal.signal(signal.SIGINT, signal.default_int_handler)  # A shell's background job inherits it as ignored.
jaxfg.configure(cache=True)
jax.config.update("jax_enable_x64", False)
states, method = np.tile([7000.0, 0, 0, 0, 7.5, 0], (2048, 1)), jaxfg.RK4(10.0)
with jax.enable_x64(True):
    print(jaxfg.propagate(states, 600.0, method=method, max_steps=10**9).states.dtype, flush=True)
    try:
        jaxfg.propagate(states, 1e9, method=method, max_steps=10**9)
    except KeyboardInterrupt:
        print("stopped", flush=True)
"""


@pytest.mark.slow
def test_a_threaded_call_in_a_float64_block_is_cached_and_can_be_interrupted(tmp_path):
    environment = os.environ | {"XDG_CACHE_HOME": str(tmp_path)}
    with subprocess.Popen(
        [sys.executable, "-c", LONG_CALL], stdout=subprocess.PIPE, env=environment
    ) as child:
        try:
            assert child.stdout.readline().strip() == b"float64"
            time.sleep(1)
            child.send_signal(signal.SIGINT)
            assert child.stdout.readline().strip() == b"stopped"  # The call itself would take hours.
        finally:
            child.kill()
    assert list(tmp_path.glob("jaxfg/programs/*-cache"))


def test_on_a_gpu_like_calls_share_a_padded_program(caplog):
    times, method = np.linspace(-600, 6000, 7), jaxfg.RK4(60.0)
    jaxfg.configure(layout="gpu")
    try:
        first = jaxfg.propagate(STATES[:6].reshape(2, 3, 6), times, method=method)
        with jax.log_compiles():
            other = jaxfg.propagate(STATES[:5], times[:3], method=method)
    finally:
        jaxfg.configure(layout="auto")
    assert not caplog.records
    assert (first.states.shape, other.states.shape, other.status.shape) == ((2, 3, 7, 6), (5, 3, 6), (5,))
    assert_close(other.states, jaxfg.propagate(STATES[:5], times[:3], method=method).states, 1e-13)
