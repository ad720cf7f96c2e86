import jax
import numpy as np
import pytest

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
        assert _cache.kept(scaled, "scaled")(model, np.ones(())) == {"y": interval * (1 + two_way)}
        for entry in tmp_path.iterdir() if not two_way else ():
            entry.write_bytes(b"rubbish")
    assert len(list(tmp_path.iterdir())) == 3
