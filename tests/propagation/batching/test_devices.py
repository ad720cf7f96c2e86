import ipaddress
import os
import socket
import subprocess
import sys
from pathlib import Path

import jax
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

import jaxfg
from jaxfg._runtime._config import cores
from jaxfg.propagation.batching import _threads
from tests.support import MU, TWO_BODY


def sharded(*runs, name="sharded.py"):
    """The output of a script, run once for each list of arguments, all at the same time."""
    script = Path(__file__).with_name(name)
    direct = {name: value for name, value in os.environ.items() if not name.lower().endswith("_proxy")}
    options = {"stdout": subprocess.PIPE, "text": True, "env": direct}
    processes = [subprocess.Popen([sys.executable, script, *arguments], **options) for arguments in runs]
    try:
        return [process.communicate(timeout=600)[0].splitlines()[-1:] for process in processes]
    finally:
        for process in processes:
            process.kill()


@pytest.mark.slow
def test_a_sharded_batch_stays_sharded():
    assert sharded([]) == [["same on 4 devices in 1"]]


@pytest.mark.exhaustive
@pytest.mark.skipif(cores() < 2, reason="needs two cores")
def test_the_cores_option_under_jit_vmap_and_grad():
    assert sharded([], name="on_cores.py") == [["same on two cores"]]


def test_cores_that_cannot_be_had():
    with pytest.raises(ValueError, match='"all"'):
        jaxfg.configure(cores="many")
    if len(jax.devices()) < 2 <= cores():
        with pytest.raises(RuntimeError, match="right after your imports"):
            jaxfg.configure(cores=2)


@pytest.mark.slow
def test_two_processes():
    if not ipaddress.ip_address(socket.gethostbyname(socket.gethostname())).is_loopback:
        pytest.skip("JAX's CPU transport would listen on this host's name, which is not a loopback address")
    with socket.create_server(("127.0.0.1", 0)) as free:
        address = f"127.0.0.1:{free.getsockname()[1]}"
    assert sharded([address, "0"], [address, "1"]) == [["same on 4 devices in 2"]] * 2


def test_a_batch_spread_over_threads_keeps_its_order(monkeypatch):
    dealt, deal = [], _threads._deal
    monkeypatch.setattr(_threads, "cores", lambda: 4)
    monkeypatch.setattr(_threads, "_deal", lambda states, hands: dealt.append(hands) or deal(states, hands))
    radii = np.linspace(6000, 42000, 7 * 443).reshape(7, 443)
    states = np.zeros((7, 443, 6))
    states[..., 0], states[..., 4] = radii, np.sqrt(MU / radii)

    def run():
        return jaxfg.propagate(states, 600.0, TWO_BODY, method=jaxfg.RK4(5.0))

    solution, inside = run(), radii < TWO_BODY.radius
    assert_array_equal(solution.status, np.where(inside, jaxfg.Status.IMPACT, jaxfg.Status.OK))
    exact = np.where(inside, np.nan, radii * np.sin(600 * np.sqrt(MU / radii**3)))
    assert_allclose(solution.states[..., 1], exact, atol=1e-6)
    assert jax.eval_shape(run).states.shape == (7, 443, 6)
    assert dealt == [3]  # Not again while tracing.
