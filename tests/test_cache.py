import json
import os
import subprocess
import sys

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfg
from jaxfg import estimation
from jaxfg._runtime import _cache


@pytest.fixture
def _cache_on(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_folders", [tmp_path])
    before = jax.config.jax_enable_compilation_cache  # A command with --no-cache may have turned it off.
    jax.config.update("jax_enable_compilation_cache", True)
    yield
    jax.config.update("jax_enable_compilation_cache", before)


@pytest.mark.usefixtures("_cache_on")
def test_a_kept_program_is_reused_only_for_the_same_static_settings(tmp_path):

    def scaled(model, x):
        return {"y": x * model.interval * (1 + model.range.two_way)}

    for interval, two_way in [(2.0, True), (3.0, True), (3.0, False), (2.0, True)] * 2:
        model = estimation.CountedDoppler(interval, estimation.Range(two_way))
        assert _cache.cached_jit(scaled, "scaled")(model, np.ones(())) == {"y": interval * (1 + two_way)}
        for entry in tmp_path.iterdir() if not two_way else ():
            entry.write_bytes(b"rubbish")
    assert len(list(tmp_path.glob("*-cache"))) == 3


@pytest.mark.usefixtures("_cache_on")
def test_a_kept_program_returns_modules_as_a_fresh_one_does():
    def halved(model):
        return {"model": jax.tree.map(lambda x: x / 2, model), "nothing": None}

    def never_traced(model):
        raise AssertionError

    fresh, kept = (_cache.cached_jit(one, "halved")(jaxfg.earth(4)) for one in (halved, never_traced))
    assert eqx.tree_equal(fresh, kept) and kept["model"].mu == jaxfg.earth().mu / 2


CONFIGURE = """
import json, jax, jaxfg
from jaxfg._runtime import _cache
_cache.LARGEST = 30000
jaxfg.configure(cache=True)
jax.jit(lambda x: x + 1)(1.0)
settings = jax.config.values
print(json.dumps([settings["jax_compilation_cache_dir"], settings["jax_persistent_cache_min_compile_time_secs"]]))
"""


def configured(**variables):
    """The folder and the threshold that a fresh process ends with, and what it warned of."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    variables = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0} | variables
    environment = plain | {name: str(value) for name, value in variables.items()}
    done = subprocess.run([sys.executable, "-c", CONFIGURE], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return *json.loads(done.stdout), done.stderr


def test_the_users_files_and_settings_stay(tmp_path):
    (tmp_path / "my-cache").write_bytes(b"mine" * 10**5)
    assert configured(JAX_COMPILATION_CACHE_DIR=tmp_path) == (str(tmp_path), 0, "")
    assert (tmp_path / "my-cache").read_bytes() == b"mine" * 10**5
    assert list(tmp_path.rglob("jit__lambda*-cache"))


def test_the_own_folder_is_bounded_and_loses_the_oldest_first(tmp_path):
    (folder := tmp_path / "jaxfg/programs").mkdir(mode=0o700, parents=True)
    for age in reversed(range(4)):
        _cache._mark_as_used(entry := folder / f"jaxfg-lowered-{age}-cache")
        entry.write_bytes(bytes(11000))
    configured(XDG_CACHE_HOME=tmp_path)
    assert sorted(path.name.split("-")[2] for path in folder.glob("jaxfg-*-cache")) == ["0", "1"]


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    folder, _, said = configured(JAX_COMPILATION_CACHE_DIR=tmp_path)
    assert folder is None and "others can write" in said and not list(tmp_path.iterdir())


@pytest.mark.usefixtures("_cache_on")
def test_a_process_that_outlives_an_upgrade_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_contents", lambda: "of a later version")
    assert _cache.cached_jit(lambda x: 2 * x, "twice")(np.ones(())) == 2
    assert not list(tmp_path.iterdir())
