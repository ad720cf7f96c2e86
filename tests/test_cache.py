import json
import os
import subprocess
import sys
import zlib

import equinox as eqx
import jax
import numpy as np
import pytest

import jaxfg
from jaxfg import _cache, estimation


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
    assert len(list(tmp_path.iterdir())) == 3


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
from jaxfg import _cache
_cache.LARGEST = 2500
jaxfg.configure(cache=True)
jax.jit(lambda x: x + 1)(1.0)
settings = jax.config.values
print(json.dumps([settings["jax_compilation_cache_dir"], settings["jax_persistent_cache_min_compile_time_secs"]]))
"""
KEY = "0" * 63


def configured(**variables):
    """The folder and the threshold that a fresh process ends with, and what it warned of."""
    plain = {name: value for name, value in os.environ.items() if not name.startswith("JAX_")}
    variables = {"JAX_PERSISTENT_CACHE_MIN_COMPILE_TIME_SECS": 0} | variables
    environment = plain | {name: str(value) for name, value in variables.items()}
    done = subprocess.run([sys.executable, "-c", CONFIGURE], env=environment, capture_output=True, text=True)
    assert done.returncode == 0, done.stderr
    return *json.loads(done.stdout), done.stderr


@pytest.mark.parametrize("limit", [-1, 10**5])
def test_the_users_files_and_settings_stay(tmp_path, limit):
    names = ["my-cache", ".checked"] + [f"jit_theirs-{KEY}0-cache"] * (limit < 0)
    for name in names:
        (tmp_path / name).write_bytes(b"mine" * 10**5)
    _, threshold, said = configured(JAX_COMPILATION_CACHE_DIR=tmp_path, JAX_COMPILATION_CACHE_MAX_SIZE=limit)
    assert (threshold, said) == (0, "")
    assert all((tmp_path / name).read_bytes() == b"mine" * 10**5 for name in names)
    assert list(tmp_path.rglob("jit__lambda*-cache"))


def test_the_own_folder_is_bounded_and_loses_the_oldest_first(tmp_path):
    (folder := tmp_path / "jaxfg").mkdir(mode=0o700)
    for age, name in enumerate([*(f"jaxfg-lowered-{KEY}{i}" for i in range(4)), "notes-cache"]):
        (folder / name).write_bytes(bytes(1000))
        os.utime(folder / name, (1e9 - age, 1e9 - age))
    configured(XDG_CACHE_HOME=tmp_path)
    assert sorted(path.name[-1] for path in folder.glob("jaxfg-*")) == ["0", "1"]
    assert (folder / "notes-cache").exists()


def test_a_corrupt_entry_is_removed(tmp_path):
    whole = zlib.compress(bytes(range(200)))
    for name, content in {"good": whole, "cut": whole[:-9], "empty": b"", "noise": b"noise"}.items():
        (tmp_path / f"{name}-{64 * '0'}-cache").write_bytes(content)
    _cache._tidy(tmp_path, is_own=True, limit=-1)
    assert [path.name.split("-")[0] for path in tmp_path.glob("*-cache")] == ["good"]


def test_a_folder_that_others_can_write_to_is_not_used(tmp_path):
    tmp_path.chmod(0o777)
    folder, _, said = configured(JAX_COMPILATION_CACHE_DIR=tmp_path)
    assert folder is None and "others can write" in said and not list(tmp_path.iterdir())


@pytest.mark.usefixtures("_cache_on")
def test_a_process_that_outlives_an_upgrade_stores_nothing(tmp_path, monkeypatch):
    monkeypatch.setattr(_cache, "_contents", lambda: "of a later version")
    assert _cache.cached_jit(lambda x: 2 * x, "twice")(np.ones(())) == 2
    assert not list(tmp_path.iterdir())
