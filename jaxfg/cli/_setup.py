"""The process's settings for a command."""

import gc

import jax

from jaxfg._config import configure


def prepare(cache: bool) -> None:
    gc.set_threshold(
        100_000
    )  # Tracing makes millions of objects that all live on, and looking them over is slow.
    configure(cache=cache)
    if not cache:
        jax.config.update("jax_enable_compilation_cache", False)
