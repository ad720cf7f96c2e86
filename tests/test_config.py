"""The settings that `configure` reads from the machine and the environment."""

import os
import subprocess
import sys

import jax
import pytest

from jaxfg import _backend
from jaxfg._runtime import _config

pytestmark = pytest.mark.quick


def test_the_users_device_count_is_kept():
    program = "import jax, jaxfg; jaxfg.configure(cores=1); print(jax.device_count())"
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip() == "3"


def test_an_unknown_platform_gets_the_plain_layout():
    assert _backend.layout_for("tpu") is _backend.PLAIN


def test_the_default_device_outranks_the_default_backend(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    monkeypatch.setattr(_config, "_shared", [2])
    assert (_backend.default_platform(), _config.shared_cores()) == ("gpu", [])
    for device in "cpu", jax.devices("cpu")[0]:
        with jax.default_device(device):
            assert _backend.default_platform() == "cpu"
            assert _config.shared_cores()[0].platform == "cpu"


COMMAND = """
import os, jax
from jaxfg.cli import _setup
_setup.prepare(cache=False, has_batches={})
print(jax.config.jax_platforms or None, jax.config.jax_default_device, os.environ["XLA_PYTHON_CLIENT_PREALLOCATE"])
"""


@pytest.mark.parametrize(("has_batches", "expected"), [(False, "cpu None false"), (True, "None cpu false")])
def test_a_command_leaves_a_gpu_alone_until_it_has_a_batch(has_batches, expected):
    environment = {name: value for name, value in os.environ.items() if not name.startswith(("JAX_", "XLA_"))}
    output = subprocess.check_output(
        [sys.executable, "-c", COMMAND.format(has_batches)], env=environment, text=True
    )
    assert output.strip() == expected
