import gc
import json
import os
from pathlib import Path

import jax
import pytest

import jaxfg

jaxfg.configure()
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")
gc.set_threshold(100_000)  # Tracing makes millions of objects that all live on.


def pytest_configure(config):
    """Test modules, workers and later runs share what XLA has compiled."""
    if hasattr(config, "cache"):
        jax.config.update("jax_compilation_cache_dir", str(config.cache.mkdir("jax")))
        jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
        # One worker may read an entry while another writes it. JAX then compiles afresh.
        config.addinivalue_line(
            "filterwarnings", "ignore:Error (reading|writing) persistent compilation cache"
        )


@pytest.fixture(scope="session")
def data():
    if "JAXFG_DATA" not in os.environ:
        pytest.skip("set JAXFG_DATA to the public data set that docs/development.md describes")
    return Path(os.environ["JAXFG_DATA"])


@pytest.fixture(scope="session")
def textbook(data):
    cases = json.loads((data / "textbook.json").read_text())["cases"]

    def of_kind(kind):
        chosen = [case for case in cases if case["kind"] == kind]
        assert chosen
        return chosen

    return of_kind


@pytest.fixture
def compilations():
    """The names of the programs that XLA has been asked for since this list was last cleared."""
    names = []

    def note(event, _, fun_name=None, **__):
        if event.endswith("backend_compile_duration"):
            names.append(fun_name)

    jax.monitoring.register_event_duration_secs_listener(note)
    yield names
    jax.monitoring.unregister_event_duration_listener(note)


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    # Each holds thousands of memory maps, and Linux allows a process 65,530.
    yield
    jax.clear_caches()
