import json
import os
from pathlib import Path

import jax
import pytest

import jaxfg

jaxfg.configure()
jax.config.update("jax_numpy_rank_promotion", "raise")
jax.config.update("jax_numpy_dtype_promotion", "strict")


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


@pytest.fixture(scope="module", autouse=True)
def _release_compiled_programs():
    # Each holds thousands of memory maps, and Linux allows a process 65,530.
    yield
    jax.clear_caches()
