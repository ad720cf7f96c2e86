"""The settings that `configure` reads from the machine and the environment."""

import os
import subprocess
import sys

import pytest

from jaxfg import _backend, _config

pytestmark = pytest.mark.quick


@pytest.mark.parametrize(
    ("files", "expected"),
    [
        ({"cpu.max": "max 100000"}, float("inf")),
        ({"cpu.max": "max 100000", "job/cpu.max": "150000 100000"}, 1.5),
        ({"cpu/cpu.cfs_quota_us": "200000", "cpu/cpu.cfs_period_us": "100000"}, 2),
        ({"cpu/cpu.cfs_quota_us": "-1", "cpu/cpu.cfs_period_us": "100000"}, float("inf")),
    ],
)
def test_a_containers_quota(tmp_path, files, expected):
    for name, text in (files | {"own": "0::/job/step"}).items():
        (tmp_path / name).parent.mkdir(exist_ok=True)
        (tmp_path / name).write_text(text + "\n")
    assert _config._cpu_quota(tmp_path, tmp_path / "own") == expected


def test_the_users_device_count_is_kept():
    program = "import jax, jaxfg; jaxfg.configure(cores=1); print(jax.device_count())"
    environment = os.environ | {"XLA_FLAGS": "--xla_force_host_platform_device_count=3"}
    assert subprocess.check_output([sys.executable, "-c", program], env=environment, text=True).strip() == "3"


def test_an_unknown_platform_gets_the_plain_layout():
    assert _backend.layout_for("tpu") is _backend.PLAIN
